"""Dense points from one pair of photos, by semi-global matching (Hirschmüller 2008) along rectified rows.

The second photo is sheared onto the slope's own plane, so only what stands on the slope has to be searched.
"""

from dataclasses import dataclass, replace

import cv2
import numpy as np

from stemwalk_station.geometry.cameras import Lens, Poses

_COARSE = 4  # times smaller: the pass that finds how tall things are
_MOST_DISPARITIES = 256
_WINDOW_PX = 5
_LEAST_CORRELATION = 0.45
_STRIDE = 2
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


def match_pair(
    poses: Poses, pair: tuple[int, int], images: tuple[np.ndarray, np.ndarray]
) -> PairPoints | None:
    """`images` are the two photos in RGB, at the size to match at."""
    lenses = [poses.lens(i).resized(image.shape[1::-1]) for i, image in zip(pair, images, strict=True)]
    rows = _rectify(poses, pair)
    if rows is None:
        return None
    turns = [rows.world_from_plane.T @ poses.world_from_camera[photo] for photo in pair]
    greys = [cv2.cvtColor(image, cv2.COLOR_RGB2GRAY) for image in images]
    focal_px = min(lens.focal_px[0] for lens in lenses)

    small = [cv2.resize(g, None, fx=1 / _COARSE, fy=1 / _COARSE, interpolation=cv2.INTER_AREA) for g in greys]
    small_lenses = [lens.resized(grey.shape[::-1]) for lens, grey in zip(lenses, small, strict=True)]
    _, relief, _ = _match_rows(rows, small, small_lenses, turns, focal_px / _COARSE, 1)
    if len(relief) < 100:
        return None
    low, high = np.percentile(relief, [0.3, 99.8])
    rows = replace(rows, relief=(low - 4 / focal_px, high + 6 / focal_px))
    focal_px = min(focal_px, _MOST_DISPARITIES / (rows.relief[1] - rows.relief[0]))
    flat, relief, pixels = _match_rows(rows, greys, lenses, turns, focal_px, _STRIDE)
    disparity = flat @ rows.slope + relief
    ahead = disparity > 0.3 * rows.slope[2]
    depth_m = np.linalg.norm(np.subtract(*poses.centre_m[list(pair)])) / disparity[ahead]
    column, row = np.rint(pixels[ahead]).astype(int).T
    return PairPoints(
        (flat[ahead] * depth_m[:, None]) @ rows.world_from_plane.T + poses.centre_m[pair[0]],
        images[0][row, column],
        depth_m / disparity[ahead] / focal_px,
    )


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
    low, high = np.percentile(disparity - flat @ slope, [1, 99])
    # Crowns often have no tie points, and may reach almost half way to the camera.
    relief = (low - 0.3 * usual, high + 0.7 * usual)
    return _Rows(axes, (left[0], right[0]), (left[1], right[1]), (top.max(), foot.min()), slope, relief)


def _match_rows(
    rows: _Rows,
    greys: list[np.ndarray],
    lenses: list[Lens],
    turns: list[np.ndarray],
    focal_px: float,
    stride: int,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each match: its (x, y, 1) on the plane, its disparity beyond the slope, and its first pixel."""
    (a, b, c), (low, high) = rows.slope, rows.relief
    count = 16 * int(np.ceil((high - low) * focal_px / 16))
    shifts = b * np.array(rows.rows) + c
    first = max(rows.left[0], (rows.right[0] + shifts.min() + low) / (1 - a))
    last = min(rows.left[1], (rows.right[1] + shifts.max() + high) / (1 - a))
    # The matcher gives nothing for the first `count` columns.
    size_px = (int((last - first) * focal_px) + count, int((rows.rows[1] - rows.rows[0]) * focal_px))
    if min(size_px[0] - count, size_px[1]) < 16:
        return np.empty((0, 3)), np.empty(0), np.empty((0, 2))
    plane = np.array(
        [[1 / focal_px, 0, first - count / focal_px], [0, 1 / focal_px, rows.rows[0]], [0, 0, 1]]
    )
    shear = np.array([[1 - a, -b, -c - low], [0, 1, 0], [0, 0, 1]])
    left, in_left, pixels = _resampled(greys[0], lenses[0], turns[0].T @ plane, size_px)
    right, in_right, _ = _resampled(greys[1], lenses[1], turns[1].T @ shear @ plane, size_px)
    area = _WINDOW_PX**2
    matcher = cv2.StereoSGBM.create(
        0,
        count,
        _WINDOW_PX,
        10 * area,
        80 * area,
        1,
        31,
        8,
        120 // (3 - stride) ** 2,
        2,
        cv2.STEREO_SGBM_MODE_SGBM_3WAY,
    )
    shift_px = matcher.compute(left, right).astype(np.float32) / 16
    y, x = np.indices(left.shape, np.float32)
    found = in_left & (shift_px > 0.5) & (shift_px < count - 1.5)
    x -= shift_px
    found &= cv2.remap(in_right.view(np.uint8), x, y, cv2.INTER_NEAREST) > 0
    found &= _correlation(left, cv2.remap(right, x, y, cv2.INTER_LINEAR)) > _LEAST_CORRELATION
    found = found.view(np.uint8)
    found &= cv2.blur(255 * found, (9, 9)) > 110  # on water and in deep shade, chance leaves scattered ones
    row, column = (stride * index for index in np.nonzero(found[::stride, ::stride]))
    flat = np.column_stack([column, row, np.ones(len(row))]) @ plane.T
    return flat, low + shift_px[row, column] / focal_px, pixels[row, column]


def _resampled(
    grey: np.ndarray, lens: Lens, camera_from_pixel: np.ndarray, size_px: tuple[int, int]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The photo on the rectified rows with its contrast evened out, where it is defined, and from which pixels."""
    pixels, _ = cv2.initUndistortRectifyMap(
        lens.matrix,
        np.array(lens.distortion),
        np.linalg.inv(camera_from_pixel),
        np.eye(3),
        size_px,
        cv2.CV_32FC2,
    )
    inside = cv2.inRange(pixels, np.array([1.0, 1.0]), np.subtract(lens.size_px, 2.0)) > 0
    values = cv2.remap(grey, pixels, None, cv2.INTER_LINEAR, borderMode=cv2.BORDER_REPLICATE).astype(
        np.float32
    )  # type: ignore[call-overload]
    detail = values - cv2.blur(values, (15, 15))
    even = 30 * detail / (np.sqrt(cv2.blur(detail * detail, (15, 15)).clip(0)) + 3)
    return (128 + even * inside).clip(0, 255).astype(np.uint8), inside, pixels


def _correlation(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    a, b = first.astype(np.float32) - 128, second.astype(np.float32) - 128
    ma, mb, aa, bb, ab = (cv2.blur(values, (7, 7)) for values in (a, b, a * a, b * b, a * b))
    return (ab - ma * mb) / np.sqrt(((aa - ma * ma) * (bb - mb * mb)).clip(1))
