"""Scans of trees whose every measure is known."""

import numpy as np
import pytest
from scipy.spatial import ConvexHull

from stemwalk_station.stems import flags
from stemwalk_station.stems.girth import fit_girth
from stemwalk_station.terrain.ground import find_ground


def rough_plot(scan, arc_deg=360, lean_deg=8, **options):
    plot = scan(seed=1, side_m=10, **options)
    random = plot.random
    for i, dbh_cm in enumerate(random.permutation(np.geomspace(8, 80, 16))):
        shape = {
            "oval": random.normal(0, 0.04),
            "lumps": random.uniform(0, 0.08),
            "bend_m": random.uniform(0, 0.08),
        }
        lean = {"lean_deg": random.uniform(0, lean_deg), "toward_deg": random.uniform(0, 360)}
        plot.tree(1.3 + i % 4 * 2.4, 1.3 + i // 4 * 2.4, dbh_cm, seen_m=5, arc_deg=arc_deg, **shape, **lean)
    for x, y in [(2.5, 2.5), (5, 7.3), (7.3, 5)]:
        plot.shrub(x, y)
    return plot


def errors_cm(plot, stems):
    """The error and the standard error of each tree that was measured."""
    pairs = zip(plot.paired(stems), plot.trees, strict=True)
    return np.array([(s.breast.diameter_cm - t.dbh_cm, s.breast.se_cm) for s, t in pairs if s and s.breast]).T


@pytest.mark.parametrize(
    ("options", "most_rmse_cm"),
    [
        ({}, 0.2),
        ({"spacing_m": 0.09}, 0.4),
        ({"noise_m": 0.02, "spacing_m": 0.035}, 0.8),
        ({"lean_deg": 25, "slope_deg": 30, "spacing_m": 0.035}, 0.3),
    ],
    ids=["dense", "sparse", "noisy", "steep and leaning"],
)
def test_every_stem_and_no_shrub_is_measured_as_a_tape_would(scan, measure, options, most_rmse_cm):
    plot = rough_plot(scan, **options)
    stems = measure(plot.points()).stems
    error_cm, _ = errors_cm(plot, stems)
    assert len(stems) == 16
    assert len(error_cm) >= 16 - (plot.noise_m > 0.01)  # 8 cm cannot be measured through 2 cm of noise
    assert np.sqrt(np.mean(error_cm**2)) < most_rmse_cm
    for stem, tree in zip(plot.paired(stems), plot.trees, strict=True):
        assert np.linalg.norm(stem.centre_m - tree.centre_m) < 0.06


@pytest.mark.parametrize("arc_deg", [100, 170])
def test_the_error_of_a_stem_seen_from_one_side_is_honest(scan, measure, arc_deg):
    plot = rough_plot(scan, arc_deg=arc_deg)
    error_cm, se_cm = errors_cm(plot, measure(plot.points()).stems)
    assert len(error_cm) >= 14
    assert np.mean(np.abs(error_cm) < 2 * se_cm) >= 0.85
    assert np.sqrt(np.mean((error_cm / se_cm) ** 2)) > 0.4  # nor padded


def test_the_shape_that_the_points_support_is_recorded(scan, measure):
    plot = (
        scan()
        .tree(1, 1, 30)
        .tree(3, 1, 30, oval=0.2)
        .tree(5, 1, 40, lumps=0.3)
        .tree(3, 4, 30, oval=0.05, arc_deg=110)
    )
    stems = plot.paired(measure(plot.points()).stems)
    assert [stems[i].breast.shape for i in (0, 2, 3)] == ["circle", "outline", "circle"]
    assert stems[1].breast.shape != "circle"
    assert np.abs(errors_cm(plot, stems)[0][:3]).max() < 0.6  # a circle reads the lumpy one 2.4 cm thin
    assert flags.SHORT_ARC in stems[3].flags


@pytest.mark.parametrize("noise_m", [0.002, 0.015])
def test_boards_and_slivers_yield_no_giant(scan, measure, noise_m):
    plot = scan(noise_m=noise_m).board(1, 1, 0.3).board(1, 3, 1).board(0, 5, 5).tree(4, 2, 40, arc_deg=30)
    assert [stem for stem in measure(plot.points()).stems if stem.breast or stem.centre_m[0] < 3] == []


def test_a_true_giant_is_measured(scan, measure):
    plot = scan(side_m=8, spacing_m=0.05).tree(4, 4, 300, height_m=60, lumps=0.1)
    (stem,) = measure(plot.points()).stems
    assert stem.breast.diameter_cm == pytest.approx(plot.trees[0].dbh_cm, abs=1.5)


def forked(scan, fork_m):
    spread_m = np.tan(np.radians(9)) * fork_m - 0.05
    plot = scan().tree(3 - spread_m, 3, 26, lean_deg=9, from_m=fork_m)
    return plot.tree(3 + spread_m, 3, 22, lean_deg=9, toward_deg=180, from_m=fork_m).tree(
        3, 3, 34, seen_m=fork_m
    )


def test_a_low_fork_is_two_stems_and_a_high_one_is_one(scan, measure):
    stems = measure(forked(scan, 0.5).points()).stems
    assert sorted(stem.breast.diameter_cm for stem in stems) == pytest.approx([22, 26], abs=0.5)
    assert [(stem.fork, flags.FORK in stem.flags) for stem in stems] == [(1, True)] * 2
    (stem,) = measure(forked(scan, 2.0).points()).stems
    assert (stem.breast.diameter_cm, stem.fork) == (pytest.approx(34, abs=0.5), None)


def test_stems_that_touch_are_two_trees(scan, measure):
    plot = scan().tree(3, 3, 20).tree(3.27, 3, 30)
    stems = measure(plot.points()).stems
    assert sorted(stem.breast.diameter_cm for stem in stems) == pytest.approx([20, 30], abs=0.5)


def test_a_swelling_or_a_gap_moves_the_section_and_says_so(scan, measure):
    plot = scan().tree(2, 2, 30, swelling=0.15).tree(4, 4, 30, from_m=1.75)
    stems = plot.paired(measure(plot.points()).stems)
    assert [stem.flags for stem in stems] == [(flags.SWELLING,), (flags.HIDDEN,)]
    for stem in stems:
        assert 1.5 < stem.breast.along_m < 2.0
        assert stem.breast.diameter_cm == pytest.approx(29.6, abs=0.5)


def test_breast_height_starts_from_the_uphill_ground(scan, measure):
    plot = scan(slope_deg=30).tree(3, 3, 80)
    (stem,) = measure(plot.points()).stems
    assert stem.centre_m[2] - stem.ground_z_m == pytest.approx(1.3 + 0.5 * np.tan(np.radians(30)), abs=0.05)


@pytest.fixture(scope="module")
def crowned(scan):
    plot = scan(side_m=8, spacing_m=0.035).tree(2, 2, 30, crown=True).tree(6, 2, 20, crown=True, height_m=15)
    return plot.tree(4, 6, 25, crown=True, height_m=20).tree(7, 7, 30, seen_m=7)


def test_tips_are_measured_and_a_snag_is_not(crowned, measure):
    stand = measure(crowned.points())
    *whole, snag = crowned.paired(stand.stems)
    assert [stem.height.source for stem in whole] == ["measured"] * 3
    assert [stem.height.best_m for stem in whole] == pytest.approx([18, 15, 20], abs=0.2)
    assert (snag.height.source, snag.flags) == ("lower bound", (flags.BROKEN_TOP,))

    sizes = list(map(len, crowned.parts))
    first = next(i for i, stem in enumerate(stand.stems) if stem is whole[0])
    ground, bark, crown, *_ = np.split(np.arange(sum(sizes)), np.cumsum(sizes))
    assert stand.is_ground[ground].mean() > 0.98
    assert np.mean(stand.stem_of[bark] == first) > 0.97
    assert np.mean(stand.stem_of[crown] == first) > 0.9


@pytest.mark.parametrize("ceiling_m", [5, 12, 14.5])
def test_a_cut_off_stem_is_never_measured(crowned, measure, ceiling_m):
    points = crowned.points()
    stems = crowned.paired(measure(points[points[:, 2] < ceiling_m]).stems)[:3]
    for stem, tree in zip(stems, crowned.trees, strict=False):
        assert stem.height.source == "modelled"
        assert stem.height.low_m < tree.height_m < stem.height.high_m


@pytest.mark.parametrize("fade_m", [(11, 16.5), (13, 15.5)])
def test_crowns_that_fade_out_give_no_measured_height(scan, measure, fade_m):
    plot = scan(side_m=8, spacing_m=0.035).tree(2, 2, 30, crown=True).tree(6, 2, 22, crown=True)
    points = plot.tree(4, 6, 26, crown=True).points()
    stems = measure(points[plot.random.uniform(*fade_m, len(points)) > points[:, 2]]).stems
    assert [stem.height.source for stem in stems] == ["modelled"] * 3
    assert all(stem.height.low_m < 18 < stem.height.high_m for stem in stems)


def test_without_ground_a_stem_is_measured_up_from_its_lowest_point(scan, measure):
    points = scan().tree(3, 3, 40).points()
    stand = measure(points[(points[:, 2] > 0.3) & (points[:, 2] < 2.0)])
    (stem,) = stand.stems
    assert (stand.terrain, stem.ground_z_m, stem.height, stem.flags) == (None, None, None, (flags.NO_GROUND,))
    assert (stem.centre_m[2], stem.breast.diameter_cm) == (
        pytest.approx(1.6, abs=0.05),
        pytest.approx(40, abs=0.5),
    )


@pytest.mark.parametrize("count", [0, 1, 5, 200])
def test_next_to_nothing_gives_no_stems(measure, count):
    stand = measure(np.random.default_rng(0).uniform(0, 5, (count, 3)))
    assert (stand.stems, len(stand.stem_of)) == ([], count)


def test_the_ground_is_found_among_strays_and_shrubs(scan):
    plot = rough_plot(scan, slope_deg=25, noise_m=0.02, spacing_m=0.035)
    points = plot.points()
    strays = plot.random.uniform([0, 0, -8], [10, 10, 12], (1500, 3))
    terrain = find_ground(np.vstack([points, strays]))
    xy_m = plot.random.uniform(0.3, 9.7, (500, 2))
    assert np.sqrt(np.mean((terrain.height_at(xy_m) - plot.ground_z(*xy_m.T)) ** 2)) < 0.03


@pytest.mark.parametrize("guess_m", [(0.04, 0, 0.15), (-0.02, 0.04, 0.15), (0, 0, 0.2)])
def test_a_lumpy_girth_is_found_from_a_circle_on_one_of_its_lobes(guess_m):
    random = np.random.default_rng(0)
    angle = random.uniform(0, 2 * np.pi, 400)
    radius_m = 0.2 * (1 + sum(0.3 / k * np.cos(k * angle + k) for k in (3, 4, 5)))
    bark_m = radius_m[:, None] * np.column_stack([np.cos(angle), np.sin(angle)])
    girth = fit_girth(random.normal(bark_m, 0.004), np.array(guess_m[:2]), guess_m[2], 0.005)
    assert girth.diameter_m == pytest.approx(ConvexHull(bark_m).area / np.pi, abs=0.005)


def test_a_thin_stem_is_found_from_a_circle_on_its_twigs():
    random = np.random.default_rng(0)
    radius_m = np.r_[random.normal(0.04, 0.004, 120), random.uniform(0.055, 0.11, 140)]
    angle = random.uniform(0, 2 * np.pi, len(radius_m))
    points_m = radius_m[:, None] * np.column_stack([np.cos(angle), np.sin(angle)])
    assert fit_girth(points_m, np.zeros(2), 0.075, 0.006).diameter_m == pytest.approx(0.08, abs=0.004)


def test_the_curve_of_a_lobed_stem_is_what_a_tape_reads(scan, measure):
    plot = scan().tree(3, 3, 40, lumps=0.3)
    (stem,) = measure(plot.points()).stems
    along_m, diameter_cm = np.array([(one.along_m, one.diameter_cm) for one in stem.curve[1:]]).T
    taped_cm = plot.trees[0].dbh_cm * ((18 - along_m) / 16.7) ** 0.6
    assert along_m[-1] > 5
    assert np.abs(diameter_cm - taped_cm).max() < 1  # circles read it 2.4 cm thin
    assert max(np.hypot(*(one.centre_m[:2] - 3)) for one in stem.curve) < 0.01
