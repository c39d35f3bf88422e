"""The step between a plot's heights and a flight's, and the crowns of stems that share one."""

from dataclasses import dataclass

import numpy as np
import shapely

_FEWEST = 3
_MOST_SPREAD_M = {"ground": 0.5, "measured heights": 2.0}
_LEAST_SE_M = 0.1


@dataclass(frozen=True)
class Offset:
    """What to add to a plot's elevations to get the flight's."""

    metres: float
    se_m: float
    source: str  # "ground" that both saw, or the "measured heights" of stems that have a top


def vertical_offset(by_ground_m: np.ndarray, by_heights_m: np.ndarray) -> Offset | None:
    """Each value is one estimate, or NaN. None where they are too few or disagree."""
    for source, values_m in zip(_MOST_SPREAD_M, (by_ground_m, by_heights_m), strict=True):
        known_m = values_m[np.isfinite(values_m)]
        if len(known_m) >= _FEWEST:
            middle_m = float(np.median(known_m))
            spread_m = 1.48 * float(np.median(np.abs(known_m - middle_m)))
            if spread_m <= _MOST_SPREAD_M[source]:
                # Neighbouring samples of the ground share their errors.
                se_m = 1.25 * spread_m / np.sqrt(min(len(known_m), 10))
                return Offset(middle_m, float(np.hypot(se_m, _LEAST_SE_M)), source)
    return None


def cut_crown(top_m: np.ndarray, height_m: float, others_m: np.ndarray) -> shapely.Geometry:
    """Room for a crown that was not told from its neighbour's: what is nearer to its top than to theirs."""
    radius_m = 0.5 + 0.07 * height_m
    crown = shapely.Point(top_m).buffer(radius_m, quad_segs=6)
    for step_m in others_m - top_m:
        if 0 < (apart_m := np.linalg.norm(step_m)) < 2 * radius_m:
            beyond_m = top_m + step_m * [[0.5], [0.5 + radius_m / apart_m]]
            crown = crown.difference(shapely.LineString(beyond_m).buffer(radius_m, cap_style="flat"))
    return crown
