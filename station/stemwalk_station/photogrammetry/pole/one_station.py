"""Place the shots of a survey that never left its first station."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy.spatial.transform import Rotation

from stemwalk_shared.frames import enu_from_pole
from stemwalk_station.geometry.cameras import Poses
from stemwalk_station.photogrammetry.matching.features import Features
from stemwalk_station.photogrammetry.matching.matches import match_features
from stemwalk_station.photogrammetry.pole.model import PoleModel, Walk
from stemwalk_station.photogrammetry.pole.pair_trim import trim_pair

_LEAST_MATCHES = 20
_SAME_TURN = np.radians(1.5)  # the cameras swing about the foot, so near things disagree a little


@dataclass(frozen=True)
class PlacedStation:
    poses: Poses  # two for each shot in turn, about the pole's foot
    parallax_se: float  # radians
    has_north: bool


def place_station(
    walk: Walk, features: list[Features], names: list[str], calibrated: bool
) -> PlacedStation | None:
    """None if the photos do not match. Each shot has two, in turn: the first camera's, then the other's.

    y is the compass's north or, without one, the way that the middle shot faces.
    """
    pairs = [_matched(*pair) for pair in zip(features[::2], features[1::2], strict=True)]
    first_px, second_px = (np.concatenate(pixels) for pixels in zip(*pairs, strict=True))
    if (pair := trim_pair(walk.mounts, first_px, second_px, calibrated)) is None:
        return None
    shots, lens = walk.shot_of[::2], pair.mounts.lenses[0]
    levelled = np.array([_levelling(up) for up in walk.up])
    rotations = levelled[shots] @ pair.mounts.pole_from_camera[0]
    turns = [0.0]
    for a, b in pairwise(range(len(shots))):
        pixels = _matched(features[2 * a], features[2 * b])
        before, after = lens.rays(pixels[0]) @ rotations[a].T, lens.rays(pixels[1]) @ rotations[b].T
        asked_deg, read_deg = (
            np.diff(angles[shots[[a, b]]])[0] for angles in (walk.turn_deg, walk.heading_deg)
        )
        expected = np.radians(read_deg if np.isfinite(read_deg) else asked_deg)
        turns.append(turns[-1] + _turn(before, after, expected))
    headings = np.array(turns) - turns[np.abs(walk.turn_deg[shots]).argmin()]
    north = np.exp(1j * (np.radians(walk.heading_deg[shots]) - headings))
    has_north = bool(np.isfinite(north).any())
    headings += np.angle(np.nansum(north))
    levelled[shots] = (
        np.array([enu_from_pole(angle, 0, 0) for angle in np.degrees(headings)]) @ levelled[shots]
    )
    rotation, centre_m = PoleModel(levelled, np.zeros((len(levelled), 3)), pair.mounts).cameras(walk)
    no_ties = np.empty((0, 3)), np.empty((0, 2), int)
    poses = Poses(names, pair.mounts.lenses, walk.camera_of, rotation, centre_m, *no_ties, pair.miss_px)
    return PlacedStation(poses, pair.parallax_se, has_north)


def _matched(first: Features, second: Features) -> tuple[np.ndarray, np.ndarray]:
    found = match_features(first.descriptors, second.descriptors)
    return first.pixels[found[:, 0]], second.pixels[found[:, 1]]


def _levelling(up: np.ndarray) -> np.ndarray:
    return Rotation.align_vectors([[0, 0, 1]], [up])[0].as_matrix() if np.isfinite(up).all() else np.eye(3)


def _turn(first: np.ndarray, second: np.ndarray, expected: float) -> float:
    """How far the pole was turned to the right, from matching rays that are level but not yet turned."""
    turns = np.arctan2(first[:, 0], first[:, 1]) - np.arctan2(second[:, 0], second[:, 1])
    agreeing = np.abs(turns[:, None] - turns) < _SAME_TURN
    if agreeing.sum(axis=1).max(initial=0) < _LEAST_MATCHES:
        return expected
    return float(np.median(turns[agreeing[agreeing.sum(axis=1).argmax()]]))
