"""A photo as it would be on an upright cylinder about its camera, squeezed from above.

A plumb line is one column whichever way the camera was held. Each row is the mean of several of the
photo's, which fades leaves, twigs and sun flecks and keeps trunks.
"""

from typing import NamedTuple

import cv2
import numba
import numpy as np

from stemwalk_station.geometry.cameras import Poses

PX_PER_RADIAN = 560.0  # a stem of 10 cm is then 5 px wide at 11 m
ROW_SLOPE = 0.015  # metres up for each metre away, from one row to the next
LOWEST_SLOPE, ROWS = -0.48, 72
BARK, LEFT, RIGHT, SHADE = range(4)
_DARK = 16  # added before the logarithm, so that noise in black shade makes no edge
LOGARITHM = np.rint(1 + 88 * np.log1p(np.arange(256) / _DARK)).astype(np.uint8)
_ROWS_AVERAGED = 6
_COARSE = 8  # the layout is computed at every eighth column, and the network needs multiples of it too
_WIDEST = np.radians(80)  # to either side


class Panoramas(NamedTuple):
    """Column j of panorama i looks along the azimuth `first_azimuth[i] - j / PX_PER_RADIAN`."""

    photo: np.ndarray  # (n,) in the poses
    centre_m: np.ndarray  # (n, 3)
    first_azimuth: np.ndarray  # anticlockwise from east
    start: np.ndarray  # (n + 1,) of each one's columns in `marks`
    # (4, ROWS, columns) uint8: how surely BARK, a LEFT or a RIGHT edge, and the SHADE. 0 outside the photo.
    marks: np.ndarray

    def look_at(self, views: np.ndarray, xy_m: np.ndarray) -> np.ndarray:
        """Whether each of some panoramas looks toward points (..., views, 2)."""
        east_m, north_m = np.moveaxis(xy_m - self.centre_m[views, :2], -1, 0)
        turn = (self.first_azimuth[views] - np.arctan2(north_m, east_m)) % (2 * np.pi)
        return turn * PX_PER_RADIAN < self.start[views + 1] - self.start[views]


def unrolled(rgb: np.ndarray, poses: Poses, photo: int) -> tuple[float, np.ndarray]:
    """The azimuth of the first column, and (ROWS, columns, 3) logarithms of the colours, 0 outside the photo.

    Row 0 is the lowest. `rgb` may have been shrunk.
    """
    turn, lens = poses.world_from_camera[photo], poses.lens(photo).resized((rgb.shape[1], rgb.shape[0]))
    ahead = float(np.arctan2(turn[1, 2], turn[0, 2]))
    nodes = int(2 * _WIDEST * PX_PER_RADIAN / _COARSE)
    azimuth = ahead + _WIDEST - (_COARSE * (np.arange(nodes) + 0.5) - 0.5) / PX_PER_RADIAN
    slope = LOWEST_SLOPE + ROW_SLOPE * np.arange(ROWS)[:, None]
    coarse = lens.project(
        np.stack(np.broadcast_arrays(np.cos(azimuth), np.sin(azimuth), slope), axis=-1) @ turn
    )
    shown = np.flatnonzero(np.isfinite(coarse[..., 0]).any(axis=0))
    first, last = (shown[0], shown[-1]) if len(shown) else (0, 0)
    coarse = np.nan_to_num(coarse[:, first : last + 1], nan=-1e6).astype(np.float32)
    pixels = cv2.resize(coarse, None, fx=_COARSE, fy=_ROWS_AVERAGED)
    fine = cv2.remap(cv2.LUT(rgb, LOGARITHM), pixels, None, cv2.INTER_LINEAR)  # type: ignore[call-overload]
    colour = cv2.resize(fine, (fine.shape[1], ROWS), interpolation=cv2.INTER_AREA)
    inside = (pixels[..., 0] >= 0).reshape(ROWS, _ROWS_AVERAGED, -1).all(axis=1)
    inside[:, : _COARSE // 2] = inside[:, -_COARSE // 2 :] = False  # not interpolated
    return ahead + _WIDEST - _COARSE * first / PX_PER_RADIAN, colour * inside[..., None]


@numba.njit(cache=True, nogil=True, fastmath=True)
def column_of(first_azimuth: float, east_m: float, north_m: float) -> float:
    """The column of a panorama that looks that way from its camera. It may lie outside."""
    return (
        (first_azimuth - np.arctan2(north_m, east_m) + np.pi / 2) % (2 * np.pi) - np.pi / 2
    ) * PX_PER_RADIAN


@numba.njit(cache=True, nogil=True, fastmath=True)
def row_of(up_m: float, range_m: float) -> int:
    return int(np.rint((up_m / range_m - LOWEST_SLOPE) / ROW_SLOPE))
