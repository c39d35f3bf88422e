"""Stems of known section, drawn by their exact outlines against clutter."""

import cv2
import numpy as np
import pytest

from stemwalk_shared.frames import pole_from_camera
from stemwalk_station.geometry.cameras import Lens, Poses
from stemwalk_station.stems import flags
from stemwalk_station.stems.centreline import Centreline
from stemwalk_station.stems.heights.tips import Skyline, agreed_tip
from stemwalk_station.stems.photos.columns import find_columns
from stemwalk_station.stems.photos.sections.breast import lower_bands, measure_lower
from stemwalk_station.stems.photos.sections.cuts import plan_cuts
from stemwalk_station.stems.photos.sections.edge_peaks import likeliest_edges
from stemwalk_station.stems.photos.sections.edges import blank_profiles, read_profiles

LENS = Lens((600, 600), (900.0, 900.0), (299.5, 299.5))
TURN = np.linspace(0, 2 * np.pi, 360, endpoint=False)
NO_POINTS = np.empty((0, 3))


def poses_around(bearings_deg):
    turns = np.array([pole_from_camera(bearing, 0, 0) for bearing in bearings_deg])
    centres_m = [0, 0, 1.5] - 4.5 * turns[:, :, 2]
    names = [str(bearing) for bearing in bearings_deg]
    return Poses(
        names, [LENS], np.zeros(len(names), int), turns, centres_m, NO_POINTS, np.empty((0, 2), int), 0.3
    )


def photograph(poses, photo, section_m):
    rng = np.random.default_rng(photo)
    image = cv2.resize(rng.uniform(0, 1, (40, 40, 3)) * [70, 130, 60] + 20, LENS.size_px)
    if section_m is not None:
        x = poses.project(photo, np.column_stack([section_m, np.full(len(section_m), 1.5)]))[:, 0]
        columns = np.arange(600)
        cover = np.clip(np.minimum(columns + 0.5 - x.min(), x.max() - columns + 0.5), 0, 1)[:, None]
        furrows = cv2.resize(rng.uniform(0.7, 1.1, (12, 150)), LENS.size_px)[..., None]
        image += cover * (furrows * [125, 95, 80] - image)
    return cv2.GaussianBlur(image, (0, 0), 0.7).round().astype(np.uint8)


def measured(section_m, bearings_deg):
    poses = poses_around(bearings_deg)
    rough = Centreline.straight(0.0, np.array([0.012, -0.01, 1.3]), np.zeros(2), 0.14)
    cuts, _ = plan_cuts([lower_bands(rough, 1.3)], [], poses, poses.lenses)
    profiles = blank_profiles(cuts)
    for photo in np.unique(cuts.photo):
        read_profiles(
            photograph(poses, photo, section_m), LENS, poses, cuts.only(cuts.photo == photo), profiles
        )
    return measure_lower(rough, cuts, profiles, NO_POINTS, 1.3)


def ring(radius_m):
    return radius_m[:, None] * np.column_stack([np.cos(TURN), np.sin(TURN)])


def tape_cm(section_m):
    return cv2.arcLength(cv2.convexHull((100 * section_m).astype(np.float32)), True) / np.pi


@pytest.mark.parametrize(
    "section_m",
    [ring(np.ones(360)) * [0.17, 0.13], ring(0.145 + 0.008 * np.cos(7 * TURN) + 0.006 * np.cos(3 * TURN))],
    ids=["oval", "fluted"],
)
def test_the_diameter_is_what_a_tape_reads(section_m):
    breast = measured(section_m, range(0, 360, 25)).breast
    assert breast.diameter_cm == pytest.approx(tape_cm(section_m), abs=0.15)
    assert breast.centre_m == pytest.approx([0, 0, 1.3], abs=0.004)
    assert breast.shape == "outline"


def test_an_oval_seen_from_one_side_is_flagged_and_within_its_error():
    section_m = ring(np.ones(360)) * [0.155, 0.14]
    lower = measured(section_m, [-10, -5, 0, 5, 10])
    assert flags.SHORT_ARC in lower.flags
    assert 0.3 < abs(lower.breast.diameter_cm - tape_cm(section_m)) < 2 * lower.breast.se_cm


def test_clutter_alone_has_no_clear_section():
    assert measured(None, range(0, 360, 25)).sections == []


def test_an_outline_wins_over_a_stronger_furrow_just_inside_it_but_not_over_what_is_far():
    supports_m = np.array([[0.094, 0.101, 0, 0, 0], [0.1, 0.14, 0, 0, 0]])
    saliences = np.array([[0.7, 0.4, 0, 0, 0], [0.4, 0.9, 0, 0, 0]])
    support_m, _, trust = likeliest_edges(supports_m, saliences, np.full(2, 0.1), np.full(2, 0.005))
    assert support_m.tolist() == [0.101, 0.1]
    assert (trust > 0.2).all()


def test_one_stem_of_a_fork_is_measured_in_no_view_along_their_line():
    bearings_deg = np.arange(0, 360, 30)
    poses = poses_around(bearings_deg)
    own = Centreline.straight(0.0, np.array([0, 0, 1.3]), np.zeros(2), 0.05)
    to_the_north = Centreline.straight(0.0, np.array([0, 0.3, 1.3]), np.zeros(2), 0.08)
    cuts, _ = plan_cuts([lower_bands(own, 1.3)], [own, to_the_north], poses, poses.lenses)
    assert set(bearings_deg) - set(bearings_deg[cuts.photo]) == {0, 180}


def test_a_steady_stem_overrules_borrowed_edges_at_breast_height():
    poses = poses_around(range(0, 360, 20))
    rough = Centreline.straight(0.0, np.array([0, 0, 1.3]), np.zeros(2), 0.125)
    cuts, _ = plan_cuts([lower_bands(rough, 1.3)], [], poses, poses.lenses)
    profiles = blank_profiles(cuts)
    for photo in np.unique(cuts.photo):
        image, thick = (photograph(poses, photo, ring(np.full(360, radius_m))) for radius_m in (0.1, 0.13))
        top, foot = poses.project(photo, np.array([[0, 0, 1.98], [0, 0, 1.02]]))[:, 1].astype(int)
        image[top:foot] = thick[top:foot]
        read_profiles(image, LENS, poses, cuts.only(cuts.photo == photo), profiles)
    lower = measure_lower(rough, cuts, profiles, NO_POINTS, 1.3)
    assert lower.flags == (flags.HIDDEN,)
    assert lower.breast.along_m == pytest.approx(0.9)
    assert lower.breast.diameter_cm == pytest.approx(20, abs=0.5)
    assert lower.breast.se_cm > 0.9


def test_a_leaning_column_is_found_and_a_shrub_is_not():
    rng = np.random.default_rng(0)
    z_m = rng.uniform(0, 4, 1500)
    bark_m = np.column_stack(
        [ring(np.full(360, 0.1))[rng.integers(180, size=1500)] + np.outer(z_m, [0.2, 0]), z_m]
    )
    xyz_m = np.vstack([bark_m, rng.normal([3, 0, 0.7], 0.2, (1500, 3))])
    [column] = find_columns(xyz_m, xyz_m[:, 2])
    assert column.lean == pytest.approx([0.2, 0], abs=0.02)
    assert column.centre_m == pytest.approx([0.35, 0.05, 1.75], abs=0.04)


def test_a_tip_needs_views_that_agree_and_a_stem_that_has_tapered():
    cameras_m = [np.array([x, -18.0, 1.8]) for x in (-6, -2, 2, 6)]
    thin, thick = (
        Centreline(0.0, np.array([1.0, 17]), np.zeros((2, 2)), np.array([r, r])) for r in (0.04, 0.15)
    )
    agreeing = [Skyline(20.1, camera_m) for camera_m in cameras_m]
    assert agreed_tip(thin, agreeing).z_m == pytest.approx(20, abs=0.1)
    assert agreed_tip(thick, agreeing) is None
    assert agreed_tip(thin, [Skyline(20 + 2 * i, camera_m) for i, camera_m in enumerate(cameras_m)]) is None
