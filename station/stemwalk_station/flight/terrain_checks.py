"""Signs that a terrain model does not show the ground that a drone would fly over."""

import math

import numpy as np
from scipy import ndimage

VOID_VALUES = (0.0, -1.0, -99.0)  # what programs fill a void with, and may not declare
_SHORE_M, _SHORE_SLOPE = 3.0, 0.3  # the step from real sea to the first cell of land is no higher
_SLOPE_BASE_M = 10.0


def voids(stored: np.ndarray, unit_m: float, native_m: float, cell_m: float) -> np.ndarray:
    """Cells that hold a filler, and those beside them that resampling has blended with it.

    Sea is 0 too, but the land comes down to it. Sea under a cliff cannot be told from a void, and is one.
    """
    filler, found = np.isin(stored, VOID_VALUES), np.zeros(stored.shape, bool)
    land = ~filler & np.isfinite(stored)
    if filler.any() and land.any():
        nearest = ndimage.distance_transform_edt(~land, return_distances=False, return_indices=True)
        step_m = np.abs(stored[tuple(nearest)] - stored) * unit_m
        found = filler & (step_m > _SHORE_M + _SHORE_SLOPE * native_m)
    return ndimage.maximum_filter(found, 2 * math.ceil(native_m / cell_m) + 1)


def usual_slope_deg(level_m: np.ndarray, cell_m: float) -> float:
    """The median slope, over a base that is long enough to pass over boulders and steps."""
    step = math.ceil(_SLOPE_BASE_M / cell_m)
    z_m = level_m[::step, ::step]
    rise_m = np.hypot(z_m[1:, 1:] - z_m[1:, :-1], z_m[1:, 1:] - z_m[:-1, 1:])
    rise_m = rise_m[np.isfinite(rise_m)]
    return math.degrees(math.atan2(np.median(rise_m), step * cell_m)) if len(rise_m) else 0.0
