import csv
import json

import numpy as np
import pytest
import shapely
from pyproj import Transformer

from stemwalk_shared.errors import InputError
from stemwalk_station import classify_crowns, measure_canopy
from stemwalk_station.canopy import classifier
from stemwalk_station.formats.gis.geopackage import Layer, write_geopackage
from stemwalk_station.formats.gis.rasters import write_raster
from stemwalk_station.geometry.grid import Grid

CRS, GRID = "EPSG:32611", Grid(500_000.0, 4_000_060.0, 0.5, (120, 120))
TOPS = np.array([(500_005.25 + 10 * i, 4_000_005.25 + 10 * j) for i in range(6) for j in range(6)])
SPECIES = np.array(["Épicéa", "=pine", "Épicéa", "oak"] * 9)


@pytest.fixture(scope="module")
def stand(tmp_path_factory):
    """A simulated canopy folder of three species, with a five-band image that lacks the last column."""
    folder = tmp_path_factory.mktemp("stand")
    away_m = np.linalg.norm(GRID.centres(*np.indices(GRID.shape))[:, :, None] - TOPS, axis=-1)
    write_raster(folder / "chm.tif", np.where(away_m.min(-1) < 3, 12 - away_m.min(-1), 0), GRID, CRS)
    spectra = {"Épicéa": [3, 5, 3, 15, 25], "=pine": [4, 7, 5, 20, 28], "oak": [3, 8, 3, 25, 50]}
    bands = np.array([spectra[name] for name in SPECIES])[away_m.argmin(-1)].transpose(2, 0, 1) / 100
    bands *= np.random.default_rng(0).uniform(0.7, 1.3, bands.shape)
    bands[:, :, 100:] = np.nan
    write_raster(folder / "bands.tif", bands, GRID, CRS)
    measure_canopy(folder / "chm.tif", folder / "canopy", image=folder / "bands.tif")
    return folder


def species_by_top(found):
    where = np.array([[float(row["x_m"]), float(row["y_m"])] for row in found.rows])
    return np.array([found.rows[np.linalg.norm(where - top, axis=1).argmin()]["species"] for top in TOPS])


def test_soap_dead_and_alive_from_boxes_in_pixels(aerial, stemwalk, results_in, tmp_path):
    image, boxes = aerial / "neon/SOAP_061_rgb.png", aerial / "neon/SOAP_061_alive_dead.csv"
    assert stemwalk("drone", "classify", image, "--labels", boxes, "-o", tmp_path / "all").returncode == 0
    summary = results_in(tmp_path / "all").summary
    accuracy = summary["accuracy"]["status"]
    assert accuracy["right_leaving_one_out"] >= 36 and accuracy["right_by_commonest"] == 28
    assert not summary["uses_height"]

    rows = list(csv.reader(boxes.read_text().splitlines()))
    lines = [";".join([*row[1:], row[0] if index % 3 else ""]) for index, row in enumerate(rows[1:])]
    (tmp_path / "some.csv").write_text("\n".join(["XMin;YMin;XMax;YMax;Label", *lines]), "utf-16")
    classify_crowns(image, tmp_path / "some", labels=tmp_path / "some.csv")
    found = results_in(tmp_path / "some").rows
    assert {row["status_source"] for row in found[::3]} == {"classified"}
    assert [row["ymin"] for row in found] == [row[2] for row in rows[1:]]
    assert sum(ours["status"] == true[0] for ours, true in zip(found[::3], rows[1::3], strict=True)) >= 12


def test_points_in_degrees_label_the_crown_of_the_largest_stem(stand, results_in, tmp_path):
    stems = [(*TOPS[i] + 1, SPECIES[i], 40) for i in range(18)] + [(*TOPS[0], "oak", 9)]
    to_degrees = Transformer.from_crs(CRS, 4326).transform
    lines = ["{},{},{},{}".format(*to_degrees(x, y), name, dbh) for x, y, name, dbh in stems]
    (tmp_path / "stems.csv").write_text("\n".join(["lat,lon,Species,DBH", *lines]), "utf-8")
    classify_crowns(stand / "canopy", tmp_path / "out", labels=tmp_path / "stems.csv")
    found = results_in(tmp_path / "out")
    assert species_by_top(found).tolist() == [*np.char.replace(SPECIES[:30], "=", "'="), *[""] * 6]
    assert sum("no_image" in row["flags"] for row in found.rows) == 6
    assert found.summary["uses_height"] and found.summary["accuracy"]["species"]["labelled"] == 18


@pytest.mark.parametrize("source", ["canopy", "bands.tif"])
def test_polygons_in_a_vector_file(stand, results_in, tmp_path, source):
    names = np.where(np.arange(30) < 20, SPECIES[:30], "").tolist()
    layer = Layer("labels", "Polygon", shapely.buffer(shapely.points(TOPS[:30]), 2), {"kind": names})
    write_geopackage(tmp_path / "labels.gpkg", [layer], CRS)
    classify_crowns(
        stand / source, tmp_path / "out", labels=tmp_path / "labels.gpkg", columns=["species=kind"]
    )
    counts = json.loads((tmp_path / "out/summary.json").read_text("utf-8"))["counts"]["species"]
    assert counts == {"Épicéa": 15, "=pine": 8, "oak": 7} and (tmp_path / "out/crowns.gpkg").exists()


def test_leaving_out_areas_is_not_fooled_by_neighbours():
    random = np.random.default_rng(0)
    site = np.repeat(np.arange(5), 12)
    features = classifier.Features(
        random.normal(size=(5, 6))[site] + random.normal(0, 0.05, (60, 6)), np.ones(6)
    )
    areas = classifier.areas_of(np.column_stack([100 * site, random.random(60)]))
    accuracy = classifier.cross_validate(
        features, np.arange(60), np.array(list("abcde"), object)[site], areas
    )[1]
    assert accuracy.right_leaving_one_out == 60 and accuracy.right_by_location == 0


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("x,y,species\n500005,4000005,oak\n500015,4000005,oak\n", "too few"),
        ("x,y,species\n505005,4000005,oak\n", r"\(none\)"),
        ("x,y,note\n500005,4000005,big\n", "--column species="),
        ("species\noak\n", "no positions"),
        ("xmin,ymin,xmax,ymax,status\n1,1,5,5,dead\n", "boxes in pixels"),
        ("xmin,ymin,xmax,ymax,status\n1,1,,5,dead\n", "row 2"),
    ],
)
def test_refusals(stand, tmp_path, text, cause):
    (tmp_path / "labels.csv").write_text(text)
    with pytest.raises(InputError, match=cause):
        classify_crowns(stand / "canopy", tmp_path / "out", labels=tmp_path / "labels.csv")
