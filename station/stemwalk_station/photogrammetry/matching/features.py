"""Upright SIFT features (Lowe 2004), spread over the photo, with RootSIFT descriptors.

OpenCV's SIFT always doubles the photo and describes a feature once for each orientation.
A camera held upright needs neither, and leaving them out is several times faster.
"""

from dataclasses import dataclass

import cv2
import numba
import numpy as np

FEATURE_PX = 1000  # the longest side at which features are sought
_LEVELS = 3  # per octave
_BASE_SIGMA_PX = 1.3
_LEAST_CONTRAST = 0.004  # in units of the square root of brightness, from 0 to 1
_CELLS = 12  # along the longest side


@dataclass(frozen=True)
class Features:
    pixels: np.ndarray  # (n, 2) float32, in the photo as stored
    size_px: np.ndarray  # (n,) the blur at which each was found, in those pixels
    descriptors: np.ndarray  # (n, 128) uint8, of length 512


def detect_features(grey: np.ndarray, stored_size_px: tuple[int, int], most: int = 1400) -> Features:
    """Features of an 8-bit grey picture, which is a photo of `stored_size_px` shrunk."""
    # The root lifts the shade, where most of a forest's bark is.
    image = cv2.LUT(grey, np.sqrt(np.arange(256, dtype=np.float32) / 255))
    octaves = _pyramid(image)
    found = [_extrema(levels, _LEAST_CONTRAST) for levels in octaves]
    octave = np.repeat(np.arange(len(found)), [len(part) for part in found])
    points = np.concatenate(found)
    pixels = points[:, :2] * 2.0 ** octave[:, None]
    sigma_px = _BASE_SIGMA_PX * 2 ** (points[:, 2] / _LEVELS)
    chosen = _spread(pixels, points[:, 3], max(grey.shape) / _CELLS, most)
    descriptors = np.empty((len(chosen), 128), np.uint8)
    for index, levels in enumerate(octaves):
        here = octave[chosen] == index
        descriptors[here] = _describe(levels, points[chosen[here]], sigma_px[chosen[here]])
    enlarge = np.divide(stored_size_px, grey.shape[::-1])
    return Features(
        ((pixels[chosen] + 0.5) * enlarge - 0.5).astype(np.float32),
        (sigma_px[chosen] * 2.0 ** octave[chosen] * enlarge.max()).astype(np.float32),
        descriptors,
    )


def _pyramid(image: np.ndarray) -> list[np.ndarray]:
    sigmas = _BASE_SIGMA_PX * 2 ** (np.arange(_LEVELS + 3) / _LEVELS)
    steps = np.sqrt(np.diff(sigmas**2))
    image = cv2.GaussianBlur(image, (0, 0), float(np.sqrt(_BASE_SIGMA_PX**2 - 0.25)))
    octaves: list[np.ndarray] = []
    while not octaves or (min(image.shape) >= 48 and len(octaves) < 4):
        levels = np.empty((_LEVELS + 3, *image.shape), np.float32)
        levels[0] = image
        for level, sigma in enumerate(steps):
            width = 2 * int(3 * sigma + 0.5) + 1
            cv2.GaussianBlur(levels[level], (width, width), sigma, dst=levels[level + 1])
        octaves.append(levels)
        image = levels[_LEVELS, ::2, ::2]
    return octaves


def _spread(pixels: np.ndarray, contrast: np.ndarray, cell_px: float, most: int) -> np.ndarray:
    """The strongest of each cell in turn, so that bright foliage does not take them all."""
    cell = (pixels // cell_px).astype(int) @ [1, _CELLS + 1]
    order = np.lexsort((-contrast, cell))
    rank = np.arange(len(order)) - np.searchsorted(cell[order], cell[order])
    return order[np.lexsort((-contrast[order], rank))[:most]]


@numba.njit(cache=True, nogil=True, fastmath=True)
def _extrema(levels: np.ndarray, least: float) -> np.ndarray:
    """Rows of x, y, level and contrast, refined by a parabola through the differences of Gaussians."""
    count, height, width = levels.shape
    found = np.empty((height * width // 16 + 1, 4))
    peak = np.zeros(width, np.bool_)
    rows = np.empty((3, width), np.float32)
    cube = np.empty((3, 3, 3), np.float32)
    n = 0
    for level in range(1, count - 2):
        for y in range(3, height - 3):
            above, middle, below = rows[(y + 1) % 3], rows[(y + 2) % 3], rows[y % 3]
            for x in range(width):
                below[x] = levels[level + 1, y, x] - levels[level, y, x]
            if y < 5:
                continue
            for x in range(1, width - 1):
                value = middle[x]
                high = max(middle[x - 1], middle[x + 1], above[x], below[x], above[x - 1], below[x + 1])
                low = min(middle[x - 1], middle[x + 1], above[x], below[x], above[x - 1], below[x + 1])
                peak[x] = ((value > high) & (value > least)) | ((value < low) & (value < -least))
            for x in range(4, width - 4):
                if peak[x] and n < len(found) and _is_extreme(levels, level, y - 1, x, middle[x], cube):
                    n += _refine(cube, x, y - 1, level, found[n])
    return found[:n]


@numba.njit(cache=True, nogil=True, fastmath=True, inline="always")
def _is_extreme(levels: np.ndarray, level: int, y: int, x: int, value: float, cube: np.ndarray) -> bool:
    for s in range(3):
        for j in range(3):
            for i in range(3):
                other = levels[level + s, y + j - 1, x + i - 1] - levels[level + s - 1, y + j - 1, x + i - 1]
                if (other - value) * value > 0:
                    return False
                cube[s, j, i] = other
    return True


@numba.njit(cache=True, nogil=True, fastmath=True)
def _refine(d: np.ndarray, x: int, y: int, level: int, out: np.ndarray) -> int:
    value = d[1, 1, 1]
    gx, gy, gs = (d[1, 1, 2] - d[1, 1, 0]) / 2, (d[1, 2, 1] - d[1, 0, 1]) / 2, (d[2, 1, 1] - d[0, 1, 1]) / 2
    xx, yy = d[1, 1, 2] + d[1, 1, 0] - 2 * value, d[1, 2, 1] + d[1, 0, 1] - 2 * value
    xy = (d[1, 2, 2] - d[1, 2, 0] - d[1, 0, 2] + d[1, 0, 0]) / 4
    ss = d[2, 1, 1] + d[0, 1, 1] - 2 * value
    determinant = xx * yy - xy * xy
    if (xx + yy) ** 2 >= 10 * determinant or ss == 0:  # on an edge, along which it would slide
        return 0
    dx, dy = (xy * gy - yy * gx) / determinant, (xy * gx - xx * gy) / determinant
    if max(abs(dx), abs(dy)) > 1:
        return 0
    out[0], out[1], out[2], out[3] = x + dx, y + dy, level - gs / ss, abs(value)
    return 1


@numba.njit(cache=True, nogil=True, fastmath=True)
def _describe(levels: np.ndarray, points: np.ndarray, sigma_px: np.ndarray) -> np.ndarray:
    """4 x 4 histograms of 8 gradient directions, from a patch of 16 x 16 gradients."""
    _, height, width = levels.shape
    descriptors = np.empty((len(points), 128), np.uint8)
    patch = np.empty((18, 18), np.float32)
    bins = np.empty((6, 6, 9), np.float32)
    window = np.exp(-((np.arange(16) - 7.5) ** 2) / 128)
    for n in range(len(points)):
        image = levels[int(points[n, 2] + 0.5)]
        step = 0.7 * sigma_px[n]
        for j in range(18):
            y = min(max(points[n, 1] + (j - 8.5) * step, 0.0), height - 1.001)
            row = int(y)
            for i in range(18):
                x = min(max(points[n, 0] + (i - 8.5) * step, 0.0), width - 1.001)
                column = int(x)
                top = image[row, column] + (x - column) * (image[row, column + 1] - image[row, column])
                foot = image[row + 1, column]
                foot += (x - column) * (image[row + 1, column + 1] - foot)
                patch[j, i] = top + (y - row) * (foot - top)
        bins[:] = 0
        for j in range(16):
            row, down = (j + 2) // 4, ((j + 2) % 4 + 0.5) / 4
            for i in range(16):
                column, right = (i + 2) // 4, ((i + 2) % 4 + 0.5) / 4
                gx, gy = patch[j + 1, i + 2] - patch[j + 1, i], patch[j + 2, i + 1] - patch[j, i + 1]
                # An angle from 0 to 8 that needs no arctangent.
                turn = 2 - 2 * gx / (abs(gx) + abs(gy) + 1e-9)
                turn = min(turn if gy >= 0 else 8 - turn, 7.999)
                weight = np.sqrt(gx * gx + gy * gy) * window[j] * window[i]
                first = int(turn)
                for k in range(2):
                    share = weight * (turn - first if k else 1 + first - turn)
                    bins[row, column, first + k] += share * (1 - down) * (1 - right)
                    bins[row, column + 1, first + k] += share * (1 - down) * right
                    bins[row + 1, column, first + k] += share * down * (1 - right)
                    bins[row + 1, column + 1, first + k] += share * down * right
        total = 1e-12
        for j in range(1, 5):
            for i in range(1, 5):
                bins[j, i, 0] += bins[j, i, 8]
                for k in range(8):
                    total += bins[j, i, k]
        for k in range(128):
            descriptors[n, k] = min(255.0, 512 * np.sqrt(bins[1 + k // 32, 1 + k // 8 % 4, k % 8] / total))
    return descriptors
