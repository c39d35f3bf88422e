"""Find the shots whose two photos are stored under each other's camera, as release 0.1 did on some boots.

Under the right names, matching rays meet ahead of the pole. Under the wrong ones they part: with the upper
camera tilted by 30 degrees, by twice that.
"""

from dataclasses import replace

import numpy as np

from stemwalk_station.photogrammetry.matching.features import Features
from stemwalk_station.photogrammetry.matching.matches import match_features
from stemwalk_station.photogrammetry.pole.model import Mounts, Walk
from stemwalk_station.photogrammetry.pole.pair_trim import pair_angles
from stemwalk_station.photogrammetry.pole.poses import Each

_LOOSE = np.radians(4.5)  # three times the error of cameras that were mounted by eye
_CALIBRATED = np.radians(1.0)  # of parallax, which is all that tells two parallel cameras apart
_NEAREST_M = 1.0
# Of the matches that only one order explains. Chance gives either order a few.
_LEAST_MATCHES, _LEAST_SHARE, _LEAST_ODDS = 12, 0.15, 4


def swapped_shots(walk: Walk, features: list[Features], calibrated: bool, each: Each) -> np.ndarray:
    """(s,) True for each such shot. One whose photos do not tell goes with the nearest shot that does."""
    if len(walk.mounts.lenses) != 2 or not walk.mounts.baseline_m:
        return np.zeros(len(walk.station), bool)
    photo_of = np.full((len(walk.station), 2), -1)
    photo_of[walk.shot_of, walk.camera_of] = np.arange(len(features))
    slack = _CALIBRATED if calibrated else _LOOSE

    def judge(pair: list[int]) -> bool | None:
        return None if -1 in pair else _is_swapped(walk.mounts, features[pair[0]], features[pair[1]], slack)

    verdicts = list(each(judge, photo_of.tolist()))
    told = np.flatnonzero([verdict is not None for verdict in verdicts])
    if not len(told):
        return np.zeros(len(verdicts), bool)
    # The pole starts a new station after a reboot, so a station's own shots count as nearer than any other.
    place = np.arange(len(verdicts)) + len(verdicts) * walk.station
    nearest = np.searchsorted((place[told[:-1]] + place[told[1:]]) / 2, place)
    return np.array([verdicts[shot] for shot in told[nearest]], bool)


def _is_swapped(mounts: Mounts, first: Features, second: Features, slack: float) -> bool | None:
    """None if the photos do not tell."""
    matches = match_features(first.descriptors, second.descriptors)
    if len(matches) < _LEAST_MATCHES:
        return None
    first_px, second_px = first.pixels[matches[:, 0]], second.pixels[matches[:, 1]]
    one, other = mounts.lenses
    lenses = [one.resized(other.size_px), other.resized(one.size_px)]  # a size goes with its photo
    stated = _meeting(mounts, first_px, second_px, slack)
    swapped = _meeting(replace(mounts, lenses=lenses), second_px, first_px, slack)
    only_stated, only_swapped = int(np.sum(stated & ~swapped)), int(np.sum(swapped & ~stated))
    fewer, more = sorted([only_stated, only_swapped])
    if more < max(_LEAST_MATCHES, _LEAST_SHARE * len(matches), _LEAST_ODDS * fewer):
        return None
    return only_swapped > only_stated


def _meeting(mounts: Mounts, first_px: np.ndarray, second_px: np.ndarray, slack: float) -> np.ndarray:
    """Which matches' rays meet, between arm's length and the horizon."""
    row, parallax = pair_angles(mounts, first_px, second_px)
    widest = mounts.baseline_m / _NEAREST_M + _LOOSE
    return (np.abs(row) < _LOOSE) & (parallax > -slack) & (parallax < widest)
