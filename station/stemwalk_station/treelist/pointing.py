"""Which stem a ray points at."""

import numpy as np

from stemwalk_station.stems.records import Stem

FARTHEST_M = 20.0
_SLIP_DEG = 1.5  # how far a finger may miss a thin stem on a phone
_UNMEASURED_RADIUS_M = 0.1
_STEP_M = 0.02


def stem_at(eye_m: np.ndarray, ray: np.ndarray, stems: list[Stem], breast_m: float = 1.3) -> int | None:
    """The nearest stem that the unit `ray` hits, else the one that it misses most narrowly, else None."""
    hits, slips = [], []
    for index, stem in enumerate(stems):
        if np.linalg.norm(stem.centre_m[:2] - eye_m[:2]) > FARTHEST_M:
            continue
        axis_m, radii_m = _trunk(stem, breast_m)
        along_m = (axis_m - eye_m) @ ray
        miss_m = np.linalg.norm(axis_m - eye_m - along_m[:, None] * ray, axis=1) - radii_m
        closest = int(np.argmin(miss_m))
        if along_m[closest] <= 0:
            continue
        if miss_m[closest] <= 0:
            hits.append((along_m[closest], index))
        elif (miss_deg := np.degrees(miss_m[closest] / along_m[closest])) <= _SLIP_DEG:
            slips.append((miss_deg, index))
    return min(hits or slips)[1] if hits or slips else None


def _trunk(stem: Stem, breast_m: float) -> tuple[np.ndarray, np.ndarray]:
    """Points on the axis from the ground up, and the radius at each. Straight beyond the stem curve."""
    radius_m = stem.breast.diameter_cm / 200 if stem.breast else _UNMEASURED_RADIUS_M
    breast_m = stem.breast.along_m if stem.breast else breast_m
    known = sorted(
        [
            (breast_m, *stem.centre_m, radius_m),
            *((s.along_m, *s.centre_m, s.diameter_cm / 200) for s in stem.curve),
        ]
    )
    heights_m, *columns = np.array(known).T
    along_m = np.arange(0, max(stem.top_m or 0, heights_m[-1], 6.0), _STEP_M)
    *centres_m, radii_m = (np.interp(along_m, heights_m, column) for column in columns)
    beyond_m = along_m - np.clip(along_m, heights_m[0], heights_m[-1])
    return np.column_stack(centres_m) + beyond_m[:, None] * stem.direction, radii_m
