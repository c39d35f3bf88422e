"""None of these clouds has taped stems. The references are 3DFin and an airborne scan; a plain number is
our own earlier reading, which notices a change and proves no accuracy."""

import numpy as np
import pytest

from stemwalk_station.formats.clouds.cloud_files import GROUND, open_cloud
from stemwalk_station.stems import flags
from stemwalk_station.stems.girth import fit_girth


def table(stand):
    return np.array([[*s.centre_m[:2], s.breast.diameter_cm if s.breast else np.nan] for s in stand.stems])


def differences_cm(wanted, found):
    """For each row of x, y and DBH that has a stem within half a metre, how that stem's DBH differs."""
    apart_m = np.linalg.norm(wanted[:, None, :2] - found[:, :2], axis=2)
    return np.abs(found[apart_m.argmin(axis=1), 2] - wanted[:, 2])[apart_m.min(axis=1) < 0.5]


@pytest.mark.parametrize(("name", "dbh_cm", "height_m"), [("pine", 25, 19.8), ("spruce", 23, 16.7)])
def test_single_trees_read_as_before(real_stand, name, dbh_cm, height_m):
    (stem,) = real_stand(name).stems
    assert stem.breast.diameter_cm == pytest.approx(dbh_cm, abs=1)
    assert (stem.height.best_m, stem.height.source) == (pytest.approx(height_m, abs=0.3), "measured")


@pytest.mark.parametrize(
    ("name", "unlisted", "most_cm"), [("pine_plot", 1, 0.5), ("big_conifers_tls", 3, 1.5)]
)
def test_plots_agree_with_3dfin(shared_data, real_stand, name, unlisted, most_cm):
    path = shared_data / "ground" / "reference" / f"{name}_3dfin.csv"
    reference = np.genfromtxt(path, delimiter=",", skip_header=1)[:, 1:4]
    found = table(real_stand(name))
    differences = differences_cm(reference, found)
    assert len(differences) == len(reference)
    assert len(found) <= len(reference) + unlisted
    assert np.nanmedian(differences) <= most_cm
    assert len(real_stand(name).possible_stems) <= 1
    assert not any({flags.DOUBLED, flags.FUSED} & set(stem.flags) for stem in real_stand(name).stems)


def test_a_mobile_scan_agrees_with_the_airborne_one(shared_data, real_stand):
    stand, aerial = (
        real_stand("slope_mls"),
        open_cloud(shared_data / "ground" / "clouds" / "slope_als.laz").read(),
    )
    ground_m = aerial.xyz_m[aerial.classes == GROUND]
    # The mobile scan holds undergrowth but next to no bare ground.
    assert np.median(np.abs(stand.terrain.height_at(ground_m) - ground_m[:, 2])) < 0.2
    assert 22 <= len(stand.stems) <= 30
    assert all(20 < stem.breast.diameter_cm < 60 for stem in stand.stems)
    errors_m = []
    for stem in (stem for stem in stand.stems if stem.height.source == "measured"):
        over = np.linalg.norm(aerial.xyz_m[:, :2] - stem.curve[-1].centre_m[:2], axis=1) < 1.5
        errors_m.append(stem.ground_z_m + stem.height.best_m - aerial.xyz_m[over, 2].max())
    assert len(errors_m) >= 15
    assert np.median(np.abs(errors_m)) < 0.3


@pytest.mark.parametrize("end", ["range", "fading"])
def test_tops_beyond_the_scanners_reach_are_not_measured(real_points, real_stand, measure, end):
    points, whole = real_points("pine_plot"), real_stand("pine_plot")
    offsets_m = points - [5, 5, 51]  # from a scanner in the middle of trees 16 to 19 m tall
    chance = np.clip((10.5 - offsets_m[:, 2]) / 5, 0, 1) ** 2
    fading = np.random.default_rng(0).random(len(points)) < chance
    stand = measure(points[np.linalg.norm(offsets_m, axis=1) < 10.5 if end == "range" else fading])
    sources = [stem.height.source for stem in stand.stems]
    # One pine halves its diameter by 7 m. Its bounds lie at the width from which only the lower is given.
    assert "measured" not in sources
    assert sources.count("modelled") >= len(sources) - 1
    within = []
    for tree in (tree for tree in whole.stems if tree.height.source == "measured"):
        height = min(stand.stems, key=lambda stem: np.linalg.norm(stem.centre_m - tree.centre_m)).height
        assert height.source == "modelled"
        within.append(height.low_m < tree.height.best_m < height.high_m)
    assert np.mean(within) > 0.85


def test_a_scan_that_fades_in_the_top_of_the_crowns_gives_no_measured_height(real_points, measure):
    points = real_points("big_conifers_tls")  # of trees up to 35 m, on ground at -2 m
    stand = measure(points[np.random.default_rng(0).uniform(18, 27, len(points)) > points[:, 2]])
    assert "measured" not in [stem.height.source for stem in stand.stems if stem.breast.diameter_cm > 35]


def test_a_tree_without_ground_says_so(real_stand):
    (stem,) = real_stand("leaning_tree").stems
    assert (stem.flags, stem.height) == ((flags.NO_GROUND,), None)
    assert 14 < stem.breast.diameter_cm < 16.5


@pytest.mark.parametrize(("northing_m", "slope_deg", "most_cm"), [(5_000_000, 0, 0.1), (0, 30, 0.3)])
def test_a_moved_or_tilted_plot_gives_the_same_diameters(
    real_points, real_stand, measure, northing_m, slope_deg, most_cm
):
    points = real_points("pine_plot") + np.array([0, northing_m, 0])
    points[:, 2] += points[:, 0] * np.tan(np.radians(slope_deg))
    before, after = table(real_stand("pine_plot")), table(measure(points)) - [0, northing_m, 0]
    differences = differences_cm(before, after)
    assert len(differences) == len(before) == len(after)
    assert np.median(differences) < most_cm
    assert (differences < [max(1, 2 * stem.breast.se_cm) for stem in real_stand("pine_plot").stems]).all()


def test_a_real_section_of_two_fused_stems_is_flagged(shared_data, scan, measure):
    cut_m = open_cloud(shared_data / "ground" / "slices" / "fused_fork.las").read().xyz_m[:, :2]
    plot = scan()
    plan_m = plot.random.choice(cut_m - cut_m.mean(axis=0) + 3, 15_000)
    plot.parts.append(np.column_stack([plan_m, plot.random.uniform(0, 4, len(plan_m))]))
    assert {flags.FUSED in stem.flags for stem in measure(plot.points()).stems} == {True}


def test_a_branch_does_not_widen_a_section(shared_data):
    points = open_cloud(shared_data / "ground" / "slices" / "stem_with_branch.laz").read().xyz_m[:, :2]
    girth = fit_girth(points, np.array([101.44, 152.03]), 0.16, 0.005)
    assert girth.diameter_m == pytest.approx(0.292, abs=0.004)
    assert girth.centre_m == pytest.approx([101.452, 152.023], abs=0.01)
