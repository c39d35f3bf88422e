"""Find stems in photos from a metre or two away, which show only a short piece of each."""

import numpy as np
from scipy.optimize import least_squares

from stemwalk_station.stems.centreline import Centreline
from stemwalk_station.stems.photos.columns import HIGH_M, LOW_M, MIDDLE_M, find_columns

_LEAST_POINTS = 200
_LEAST_ARC_DEG = 70  # what bends less may be a board or a wall
_ROUGHEST = 0.1  # of the radius


def short_piece_centrelines(xyz_m: np.ndarray) -> list[Centreline]:
    """Upright cylinders in a cloud without its ground."""
    if len(xyz_m) < _LEAST_POINTS:
        return []
    low_m, high_m = np.percentile(xyz_m[:, 2], [5, 95])
    # Stretched to the height that the search for columns expects.
    stretch, middle_m = (HIGH_M - LOW_M) / max(high_m - low_m, 0.01), (low_m + high_m) / 2
    tall_m = np.column_stack([xyz_m[:, :2], MIDDLE_M + (xyz_m[:, 2] - middle_m) * stretch])
    centrelines: list[Centreline] = []
    for column in sorted(find_columns(tall_m, tall_m[:, 2]), key=lambda one: -len(one.offsets_m)):
        centre_m = np.append(column.centre_m[:2], middle_m)
        steps_m = xyz_m[np.hypot(*(xyz_m - centre_m)[:, :2].T) < 0.75 * column.width_m] - centre_m
        cylinder = _cylinder(steps_m[np.abs(steps_m[:, 2]) < high_m - low_m], column.offsets_m)
        if cylinder is not None:
            centre_m[:2] += cylinder[:2]
            if all(centreline.outside_m(centre_m[None])[0] > 0.5 * cylinder[4] for centreline in centrelines):
                centrelines.append(Centreline.straight(low_m - 1, centre_m, cylinder[2:4], cylinder[4]))
    return centrelines


def _cylinder(points_m: np.ndarray, flat_m: np.ndarray) -> np.ndarray | None:
    """Centre, lean and radius; the plan view `flat_m` gives the first guess."""
    if len(points_m) < _LEAST_POINTS:
        return None
    x, y, rest = np.linalg.lstsq(
        np.column_stack([2 * flat_m, np.ones(len(flat_m))]), (flat_m**2).sum(axis=1)
    )[0]
    radius_m = np.sqrt(rest + x * x + y * y)
    points_m = points_m[:: len(points_m) // 3000 + 1]

    def around(cylinder: np.ndarray) -> np.ndarray:
        return (points_m[:, :2] - cylinder[:2] - points_m[:, 2:] * cylinder[2:4]) @ [1, 1j]

    fit = least_squares(
        lambda c: np.abs(around(c)) - c[4], [x, y, 0, 0, radius_m], loss="cauchy", f_scale=0.04 * radius_m
    )
    on_bark = np.abs(fit.fun) < _ROUGHEST * fit.x[4]
    sectors = np.bincount((np.angle(around(fit.x)[on_bark], deg=True) // 10 + 18).astype(int), minlength=1)
    arc_deg = 10 * np.sum(sectors > 0.05 * sectors.max())
    return (
        fit.x if on_bark.mean() > 0.6 and arc_deg >= _LEAST_ARC_DEG and np.hypot(*fit.x[2:4]) < 0.7 else None
    )
