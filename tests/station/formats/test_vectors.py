import json

import numpy as np
import pytest
import shapely
from pyproj import Transformer
from pytest import approx

from stemwalk_shared.errors import InputError
from stemwalk_station.formats.gis.geopackage import Layer, write_geopackage
from stemwalk_station.formats.gis.vectors import read_boundary

UTM = "EPSG:32632"
CORNERS = np.array([(0, 0), (20, 0), (20, 30), (0, 30), (0, 0)]) + np.array([683_000, 5_242_000])
DEGREES = np.column_stack(Transformer.from_crs(UTM, 4326, always_xy=True).transform(*CORNERS.T))


def geojson(tmp_path, shape):
    path = tmp_path / "my plot.geojson"
    path.write_text(json.dumps(shape.__geo_interface__))
    return path


@pytest.mark.parametrize(
    "text", ["rect:20,30,0,0", "circle:683000.25,-4,11.28", "POLYGON((0 0, 9 1, 4 8, 0 0))"]
)
def test_a_shape_reads_back_from_its_text(text):
    boundary = read_boundary(text, None)
    assert read_boundary(boundary.text, None) == boundary


@pytest.mark.parametrize(
    ("shape", "crs"),
    [
        (shapely.Polygon(DEGREES), UTM),
        (shapely.LineString(DEGREES), UTM),
        (shapely.MultiPoint(DEGREES[[0, 2, 1, 3]]), UTM),
        (shapely.Polygon(CORNERS), UTM),
        (shapely.Polygon(CORNERS - CORNERS[0]), None),
    ],
)
def test_geojson_in_degrees_or_metres(shape, crs, tmp_path):
    assert read_boundary(geojson(tmp_path, shape), crs).area_m2 == approx(600, abs=0.01)


def test_kml_and_a_geopackage_whose_polygon_is_not_its_first_layer(tmp_path):
    ring = " ".join(f"{lon:.10f},{lat:.10f},0" for lon, lat in DEGREES)
    ring = f"<LinearRing><coordinates>{ring}</coordinates></LinearRing>"
    polygon = f"<Polygon><outerBoundaryIs>{ring}</outerBoundaryIs></Polygon>"
    (tmp_path / "p.kml").write_text(
        f'<kml xmlns="http://www.opengis.net/kml/2.2"><Placemark>{polygon}</Placemark></kml>'
    )
    layers = [
        Layer("trees", "Point", shapely.points(CORNERS[:2])),
        Layer("plot", "Polygon", [shapely.Polygon(CORNERS)]),
    ]
    write_geopackage(tmp_path / "p.gpkg", layers, UTM)
    for name in ("p.kml", "p.gpkg"):
        assert read_boundary(tmp_path / name, UTM).area_m2 == approx(600, abs=0.01)


@pytest.mark.parametrize(
    "text", ["rect:0,0,20", "rect:0,0,0,20", "circle:0,0,-4", "circle:0,0,nan", "oval:1,2", "no.shp"]
)
def test_a_bad_shape_is_refused(text):
    with pytest.raises(InputError, match="--boundary"):
        read_boundary(text, None)


def test_a_bad_file_is_refused(tmp_path):
    with pytest.raises(InputError, match="in degrees"):
        read_boundary(geojson(tmp_path, shapely.Polygon(DEGREES)), None)
    with pytest.raises(InputError, match="corners in order"):
        read_boundary(geojson(tmp_path, shapely.Polygon(CORNERS[[0, 2, 1, 3]])), UTM)
    (tmp_path / "p.gpkg").write_text("cut short")
    with pytest.raises(InputError, match="damaged"):
        read_boundary(tmp_path / "p.gpkg", UTM)
