"""The ground under a cloud that was taken from the air: our filter, and the papers' methods by name."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from stemwalk_station.geometry.grid import Grid
from stemwalk_station.terrain import published
from stemwalk_station.terrain.noise import sunken, sunken_islands
from stemwalk_station.terrain.surfaces import (
    COARSEST_M,
    lowest_in_cells,
    nearest_planes,
    padded,
    rbf_surface,
    sample,
    smooth_surface,
    triangulated_surface,
)

METHODS = ("planes", "he2019", "wang2021")
GUESSED_BEYOND_M = 5.0  # from the nearest ground point

# At each scale: how far above the surface a point may join, and stay, as metres and a share of the cell.
_JOIN, _STAY = (0.05, 0.4), (0.06, 0.04)
_ROUNDS = 3
_SEED_PARTS = 20  # of the 64 parts of a square that must hold a point
_POINTS_IN_PATCH = 7
_BARE_ROUGHNESS_M, _CUT_OFF_M = 0.12, 0.5
_CREST_STEPS, _CREST_STEP_M, _FLANK_POINTS = 6, 1.8, 12


@dataclass(frozen=True)
class AerialTerrain:
    z_m: np.ndarray
    guessed: np.ndarray


def filter_ground(
    xyz_m: np.ndarray, colours: np.ndarray | None, grid: Grid, method: str, doubtful: bool
) -> np.ndarray:
    """The ground points (n, 3) among points on `grid`. `colours` is used only by "he2019".

    `doubtful` is for a surface that nothing pierced, such as a cloud from photos.
    """
    lowest = lowest_in_cells(xyz_m, xyz_m[:, 2], 0.5)
    lowest = lowest[~sunken(xyz_m[lowest])]
    low_m = xyz_m[lowest]
    if method == "planes":
        ground = _lower_envelope(low_m, grid)
        if doubtful and (false := sunken_islands(low_m, low_m[ground], grid)).any():
            low_m = low_m[~false]
            ground = _lower_envelope(low_m, grid)
        return low_m[_with_hilltops(low_m, ground, grid)]
    ground = published.densify_triangles(low_m, grid)
    if method == "he2019":
        if colours is not None:
            ground |= published.bare_earth(colours[lowest]) & published.near(low_m, low_m[ground], grid)
        return published.repair_outliers(low_m[ground], grid)
    return low_m[ground]


def terrain_through(
    ground_m: np.ndarray, grid: Grid, method: str, spacing_m: float, doubtful: bool
) -> AerialTerrain:
    """Heights at the cells of `grid`, from one or more ground points on it.

    Among `doubtful` points a lone one may be a dip between crowns, so only patches count as seen.
    """
    # One point a cell is as much as the grid can show: the one nearest the cell's middle, as the lowest
    # would sink the surface.
    off_middle = np.abs(ground_m[:, :2] / 0.5 % 1 - 0.5).round(4).sum(axis=1)
    ground_m = ground_m[lowest_in_cells(ground_m, off_middle, 0.5)]
    if method == "planes":
        z_m = triangulated_surface(ground_m, grid)
    else:
        z_m = rbf_surface(ground_m, grid, "multiquadric" if method == "he2019" else "gaussian")
    if doubtful:
        patch_m = 1.6 * max(1.0, spacing_m)
        nearby = KDTree(ground_m[:, :2]).query_ball_point(ground_m[:, :2], patch_m, return_length=True)
        ground_m = ground_m[nearby >= _POINTS_IN_PATCH]
    unseen = np.ones(grid.shape, bool)
    unseen[grid.cells_of(ground_m)] = False
    if unseen.all():
        return AerialTerrain(z_m, unseen)
    away_m = ndimage.distance_transform_edt(unseen) * grid.cell_m
    return AerialTerrain(z_m, away_m > max(GUESSED_BEYOND_M, 3 * spacing_m))


def _seeds(xyz_m: np.ndarray) -> np.ndarray:
    """The lowest point of each large square, but not of a sliver at the edge, which may be all crown."""
    parts = lowest_in_cells(xyz_m, xyz_m[:, 2], COARSEST_M / 8)
    square = np.unique(np.floor(xyz_m[parts, :2] / COARSEST_M + 1e-6), axis=0, return_inverse=True)[1]
    filled = np.bincount(square)[square]
    parts = parts[filled >= min(_SEED_PARTS, filled.max())]
    return parts[lowest_in_cells(xyz_m[parts], xyz_m[parts, 2], COARSEST_M)]


def _lower_envelope(xyz_m: np.ndarray, grid: Grid) -> np.ndarray:
    """Coarse to fine, take the point of each cell that is lowest against the surface so far.

    Against the surface, not the horizon: so a steep slope is no harder than a plain.
    """
    ground, cell_m = _seeds(xyz_m), COARSEST_M
    while cell_m > 1:
        cell_m /= 2
        for again in range(_ROUNDS):
            surface = smooth_surface(xyz_m[ground], grid, cell_m if again else 2 * cell_m)
            above_m = xyz_m[:, 2] - sample(*surface, xyz_m)
            near = np.flatnonzero(above_m < _JOIN[0] + _JOIN[1] * cell_m)
            if not len(near):
                break
            joined = near[lowest_in_cells(xyz_m[near], above_m[near], cell_m)]
            above_m = xyz_m[joined, 2] - sample(*smooth_surface(xyz_m[joined], grid, cell_m), xyz_m[joined])
            ground = joined[above_m <= max(_STAY[0] + _STAY[1] * cell_m, above_m.min())]
    return ground


def _with_hilltops(xyz_m: np.ndarray, ground: np.ndarray, over: Grid) -> np.ndarray:
    """Add the sharp ridges that the envelope cut off: they are smooth, and run into the ground unbroken.

    A crown or a roof has a step or a rough rim about it.
    """
    grid = padded(over, 1.0)
    lowest = lowest_in_cells(xyz_m, xyz_m[:, 2], 1.0)
    low_m, cells = xyz_m[lowest], grid.cells_of(xyz_m[lowest])
    rough_m = np.full(grid.shape, np.nan)
    rough_m[cells] = np.abs(low_m[:, 2] - sample(*smooth_surface(low_m, grid, 1.0), low_m))
    known, rough_m = np.isfinite(rough_m), np.nan_to_num(rough_m)
    count, mean_m = ndimage.uniform_filter(1.0 * known, 5), ndimage.uniform_filter(rough_m, 5)
    bare = (count > 0.3) & (mean_m < _BARE_ROUGHNESS_M * count)
    reached = np.zeros(grid.shape, bool)
    reached[grid.cells_of(xyz_m[ground])] = True
    reached = bare & (ndimage.uniform_filter(1.0 * reached, 5) > 0.7 * count)
    reached = ndimage.binary_propagation(reached, mask=bare)
    above_m = low_m[:, 2] - sample(*smooth_surface(xyz_m[ground], grid, 1.0), low_m)
    cut_off = np.zeros(grid.shape, bool)
    cut_off[cells] = reached[cells] & (above_m > _CUT_OFF_M)
    climbed = (ndimage.maximum_filter(cut_off, 5) & reached)[cells]
    return np.union1d(ground, lowest[_up_to_crests(low_m, climbed)])


def _up_to_crests(low_m: np.ndarray, climbed: np.ndarray) -> np.ndarray:
    """A sharp crest is not smooth, so the climb stops short of it. Carry each flank's own plane on."""
    climbed = climbed.copy()
    for _ in range(_CREST_STEPS if climbed.sum() > _FLANK_POINTS else 0):
        tree, left = KDTree(low_m[climbed, :2]), np.flatnonzero(~climbed)
        beside = left[np.isfinite(tree.query(low_m[left, :2], distance_upper_bound=_CREST_STEP_M)[0])]
        if not len(beside):
            break
        above_m = low_m[beside, 2] - nearest_planes(low_m[climbed], tree, low_m[beside, :2], _FLANK_POINTS)
        climbed[beside[np.abs(above_m) < _CUT_OFF_M]] = True
    return climbed
