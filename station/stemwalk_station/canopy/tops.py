"""Tree tops in a canopy height model. They come as (n, 2) rows and columns, in reading order."""

import numpy as np
from scipy import ndimage

_BATCH_CELLS = 4_000_000
_CONTOUR_REACH_M = 5.0


def smoothed(height_m: np.ndarray, sigma_cells: float) -> np.ndarray:
    """A Gaussian mean of the known cells; zero where the height is unknown."""
    known = np.isfinite(height_m)
    total = ndimage.gaussian_filter(np.where(known, height_m, np.float32(0)), sigma_cells, mode="constant")
    weight = ndimage.gaussian_filter(known.astype(np.float32), sigma_cells, mode="constant")
    return np.where(known, total / np.maximum(weight, np.float32(1e-6)), np.float32(0))


def window_maxima(
    height_m: np.ndarray, cell_m: float, radius_m: tuple[float, float], least_m: float
) -> np.ndarray:
    """Cells that are highest within a radius of `radius_m[0] + radius_m[1] * height` (Popescu 2004).

    Of equal cells, the first in reading order is the top.
    """
    tops = np.argwhere((height_m == ndimage.maximum_filter(height_m, 3)) & (height_m >= least_m))
    radius_cells = np.maximum(
        (radius_m[0] + radius_m[1] * height_m[tuple(tops.T)].astype(float)) / cell_m, 1.5
    )
    highest = np.ones(len(tops), bool)
    for reach in np.unique(radius_cells.astype(int)):
        chosen = np.flatnonzero(radius_cells.astype(int) == reach)
        away = np.hypot(*(np.indices((2 * reach + 1,) * 2) - reach))
        for batch in _batches(chosen, reach):
            rivals = _rivals(_patches(height_m, tops[batch], reach))
            highest[batch] = ~(rivals & (away <= radius_cells[batch, None, None])).any(axis=(1, 2))
    return tops[highest]


def within_own_contour(
    height_m: np.ndarray,
    cell_m: float,
    tops: np.ndarray,
    drop_m: np.ndarray | float,
    unless_under_m: float = np.inf,
) -> np.ndarray:
    """He's contour test: the contour `drop_m` under a true top closes about nothing higher.

    A top is kept all the same if what it is joined to rises `unless_under_m` above it: that is a taller
    tree which it leans on, not another bough of its own crown.
    """
    reach = max(2, round(_CONTOUR_REACH_M / cell_m))
    flat = np.zeros((3, 3, 3), bool)
    flat[1] = True
    level_m = height_m[tuple(tops.T)] - drop_m
    true = np.ones(len(tops), bool)
    for batch in _batches(np.arange(len(tops)), reach):
        patches = _patches(height_m, tops[batch], reach)
        parts = ndimage.label(patches >= level_m[batch, None, None], flat)[0]
        joined = parts == parts[:, reach, reach, None, None]
        rise_m = (patches * joined).max(axis=(1, 2)) - patches[:, reach, reach]
        true[batch] = ~(_rivals(patches) & joined).any(axis=(1, 2)) | (rise_m > unless_under_m)
    return tops[true]


def _batches(indices: np.ndarray, reach: int) -> list[np.ndarray]:
    size = max(1, _BATCH_CELLS // (2 * reach + 1) ** 2)
    return [indices[start : start + size] for start in range(0, len(indices), size)]


def _patches(values: np.ndarray, middles: np.ndarray, reach: int) -> np.ndarray:
    windows = np.lib.stride_tricks.sliding_window_view(np.pad(values, reach), (2 * reach + 1,) * 2)
    return windows[tuple(middles.T)]


def _rivals(patches: np.ndarray) -> np.ndarray:
    """Cells that beat the middle one."""
    size = patches.shape[1]
    earlier = (np.arange(size * size) < size * size // 2).reshape(size, size)
    middle = patches[:, size // 2, size // 2, None, None]
    return (patches > middle) | ((patches == middle) & earlier)
