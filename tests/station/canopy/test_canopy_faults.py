"""Inputs that look sound and are not: false classes, wires, feet, and zeros."""

from dataclasses import replace

import numpy as np
import pytest

from stemwalk_shared.errors import InputError
from stemwalk_station.formats.clouds.cloud_files import Cloud, write_cloud
from stemwalk_station.formats.gis.rasters import write_raster
from stemwalk_station.geometry.grid import Grid

FOOT_M = 0.3048


@pytest.fixture
def run(canopy, tmp_path, hillside):
    """`drone canopy` on points and their classes."""

    def run(xyz_m, classes=None, crs=hillside.crs, **options):
        classes = None if classes is None else np.asarray(classes, np.uint8)
        write_cloud(tmp_path / "cloud.laz", Cloud(xyz_m, classes=classes, crs=crs))
        return canopy(tmp_path / "cloud.laz", **options)

    return run


@pytest.fixture(scope="module")
def in_crown(hillside):
    return hillside.height_m(*hillside.cloud.xyz_m.T[:2]) > 0


def heights_of(found):
    return np.sort(found.tops[:, 2])


@pytest.mark.parametrize("other", [1, 2])
def test_a_ground_class_on_the_crowns_is_not_believed(run, hillside, in_crown, other):
    classes = np.where(in_crown, 2, other)
    found = run(hillside.cloud.xyz_m, classes)
    assert heights_of(found) == pytest.approx(hillside.tops[:, 2], abs=0.6)
    assert found.summary["ground"] == "filter" and "found anew" in found.summary["assumptions"][0]
    assert run(hillside.cloud.xyz_m, classes, ground="given").summary["provisional"]


def power_line(hillside):
    """Three sagging wires and a lattice tower between the rows of trees, and their classes."""
    random, (west, south, *_) = np.random.default_rng(3), hillside.bounds
    along_m, up_m = random.uniform(0, 50, 900), random.uniform(0, 26, 700)
    wires = np.column_stack(
        [17.5 + random.choice([-2, 0, 2], 900), along_m, 20 + 0.004 * (along_m - 17.5) ** 2]
    )
    legs_m = random.choice([-1, 1], (700, 2)) * (2.2 - 0.06 * up_m)[:, None]
    legs_m[:, 0] *= np.where(random.random(700) < 0.5, random.uniform(-1, 1, 700), 1)
    xyz_m = np.vstack([wires, np.column_stack([17.5 + legs_m, up_m])]) + np.array([west, south, 0])
    xyz_m[:, 2] += hillside.ground_m(xyz_m[:, 0], south + 17.5)
    return xyz_m, np.repeat([14, 15], [900, 700])


@pytest.mark.parametrize("ground", [1, 2])
def test_classed_wires_and_towers_are_no_trees(run, hillside, in_crown, ground):
    line_m, kinds = power_line(hillside)
    found = run(np.vstack([hillside.cloud.xyz_m, line_m]), np.append(np.where(in_crown, 1, ground), kinds))
    assert heights_of(found) == pytest.approx(hillside.tops[:, 2], abs=0.6)
    assert found.summary["canopy_cover"] == pytest.approx(in_crown.mean(), abs=0.015)
    assert "wires" in found.summary["assumptions"][0]


def test_a_power_line_without_classes_is_known_by_its_shape(run, hillside, in_crown):
    line_m, _ = power_line(hillside)
    found = run(np.vstack([hillside.cloud.xyz_m, line_m]))
    assert heights_of(found) == pytest.approx(hillside.tops[:, 2], abs=0.6)
    assert found.summary["canopy_cover"] == pytest.approx(in_crown.mean(), abs=0.015)
    assert "power line" in found.summary["assumptions"][0]


def test_a_flock_far_above_the_canopy_is_no_tree(run, hillside):
    flock_m = np.random.default_rng(0).normal(hillside.tops[4] + np.array([7, 0, 880]), 2, (600, 3))
    found = run(np.vstack([hillside.cloud.xyz_m, flock_m]))
    assert heights_of(found) == pytest.approx(hillside.tops[:, 2], abs=0.6)


def test_foliage_that_has_a_towers_class_is_kept(run, hillside, in_crown):
    classes = np.where(in_crown, np.random.default_rng(0).choice([4, 15], len(in_crown)), 2)
    plain = heights_of(run(hillside.cloud.xyz_m, np.where(in_crown, 4, 2)))
    found = run(hillside.cloud.xyz_m, classes)
    assert heights_of(found).tolist() == plain.tolist() and not found.summary["assumptions"]


@pytest.mark.parametrize(
    "shape",
    [
        lambda x, y: -0.9 * np.abs(0.8 * x + 0.6 * y),
        lambda x, y: -0.7 * np.hypot(x, y),
    ],
)
def test_a_ridge_or_a_peak_is_ground_and_its_trees_stand_on_it(run, hillside, shape):
    x, y = np.random.default_rng(0).uniform(-40, 40, (2, 40_000))
    away_m = np.hypot(x[:, None] - [7, 16, -20], y[:, None] - [5, -8, 5])
    z_m = shape(x, y) + np.where(away_m < 3, [10, 14, 18] - 2 * away_m, 0).max(axis=1)
    z_m += np.random.default_rng(1).normal(0, 0.03, len(x))
    found = run(np.column_stack([x, y, z_m]) + np.append(hillside.bounds[:2], 900))
    assert heights_of(found) == pytest.approx([10, 14, 18], abs=0.8)


def test_heights_in_feet_are_asked_about(run, canopy, hillside, in_crown, tmp_path):
    xyz, classes = hillside.cloud.xyz_m / (1, 1, FOOT_M), np.where(in_crown, 1, 2)
    grid = Grid.covering(hillside.bounds, 0.5)
    heights_m = hillside.height_m(*grid.centres(*np.indices(grid.shape)).T).T
    write_raster(tmp_path / "feet.tif", heights_m / FOOT_M, grid, hillside.crs)
    for measure in (lambda **o: run(xyz, classes, **o), lambda **o: canopy(tmp_path / "feet.tif", **o)):
        with pytest.raises(InputError, match=r"feet.*--z-unit"):
            measure()
        assert heights_of(measure(z_unit="ft")) == pytest.approx(hillside.tops[:, 2], abs=0.6)
    assert canopy(tmp_path / "feet.tif", z_unit="m").summary["max_height_m"] > 75


def test_heights_in_metres_on_a_grid_in_feet_are_asked_about(canopy, hillside, tmp_path):
    grid = Grid.covering(hillside.bounds, 0.5)
    heights_m = 0.7 * hillside.height_m(*grid.centres(*np.indices(grid.shape)).T).T
    on_feet = replace(grid, west_m=1.6e6, north_m=1.4e6, cell_m=0.5 / FOOT_M)
    write_raster(tmp_path / "a.tif", heights_m, on_feet, "EPSG:2903")
    with pytest.raises(InputError, match="--z-unit"):
        canopy(tmp_path / "a.tif")
    found = canopy(tmp_path / "a.tif", z_unit="m")
    assert heights_of(found) == pytest.approx(0.7 * hillside.tops[:, 2], abs=0.6)


def test_zero_as_no_data_is_asked_about(canopy, hillside, tmp_path):
    grid = Grid.covering(hillside.bounds, 0.5)
    heights_m = hillside.height_m(*grid.centres(*np.indices(grid.shape)).T).T
    write_raster(tmp_path / "a.tif", heights_m, grid, hillside.crs, nodata=0)
    with pytest.raises(InputError, match="--zero ground"):
        canopy(tmp_path / "a.tif")
    summary = canopy(tmp_path / "a.tif", zero="ground").summary
    assert (summary["trees_per_ha"], summary["canopy_cover"]) == pytest.approx((36, 0.1), rel=0.05)
    assert canopy(tmp_path / "a.tif", zero="missing").summary["canopy_cover"] == 1
