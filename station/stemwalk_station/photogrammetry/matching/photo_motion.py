"""How a camera moved between two photos, roughly, from thumbnails and with no reconstruction."""

from dataclasses import dataclass

import cv2
import numpy as np

from stemwalk_station.geometry.cameras import Lens

THUMBNAIL_PX = 480
_FEWEST_MATCHES = 10
_SAME_TURN_DEG = 4.0


@dataclass(frozen=True)
class Thumbnail:
    size_px: tuple[int, int]
    pixels: np.ndarray
    descriptors: np.ndarray | None


def describe(grey: np.ndarray) -> Thumbnail:
    """Unlike the features of a reconstruction these bear any rotation, since a drone turns about."""
    points, descriptors = cv2.SIFT.create(600, nOctaveLayers=2, contrastThreshold=0.02).detectAndCompute(
        grey, None
    )
    return Thumbnail((grey.shape[1], grey.shape[0]), np.array([p.pt for p in points]), descriptors)


def matches(first: Thumbnail, second: Thumbnail) -> tuple[np.ndarray, np.ndarray]:
    if first.descriptors is None or second.descriptors is None or len(second.descriptors) < 2:
        return np.empty((0, 2)), np.empty((0, 2))
    found = cv2.BFMatcher().knnMatch(first.descriptors, second.descriptors, 2)
    kept = {a.trainIdx: a.queryIdx for a, b in found if a.distance < 0.8 * b.distance}
    return first.pixels[list(kept.values())], second.pixels[list(kept)]


def slide(first: Thumbnail, second: Thumbnail) -> tuple[complex, complex]:
    """For a camera that looks down: `step_px` and `turn` of `flight.clock_offset.Evidence`, or NaN."""
    here, there = matches(first, second)
    if len(here) >= _FEWEST_MATCHES:
        here, there = ((xy - np.divide(t.size_px, 2)) * (1, -1) for xy, t in ((here, first), (there, second)))
        matrix, agreeing = cv2.estimateAffinePartial2D(there, here, ransacReprojThreshold=6.0)
        if matrix is not None and agreeing.sum() >= _FEWEST_MATCHES:
            turn = complex(*matrix[:, 0])
            if 0.5 < abs(turn) < 2:
                return complex(*matrix[:, 2]), turn
    return complex("nan"), complex("nan")


def turn_deg(first: Thumbnail, second: Thumbnail, lens: Lens, pole_from_camera: np.ndarray) -> float:
    """How far an upright pole was turned to the right, or NaN."""
    bearings = []
    for pixels, thumbnail in zip(matches(first, second), (first, second), strict=True):
        rays = lens.resized(thumbnail.size_px).rays(pixels) @ pole_from_camera.T
        bearings.append(np.degrees(np.arctan2(rays[:, 0], rays[:, 1])))
    turns = bearings[0] - bearings[1]
    agreeing = np.abs(turns[:, None] - turns) < _SAME_TURN_DEG
    if len(turns) == 0 or agreeing.sum(axis=1).max() < max(_FEWEST_MATCHES, 0.3 * len(turns)):
        return float("nan")
    return float(np.median(turns[agreeing[agreeing.sum(axis=1).argmax()]]))
