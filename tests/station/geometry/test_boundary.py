import numpy as np
import pytest
import shapely
from pytest import approx

from stemwalk_station.geometry.boundary import Boundary


@pytest.mark.parametrize("shape", [Boundary.rectangle(1, 2, 21, 12), Boundary.circle(5, 5, 9)])
def test_exact_shapes_agree_with_their_polygons(shape):
    polygon = Boundary(shapely.affinity.rotate(shape.polygon, 1e-7))
    points = np.random.default_rng(0).uniform(-10, 30, (200, 2))
    assert shape.depth_m(points) == approx(polygon.depth_m(points), abs=0.01)
    by_m = np.array([0, 1.3, 4])
    assert shape.shrunk_area_m2(by_m) == approx(polygon.shrunk_area_m2(by_m), rel=0.002)
    assert shape.is_rectangle == polygon.is_rectangle


def test_a_stem_on_the_line_is_in():
    assert Boundary.circle(312029.52, 5096039.42, 5).contains(np.array([(312032.52, 5096043.42)])).all()
    assert Boundary.hull([(0, 0), (3, 0), (0, 3)]).contains(np.array([(0.1, 2.9), (0.1, 2.91)])).tolist() == [
        True,
        False,
    ]


def test_random_points_fill_an_outline_with_a_hole_evenly():
    boundary = Boundary(shapely.box(0, 0, 20, 10).difference(shapely.box(1, 1, 9, 9)))
    points = boundary.random_points(5000, np.random.default_rng(0))
    assert boundary.contains(points).all()
    assert np.mean(points[:, 0] < 10) == approx(36 / 136, abs=0.02)
