"""Tell a crown that was seen to its tip from one in which the scanner's points fade out.

The bounds were set on the five real scans, whole and made to fade, and on made-up cones.
"""

from dataclasses import astuple, dataclass

import numpy as np
from scipy.spatial import cKDTree

# Layers of a crown, as depths under its highest point, in shares of the tree's height.
_TOP, _UPPER, _MIDDLE = 0.03, (0.06, 0.13), (0.16, 0.24)
_LEAST_POINTS = 8
_SPARSE_PLOT, SPARSE_TREE = 3.1, 6.0  # whole scans gave up to 2.9 as the median of their trees
_THINNING = 2.0
# A crown whose upper layer is narrower than the first ends, when whole, narrower than the second.
_CONE, _POINTED = 0.8, 0.2
_DOME, _ROUNDED = 0.96, 0.52


@dataclass(frozen=True)
class CrownTop:
    """Each is a ratio to the middle layer."""

    spacing: float  # between the points at the top
    density: float  # of those, within the crown's width
    top_width: float
    upper_width: float


def crown_top(points_m: np.ndarray, depth: np.ndarray) -> CrownTop | None:
    """How a tree's points end, from each one's `depth` under its top; None where they are too few."""
    upper, middle = ((depth > low) & (depth < high) for low, high in (_UPPER, _MIDDLE))
    if min(upper.sum(), middle.sum()) < _LEAST_POINTS / 2:
        return None
    top_depth = max(_TOP, np.sort(depth[depth >= 0])[_LEAST_POINTS - 1])
    top = (depth >= 0) & (depth <= top_depth)
    neighbours = cKDTree(points_m[depth < 2 * _MIDDLE[1]], balanced_tree=False)

    def spacing_m(layer: np.ndarray) -> float:
        return float(np.median(neighbours.query(points_m[layer][:: layer.sum() // 100 + 1], [4])[0])) + 1e-6

    def width_m(layer: np.ndarray) -> float:
        plan_m = points_m[layer, :2]
        return float(np.percentile(np.hypot(*(plan_m - plan_m.mean(axis=0)).T), 85)) + 1e-6

    def density(layer: np.ndarray, thickness: float) -> float:
        return float(layer.sum() / thickness / (points_m[layer, :2].var(axis=0).sum() + 0.01))

    return CrownTop(
        spacing=spacing_m(top) / spacing_m(middle),
        density=density(top, top_depth) / density(middle, _MIDDLE[1] - _MIDDLE[0]),
        top_width=width_m(top) / width_m(middle),
        upper_width=width_m(upper) / width_m(middle),
    )


def fades_out(crowns: list[CrownTop]) -> bool:
    """Whether a plot's crowns end in scattered points, or thin away while they are still wide."""
    if not crowns:
        return False
    usual = CrownTop(*np.median([astuple(crown) for crown in crowns], axis=0))
    is_cut_cone = usual.upper_width < _CONE and usual.top_width > _POINTED and usual.density < 1
    is_cut_dome = usual.upper_width < _DOME and usual.top_width > _ROUNDED and usual.spacing > _THINNING
    return bool(usual.spacing > _SPARSE_PLOT or is_cut_cone or is_cut_dome)
