"""Tell from the trees' shapes that their heights are not in the unit of their x and y.

The limits were set on 31 real clouds and rasters, from oak savanna to rainforest. The taller half of their
trees had a median height of up to 42 m, and were 1.2 to 6.2 times as tall as wide. That is with the
watershed's crowns: those drawn from an image are narrower.
"""

import numpy as np
import shapely

from stemwalk_station.canopy.trees import Trees

_TALLEST_M, _MOST_SLENDER = 48.0, 10.0  # either is enough, or both if the file states metres
_TALL_M, _SLENDER = 30.0, 6.8  # both together are enough
_SQUAT = 1.0
_FEWEST_TREES, _LEAST_CORRELATION = 3, 0.4


def doubt_of_unit(trees: Trees, read_as_feet: bool, unit_stated: bool) -> str | None:
    """Why the heights seem to be feet that were read as metres, or the reverse; None if they do not."""
    trees = trees.select(~trees.is_flat)
    if len(trees) < _FEWEST_TREES:
        return None
    trees = trees.select(trees.height_m >= np.median(trees.height_m))
    bounds_m = shapely.bounds(trees.outline)
    height_m = np.median(trees.height_m)
    ratio = np.median(trees.height_m / (bounds_m[:, 2:] - bounds_m[:, :2]).mean(axis=1))
    shape = f"has trees of {height_m:.0f} m that are {ratio:.1f} times as tall as wide"
    if read_as_feet:
        return f"{shape}, as heights in metres would give when read as feet" if ratio < _SQUAT else None
    if unit_stated:
        doubtful = height_m > _TALLEST_M and ratio > _MOST_SLENDER
    else:
        doubtful = height_m > _TALLEST_M or ratio > _MOST_SLENDER or (height_m > _TALL_M and ratio > _SLENDER)
    return f"{shape}, as heights in feet would give" if doubtful else None


def shows_crowns(height_m: np.ndarray) -> bool:
    """Whether neighbouring cells are alike. If not, tops are single cells, and have no width to judge by."""
    steps_m = np.diff(height_m)
    steps_m = steps_m[np.isfinite(steps_m)]
    return bool(len(steps_m) and np.mean(steps_m**2) < 2 * (1 - _LEAST_CORRELATION) * np.nanvar(height_m))
