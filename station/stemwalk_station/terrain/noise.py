"""Points of an aerial cloud that belong to nothing: birds, haze, and false matches under the ground."""

import itertools

import numpy as np
from scipy import ndimage

from stemwalk_station.geometry.grid import Grid
from stemwalk_station.terrain.surfaces import lowest_in_cells, padded, sample, smooth_surface

_SUNKEN_M = 0.5, 6.0  # any deeper, and it may be the one sight of the ground through a level canopy
_PLANE_RMS_M = 0.35
_BROAD_M2, _ISLAND_WITHIN_M = 150, 15.0
_ISLAND_DEPTH_M = 2.5, 0.4  # metres, and a share of the distance from the broad ground


def isolated(xyz_m: np.ndarray, spacing_m: float) -> np.ndarray:
    """Points with next to no others in the cubes around theirs, in a cloud of that mean spacing."""
    cube_m, few = max(2.0, 4 * spacing_m), max(3, round(0.03 / spacing_m**2))
    cubes = np.floor(xyz_m / cube_m + 1e-6).astype(np.int64)
    cubes -= cubes.min(axis=0) - 1
    cubes[:, 2] = np.minimum(cubes[:, 2], 2**20)
    _, rows, layers = cubes.max(axis=0) + 2
    steps = np.array([rows * layers, layers, 1])
    key = cubes @ steps
    keys, counts = np.unique(key, return_counts=True)
    thin = keys[counts <= few]
    around = np.zeros(len(thin), np.int64)
    for step in np.array(list(itertools.product((-1, 0, 1), repeat=3))) @ steps:
        at = np.searchsorted(keys, thin + step).clip(max=len(keys) - 1)
        around += counts[at] * (keys[at] == thin + step)
    return np.isin(key, thin[around <= few])


def sunken(xyz_m: np.ndarray) -> np.ndarray:
    """Points well under a plane on which the lowest points of the squares around them agree."""
    found = np.zeros(len(xyz_m), bool)
    for cell_m in (1.0, 3.0):
        for _ in range(4):
            left = np.flatnonzero(~found)
            pits = _pits(xyz_m[left], cell_m)
            found[left[pits]] = True
            if not pits.any():
                break
    return found


def _pits(xyz_m: np.ndarray, cell_m: float) -> np.ndarray:
    lowest = lowest_in_cells(xyz_m, xyz_m[:, 2], cell_m)
    cells = np.floor(xyz_m[:, :2] / cell_m + 1e-6).astype(np.int64)
    cells -= cells.min(axis=0) - 1
    columns, rows = cells.max(axis=0) + 2
    key = cells[:, 0] * rows + cells[:, 1]
    low_m = np.full((columns * rows, 3), np.nan)
    low_m[key[lowest]] = xyz_m[lowest]
    ring = np.array([-rows - 1, -rows, -rows + 1, -1, 1, rows - 1, rows, rows + 1])
    rise_m = low_m[key[lowest, None] + ring, 2] - xyz_m[lowest, 2:]
    # Opposite neighbours cancel the slope.
    dips = ((rise_m + rise_m[:, ::-1])[:, :4] > 2 * _SUNKEN_M[0]).sum(axis=1) >= 2
    suspects = key[lowest[dips | (rise_m > _SUNKEN_M[0]).any(axis=1) & (np.isnan(rise_m).sum(axis=1) > 2)]]
    about_m = low_m[suspects[:, None] + ring] - low_m[suspects, None]
    used = np.isfinite(about_m[..., 2])
    enough, spare = used.sum(axis=1) >= 5, used.sum(axis=1) - 5
    about_m = np.nan_to_num(about_m)
    terms = np.dstack([about_m[..., :2], np.ones(used.shape)])
    for dropped in range(3):
        weighted = (terms * used[..., None]).transpose(0, 2, 1)
        plane = np.linalg.solve(weighted @ terms + 1e-6 * np.eye(3), weighted @ about_m[..., 2:])
        off_m = np.abs(about_m[..., 2] - (terms @ plane)[..., 0]) * used
        rms_m = np.sqrt((off_m**2).sum(axis=1) / np.maximum(used.sum(axis=1) - 3, 1))
        used[np.arange(len(used)), off_m.argmax(axis=1)] &= spare <= dropped
    least_m = np.maximum(_SUNKEN_M[0] + 0.1 * cell_m, 5 * rms_m)
    pit = enough & (rms_m < _PLANE_RMS_M) & (plane[:, 2, 0] > least_m) & (plane[:, 2, 0] < _SUNKEN_M[1])
    # Whatever else lies that far under the plane, in the same square, goes too.
    planes = np.full((columns * rows, 3), np.nan)
    planes[suspects[pit]] = plane[pit, :, 0] - [0, 0, 1] * least_m[pit, None]
    near = np.flatnonzero(np.isfinite(planes[key, 2]))
    from_low_m, own = xyz_m[near] - low_m[key[near]], planes[key[near]]
    found = np.zeros(len(xyz_m), bool)
    found[near] = from_low_m[:, 2] < (from_low_m[:, :2] * own[:, :2]).sum(axis=1) + own[:, 2]
    return found


def sunken_islands(xyz_m: np.ndarray, ground_m: np.ndarray, over: Grid) -> np.ndarray:
    """Points in small patches of supposed ground that lie far under the broad open ground beside them.

    Stereo matching leaves such patches where it mistakes one crown for another.
    """
    grid = padded(over, 1.0)
    seen = np.zeros(grid.shape, bool)
    seen[grid.cells_of(ground_m)] = True
    patches = ndimage.label(seen, np.ones((3, 3)))[0]
    area_m2 = np.bincount(patches.ravel())[patches] * seen
    broad = area_m2 >= _BROAD_M2
    if not broad.any():
        return np.zeros(len(xyz_m), bool)
    cells = grid.cells_of(xyz_m)
    away_m = ndimage.distance_transform_edt(~broad)[cells]
    under_m = (
        sample(*smooth_surface(ground_m[broad[grid.cells_of(ground_m)]], grid, 4.0), xyz_m) - xyz_m[:, 2]
    )
    deep = (under_m > _ISLAND_DEPTH_M[0] + _ISLAND_DEPTH_M[1] * away_m) & (away_m < _ISLAND_WITHIN_M)
    return deep & ~broad[cells]
