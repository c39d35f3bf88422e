"""A file's way from the disk to its stems."""

import csv

import numpy as np
import pytest
from pyproj import Transformer

from stemwalk_shared.errors import InputError
from stemwalk_station.formats.clouds.cloud_files import GROUND, Cloud, open_cloud, write_cloud
from stemwalk_station.stages.engine.run import Run
from stemwalk_station.stages.plot import cloud_plot
from stemwalk_station.stages.plot.measured import MeasureSettings


@pytest.fixture(scope="module")
def points(scan):
    return scan(spacing_m=0.035).tree(2, 2, 30, crown=True).tree(4.5, 4, 20, crown=True).points()


def assert_both_trees(plot):
    assert sorted(stem.breast.diameter_cm for stem in plot.stand.stems) == pytest.approx([20, 30], abs=0.3)
    assert [stem.height.best_m for stem in plot.stand.stems] == pytest.approx([18, 18], abs=0.3)


def in_crs(points, crs, z_unit_m=1.0):
    x, y = Transformer.from_crs(32613, crs, always_xy=True).transform(
        *(points[:, :2] + [400_000, 3_900_000]).T
    )
    return np.column_stack([x, y, points[:, 2] / z_unit_m])


@pytest.mark.parametrize(("crs", "z_unit_m"), [("EPSG:4326", 1), ("EPSG:2903", 0.3048), ("EPSG:3857", 1)])
def test_degrees_feet_and_web_mercator_come_out_in_utm(points, measure_file, crs, z_unit_m):
    plot, _ = measure_file(in_crs(points, crs, z_unit_m), crs=crs)
    assert_both_trees(plot)
    thickest = max(plot.stand.stems, key=lambda stem: stem.breast.diameter_cm)
    assert plot.frame.crs == "EPSG:32613"
    assert plot.frame.to_output(thickest.centre_m)[:2] == pytest.approx([400_002, 3_900_002], abs=0.02)


@pytest.mark.parametrize(
    ("unit_m", "cause"), [(0.3048, "feet"), (0.01, "centimetres"), (0.001, "millimetres")]
)
def test_other_units_are_refused_by_name_until_they_are_given(points, measure_file, unit_m, cause):
    with pytest.raises(InputError, match=f"in {cause}.*--crs ft, mm, cm or m"):
        measure_file(points / unit_m)
    assert_both_trees(measure_file(points / unit_m, crs={0.3048: "ft", 0.01: "cm", 0.001: "mm"}[unit_m])[0])


@pytest.mark.parametrize(
    ("crs", "z_unit_m", "cause"),
    [("EPSG:32613", 0.3048, "seem to be in feet"), ("EPSG:2903", 1.0, "may be metres")],
)
def test_heights_in_another_unit_than_the_grid_are_asked_about(points, measure_file, crs, z_unit_m, cause):
    with pytest.raises(InputError, match=f"{cause}.*--z-unit"):
        measure_file(in_crs(points, crs, z_unit_m), crs=crs)
    assert_both_trees(measure_file(in_crs(points, crs, z_unit_m), crs=crs, z_unit_m=z_unit_m)[0])


def test_a_low_cloud_in_feet_is_known_by_its_thick_stems(scan, measure_file):
    plot = scan(spacing_m=0.04).tree(1, 1, 25, seen_m=3).tree(4, 2, 30, seen_m=3).tree(2, 5, 40, seen_m=3)
    with pytest.raises(InputError, match=r"may be in feet.*--crs ft"):
        measure_file(plot.points() / 0.3048)


def test_degrees_without_a_crs_are_refused(points, measure_file):
    with pytest.raises(InputError, match="degrees"):
        measure_file(in_crs(points, 4326))


@pytest.mark.parametrize(("signs", "way"), [([1, 1, -1], "y up"), ([1, -1, 1], "y down")])
def test_a_cloud_on_its_side_is_stood_up(points, measure_file, signs, way):
    plot, warnings = measure_file(points[:, [0, 2, 1]] * signs)
    assert_both_trees(plot)
    assert way in warnings


def test_a_phone_scan_of_one_trunk_is_not_stood_on_its_head(scan, measure_file):
    points = scan(side_m=1.3, spacing_m=0.015, slope_deg=12).tree(0.65, 0.65, 34, seen_m=2.8).points()
    plot, said = measure_file(points[:, [0, 2, 1]] * [1, 1, -1])
    (stem,) = plot.stand.stems
    assert ("y up" in said, stem.flags) == (True, ())
    assert stem.breast.diameter_cm == pytest.approx(34, abs=0.4)


def test_rounded_coordinates_are_refused(points, measure_file):
    with pytest.raises(InputError, match="steps of 50 cm"):
        measure_file((points[::10] + np.array([5e5, 5e6, 0])).astype(np.float32))
    with pytest.raises(InputError, match="steps of 11 cm"):
        measure_file(in_crs(points[::10], 4326).round(6), crs="EPSG:4326")


def test_false_returns_in_the_air_do_not_pass_for_feet(points, measure_file):
    strays = np.random.default_rng(0).uniform(-70, 70, (len(points) // 50, 3))
    assert_both_trees(measure_file(np.vstack([points, strays]))[0])


def test_points_without_a_return_are_left_out(points, measure_file):
    plot, warnings = measure_file(
        np.vstack([np.zeros((2000, 3)), points + np.array([5e5, 5e6, 0]), [[np.nan] * 3]])
    )
    assert_both_trees(plot)
    assert "2,000 points far" in warnings
    assert "without a position" in warnings


def test_bare_ground_and_shrubs_are_zero_trees(scan, measure_file):
    plot, _ = measure_file(scan().shrub(2, 2).shrub(4, 4).points())
    assert plot.stand.stems == []
    assert plot.stand.terrain is not None


def test_a_sparse_cloud_is_refused_or_warned_of(points, measure_file):
    with pytest.raises(InputError, match="sparse"):
        measure_file(points[::150])
    assert "is sparse: stems under" in measure_file(points[::22])[1]


@pytest.mark.parametrize(
    ("name", "cause"), [("clouds/slope_als.laz", "sparse"), ("slices/buttress.las", "slice")]
)
def test_aerial_scans_and_slices_are_refused(shared_data, tmp_path, name, cause):
    with pytest.raises(InputError, match=cause):
        cloud_plot.measure_cloud(shared_data / "ground" / name, MeasureSettings(), Run(tmp_path))


def test_a_large_scan_is_thinned_but_not_at_breast_height(points, measure_file, monkeypatch):
    monkeypatch.setattr(cloud_plot, "MOST_POINTS_KEPT", 15_000)
    plot, warnings = measure_file(points)
    assert_both_trees(plot)
    assert "thinned" in warnings
    assert len(plot.stand.xyz_m) < 0.6 * len(points)
    z_m = plot.frame.to_output(plot.stand.xyz_m)[:, 2]
    assert np.sum(np.abs(z_m - 1.3) < 0.2) == np.sum(np.abs(points[:, 2] - 1.3) < 0.2)


def test_the_command_gives_one_id_in_the_table_and_the_cloud(points, stemwalk, tmp_path):
    source, out = tmp_path / "forêt scan.laz", tmp_path / "out"
    write_cloud(source, Cloud(points + np.array([5e5, 5e6, 300]), crs="EPSG:32633"))
    done = stemwalk("plot", source, "-o", out)
    assert done.returncode == 0, done.stderr
    cloud = open_cloud(out / "cloud.laz").read()
    with (out / "trees.csv").open(encoding="utf-8-sig") as file:
        trees = list(csv.DictReader(file))
    assert (len(trees), cloud.crs, GROUND in cloud.classes) == (2, "EPSG:32633", True)
    for tree in trees:
        centre_m = cloud.xyz_m[cloud.tree_id == int(tree["tree_id"])].mean(axis=0)
        assert centre_m[:2] == pytest.approx([float(tree["x_m"]), float(tree["y_m"])], abs=0.1)
