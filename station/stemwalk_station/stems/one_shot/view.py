"""One shot as its first camera sees it, and the two edges of an upright in that view."""

from dataclasses import dataclass
from functools import cached_property

import cv2
import numpy as np
from scipy.stats import theilslopes

from stemwalk_station.geometry.cameras import Poses
from stemwalk_station.stems.one_shot.outline import trace_outline
from stemwalk_station.stems.one_shot.uprights import Sight, Upright

_ROW_M = 0.02
_SAMPLES_A_ROW = 3
_MOST_PX_PER_RADIAN, _MOST_HALF_WIDTH_PX = 1500.0, 45.0  # of a strip; the outline's gains are for this size
_POINT_SPACING = 0.005  # radians between stereo points


@dataclass(frozen=True)
class ShotView:
    poses: Poses  # of the two photos, with z up
    rgb: np.ndarray  # the first photo, perhaps shrunk
    xyz_m: np.ndarray  # the pair's stereo points

    @property
    def heading(self) -> float:
        return float(np.arctan2(*self.poses.world_from_camera[0, :2, 2]))

    @property
    def baseline_m(self) -> float:
        return float(np.linalg.norm(np.diff(self.poses.centre_m, axis=0)))

    @cached_property
    def sight(self) -> Sight:
        return Sight.of(self.xyz_m - self.poses.centre_m[0], self.heading)

    def point_at(self, bearing: np.ndarray, slope: np.ndarray, range_m: float) -> np.ndarray:
        parts = np.broadcast_arrays(np.sin(bearing + self.heading), np.cos(bearing + self.heading), slope)
        return self.poses.centre_m[0] + range_m * np.stack(parts, axis=-1)

    def shows(self, photo: int, xyz_m: np.ndarray) -> np.ndarray:
        return np.isfinite(self.poses.project(photo, xyz_m)[..., 0])


@dataclass(frozen=True)
class Edges:
    """A row for each 2 cm of an upright, from below."""

    slope: np.ndarray
    bearings: np.ndarray  # (rows, 2) left and right
    steps: np.ndarray  # (rows, 2) how plain each is, from 0 to 1
    pixel: float  # radians

    @property
    def middle(self) -> np.ndarray:
        return self.bearings.mean(axis=1)

    @property
    def half_width(self) -> np.ndarray:
        return np.diff(self.bearings, axis=1)[:, 0] / 2


def edges_of(view: ShotView, band: Upright, low_z_m: float, high_z_m: float) -> Edges | None:
    """Between two heights, as far as the photo shows both sides. None where that is under ten rows.

    Stereo may hold only a short piece, too roughly to point along the rest. So that piece is outlined first.
    """
    held_z_m = view.xyz_m[band.holds(view.sight), 2]
    piece = _traced(view, band, max(low_z_m, held_z_m.min() - 0.2), min(high_z_m, held_z_m.max() + 0.2))
    if piece is None:
        return None
    lean, bearing, *_ = theilslopes(piece.middle, piece.slope, method="joint")
    band = Upright(bearing, lean, float(np.median(piece.half_width)), band.range_m)
    return _traced(view, band, low_z_m, high_z_m)


def _traced(view: ShotView, band: Upright, low_z_m: float, high_z_m: float) -> Edges | None:
    row_step = _ROW_M / band.range_m
    slope = (np.arange(low_z_m, high_z_m, _ROW_M) - view.poses.centre_m[0, 2]) / band.range_m
    middle = band.bearing + band.lean * slope
    sides = middle[:, None] + (1.15 * band.half_width + 0.01) * np.array([-1, 1])
    corners_m = view.point_at(sides, slope[:, None] + row_step * np.array([[[-0.5]], [[0.5]]]), band.range_m)
    shown = np.flatnonzero(view.shows(0, corners_m).all(axis=(0, 2)))
    if len(shown) < 10 or band.half_width <= 0:
        return None
    slope = slope[shown[0] : shown[-1] + 1]
    lens = view.poses.lens(0).resized((view.rgb.shape[1], view.rgb.shape[0]))
    pixel = 1 / min(lens.focal_px[0], _MOST_PX_PER_RADIAN, _MOST_HALF_WIDTH_PX / band.half_width)
    reach = int(1.8 * band.half_width / pixel) + 12

    fine = slope[0] + row_step * ((np.arange(_SAMPLES_A_ROW * len(slope)) + 0.5) / _SAMPLES_A_ROW - 0.5)
    bearing = band.bearing + band.lean * fine[:, None] + pixel * np.arange(-reach, reach + 1)
    offset_m = view.point_at(bearing, fine[:, None], 1.0) - view.poses.centre_m[0]
    pixels = np.nan_to_num(lens.project(offset_m @ view.poses.world_from_camera[0]), nan=-9)
    samples = cv2.remap(view.rgb, pixels.astype(np.float32), None, cv2.INTER_LINEAR)  # type: ignore[call-overload]
    strip = cv2.resize(samples, (2 * reach + 1, len(slope)), interpolation=cv2.INTER_AREA)

    column = np.rint(band.aside(view.sight) / pixel).astype(int) + reach
    row = np.rint((view.sight.slope - slope[0]) / row_step).astype(int)
    within = (column >= 0) & (column <= 2 * reach) & (row >= 0) & (row < len(slope))
    depth, marks = band.depth_of(view.sight), np.zeros((2, *strip.shape[:2]), np.float32)
    spacing = int(_POINT_SPACING / pixel) | 1
    for kind, mark in enumerate(marks):
        mark[row[within & (depth == kind)], column[within & (depth == kind)]] = 1
        mark[:] = cv2.dilate(mark, np.ones((3, spacing)))
    on = cv2.erode(marks[0], np.ones((1, 2 * spacing + 1)))  # less what a match smears past an edge
    outline = trace_outline(strip, on - marks[1], band.half_width / pixel)
    bearings = band.bearing + band.lean * slope[:, None] + pixel * (outline.columns - reach)
    # The photo's own border is as plain as any edge.
    inside = view.shows(0, view.point_at(bearings + 3 * pixel * np.array([-1, 1]), slope[:, None], 1.0))
    return Edges(slope, bearings, outline.steps * inside, pixel)
