"""Whether an outlined upright is a trunk, and how far its axis is."""

from dataclasses import dataclass

import numpy as np
from scipy.stats import theilslopes

from stemwalk_station.stems.one_shot.uprights import Upright
from stemwalk_station.stems.one_shot.view import Edges, ShotView

LEAST_POINTS, _LEAST_RANGED_M = 40, 0.2
_POST_M = 2.0  # what ends lower, in full view, is a post or a stump
_FLANK = 0.012, 0.04  # radians outside an edge: beyond what stereo smears, and still beside the trunk
_MOST_SEEN_THROUGH, _MOST_BESIDE = 0.15, 0.35  # as shares of the points that its own face gives
# The 28 real trunks with masks have steps over 0.55, and all but one waver by under 0.08 of their width.
_LEAST_STEP, _MOST_WAVER = 0.45, 0.1
_PLAIN_BULGE, _LEAST_ROUNDNESS = 0.028, 0.35  # of the range, which stereo cannot miss; a circle is 1
_LEAN_SE = np.radians(4)  # towards the camera, before any stereo
_LAYER_M, _POINTS_A_LAYER = 0.1, 20  # more points in one layer share their errors


@dataclass(frozen=True)
class Bark:
    """The stereo points between two edges and at their range."""

    points: np.ndarray  # indices into the view's
    rise_m: np.ndarray  # over the camera
    axis_range_m: np.ndarray  # that each implies
    sound: np.ndarray  # for each row of the edges: they are plain, and as far apart as where it was ranged


def bark_between(view: ShotView, band: Upright, edges: Edges, ground_z_m: float) -> Bark | None:
    """None for what is no trunk: a bush, a post, a board, or a piece of a hedge or a wall."""
    sight = view.sight
    axis_m = view.point_at(edges.middle, edges.slope, band.range_m)
    ranged = view.shows(1, axis_m)
    if ranged.sum() < 3:
        return None
    level = (sight.slope >= edges.slope[ranged][0]) & (sight.slope <= edges.slope[ranged][-1])
    aside = sight.bearing - np.interp(sight.slope, edges.slope, edges.middle)
    half = np.interp(sight.slope, edges.slope, edges.half_width)
    depth, between = band.depth_of(sight), level & (np.abs(aside) < 0.8 * half)
    points, behind = np.flatnonzero(between & (depth == 0)), sight.slope[between & (depth == 1)]
    if len(points) < LEAST_POINTS or np.ptp(sight.slope[points]) * band.range_m < _LEAST_RANGED_M:
        return None

    usual_half = np.median(half[points])
    flank = level & (depth == 0) & (np.abs(aside) - half > _FLANK[0]) & (np.abs(aside) - half < _FLANK[1])
    beside = np.bincount(aside[flank] > 0, minlength=2).max() / np.ptp(_FLANK)
    ratio = edges.half_width / usual_half
    sound = (ratio > 0.8) & (ratio < 1.3) & (edges.steps.min(axis=1) > 0.6 * _LEAST_STEP)
    due = ranged & (axis_m[:, 2] < ground_z_m + _POST_M)
    # A ray meets a circle at this share of the range to its centre.
    share = np.cos(aside[points]) - np.sqrt(np.sin(half[points]) ** 2 - np.sin(aside[points]) ** 2)
    bark = Bark(points, (sight.slope * sight.range_m)[points], sight.range_m[points] / share, sound)
    refused = (
        beside > _MOST_BESIDE * len(points) / (1.6 * usual_half)
        or len(behind) > _MOST_SEEN_THROUGH * len(points)
        or sound.mean() < 0.5
        or _ragged(edges, ranged)
        or _ends(edges, due, np.sort(sight.slope[points])[-5], behind)
        or _flat(bark, aside[points], share)
    )
    return None if refused else bark


def axis_range(bark: Bark, rise_m: float) -> tuple[float, float, float]:
    """The range to the axis at a height over the camera, its standard error, and its lean away."""
    layer = np.floor(bark.rise_m / _LAYER_M)
    members = [layer == one for one in np.unique(layer)]
    rises_m = np.array([bark.rise_m[mine].mean() for mine in members])
    ranges_m = np.array([np.median(bark.axis_range_m[mine]) for mine in members])
    weight = np.minimum([mine.sum() / _POINTS_A_LAYER for mine in members], 1)
    middle_m = np.average(rises_m, weights=weight)
    lean = theilslopes(ranges_m, rises_m)[0]
    range_m = float(np.median(bark.axis_range_m - lean * (bark.rise_m - middle_m)))
    scatter_m = max(1.48 * np.median(np.abs(ranges_m - range_m - lean * (rises_m - middle_m))), 0.01)
    # A stem is seldom straight, so the lean of one piece says only so much of the next.
    lean_variance = scatter_m**2 / (weight @ (rises_m - middle_m) ** 2 + 1e-9) + (_LEAN_SE / 3) ** 2
    trust = _LEAN_SE**2 / (_LEAN_SE**2 + lean_variance)
    se_m = np.sqrt(scatter_m**2 / weight.sum() + trust * lean_variance * (rise_m - middle_m) ** 2)
    return float(range_m + trust * lean * (rise_m - middle_m)), float(se_m), float(trust * lean)


def _ragged(edges: Edges, rows: np.ndarray) -> bool:
    slope, width = edges.slope[rows], edges.half_width[rows]
    waver = np.std(width - np.polyval(np.polyfit(slope, width, 1), slope)) / np.median(width)
    return bool(waver > _MOST_WAVER or np.median(edges.steps[rows], axis=0).min() < _LEAST_STEP)


def _ends(edges: Edges, due: np.ndarray, top_slope: float, behind_slopes: np.ndarray) -> bool:
    """Whether the rows over its last point, where a trunk is `due`, show what lies behind it or no edges."""
    over, under = due & (edges.slope > top_slope), edges.slope <= top_slope
    if over.sum() < 3:
        return False
    behind = np.count_nonzero((behind_slopes > top_slope) & (behind_slopes < edges.slope[over][-1]))
    plain = edges.steps.min(axis=1)
    return bool(behind > over.sum() or np.median(plain[over]) < 0.7 * np.median(plain[under]))


def _flat(bark: Bark, aside: np.ndarray, share: np.ndarray) -> bool:
    """Whether a round trunk of its width would bulge plainly, and it does not."""
    if np.ptp(np.percentile(share, [2, 98])) < _PLAIN_BULGE:
        return False
    round_m = share * np.median(bark.axis_range_m)
    design = np.column_stack([round_m, np.ones(len(aside)), bark.rise_m, bark.rise_m**2, aside])
    return bool(np.linalg.lstsq(design, bark.axis_range_m * share)[0][0] < _LEAST_ROUNDNESS)
