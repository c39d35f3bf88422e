"""The search for stems, on trunks drawn by their exact outlines before far leaves, with no cloud at all."""

import hashlib
from dataclasses import dataclass
from importlib import resources

import cv2
import numpy as np
import pytest

from stemwalk_shared.frames import pole_from_camera
from stemwalk_station.geometry.cameras import Lens, Poses
from stemwalk_station.stems.photos import choice
from stemwalk_station.stems.photos.finder import find_stems
from stemwalk_station.terrain.model import level_ground

NETWORK = resources.files("stemwalk_station.stems.photos").joinpath("trunk_network.onnx").read_bytes()
LENS = Lens((800, 448), (560.0, 560.0), (399.5, 223.5))
NO_POINTS = np.empty((0, 3))
DARK, PALE, MOSSY = (35, 30, 26), (215, 212, 200), (75, 85, 50)
# x, y, diameter, lean to the east, and colour. The walk goes north from the origin, for 4 m.
TRUNKS = {
    "dark": (-2.0, 7.0, 0.35, 0, DARK),
    "pale": (1.6, 9.0, 0.25, 0, PALE),
    "thin": (-1.0, 6.5, 0.09, 0, DARK),
    "mossy and leaning": (2.6, 6.5, 0.3, 0.25, MOSSY),
    "very thick": (-6.0, 11.0, 1.3, 0, (110, 85, 70)),
    "straight ahead": (0.2, 8.0, 0.3, 0, (95, 80, 70)),
}


@dataclass
class Drawn:
    poses: Poses
    trunks: list
    hidden: tuple = ()  # pairs of a photo and a trunk that it does not show

    def read(self, photo, longest_px):
        rng = np.random.default_rng(0)
        leaves = sum(cv2.resize(rng.normal(size=(n, 2 * n)), LENS.size_px) for n in (8, 30, 90))
        image = np.exp(0.3 * leaves)[..., None] * [85, 125, 55]
        eye_m, rows, columns = self.poses.centre_m[photo], np.arange(448), np.arange(800)
        for number, (x_m, y_m, diameter_m, lean, colour) in sorted(
            enumerate(self.trunks), key=lambda one: -one[1][1]
        ):
            up_m = eye_m[2] - (rows - 223.5) / 560 * (y_m - eye_m[1])
            sight = (y_m - eye_m[1]) + 1j * (x_m + lean * (up_m - 1.3) - eye_m[0])
            half = np.arcsin(diameter_m / 2 * (1 - 0.03 * (up_m - 1.3)) / np.abs(sight))
            left, right = (399.5 + 560 * np.tan(np.angle(sight) + side * half)[:, None] for side in (-1, 1))
            cover = (
                np.clip(np.minimum(columns + 0.5 - left, right - columns + 0.5), 0, 1) * (up_m > 0)[:, None]
            )
            bands = np.interp(
                up_m, np.arange(0, 12, 0.3), np.random.default_rng(number).uniform(0.8, 1.2, 40)
            )
            light = bands[:, None] * (1.15 - 0.4 * np.clip((columns - left) / (right - left), 0, 1))
            image += (
                ((photo, number) not in self.hidden) * cover[..., None] * (light[..., None] * colour - image)
            )
        return cv2.GaussianBlur(image, (0, 0), 0.6).clip(0, 255).astype(np.uint8)

    def each(self, work, items):
        return map(work, items)


def found_among(trunks, hidden=(), xyz_m=NO_POINTS):
    count = 17
    centres_m = np.column_stack([np.zeros(count), np.linspace(0, 4, count), np.full(count, 1.5)])
    turns = np.array([pole_from_camera(0, 0, 0)] * count)
    poses = Poses(
        list(map(str, range(count))),
        [LENS],
        np.zeros(count, int),
        turns,
        centres_m,
        NO_POINTS,
        np.empty((0, 2), int),
        0.3,
    )
    return find_stems(Drawn(poses, list(trunks), hidden), xyz_m, level_ground(0.0), NETWORK, 1.3)


def test_the_network_is_the_one_that_was_scored():
    assert (
        hashlib.sha256(NETWORK).hexdigest()
        == "9ec6fd2c21afa5c8a3c85df3de8f300183a927189f7e0101a8567ea12c21eb49"
    )


def test_a_straight_walk_finds_every_kind_of_trunk_and_nothing_else():
    found = found_among(TRUNKS.values())
    assert (len(found.stems), found.possible) == (len(TRUNKS), [])
    for name, (x_m, y_m, diameter_m, lean, _) in TRUNKS.items():
        stem = min(found.stems, key=lambda one: np.hypot(*(one.centre_m[:2] - [x_m, y_m])))
        assert stem.centre_m[:2] == pytest.approx([x_m, y_m], abs=0.15), name
        square_cm = 100 * diameter_m / np.hypot(1, lean)
        assert stem.breast.diameter_cm == pytest.approx(
            square_cm, abs=min(2 * stem.breast.se_cm, 0.04 * square_cm)
        ), name


def test_leaves_alone_give_no_stem():
    found = found_among([])
    assert (found.stems, found.possible) == ([], [])


def test_a_passer_by_is_rejected_with_a_reason():
    found = found_among(
        [TRUNKS["dark"], (1.5, 6.0, 0.4, 0, DARK)], [(photo, 1) for photo in range(17) if photo not in (7, 8)]
    )
    assert (len(found.stems), found.possible) == (1, [])
    assert all(one.rejected_because for one in found.verdicts[1:])


def test_bark_in_the_cloud_is_a_possible_stem_however_poor_its_odds(monkeypatch):
    monkeypatch.setattr(choice, "log_odds", lambda evidence: -3.0)
    x_m, y_m, diameter_m, *_ = TRUNKS["dark"]
    turn, z_m = np.random.default_rng(0).uniform([np.pi, 0], [2 * np.pi, 3], (3000, 2)).T
    bark_m = np.column_stack([x_m + diameter_m / 2 * np.cos(turn), y_m + diameter_m / 2 * np.sin(turn), z_m])
    found = found_among([TRUNKS["dark"], TRUNKS["pale"]], xyz_m=bark_m)
    (possible,) = found.possible
    assert found.stems == []
    assert possible.stem.centre_m[:2] == pytest.approx([x_m, y_m], abs=0.05)
