from dataclasses import replace

import numpy as np
import pytest
from shapely import MultiPoint

from stemwalk_station.simulate.airborne import airborne_cloud, true_tops
from stemwalk_station.simulate.conditions import ROUGH
from stemwalk_station.simulate.forest import grow_forest
from stemwalk_station.simulate.route import plan_route


@pytest.fixture(scope="module")
def forest():
    return grow_forest(2, 20.0, replace(ROUGH, slope_deg=25.0))


@pytest.fixture(scope="module")
def trees(forest):
    return [tree for tree in forest.trees if not tree.sapling]


def test_the_stand_is_as_documented(forest, trees):
    inside = [tree for tree in trees if tree.outside_m == 0]
    assert len({tree.fork_of or id(tree) for tree in inside}) == 28  # 700 a hectare
    assert np.mean([tree.stem.smooth_bark for tree in trees]) == pytest.approx(0.25, abs=0.03)
    assert max(tree.stem.dbh_cm for tree in forest.trees if tree.sapling) < 5
    assert min(tree.stem.dbh_cm for tree in trees) > 5
    log_dbh, log_height = np.log([(tree.stem.dbh_cm, tree.stem.height_m) for tree in trees]).T
    assert 0.08 < np.std(log_height - np.polyval(np.polyfit(log_dbh, log_height, 2), log_dbh)) < 0.12


def test_dbh_is_a_tape_square_to_the_axis_from_the_uphill_ground(forest, trees):
    for stem in (tree.stem for tree in trees if tree.outside_m == 0):
        ring_m, axis_m = stem.rings_m[stem.breast] - stem.centre_m, stem.axis_m[: stem.breast + 2]
        _, spread, axes = np.linalg.svd(ring_m)
        chord = axis_m[-1] - axis_m[-3]
        assert spread[2] < 1e-9 and abs(axes[2] @ chord) / np.linalg.norm(chord) > 0.999
        assert 100 * MultiPoint(ring_m @ axes[:2].T).convex_hull.length / np.pi == pytest.approx(
            stem.dbh_cm, abs=1e-3
        )
        foot = np.argmin(np.abs(stem.along_m))
        assert np.linalg.norm(np.diff(axis_m[foot:-1], axis=0), axis=1).sum() == pytest.approx(1.3, abs=0.002)
        uphill_m = forest.ground.z(*stem.rings_m[foot, :, :2].T).max()
        assert axis_m[foot, 2] == pytest.approx(uphill_m, abs=0.04)


def test_a_low_fork_is_two_separate_stems_at_breast_height(trees):
    forks = {tree.fork_of for tree in trees} - {None}
    assert len(forks) > 5
    for fork in forks:
        a, b = (tree.stem for tree in trees if tree.fork_of == fork)
        assert np.hypot(*(a.centre_m - b.centre_m)[:2]) > (a.dbh_cm + b.dbh_cm) / 200 + 0.02


def test_the_route_covers_the_plot_clear_of_the_stems(forest):
    route = plan_route(forest)
    feet_m = np.array([station.foot_enu for station in route])
    assert len(route) == 141
    assert sorted(feet_m[[s.corner for s in route], :2].tolist()) == [[0, 0], [0, 20], [20, 0], [20, 20]]
    assert feet_m[:, 2] == pytest.approx(forest.ground.z(feet_m[:, 0], feet_m[:, 1]))
    bark_m = np.vstack(
        [
            tree.stem.rings_m[tree.stem.along_m < 2.2].reshape(-1, 3)
            for tree in forest.trees
            if tree.outside_m < 2
        ]
    )
    assert min(np.hypot(*(bark_m - foot_m)[:, :2].T).min() for foot_m in feet_m) > 0.35
    assert np.abs((np.diff([station.heading_deg for station in route]) + 180) % 360 - 180).max() < 65


def test_the_airborne_cloud_shows_the_true_tops(forest):
    tops, cloud = true_tops(forest), airborne_cloud(forest, 30.0, 2.0)
    chosen = np.flatnonzero(tops.dominant & (forest.outside_m(tops.xyz_m[:, :2]) == 0))
    assert 15 < len(chosen) < 32
    for i in chosen:
        up = tops.xyz_m[i, 2]
        assert -1.5 < cloud.xyz_m[cloud.tree_id == tops.tree_id[i], 2].max() - up < 0.15
    ground_m = cloud.xyz_m[cloud.tree_id == 0]
    assert np.std(ground_m[:, 2] - forest.ground.z(ground_m[:, 0], ground_m[:, 1])) < 0.05
