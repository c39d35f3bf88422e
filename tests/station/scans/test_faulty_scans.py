"""Scans as they really come: passes that do not line up, rough ground, furrowed bark, and doubtful stems."""

import numpy as np
import pytest
from scipy.spatial import ConvexHull

from stemwalk_station.stems import flags
from stemwalk_station.terrain.ground import find_ground

DIAMETERS_CM = [16, 24, 31, 42]


def four_stems(scan, **shape):
    plot = scan(seed=3, spacing_m=0.03)
    for (x, y), dbh_cm in zip([(1.5, 1.4), (4.4, 1.8), (1.9, 4.5), (4.6, 4.3)], DIAMETERS_CM, strict=True):
        plot.tree(x, y, dbh_cm, seen_m=3.5, **shape)
    return plot


def diameters_cm(stand):
    return sorted(stem.breast.diameter_cm for stem in stand.stems)


@pytest.mark.parametrize(
    "shift_m", [(0.03, 0.015), (-0.035, -0.02), (-0.02, 0.04)], ids=["apart", "in", "past"]
)
def test_halves_that_do_not_line_up_are_put_back(scan, measure, shift_m):
    plot = four_stems(scan, lumps=0.01)
    for bark_m, tree in zip(plot.parts[1:], plot.trees, strict=True):
        bark_m[(bark_m - tree.centre_m)[:, :2] @ [2, 1] > 0, :2] += shift_m
    stand = measure(plot.points())
    assert diameters_cm(stand) == pytest.approx(DIAMETERS_CM, abs=0.6)
    assert all(flags.DOUBLED in stem.flags for stem in stand.stems)


@pytest.mark.parametrize("shift_m", [(0.05, 0.04), (0.0, 0.13), (-0.5, 0.35)])
def test_a_second_pass_adds_no_stem_and_no_girth(scan, measure_file, shift_m):
    points = four_stems(scan).points()
    points[::2, :2] += shift_m
    plot, said = measure_file(points)
    assert diameters_cm(plot.stand) == pytest.approx(DIAMETERS_CM, abs=0.6)
    assert "do not line up: 4 of its 4 stems" in said


def test_a_stand_that_the_wind_made_oval_lines_up(scan, measure):
    plot = four_stems(scan)
    for bark_m, tree in zip(plot.parts[1:], plot.trees, strict=True):
        bark_m[:, 0] += 0.12 * (bark_m[:, 0] - tree.centre_m[0])
    assert [stem.flags for stem in measure(plot.points()).stems] == [()] * 4


@pytest.mark.parametrize(("thin_cm", "apart_m", "listed"), [(30, 0.15, 1), (20, 0.14, 1), (25, 0.22, 2)])
def test_fused_stems_are_flagged(scan, measure, thin_cm, apart_m, listed):
    plot = scan().tree(3, 3, 30, seen_m=3.5).tree(3 + apart_m, 3, thin_cm, seen_m=3.5)
    for part, other in ((1, plot.trees[1]), (2, plot.trees[0])):
        off_m = np.hypot(*(plot.parts[part] - other.centre_m)[:, :2].T)
        plot.parts[part] = plot.parts[part][off_m > other.dbh_cm / 200]
    stand = measure(plot.points())
    assert [flags.FUSED in stem.flags for stem in stand.stems] == [True] * listed
    bark_m = np.vstack(plot.parts[1:])
    taped_cm = 100 * ConvexHull(bark_m[np.abs(bark_m[:, 2] - 1.3) < 0.1, :2]).area / np.pi
    assert diameters_cm(stand) == pytest.approx([taped_cm] if listed == 1 else [thin_cm, 30], abs=0.7)


@pytest.mark.parametrize(
    ("depth_m", "ridges", "spacing_m"), [(0.03, 22, 0.01), (0.02, 31, 0.012), (0.04, 17, 0.025)]
)
def test_furrowed_bark_reads_as_a_tape_would(scan, measure, depth_m, ridges, spacing_m):
    plot = scan(side_m=3, spacing_m=spacing_m, noise_m=0.003).tree(1.5, 1.5, 50, seen_m=3)
    bark_m = plot.parts[1]
    about = (bark_m[:, :2] - 1.5) @ [1, 1j]
    wave = np.cos(ridges * np.angle(about) + 2 * np.sin(3 * np.angle(about)) + np.sin(2 * bark_m[:, 2]))
    about *= 1 - depth_m * (1 - wave) / 2 / np.abs(about)
    bark_m[:, :2] = np.column_stack([about.real, about.imag]) + 1.5
    taped_cm = 100 * ConvexHull(bark_m[np.abs(bark_m[:, 2] - 1.3) < 0.03, :2]).area / np.pi
    (stem,) = measure(plot.points()).stems
    assert stem.breast.diameter_cm == pytest.approx(taped_cm, abs=0.6)  # the mean surface is 2 to 4 cm less


@pytest.mark.parametrize(
    "ground_m",
    [
        lambda x, y: -0.7 * np.abs(x - 7 + 0.2 * y),
        lambda x, y: 0.7 * np.abs(x - 8),
        lambda x, y: 3 * np.exp(-((x - 5) ** 2 + (y - 7) ** 2) / 14),
        lambda x, y: np.clip(x - 8, 0, 2.5),
    ],
    ids=["ridge", "gully", "knoll", "bank"],
)
def test_the_ground_follows_sharp_relief_but_climbs_no_bush(ground_m):
    random = np.random.default_rng(0)
    xy_m = random.uniform(0, 13, (15_000, 2))
    from_bush_m = np.hypot(*(xy_m - [11.5, 2]).T)
    bush_m = (from_bush_m < 0.9) * (0.6 + 0.3 * np.cos(from_bush_m))  # no ground shows under it
    terrain = find_ground(np.column_stack([xy_m, random.normal(ground_m(*xy_m.T) + bush_m, 0.015)]))
    off_m = terrain.height_at(xy_m) - ground_m(*xy_m.T)
    assert np.sqrt(np.mean(off_m**2)) < 0.03
    assert np.abs(off_m).max() < 0.25


def test_a_short_snag_and_a_trunk_hidden_low_down_are_possible_stems(scan, measure):
    plot = scan().tree(1.5, 1.5, 30).tree(4.5, 1.5, 35, seen_m=1.6).tree(3, 4.5, 28, from_m=3.4, seen_m=6.5)
    stand = measure(plot.points())
    assert diameters_cm(stand) == pytest.approx([30], abs=0.3)
    _, snag, hidden = plot.paired([one.stem for one in stand.possible_stems])
    assert len(stand.possible_stems) == 2
    assert abs(hidden.breast.diameter_cm - 28) < 2 * hidden.breast.se_cm
    assert snag.breast.diameter_cm == pytest.approx(35, abs=0.5)


def test_shrubs_and_limbs_are_neither_stems_nor_possible_ones(scan, measure):
    plot = scan(side_m=7, spacing_m=0.03).tree(1, 1, 30).tree(0.3, 1, 12, lean_deg=20, from_m=2.2, seen_m=5)
    for i, (x, y) in enumerate([(2, 5), (5, 5), (5, 2)]):
        plot.shrub(x, y, radius_m=0.7 + 0.3 * i, height_m=4 - 0.5 * i)
    stand = measure(plot.points())
    assert (len(stand.stems), stand.possible_stems) == (1, [])
