"""Find a tree's tip where the photos show it against the sky.

Open sky on a stem's line proves that the tree ends below it. Another crown can only hide the sky, and so
raise that bound. Where photos from different places agree on the lowest bound, it is the tree's own tip.
"""

from dataclasses import dataclass

import cv2
import numpy as np

from stemwalk_station.geometry.cameras import Poses
from stemwalk_station.stems.centreline import Centreline

_STEP_M, _FARTHEST_UP_M = 0.25, 25.0
_ASIDE_M = np.linspace(-0.8, 0.8, 9)  # the line is only carried on from where the stem was lost
_OPEN_STEPS = 8
_CROWNS_M = 15.0  # the tops of nearer trees are above the photos
_NEAREST_M, _FARTHEST_M = 4.0, 35.0
_AGREE_M, _LEAST_PLACES, _LEAST_TURN = 0.7, 3, np.radians(12)


@dataclass(frozen=True)
class Skyline:
    """Where one photo first shows open sky on a stem's line."""

    rise_m: float
    camera_m: np.ndarray


@dataclass(frozen=True)
class Tip:
    z_m: float
    se_m: float


def sky_in(rgb: np.ndarray) -> np.ndarray:
    """Pixels that are bright, and blue or white, and are not a speck."""
    red, green, blue = cv2.split(rgb)
    sky = (blue > 165) & (blue >= cv2.subtract(cv2.max(red, green), 6))  # type: ignore[call-overload]
    return cv2.morphologyEx(sky.astype(np.uint8), cv2.MORPH_OPEN, np.ones((2, 2), np.uint8)) > 0


def line_above(centreline: Centreline) -> np.ndarray:
    return centreline.centres(centreline.rise_m[-1] + np.arange(0, _FARTHEST_UP_M, _STEP_M))


def skylines(lines_m: np.ndarray, poses: Poses, photo: int, sky: np.ndarray) -> dict[int, float]:
    """For those of the lines (n, steps, 3) that run into open sky in a photo, the z at which they do."""
    camera_m = poses.centre_m[photo]
    sight_m = lines_m[:, 0, :2] - camera_m[:2]
    range_m = np.hypot(*sight_m.T)
    facing = sight_m @ poses.world_from_camera[photo, :2, 2] > 0.3 * range_m
    near = np.flatnonzero(facing & (range_m > _NEAREST_M) & (range_m < _FARTHEST_M))
    across = np.cross([0, 0, 1], np.pad(sight_m[near] / range_m[near, None], ((0, 0), (0, 1))))
    lens = poses.lens(photo).resized((sky.shape[1], sky.shape[0]))
    points_m = lines_m[near, :, None] + _ASIDE_M[:, None] * across[:, None, None]
    pixels = lens.project((points_m - camera_m) @ poses.world_from_camera[photo])
    x, y = np.moveaxis(np.rint(np.nan_to_num(pixels)).astype(int), -1, 0)
    share = (sky[y, x] & np.isfinite(pixels[..., 0])).mean(axis=2)
    stretches = np.lib.stride_tricks.sliding_window_view(share, _OPEN_STEPS, axis=1)
    is_open = (stretches.mean(axis=2) > 0.96) & (stretches[..., 0] == 1)
    first = is_open.argmax(axis=1)
    # The top must be in the photo too: a line that enters it already in the sky says nothing.
    shown = np.isfinite(pixels[np.arange(len(near)), np.maximum(first - 4, 0), :, 0]).all(axis=1)
    return {int(near[i]): float(lines_m[near[i], first[i], 2]) for i in np.flatnonzero((first > 0) & shown)}


def lowest_sky_m(seen: list[Skyline]) -> float | None:
    """The rise that the tree cannot exceed. The very lowest may be a hole in its crown."""
    return sorted(one.rise_m for one in seen)[1] if len(seen) > 1 else None


def agreed_tip(centreline: Centreline, seen: list[Skyline]) -> Tip | None:
    if len(seen) < _LEAST_PLACES or (lowest_m := lowest_sky_m(seen)) is None:
        return None
    agreeing = [one for one in seen if abs(one.rise_m - lowest_m) < _AGREE_M]
    rise_m = float(np.median([one.rise_m for one in agreeing])) - _STEP_M / 2
    cameras_m = np.array([one.camera_m for one in agreeing])
    sights = centreline.centres(np.array([rise_m])) - cameras_m
    sights /= np.linalg.norm(sights, axis=1, keepdims=True)
    places = len(np.unique(np.rint(cameras_m[:, :2] / 0.8), axis=0))
    # A stem does not end while it is still thick, unless it is broken, and then it has no tip.
    tapers_away = rise_m - centreline.rise_m[-1] > 200 * centreline.radius_m[-2:].mean() / 6
    if places < _LEAST_PLACES or (sights @ sights.T).min() > np.cos(_LEAST_TURN) or not tapers_away:
        return None
    # From steeply below, the near side of a round crown stands higher than its top.
    return Tip(centreline.ground_z_m + rise_m, float(0.3 + 0.02 * rise_m + 0.6 * sights[:, 2].mean() ** 2))


def crown_reach(centrelines: list[Centreline], poses: Poses) -> list[float | None]:
    """How high above each stem's ground the tie points around it reach."""
    held = np.bincount(poses.sightings[:, 1], minlength=len(poses.tie_points_m)) >= 3
    points_m = poses.tie_points_m[held]
    reach_m: list[float | None] = []
    for centreline in centrelines:
        rise_m = (
            points_m[np.hypot(*(points_m[:, :2] - centreline.xy_m[-1]).T) < _CROWNS_M, 2]
            - centreline.ground_z_m
        )
        aloft_m = np.sort(rise_m[rise_m > 4])
        # The very highest may be false matches.
        reach_m.append(float(aloft_m[-3 - len(aloft_m) // 300]) if len(aloft_m) >= 30 else None)
    return reach_m
