"""Tell a raster of heights above the ground from one of elevations."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import ndimage

TALLEST_TREE_M = 120.0

_GROUND_M = -3.0, 3.0  # where bare ground lies in a raster of heights
_LOWEST_GAP_M = 20.0
_BARE_ROUGHNESS_M = 0.05


class HeightSigns(NamedTuple):
    """Counts of cells."""

    known: int
    impossible: int  # as heights
    low: int
    bare: int  # as smooth as only ground, water and roofs are
    bare_off_zero: int


def height_signs(values_m: np.ndarray, cell_m: float) -> HeightSigns:
    known, level_m = np.isfinite(values_m), np.nan_to_num(values_m).astype(float)
    size = 2 * max(1, round(1 / cell_m)) + 1
    rough_m = np.abs(level_m - ndimage.uniform_filter(level_m, size))
    bare = ndimage.maximum_filter(np.where(known, rough_m, np.inf), size) < _BARE_ROUGHNESS_M * max(1, cell_m)
    off_zero = (values_m < _GROUND_M[0]) | (values_m > _GROUND_M[1])
    impossible = (values_m < _GROUND_M[0]) | (values_m > TALLEST_TREE_M)
    cells = (known, impossible, values_m < _LOWEST_GAP_M, bare, bare & off_zero)
    return HeightSigns(*(int(which.sum()) for which in cells))


def looks_like_elevations(parts: Sequence[HeightSigns]) -> bool:
    """Values that no tree has, no gap anywhere, or bare ground that is not at zero."""
    total = HeightSigns(*np.sum(parts, axis=0))
    ground_aloft = total.bare > 0.05 * total.known and total.bare_off_zero > 0.5 * total.bare
    return bool(total.impossible > 0.05 * total.known or not total.low or ground_aloft)
