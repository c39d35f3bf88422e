"""Lay the bands of a camera that has a lens for each over one another.

Leaves are dark in red and bright in near infrared, so brightness cannot be compared. Edges are matched
instead, by their direction without its sign.
"""

from dataclasses import dataclass

import cv2
import numpy as np
from scipy import fft

_TILE_PX = 192
_CLEAR_PEAK = 6.0  # standard deviations of the correlation surface
_FEWEST_TILES, _AGREE_PX = 6, 1.5


@dataclass(frozen=True)
class BandLens:
    matrix: np.ndarray
    distortion: np.ndarray  # OpenCV's k1, k2, p1, p2, k3


def sampling_map(
    lens: BandLens, ideal: np.ndarray, homography: np.ndarray, shape: tuple[int, ...]
) -> np.ndarray:
    """For each pixel of the pinhole camera `ideal`, once moved by `homography`, where the band shows it."""
    turn = np.linalg.inv(ideal) @ np.linalg.inv(homography) @ ideal
    return cv2.initUndistortRectifyMap(lens.matrix, lens.distortion, turn, ideal, shape[::-1], cv2.CV_32FC2)[
        0
    ]


def resample(band: np.ndarray, where: np.ndarray) -> np.ndarray:
    return cv2.remap(band, where, None, cv2.INTER_LINEAR, borderValue=np.nan)  # type: ignore[call-overload]


def edges(band: np.ndarray) -> np.ndarray:
    """Complex: twice the angle of the gradient, with a weight that levels off for strong edges."""
    known = np.isfinite(band)
    typical = float(np.mean(band[known])) if known.any() else 0.0
    level = cv2.GaussianBlur(
        np.log(np.maximum(band, 0) + np.float32(0.1 * abs(typical) + 1e-12)), (0, 0), 1.0
    )
    gradient = np.nan_to_num(cv2.Sobel(level, cv2.CV_32F, 1, 0) + 1j * cv2.Sobel(level, cv2.CV_32F, 0, 1))
    strength = gradient.real**2 + gradient.imag**2
    return gradient**2 / (strength + np.float32(np.median(strength[::8, ::8]) + 1e-9))


def tile_shifts(reference: np.ndarray, other: np.ndarray, across: int) -> tuple[np.ndarray, np.ndarray]:
    """The middles (n, 2) of the tiles of two `edges` that match clearly, and their shifts in `other`."""
    rows, columns = reference.shape
    side = min(_TILE_PX, rows // 2, columns // 2)
    middles, shifts = [], []
    for top in np.linspace(0, rows - side, max(2, across * rows // columns)).astype(int):
        for left in np.linspace(0, columns - side, across).astype(int):
            tile = np.s_[top : top + side, left : left + side]
            if (shift := _shift(reference[tile], other[tile])) is not None:
                middles.append((left + (side - 1) / 2, top + (side - 1) / 2))
                shifts.append(shift)
    return np.reshape(middles, (-1, 2)), np.reshape(shifts, (-1, 2))


def fit_homography(
    reference: np.ndarray, band: np.ndarray, lens: BandLens, ideal: np.ndarray
) -> np.ndarray | None:
    """What lays `band` over the `edges` of the reference band; None where the scene shows too little."""
    homography = np.eye(3)
    whole = _shift(reference, edges(resample(band, sampling_map(lens, ideal, homography, band.shape))))
    homography[:2, 2] = 0 if whole is None else whole
    for _ in range(2):
        moved = resample(band, sampling_map(lens, ideal, homography, band.shape))
        middles, shifts = tile_shifts(reference, edges(moved), across=8)
        if len(middles) < _FEWEST_TILES:
            return None
        rest, agreeing = cv2.findHomography(middles, middles + shifts, cv2.RANSAC, _AGREE_PX)
        if rest is None or agreeing.sum() < max(_FEWEST_TILES, len(middles) / 2):
            return None
        homography = homography @ rest
    return homography


def median_homography(homographies: list[np.ndarray], shape: tuple[int, ...]) -> np.ndarray:
    corners = np.array([[[0, 0], [1, 0], [1, 1], [0, 1]]], np.float32) * np.array(shape[::-1], np.float32)
    moved = np.median([cv2.perspectiveTransform(corners, homography) for homography in homographies], axis=0)
    return cv2.getPerspectiveTransform(corners, moved.astype(np.float32))


def align_band(reference: np.ndarray, band: np.ndarray, where: np.ndarray) -> tuple[np.ndarray, float]:
    """The band by the camera's own map, and then by the shift that this capture's distance adds.

    Also returns how far the tiles still are from agreeing, in pixels: NaN if too few could be matched.
    """
    moved = resample(band, where)
    _, shifts = tile_shifts(reference, edges(moved), across=4)
    if len(shifts) < _FEWEST_TILES / 2:
        return moved, float("nan")
    shift = np.median(shifts, axis=0)
    return resample(band, where + shift.astype(np.float32)), float(np.median(np.hypot(*(shifts - shift).T)))


def _shift(reference: np.ndarray, other: np.ndarray) -> np.ndarray | None:
    window = np.outer(*map(np.hanning, reference.shape)).astype(np.float32)
    first, second = (fft.fft2((tile - tile.mean()) * window) for tile in (reference, other))
    cross = second * first.conj()
    # Half whitened: rows of a plantation would otherwise match one row along just as well.
    surface = fft.fftshift(fft.ifft2(cross / (np.sqrt(np.abs(cross)) + 1e-9)).real)
    row, column = (int(index) for index in np.unravel_index(surface.argmax(), surface.shape))
    inside = 0 < row < surface.shape[0] - 1 and 0 < column < surface.shape[1] - 1
    if not inside or surface[row, column] <= _CLEAR_PEAK * surface.std():
        return None
    lines = np.array([surface[row, column - 1 : column + 2], surface[row - 1 : row + 2, column]])
    between = (lines[:, 0] - lines[:, 2]) / (2 * np.minimum(lines @ [1, -2, 1], -1e-12))
    return np.array([column - surface.shape[1] // 2, row - surface.shape[0] // 2]) + between
