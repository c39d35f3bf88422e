import numpy as np
import pytest
from pytest import approx

from stemwalk_station.geometry.alignment import Placement, fit_maps, fit_pairs, pair_within


def seen_again(xy_m, random, turn_rad=2.0, shift_m=(4e5, 5e6), noise_m=0.12):
    moved = Placement(turn_rad, np.zeros(2), np.array(shift_m))
    return moved.apply(xy_m + random.normal(0, noise_m, xy_m.shape)), moved


def rows(random, side=9):
    return np.stack(np.meshgrid(*[np.arange(side) * 3.0] * 2), -1).reshape(-1, 2) + random.normal(
        0, 0.05, (side**2, 2)
    )


@pytest.mark.parametrize(
    ("count", "side_m", "part_m"), [(12, 10, 10), (60, 30, 30), (1500, 150, 25), (400, 20, 20)]
)
def test_any_turn_and_shift_is_found_with_trees_missing(count, side_m, part_m):
    random = np.random.default_rng(count)
    stand_m = random.uniform(0, side_m, (count, 2))
    ours_m = stand_m[(stand_m < part_m).all(axis=1) & (random.random(count) < 0.85)]
    field_m, truth = seen_again(stand_m[random.random(count) < 0.9], random, noise_m=0.08)
    fit = fit_maps(ours_m, field_m)
    assert fit.holds
    assert fit.placement.apply(ours_m) == approx(truth.apply(ours_m), abs=0.15)


@pytest.mark.parametrize("count", [8, 30, 120])
def test_unrelated_stands_do_not_fit(count):
    random = np.random.default_rng(count)
    assert not any(fit_maps(*random.uniform(0, 3 * np.sqrt(count), (2, count, 2))).holds for _ in range(5))


def test_planted_rows_are_told_apart_by_their_diameters():
    random = np.random.default_rng(1)
    ours_m, (dbh_cm, other_cm) = rows(random), random.lognormal(3, 0.25, (2, 81))
    for turn_rad, shift_m in ((2.0, (4e5, 5e6)), (0, (0, 0))):
        field_m, truth = seen_again(ours_m, random, turn_rad, shift_m)
        fit = fit_maps(ours_m, field_m, sizes=(dbh_cm + random.normal(0, 1, 81), dbh_cm))
        assert fit.holds and fit.placement.apply(ours_m) == approx(truth.apply(ours_m), abs=0.15)
        another_m = seen_again(rows(random), random, turn_rad, shift_m)[0]
        assert not fit_maps(ours_m, another_m, sizes=(dbh_cm, other_cm)).holds
    assert not fit_maps(ours_m, seen_again(ours_m, random)[0]).holds


def test_a_large_map_is_fitted_out_to_its_edges():
    random = np.random.default_rng(2)
    field_m = random.uniform(0, 600, (20_000, 2))
    ours_m, truth = seen_again(field_m[:19_000], random, np.radians(7), (0, 0), noise_m=0.15)
    fit = fit_maps(ours_m, field_m)
    assert fit.holds
    assert np.abs(fit.placement.apply(truth.apply(field_m)) - field_m).max() < 0.02


def test_a_scaled_placement_is_fitted_undone_and_told_about_any_point():
    xy_m = np.random.default_rng(3).uniform(0, 20, (5, 2))
    moved_m = Placement(1.0, np.array([3.0, 4.0]), np.array([50.0, -7.0]), 1.3).apply(xy_m)
    found = fit_pairs(xy_m, moved_m, scaled=True)
    assert (found.turn_rad, found.scale) == approx((1.0, 1.3))
    assert found.about(np.zeros(2)).undone().apply(moved_m) == approx(xy_m)
    assert fit_pairs(xy_m, moved_m).scale == 1


def test_pairs_have_the_least_total_distance_within_the_limit():
    first = np.array([(0, 0), (0.9, 0), (5, 5), (np.nan, np.nan)])
    second = np.array([(0.6, 0), (1.6, 0), (5, 6.01)])
    assert pair_within(first, second, 1).tolist() == [[0, 0], [1, 1]]
