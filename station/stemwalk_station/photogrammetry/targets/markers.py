"""The printed targets, and where they are in a photo.

Sheets that were printed once are used for years, so the numbers and sizes here never change.
"""

from dataclasses import dataclass
from functools import cache

import cv2
import numpy as np
from scipy import ndimage

SIDE_M = 0.160  # of a scale target's black square: the most that leaves a white cell around it on A4
SCALE_NUMBERS = tuple(range(1, 13))
# Ground control is printed at any size. The four middle cells of these numbers meet in a cross.
CONTROL_NUMBERS = (14, 46, 63, 67, 79, 82, 91, 117, 128, 135, 139, 143)
CELLS = 6
CORNERS = np.array([[-0.5, -0.5], [0.5, -0.5], [0.5, 0.5], [-0.5, 0.5]])  # in sides; x right, y down

_DICTIONARY = cv2.aruco.getPredefinedDictionary(cv2.aruco.DICT_4X4_250)
_SMALLEST_SIDE_PX = 14
_WORST_EDGE_CELLS = 0.08  # leaves that happen to decode miss the printed edges by more


@dataclass(frozen=True)
class Marker:
    number: int
    corners_px: np.ndarray  # (4, 2), in the order of CORNERS


def white_cells(number: int) -> np.ndarray:
    """The pattern (CELLS, CELLS) of a target, with its black border; row 0 is the top."""
    return np.asarray(_DICTIONARY.generateImageMarker(number, CELLS)) > 0


def find_markers(grey: np.ndarray) -> list[Marker]:
    """Our targets in a grey photo."""
    settings = cv2.aruco.DetectorParameters()
    # One threshold instead of three: foliage gives thousands of contours at each.
    settings.adaptiveThreshWinSizeMin = settings.adaptiveThreshWinSizeMax = 23
    settings.minMarkerPerimeterRate = 4 * _SMALLEST_SIDE_PX / max(grey.shape)
    settings.polygonalApproxAccuracyRate = 0.05
    settings.minMarkerDistanceRate = 0.03
    settings.perspectiveRemovePixelPerCell, settings.perspectiveRemoveIgnoredMarginPerCell = 8, 0.25
    outlines, numbers, _ = cv2.aruco.ArucoDetector(_DICTIONARY, settings).detectMarkers(grey)
    markers: list[Marker] = []
    for outline, number in zip(outlines, map(int, [] if numbers is None else numbers.ravel()), strict=True):
        if number not in SCALE_NUMBERS + CONTROL_NUMBERS:
            continue
        corners_px = _fit_edges(grey, number, outline[0])
        if corners_px is not None and all(np.abs(m.corners_px - corners_px).max() > 3 for m in markers):
            markers.append(Marker(number, corners_px))
    return markers


@cache
def _edges(number: int) -> tuple[np.ndarray, np.ndarray]:
    """Points on every edge between black and white, in cells from the middle, and the way to white."""
    white = np.pad(white_cells(number), 1, constant_values=True).astype(int)
    points, normals = [], []
    for axis, steps in enumerate([np.diff(white, axis=1), np.diff(white, axis=0).T]):
        line, edge = np.nonzero(steps)
        order = slice(None, None, -1 if axis else 1)
        for along in (0.3, 0.5, 0.7):
            points.append(np.column_stack([edge, line - 1 + along])[:, order] - CELLS / 2)
            normals.append(np.column_stack([steps[line, edge], 0 * edge])[:, order])
    return np.concatenate(points), np.concatenate(normals).astype(float)


def _fit_edges(grey: np.ndarray, number: int, outline_px: np.ndarray) -> np.ndarray | None:
    """Corners from all the edges of the pattern, or None if the photo does not show them.

    Glare and blur eat into the black, by a percent or more of a far target's outline. Inside the
    pattern they move edges both ways, so that spread is fitted apart from the size.
    """
    points, normals = _edges(number)
    (x, y), (nx, ny) = points.T, normals.T
    outward = nx * x + ny * y
    design = np.column_stack(
        [nx * x, nx * y, nx, ny * x, ny * y, ny, -outward * x, -outward * y, nx**2, ny**2]
    )
    square = CELLS * CORNERS
    to_photo = cv2.getPerspectiveTransform(square.astype(np.float32), outline_px.astype(np.float32))
    # Where an edge's profile is read, in cells; steps over a pixel would miss a sharp edge's place.
    cell_px = np.linalg.norm(outline_px - np.roll(outline_px, 1, axis=0), axis=1).max() / CELLS
    across = np.linspace(-0.5, 0.5, max(17, int(2 * cell_px)))
    profiles = (points[:, None] + across[:, None] * normals[:, None]).reshape(-1, 1, 2)
    for _ in range(4):
        pixels = cv2.perspectiveTransform(profiles, to_photo)[:, 0]
        levels = ndimage.map_coordinates(grey, pixels.T[::-1], float, order=1, mode="nearest")
        rise = np.diff(levels.reshape(len(points), -1), axis=1)
        clear = rise.sum(axis=1) > max(8.0, 0.3 * np.median(rise.sum(axis=1)))
        if clear.mean() < 0.8:
            return None
        steep = np.maximum(rise[clear] - 0.3 * rise[clear].max(axis=1, keepdims=True), 0)
        offsets = steep @ (across[1:] + across[:-1]) / 2 / steep.sum(axis=1)
        weights = np.ones(len(offsets))
        for _ in range(3):
            step = np.linalg.lstsq(design[clear] * weights[:, None], offsets * weights)[0]
            misses = offsets - design[clear] @ step
            spread = 1.48 * np.median(np.abs(misses)) + 1e-3
            weights = 1 / np.hypot(1, misses / (2.5 * spread))
        to_photo = to_photo @ (np.eye(3) + np.append(step[:8], 0).reshape(3, 3))
    return cv2.perspectiveTransform(square[:, None], to_photo)[:, 0] if spread < _WORST_EDGE_CELLS else None
