"""What hangs over a canopy and has no class to say so: power lines, their towers, and layers of noise."""

import numpy as np
from scipy import ndimage, sparse
from scipy.spatial import KDTree

_THIN_M, _CLEAR_M, _LOWEST_WIRE_M = 1.5, 3.0, 5.0  # narrower than this, and this far over all beside it
_LINK_M, _SHORTEST_WIRE_M, _FEWEST_CELLS = 2.0, 15.0, 15
_SAG_MISFIT_M, _WIDEST_SHARE = 0.25, 0.3  # a bundle's width, over its length
_BEND_M = 10.0
_TOWER_REACH_M, _TOWER_LINK_M = 4.0, 1.0
_EMPTY_LAYER_M, _LOWEST_NOISE_M, _MOST_NOISE = 20.0, 45.0, 0.02  # the last is a share of the points


def noise_from_m(height_m: np.ndarray) -> float:
    """The height from which a few points float over an empty layer, as haze and flocks do; else infinity."""
    levels_m = np.flatnonzero(np.bincount(height_m[height_m >= 0].astype(int), minlength=1))
    for floor_m in levels_m[1:][np.diff(levels_m) > _EMPTY_LAYER_M].tolist():
        if floor_m >= _LOWEST_NOISE_M and np.mean(height_m >= floor_m) < _MOST_NOISE:
            return float(floor_m)
    return np.inf


def without_power_lines(canopy_m: np.ndarray, cell_m: float) -> np.ndarray:
    """The canopy with its wires, and the open frames that they hang from, lowered to what is under them."""
    level_m = np.nan_to_num(canopy_m)
    thin = level_m - _opened(level_m, _THIN_M / cell_m) > _CLEAR_M
    wires = _wires(level_m, thin & (level_m > _LOWEST_WIRE_M), cell_m)
    if not wires.any():
        return canopy_m
    under_m = _opened(level_m, 2 * _THIN_M / cell_m)
    # A crown's tip is thin too, but it stands on a crown.
    frames = (level_m > 2 * under_m + 1) & (ndimage.distance_transform_edt(~wires) * cell_m < _TOWER_REACH_M)
    linked = ndimage.maximum_filter(wires | frames, 2 * round(_TOWER_LINK_M / 2 / cell_m) + 1)
    joined = ndimage.binary_propagation(wires, np.ones((3, 3), bool), mask=linked)
    return np.where(wires | (frames & joined), under_m, canopy_m)


def _opened(level_m: np.ndarray, width_cells: float) -> np.ndarray:
    return ndimage.grey_opening(level_m, size=2 * max(1, round(width_cells / 2)) + 1)


def _wires(level_m: np.ndarray, thin: np.ndarray, cell_m: float) -> np.ndarray:
    """The thin cells that string together into a long, straight, evenly sagging line."""
    cells, wires = np.argwhere(thin), np.zeros(thin.shape, bool)
    xyz_m = np.column_stack([cells * cell_m, level_m[thin]])
    pairs = KDTree(xyz_m * (1, 1, 2)).query_pairs(_LINK_M, output_type="ndarray")
    links = sparse.coo_array((np.ones(len(pairs)), tuple(pairs.T)), shape=(len(cells),) * 2)
    string = sparse.csgraph.connected_components(links, directed=False)[1]
    counts, order = np.bincount(string), np.argsort(string, kind="stable")
    ends = np.cumsum(counts)
    for number in np.flatnonzero(counts >= _FEWEST_CELLS):
        own = order[ends[number] - counts[number] : ends[number]]
        xy_m = xyz_m[own, :2] - xyz_m[own, :2].mean(axis=0)
        across_m, along_m = (xy_m @ np.linalg.eigh(xy_m.T @ xy_m)[1]).T
        if np.ptp(along_m) < _SHORTEST_WIRE_M or across_m.std() > _WIDEST_SHARE * along_m.std():
            continue
        # Heights are above the ground, so the curve must be free to follow that too.
        terms = np.column_stack(
            [
                across_m,
                np.polynomial.legendre.legvander(
                    along_m / np.abs(along_m).max(), int(np.ptp(along_m) / _BEND_M) + 1
                ),
            ]
        )
        misfit_m = xyz_m[own, 2] - terms @ np.linalg.lstsq(terms, xyz_m[own, 2])[0]
        if np.median(np.abs(misfit_m)) < _SAG_MISFIT_M:
            wires[tuple(cells[own].T)] = True
    return wires
