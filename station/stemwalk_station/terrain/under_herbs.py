"""The ground under herbs, from the way that the cameras went over it.

Photos see the top of ferns and grass, or nothing where these sway, so a terrain from their cloud lies too
high. But a pole's foot stands on the ground, and a hand holds a camera at a nearly constant height.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage
from scipy.interpolate import RBFInterpolator
from scipy.spatial import KDTree

from stemwalk_station.terrain.model import Terrain

_LEAST_PLACES = 5  # fewer are a tripod, or a step round one tree
_SHEET_M, _HERBS_M = 0.05, 0.4  # bare ground lies within the first of the terrain; herbs fill the second
_SHEET_POINTS_M2 = 50.0
_DEEPEST_M = 1.2  # bracken; no more is ever taken off
_NOISE_M = 0.1  # a foot or a camera this far off the terrain shows nothing
_UNSTEADY_M = 0.2  # a camera whose height scatters more than this was not carried at one height
_HIGHEST_HAND_M = 2.0
_BY_GAPS_SE_M = 0.12  # of a camera's height, where only the lowest points tell it
_HERB_PATCH_M = 3.0  # the terrain is smoothed over this, which leaves the lie of the land
_BESIDE_M = 2.0  # the farthest that a stem stands from the lanes of a walk
# How freely the ground may pass by each kind of evidence, as metres of distance from it.
_SLACK_FOOT_M, _SLACK_HAND_M, _SLACK_GAP_M = 0.1, 1.0, 1.0


@dataclass(frozen=True)
class Uncovered:
    terrain: Terrain
    lowered_m: float = 0.0  # the median, where the route went through herbs
    se_m: float = 0.0  # of the ground under herbs beside the route


def ground_under_herbs(
    terrain: Terrain, xyz_m: np.ndarray, cameras_m: np.ndarray, feet_m: np.ndarray | None = None
) -> Uncovered:
    """`terrain` of the cloud `xyz_m`, lowered where the route shows that it lies on herbs.

    `feet_m` (n, 3) are where a pole stood; without them the cameras are taken as hand-held. Ground that shows
    as a bare sheet is never moved, and no ground is raised.
    """
    unchanged = Uncovered(terrain)
    route_m = _spread(cameras_m if feet_m is None else feet_m, 0.5)
    if len(route_m) < _LEAST_PLACES:
        return unchanged
    nodes_m = _nodes(terrain)
    bare, lowest_m = _seen_from_above(terrain, xyz_m)
    on_bare = replace(terrain, z_m=bare.astype(float)).height_at(route_m) > 0.5
    over_m = route_m[:, 2] - terrain.height_at(route_m)
    land = _lie_of_the_land(terrain)
    planted = feet_m is not None and np.median(over_m) < _NOISE_M
    slack_m = _SLACK_FOOT_M if planted else _SLACK_HAND_M
    apart_m = KDTree(route_m[:, :2]).query(nodes_m[:, :2])[0]
    lows_m = np.column_stack([nodes_m[:, :2], lowest_m.ravel()])[
        np.isfinite(lowest_m.ravel()) & (apart_m < _BESIDE_M)
    ]

    # How high the route runs over the ground. Bare stretches tell it best, even of a mismeasured rig.
    if np.count_nonzero(on_bare) >= _LEAST_PLACES:
        height_m = float(np.median(over_m[on_bare]))
        height_se_m = _scatter(over_m[on_bare]) / np.sqrt(np.count_nonzero(on_bare))
        steady = planted or _scatter(over_m[on_bare]) < _UNSTEADY_M / 2
    elif planted:
        height_m, height_se_m, steady = 0.0, 0.0, True
    elif len(lows_m):  # the feet of stems, and the ground in gaps
        height_m = float(np.quantile(_through(land, route_m, slack_m, lows_m) - lows_m[:, 2], 0.97))
        height_se_m = _BY_GAPS_SE_M
        steady = _scatter(over_m) < _UNSTEADY_M and height_m - np.median(over_m) > 2 * _BY_GAPS_SE_M
    else:
        return unchanged
    lift_m = height_m - over_m
    # A foot over the terrain stood on a stake or a log.
    hidden = ~on_bare & (lift_m > -_NOISE_M) & (lift_m < _DEEPEST_M)
    if not steady or height_m > _HIGHEST_HAND_M or np.count_nonzero(hidden & (lift_m > _NOISE_M)) < 3:
        return unchanged

    trodden_m = route_m[hidden] - [0, 0, height_m]
    sheet_m = _spread(nodes_m[bare.ravel()], 1.0)
    known_m = np.vstack([trodden_m, sheet_m])
    slacks_m = np.repeat([slack_m, _SLACK_FOOT_M], [len(trodden_m), len(sheet_m)])
    under_m = _through(land, known_m, slacks_m, lows_m) - lows_m[:, 2]
    gaps_m = lows_m[(under_m > 0) & (under_m < _HERBS_M)]
    known_m, slacks_m = np.vstack([known_m, gaps_m]), np.append(slacks_m, [_SLACK_GAP_M] * len(gaps_m))

    # Far from the route the terrain keeps its own shape, and only sinks.
    own_shape_m = (terrain.z_m - land.z_m).ravel() * np.clip(apart_m / _BESIDE_M - 2, 0, 1)
    ground_m = (_through(land, known_m, slacks_m, nodes_m) + own_shape_m).reshape(bare.shape)
    z_m = terrain.z_m - np.where(bare, 0, np.clip(terrain.z_m - ground_m, 0, _DEEPEST_M))
    lowered = replace(terrain, z_m=z_m, seen=terrain.seen | (planted & (apart_m < 1)).reshape(bare.shape))
    return Uncovered(
        lowered,
        float(np.median(terrain.height_at(trodden_m) - lowered.height_at(trodden_m))),
        float(np.hypot(height_se_m, _error_beside(land, known_m, slacks_m, len(trodden_m)))),
    )


def _seen_from_above(terrain: Terrain, xyz_m: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """At each node: whether it lies within a thin, well-filled sheet, and its third lowest point or NaN."""
    shape = terrain.z_m.shape
    low, above_m = terrain.under(xyz_m, _HERBS_M)
    column, row = np.rint((xyz_m[low, :2] - terrain.origin_m) / terrain.cell_m).astype(int).T
    kept = (above_m > -_DEEPEST_M) & (row >= 0) & (row < shape[0]) & (column >= 0) & (column < shape[1])
    cells, above_m = (row * shape[1] + column)[kept], above_m[kept]
    count = np.bincount(cells, minlength=terrain.z_m.size)
    on = np.bincount(cells, np.abs(above_m) < _SHEET_M, terrain.z_m.size)
    sheet = (on >= _SHEET_POINTS_M2 * terrain.cell_m**2) & (on > 0.75 * count)
    third_m = np.full(len(count), np.nan)
    third_m[count >= 3] = above_m[np.lexsort((above_m, cells))][(np.cumsum(count) - count + 2)[count >= 3]]
    bare = ndimage.uniform_filter(sheet.reshape(shape).astype(float), 3, mode="nearest") > 0.5
    return bare, terrain.z_m + third_m.reshape(shape)


def _lie_of_the_land(terrain: Terrain) -> Terrain:
    """The terrain without its bumps. The odd reflection keeps a slope straight at the grid's edge."""
    sigma = _HERB_PATCH_M / terrain.cell_m
    pad = int(np.ceil(3 * sigma))
    z_m = ndimage.gaussian_filter(np.pad(terrain.z_m, pad, "reflect", reflect_type="odd"), sigma, truncate=3)
    return replace(terrain, z_m=z_m[pad:-pad, pad:-pad])


def _through(land: Terrain, known_m: np.ndarray, slack_m: np.ndarray | float, at_m: np.ndarray) -> np.ndarray:
    """Heights at `at_m` of the land, bent to pass through `known_m`. One lane is enough."""
    off_m = known_m[:, 2] - land.height_at(known_m)
    nearest = 40 if len(known_m) > 400 else None  # a large plot is solved piece by piece
    bend = RBFInterpolator(known_m[:, :2], off_m, nearest, slack_m, kernel="linear")
    return land.height_at(at_m) + bend(at_m[:, :2])


def _error_beside(land: Terrain, known_m: np.ndarray, slacks_m: np.ndarray, trodden: int) -> float:
    """How well the first `trodden` points are told by the rest, when all that lies near them is left out."""
    errors_m = []
    for point_m in known_m[: trodden : trodden // 40 + 1]:
        apart_m = np.hypot(*(known_m - point_m)[:, :2].T)
        others = np.argsort(apart_m)[np.count_nonzero(apart_m < 0.75 * _BESIDE_M) :][:40]
        if len(others):
            errors_m.append(_through(land, known_m[others], slacks_m[others], point_m[None])[0] - point_m[2])
    return float(np.sqrt(np.mean(np.square(errors_m)))) if errors_m else _NOISE_M


def _nodes(terrain: Terrain) -> np.ndarray:
    row, column = np.indices(terrain.z_m.shape).reshape(2, -1)
    return np.column_stack(
        [terrain.origin_m + terrain.cell_m * np.column_stack([column, row]), terrain.z_m.ravel()]
    )


def _spread(points_m: np.ndarray, cell_m: float) -> np.ndarray:
    """One point of each square, so that a pause does not count many times."""
    return points_m[np.unique(np.floor(points_m[:, :2] / cell_m), axis=0, return_index=True)[1]]


def _scatter(values_m: np.ndarray) -> float:
    return float(1.48 * np.median(np.abs(values_m - np.median(values_m))))
