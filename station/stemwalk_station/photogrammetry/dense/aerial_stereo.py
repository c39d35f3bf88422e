"""Dense points from one pair of photos, matched along rectified rows.

The second photo is sheared onto the slope's own plane, so only what stands on the slope has to be searched.
"""

from dataclasses import dataclass, replace

import cv2
import numpy as np

from stemwalk_station.geometry.cameras import Lens, Poses
from stemwalk_station.photogrammetry.dense.aerial_disparity import (
    COARSE_POOLINGS,
    FINER_POOLINGS,
    POOL_PX,
    Poolings,
    fine_disparity,
    pooled_disparity,
)

_MOST_DISPARITIES = 256
# In units of the ground's disparity: what the coarsest pass may miss, and the room below the tie points.
_SAPLING, _LONE_TREE, _BELOW_TIES = 0.12, 0.5, 0.25
_FEW_GAPS = 0.01
_MOST_TANGENT = 2.0


@dataclass(frozen=True)
class PairPoints:
    xyz_m: np.ndarray
    colours: np.ndarray
    step_m: np.ndarray  # the depth that one pixel of disparity is worth


@dataclass(frozen=True)
class _Rows:
    """Both photos on one plane at depth 1, where a point lies `disparity` farther left in the second."""

    world_from_plane: np.ndarray
    left: tuple[float, float]  # the first photo's extent in x
    right: tuple[float, float]
    rows: tuple[float, float]
    slope: np.ndarray  # the ground's disparity at (x, y, 1)
    relief: tuple[float, float]  # the least and the most beyond that


@dataclass(frozen=True)
class _Rectified:
    """The two photos with their rows in line. A match lies from 0 to `count` pixels farther left."""

    images: list[np.ndarray]
    inside: list[np.ndarray]
    count: int
    step: float  # the disparity of one such pixel
    plane: np.ndarray  # (x, y, 1) from a pixel
    pixels: np.ndarray  # in the first photo, of each pixel


@dataclass(frozen=True)
class _Rough:
    relief: np.ndarray  # disparity beyond the slope's
    plane: np.ndarray


def match_pair(
    poses: Poses, pair: tuple[int, int], images: tuple[np.ndarray, np.ndarray]
) -> PairPoints | None:
    """`images` are the two photos in RGB, at the size to match at.

    Pooled matching on smaller copies finds how tall things are, and stands in where fine matching fails.
    """
    rows = _rectify(poses, pair)
    if rows is None:
        return None
    turns = [rows.world_from_plane.T @ poses.world_from_camera[photo] for photo in pair]
    lenses = [poses.lens(photo) for photo in pair]
    greys = [cv2.cvtColor(image, cv2.COLOR_RGB2GRAY) for image in images]
    focal_px = min(lens.resized(g.shape[::-1]).focal_px[0] for lens, g in zip(lenses, greys, strict=True))

    usual, lowest_tie = float(rows.slope[2]), rows.relief[0] + _BELOW_TIES * float(rows.slope[2])

    def pooled(shrink: int, relief: tuple[float, float], poolings: Poolings) -> _Rough | None:
        small = [
            cv2.resize(g, None, fx=1 / shrink, fy=1 / shrink, interpolation=cv2.INTER_AREA) for g in greys
        ]
        if (
            part := _resampled(replace(rows, relief=relief), small, lenses, turns, focal_px / shrink)
        ) is None:
            return None
        shift_px = pooled_disparity(part.images, part.inside, part.count, poolings)
        return _Rough(relief[0] + shift_px * part.step, part.plane)

    coarse = pooled(4, rows.relief, COARSE_POOLINGS)
    if coarse is None or np.isfinite(coarse.relief).sum() < 30 * POOL_PX**2:
        return None
    low, high = np.nanpercentile(coarse.relief, [0.5, 99.8]).tolist()
    low, high = low - 12 / focal_px, high + max(16 / focal_px, _SAPLING * usual)
    if (full := _resampled(replace(rows, relief=(low, high)), greys, lenses, turns, focal_px)) is None:
        return None
    pixel = full.step
    relief = low + fine_disparity(full.images, full.inside, full.count)[::2, ::2] * pixel
    step, fine = np.full(relief.shape, pixel), np.isfinite(relief)
    # The ground matches finely wherever it shows, so a rough match below all of it is one of chance.
    floor = min(lowest_tie, np.percentile(relief[fine], 0.5) if fine.any() else np.inf) - 8 * pixel
    shown = np.roll(full.inside[1], round(-low / pixel), axis=1)[::2, ::2] & full.inside[0][::2, ::2]
    gaps = cv2.erode((shown & ~fine).view(np.uint8), np.ones((7, 7), np.uint8))[:, full.count // 2 :]
    finer = None
    if gaps.sum() > _FEW_GAPS * shown.sum():
        finer = pooled(2, (max(low, floor), max(high, _LONE_TREE * usual)), FINER_POOLINGS)
    for rough in filter(None, (finer, coarse)):
        to_rough = np.linalg.solve(rough.plane, full.plane @ np.diag([2.0, 2, 1]))[:2]
        flags = cv2.INTER_NEAREST | cv2.WARP_INVERSE_MAP
        offer = cv2.warpAffine(rough.relief, to_rough, relief.shape[::-1], flags=flags, borderValue=(np.nan,))
        taken = np.isnan(relief) & (offer > floor) & ~_is_claimed(offer / (2 * pixel), relief / (2 * pixel))
        relief[taken], step[taken] = offer[taken], 2 * rough.plane[0, 0]
    row, column = np.nonzero(np.isfinite(relief) & full.inside[0][::2, ::2])
    flat = np.column_stack([2 * column, 2 * row, np.ones(len(row))]) @ full.plane.T
    disparity = (flat @ rows.slope + relief[row, column]).clip(1e-6)
    depth_m = np.linalg.norm(np.subtract(*poses.centre_m[list(pair)])) / disparity
    x, y = np.rint(full.pixels[2 * row, 2 * column]).astype(int).T
    return PairPoints(
        (flat * depth_m[:, None]) @ rows.world_from_plane.T + poses.centre_m[pair[0]],
        images[0][y, x],
        depth_m / disparity * step[row, column],
    )


def _is_claimed(offered_px: np.ndarray, known_px: np.ndarray) -> np.ndarray:
    """Whether each offered disparity leads to a part of the second photo that a known one explains."""
    claimed: np.ndarray = np.zeros(known_px.shape, np.uint8)
    row, column = np.nonzero(np.isfinite(known_px))
    claimed[row, np.rint(column - known_px[row, column]).astype(int).clip(0, claimed.shape[1] - 1)] = 255
    row, column = np.arange(claimed.shape[0])[:, None], np.arange(claimed.shape[1])
    there = np.rint(column - np.nan_to_num(offered_px)).astype(int).clip(0, claimed.shape[1] - 1)
    return cv2.blur(claimed, (5, 5))[row, there] > 170


def _rectify(poses: Poses, pair: tuple[int, int]) -> _Rows | None:
    base = poses.centre_m[pair[1]] - poses.centre_m[pair[0]]
    down = np.cross(poses.world_from_camera[list(pair), :, 2].sum(axis=0), base)
    axes = np.column_stack([base, down, np.cross(base, down)])
    axes /= np.linalg.norm(axes, axis=0)
    extents = []
    for photo in pair:
        border = np.indices((3, 3)).reshape(2, -1).T / 2 * poses.lens(photo).size_px
        rays = poses.rays(photo, border) @ axes
        flat = (rays[:, :2] / rays[:, 2:].clip(0.05)).clip(-_MOST_TANGENT, _MOST_TANGENT)
        extents.append([flat.min(axis=0), flat.max(axis=0)])
    (left, top), (right, foot) = np.transpose(extents, (1, 2, 0))
    ties = poses.sightings[np.isin(poses.sightings[:, 0], pair), 1]
    seen = (poses.tie_points_m[ties] - poses.centre_m[pair[0]]) @ axes
    seen = seen[seen[:, 2] > 0]
    if len(seen) < 10 or foot.min() <= top.max():
        return None
    flat, disparity = seen / seen[:, 2:], np.linalg.norm(base) / seen[:, 2]
    usual = float(np.median(disparity))
    # Held towards level, since the tie points may all lie in one corner.
    normal = flat.T @ flat / len(flat) + np.diag([0.01, 0.01, 0])
    slope = np.linalg.solve(normal, flat.T @ disparity.clip(usual / 2, 2 * usual) / len(flat))
    if slope[2] <= 0 or abs(slope[0]) > 0.6:
        return None
    low, high = np.percentile(disparity - flat @ slope, [1, 99])
    # Crowns often have no tie points, and may reach half way to the camera.
    relief = (float(low) - _BELOW_TIES * float(slope[2]), float(high) + usual)
    return _Rows(axes, (left[0], right[0]), (left[1], right[1]), (top.max(), foot.min()), slope, relief)


def _resampled(
    rows: _Rows, greys: list[np.ndarray], lenses: list[Lens], turns: list[np.ndarray], focal_px: float
) -> _Rectified | None:
    """The part that both photos show, with its contrast evened out, and `count` columns to its left."""
    (a, b, c), (low, high) = rows.slope, rows.relief
    focal_px = min(focal_px, (_MOST_DISPARITIES - 1) * (1 - a) / (high - low))
    count = 16 * int(np.ceil((high - low) * focal_px / (1 - a) / 16))
    shifts = b * np.array(rows.rows) + c
    first = max(rows.left[0], (rows.right[0] + shifts.min() + low) / (1 - a))
    last = min(rows.left[1], (rows.right[1] + shifts.max() + high) / (1 - a))
    width, height = (POOL_PX * int(side * focal_px / POOL_PX) for side in (last - first, np.ptp(rows.rows)))
    if min(width, height) < 16:
        return None
    plane = np.array(
        [[1 / focal_px, 0, first - count / focal_px], [0, 1 / focal_px, rows.rows[0]], [0, 0, 1]]
    )
    shears = [np.eye(3), np.array([[1 - a, -b, -c - low], [0, 1, 0], [0, 0, 1]])]
    images, inside, maps = [], [], []
    for grey, stored, turn, shear in zip(greys, lenses, turns, shears, strict=True):
        lens, to_pixel = stored.resized(grey.shape[::-1]), np.linalg.inv(turn.T @ shear @ plane)
        x, y = cv2.initUndistortRectifyMap(
            lens.matrix, np.array(lens.distortion), to_pixel, np.eye(3), (width + count, height), cv2.CV_32F
        )
        maps.append((x, y))
        inside.append((x >= 1) & (y >= 1) & (x <= grey.shape[1] - 2) & (y <= grey.shape[0] - 2))
        values = cv2.remap(grey, x, y, cv2.INTER_LINEAR, borderMode=cv2.BORDER_REPLICATE).astype(np.float32)
        detail = values - cv2.blur(values, (15, 15))
        even = 30 * detail / (np.sqrt(cv2.blur(detail * detail, (15, 15)).clip(0)) + 3)
        images.append((128 + even * inside[-1]).clip(0, 255).astype(np.uint8))
    return _Rectified(images, inside, count, float((1 - a) / focal_px), plane, cv2.merge(maps[0]))
