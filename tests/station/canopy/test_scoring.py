import numpy as np
import pytest
from shapely import box

from stemwalk_station.canopy.scoring import match_boxes, match_tops, match_tops_in_crowns, wang_classes


def test_the_reach_of_a_top_grows_with_height_and_the_nearest_share_goes_first():
    field = [[0, 0, 30], [50, 0, 5], [3, 0, 30], [80, 0, np.nan]]
    tops = [[54, 0, 5], [2, 0, 30], [-6, 0, 30]]
    matching = match_tops(tops, field)
    assert matching.pairs.tolist() == [[1, 2], [2, 0]]
    assert (matching.precision, matching.recall, matching.f_score) == pytest.approx((2 / 3, 1 / 2, 4 / 7))


def test_a_box_counts_once_and_only_above_the_overlap():
    drawn = [box(0, 0, 10, 10), box(20, 0, 30, 10)]
    found = [box(20, 0, 24, 10), box(0, 0, 6, 10), box(0, 0, 9, 10)]
    assert match_boxes(found, drawn).pairs.tolist() == [[2, 0]]


def test_tops_in_overlapping_boxes_get_the_largest_matching():
    drawn = [box(0, 0, 10, 10), box(4, 4, 6, 6)]
    assert match_tops_in_crowns(np.array([[5, 5], [1, 1], [20, 1]]), drawn).pairs.tolist() == [[0, 1], [1, 0]]


def test_wang_classes():
    drawn = [box(x, 0, x + 4, 4) for x in (0, 10, 20, 30, 34, 50)]
    found = [box(0, 0, 4, 3), box(10, 0, 11, 1), box(30, 0, 38, 4), box(50, 0, 52, 4), box(52, 0, 54, 4)]
    result = wang_classes(found, drawn)
    assert result.classes == ["matched", "nearly matched", "missed", "merged", "merged", "split"]
    assert (result.precision, result.recall, result.f_score) == pytest.approx((2 / 3, 2 / 5, 1 / 2))


def test_nothing_found_or_nothing_drawn():
    drawn = [box(0, 0, 1, 1)]
    assert match_boxes([], drawn).f_score == match_boxes(drawn, []).f_score == 0
    assert match_tops([], [[0, 0, 9]]).precision is None and match_tops([[0, 0, 9]], []).recall is None
    assert match_tops_in_crowns(np.empty((0, 2)), drawn).recall == 0
    assert wang_classes([], drawn).classes == ["missed"] and wang_classes(drawn, []).f_score is None
