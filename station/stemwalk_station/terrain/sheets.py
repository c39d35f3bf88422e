"""Follow bare ground from cell to cell, over ridges and into gullies that a stiff surface passes by."""

import numpy as np
from scipy.sparse import coo_matrix
from scipy.sparse.csgraph import connected_components
from scipy.spatial import cKDTree

_NEIGHBOURS = 9  # a cell and those around it
_ROUGHEST_M = 0.07  # about their plane; the undersides of shrubs and crowns are rougher
_STEEPEST = np.tan(np.radians(55))
_LEAST_ROOTED, _ROOTED_SHARE = 6, 0.05  # of a sheet's cells must be known as ground already


def sheets_of_ground(lows_m: np.ndarray, on_ground: np.ndarray, cell_m: float) -> np.ndarray:
    """Which of the cells' lowest points (n, 3) lie on a smooth sheet that runs on from those `on_ground`.

    A shrub, a log or a boulder meets the ground at a step, so no sheet leads onto it.
    """
    if len(lows_m) < 2 * _NEIGHBOURS:
        return np.zeros(len(lows_m), bool)
    apart_m, near = cKDTree(lows_m[:, :2]).query(lows_m[:, :2], _NEIGHBOURS)
    around_m = lows_m[near] - lows_m[near].mean(axis=1, keepdims=True)
    plan_m, rise_m = around_m[..., :2], around_m[..., 2:]
    across = plan_m.transpose(0, 2, 1)
    slopes = np.linalg.solve(across @ plan_m + 1e-6 * np.eye(2), across @ rise_m)
    off_m = np.abs(rise_m - plan_m @ slopes)[..., 0]
    roughness_m = np.sqrt(np.mean(off_m**2, axis=1))
    smooth = (roughness_m < _ROUGHEST_M) & (np.linalg.norm(slopes, axis=(1, 2)) < _STEEPEST)

    # A smooth patch vouches for the points on its plane, which carries a sheet up to the very crest.
    on_plane = off_m < _ROUGHEST_M
    rows, columns = np.nonzero(smooth[:, None] & (apart_m < 3 * cell_m) & on_plane & on_plane[:, :1])
    graph = coo_matrix((np.ones(len(rows), bool), (rows, near[rows, columns])), (len(lows_m),) * 2)
    sheet = connected_components(graph, directed=False)[1]
    rooted = np.bincount(sheet, on_ground)
    return (rooted >= np.maximum(_LEAST_ROOTED, _ROOTED_SHARE * np.bincount(sheet)))[sheet]
