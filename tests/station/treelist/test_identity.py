import numpy as np
import pytest
from pytest import approx

from stemwalk_station.geometry.alignment import Placement
from stemwalk_station.treelist.identity import StemMap, place


def stem_map(source, xy_m, dbh_cm):
    return StemMap(f"sha256:{source}", source, list(range(len(xy_m))), np.column_stack([xy_m, dbh_cm]))


def planted(random, side):
    grid_m = np.stack(np.meshgrid(*[np.arange(side) * 2.5] * 2), -1).reshape(-1, 2)
    return grid_m + random.normal(0, 0.05, grid_m.shape), random.lognormal(3.1, 0.2, side**2)


@pytest.mark.parametrize(
    ("side", "stems", "source", "scale"),
    [(2, 1, "a", 0.5), (2, 2, "a", 1.3), (6, 36, "a", 0.5), (6, 36, "b", 1.045), (20, 400, "b", 0.97)],
)
def test_stems_are_known_again_after_a_turn_a_shift_and_a_scale(side, stems, source, scale):
    random = np.random.default_rng(stems)
    xy_m, dbh_cm = (values[:stems] for values in planted(random, side))
    moved = Placement(2.0 * (stems > 1), np.zeros(2), np.array([4e5, 5e6]), scale)
    kept = np.flatnonzero(np.arange(stems) % 7 < 6)
    overlay = place(
        stem_map("a", xy_m, dbh_cm), stem_map(source, moved.apply(xy_m[kept]), scale * dbh_cm[kept])
    )
    assert overlay.index_of == {tree_id: row for row, tree_id in enumerate(kept)}
    assert overlay.moved(np.array([1.0, 1.0])) == approx(moved.apply(np.array([1.0, 1.0])), abs=0.01)


def test_another_plot_in_the_same_rows_is_not_taken_for_this_one():
    random = np.random.default_rng(0)
    assert place(stem_map("a", *planted(random, 7)), stem_map("b", *planted(random, 7))) is None
