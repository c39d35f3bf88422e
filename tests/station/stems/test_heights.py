import runpy
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from stemwalk_station.stems import flags
from stemwalk_station.stems.heights.estimate import estimate_heights, without_borrowed_tips
from stemwalk_station.stems.heights.height_curve import usual_height_m
from stemwalk_station.stems.heights.taper import FormPrior
from stemwalk_station.stems.records import Section, Stem

kunze_height_m = runpy.run_path(str(Path(__file__).parents[2] / "bench" / "taper.py"))["kunze_height_m"]


def stem(dbh_cm, height_m, seen_m, random, form=1.2, tip=False):
    sections = []
    for along_m in np.arange(1.3, seen_m, 0.75):
        se_cm = 0.2 + 0.1 * along_m
        diameter_cm = dbh_cm * ((height_m - along_m) / (height_m - 1.3)) ** (form / 2) + random.normal(
            0, se_cm
        )
        fit = {"shape": "circle", "arc_deg": 360, "residual_cm": 0, "count": 9}
        centre_m = np.array([0, 0, 100 + along_m])
        sections.append(
            Section(along_m=along_m, centre_m=centre_m, diameter_cm=diameter_cm, se_cm=se_cm, **fit)
        )
    top = {"top_m": height_m + random.normal(0, 0.4), "tip_se_m": 0.4} if tip else {"top_m": seen_m}
    place = {"centre_m": sections[0].centre_m, "ground_z_m": 100.0, "direction": np.array([0, 0, 1.0])}
    return Stem(breast=sections[0], curve=sections, **place, **top)


def plot(seed, tips):
    """28 trees on a site, and of a stem form, that are both off the usual."""
    random = np.random.default_rng(seed)
    dbh_cm, site, form = (
        random.lognormal(np.log(25), 0.35, 28),
        random.lognormal(0, 0.2),
        random.lognormal(0.2, 0.12),
    )
    heights_m = site * usual_height_m(dbh_cm) * random.lognormal(0, 0.09, 28)
    seen_m = np.minimum(random.uniform(5, 12, 28), 0.7 * heights_m)
    trees = enumerate(zip(dbh_cm, heights_m, seen_m, strict=True))
    return [stem(*tree, random, form * random.lognormal(0, 0.13), i < tips) for i, tree in trees], heights_m


@pytest.mark.parametrize(("tips", "most_rmse"), [(0, 0.16), (3, 0.09)])
def test_plots_are_estimated_within_their_bounds(tips, most_rmse):
    """These stems follow the model's own curves, so this checks the inference, and not the curves."""
    plots = [plot(seed, tips) for seed in range(10)]
    heights = [one.height for stems, _ in plots for one in estimate_heights(stems)]
    truth_m = np.concatenate([heights_m for _, heights_m in plots])
    best_m, low_m, high_m = np.array([(height.best_m, height.low_m, height.high_m) for height in heights]).T
    assert np.sqrt(np.mean((best_m - truth_m) ** 2)) < most_rmse * truth_m.mean()
    assert 0.90 <= np.mean((low_m <= truth_m) & (truth_m <= high_m)) <= 0.97  # neither narrow nor padded
    assert [height.source for height in heights[:28]] == ["measured"] * tips + ["modelled"] * (28 - tips)


def test_field_heights_are_kept_and_move_the_others():
    stems, _ = plot(0, 0)
    alone = estimate_heights(stems)
    told = estimate_heights(stems, {i: 1.25 * alone[i].height.best_m for i in range(5)})
    assert (told[0].height.best_m, told[0].height.source) == (1.25 * alone[0].height.best_m, "measured")
    assert (
        np.median(
            [after.height.best_m / before.height.best_m for before, after in zip(alone, told, strict=True)]
        )
        > 1.2
    )


def test_what_was_seen_and_the_canopy_bound_a_height():
    one = stem(20, 18, 5, np.random.default_rng(0))
    assert estimate_heights([replace(one, top_m=26.0)])[0].height.low_m >= 26
    assert estimate_heights([replace(one, canopy_m=12.0)])[0].height.high_m < 13


def test_where_no_model_holds_there_is_a_lower_bound_or_nothing():
    one = stem(20, 18, 5, np.random.default_rng(0))
    odd = [
        replace(one, breast=None, curve=[]),
        replace(one, flags=(flags.BROKEN_TOP,)),
        replace(one, ground_z_m=None),
    ]
    *bounded, groundless = (stem.height for stem in estimate_heights(odd))
    assert [(height.best_m, height.high_m, height.source) for height in bounded] == [
        (5, None, "lower bound")
    ] * 2
    assert groundless is None
    assert estimate_heights([]) == []


def test_the_stem_over_a_fork_and_a_bad_section_are_passed_by():
    along_m, se_cm = np.arange(1.3, 12, 0.7), np.full(16, 0.2)
    diameter_cm = 30 * (1 - along_m / 22) ** 0.6
    spoilt_cm = diameter_cm * np.where(along_m > 9, 0.7, 1) * np.where(np.arange(16) == 5, 1.3, 1)
    clean_m = kunze_height_m(along_m, diameter_cm, se_cm, FormPrior())
    assert clean_m == pytest.approx(22, rel=0.02)
    assert kunze_height_m(along_m, spoilt_cm, se_cm, FormPrior()) == pytest.approx(22, rel=0.02)


def test_felled_stems_with_a_prior_from_other_forests(shared_data):
    files = []
    for path in sorted((shared_data / "ground" / "taper").glob("*.csv")):
        table = np.loadtxt(path, delimiter=",", skiprows=1)
        table = table[(table[:, 1] >= 1.3) & (table[:, 1] <= 10)]
        trees = [table[table[:, 0] == tree] for tree in np.unique(table[:, 0])]
        files.append([(rows[:, 1], rows[:, 2], np.median(rows[:, 3])) for rows in trees])
    pairs = []
    for trees in files:
        others = [tree for other in files if other is not trees for tree in other]
        prior = FormPrior(
            np.median([2 * np.polyfit(np.log(top - h), np.log(d), 1)[0] for h, d, top in others])
        )
        pairs += [(kunze_height_m(h, d, np.full(len(h), 0.15), prior), top) for h, d, top in trees]
    estimate_m, truth_m = np.array(pairs).T
    assert len(pairs) == 215
    assert np.sqrt(np.mean((estimate_m - truth_m) ** 2)) < 0.143 * truth_m.mean()


def under_sky(seed):
    """A third of the skylines are the trees' own."""
    stems, truth_m = plot(seed, 0)
    over = np.where(np.arange(28) % 3, np.random.default_rng(seed).uniform(1.05, 1.8, 28), 1.02)
    return [replace(one, sky_m=sky_m) for one, sky_m in zip(stems, over * truth_m, strict=True)], truth_m


def test_skylines_remove_most_of_the_error_that_a_plots_heights_share():
    def shared_error(stems, truth_m):
        return abs(np.mean([one.height.best_m for one in estimate_heights(stems)] / truth_m) - 1)

    seeds = range(6)
    with_sky, without = (
        sum(shared_error(*make(seed)) for seed in seeds) for make in (under_sky, lambda s: plot(s, 0))
    )
    assert with_sky < 0.3 * without


def test_a_neighbours_skyline_is_no_tip():
    stems, truth_m = under_sky(4)
    for i, over in enumerate((1.02, 1.5)):
        stems[i] = replace(stems[i], sky_m=over * truth_m[i], top_m=over * truth_m[i], tip_se_m=0.8)
    own, borrowed = (one.height for one in estimate_heights(without_borrowed_tips(stems))[:2])
    assert (own.source, borrowed.source) == ("measured", "modelled")
    assert borrowed.low_m < truth_m[1] < borrowed.high_m
