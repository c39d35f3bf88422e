import numpy as np
import pytest
import shapely
from pytest import approx

from stemwalk_station.geometry.boundary import Boundary
from stemwalk_station.stand import structure
from stemwalk_station.stand.protocol import Edge

SQUARE = Boundary.rectangle(0, 0, 30, 30)
GRID = np.stack(np.meshgrid(*[np.arange(1.5, 30, 3)] * 2), axis=-1).reshape(-1, 2)


def describe(xy_m, boundary=SQUARE, rule="nn1", dbh_cm=None, simulate=True):
    count = len(xy_m)
    dbh_cm = np.full(count, 20.0) if dbh_cm is None else dbh_cm
    everywhere = np.ones(count, bool)
    return structure.describe_structure(
        xy_m, dbh_cm, np.full(count, "", object), everywhere, boundary, Edge(rule), simulate
    )


def test_a_grid_is_regular_and_clumps_are_clumped(monkeypatch):
    monkeypatch.setattr(structure, "RUNS", 250)
    grid = describe(GRID)
    assert (grid.uniform_angle.mean, grid.dominance.mean, grid.mingling.mean) == (0, 0, None)
    assert grid.uniform_angle_envelope.pattern == grid.clark_evans_envelope.pattern == "regular"
    assert grid.clark_evans == approx(3 / (1.5 + (0.0514 + 0.00412) * 1.2))
    random = np.random.default_rng(0)
    clumps = describe(np.repeat(random.uniform(4, 26, (12, 2)), 6, axis=0) + random.normal(0, 0.4, (72, 2)))
    assert clumps.clark_evans_envelope.pattern == "clumped"


def test_the_envelope_of_fifty_random_stems(monkeypatch):
    monkeypatch.setattr(structure, "RUNS", 999)
    envelope = describe(SQUARE.random_points(50, np.random.default_rng(3))).uniform_angle_envelope
    assert (envelope.low, envelope.high) == approx((0.42, 0.59), abs=0.015)
    assert (envelope.runs, envelope.pattern) == (999, "random")


def test_random_stands_average_what_theory_says():
    random = np.random.default_rng(1)
    assert describe(SQUARE.random_points(30_000, random), simulate=False).uniform_angle.mean == approx(
        0.496, abs=0.004
    )
    stands = [SQUARE.random_points(30, random) for _ in range(150)]
    uncorrected = [describe(xy, rule="none", simulate=False).uniform_angle.mean for xy in stands]
    references = [describe(xy, simulate=False).uniform_angle.reference_stems for xy in stands]
    assert np.mean(uncorrected) == approx(0.560, abs=0.01)
    assert np.mean(references) == approx(11, abs=0.7)


@pytest.mark.parametrize(
    "outline",
    [
        Boundary.circle(5, 5, 12),
        Boundary(shapely.Polygon([(0, 0), (30, 0), (30, 10), (10, 10), (10, 30), (0, 30)])),
    ],
)
def test_clark_evans_is_one_for_random_stems_in_any_outline(outline):
    random = np.random.default_rng(2)
    values = [describe(outline.random_points(150, random), outline).clark_evans for _ in range(10)]
    assert np.mean(values) == approx(1, abs=0.04)


def test_ties_do_not_depend_on_the_order_of_rows():
    random = np.random.default_rng(4)
    dbh_cm, order = random.uniform(10, 40, len(GRID)), random.permutation(len(GRID))
    first, second = (
        describe(GRID[rows], dbh_cm=dbh_cm[rows], simulate=False) for rows in (slice(None), order)
    )
    assert first.dominance.of_tree[order].tolist() == second.dominance.of_tree.tolist()
    assert first.uniform_angle.of_tree[order].tolist() == second.uniform_angle.of_tree.tolist()


def test_no_reference_stem_gives_no_value():
    assert describe(GRID[:4]).uniform_angle.mean is None
    assert describe(GRID[:10]).uniform_angle.mean is None
