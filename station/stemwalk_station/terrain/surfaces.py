"""Surfaces through scattered ground points, as heights at the middles of a grid's cells."""

import numpy as np
from scipy import ndimage
from scipy.spatial import Delaunay, KDTree, QhullError

from stemwalk_station.geometry.grid import Grid

COARSEST_M = 32.0
_TRIANGLE_RADII_M = 4.0, 48.0  # of the circle through the corners: always used below, never above
_LOCAL_RADIUS_M, _PLANE_REACH_M, _PLANE_NEIGHBOURS = 8.0, 2.5, 24
_RBF_NEIGHBOURS, _BATCH = 12, 20_000


def lowest_in_cells(xy_m: np.ndarray, z_m: np.ndarray, cell_m: float) -> np.ndarray:
    """Index of the lowest point in each square of the coordinates' own grid; of equals, the westmost."""
    cells = np.floor(xy_m[:, :2] / cell_m + 1e-6).astype(np.int64)
    if not len(cells):
        return np.empty(0, np.int64)
    column, row = cells[:, 0] - cells[:, 0].min(), cells[:, 1] - cells[:, 1].min()
    key = row * (column.max() + 1) + column
    lowest = np.full(key.max() + 1, np.inf)
    np.minimum.at(lowest, key, z_m)
    tied = np.flatnonzero(z_m == lowest[key])
    tied = tied[np.lexsort((xy_m[tied, 1], xy_m[tied, 0], key[tied]))]  # not by the order of the file
    return tied[np.diff(key[tied], prepend=-1) > 0]


def sample(values: np.ndarray, grid: Grid, xy_m: np.ndarray) -> np.ndarray:
    """Bilinear values at points; the edge's value beyond the grid."""
    rows = (grid.north_m - xy_m[:, 1]) / grid.cell_m - 0.5
    columns = (xy_m[:, 0] - grid.west_m) / grid.cell_m - 0.5
    return ndimage.map_coordinates(values, [rows, columns], float, order=1, mode="nearest")


def cell_centres(grid: Grid) -> np.ndarray:
    rows, columns = np.indices(grid.shape).reshape(2, -1)
    return grid.centres(rows, columns)


def smooth_surface(ground_m: np.ndarray, over: Grid, finest_m: float) -> tuple[np.ndarray, Grid]:
    """Local planes, coarse to fine, each fitted to what the coarser ones left; and their grid.

    A wide gap keeps the coarse planes, so a slope carries on through it and beyond the last point.
    """
    grid = padded(over, COARSEST_M)
    few_m = ground_m[lowest_in_cells(ground_m, ground_m[:, 2], COARSEST_M / 8)]
    z_m = few_m[KDTree(few_m[:, :2]).query(cell_centres(grid))[1], 2].reshape(grid.shape)
    z_m = ndimage.uniform_filter(z_m, 3, mode="nearest")
    for _ in range(3):
        z_m += _local_planes(few_m, few_m[:, 2] - sample(z_m, grid, few_m), grid, 1e-5)
    while grid.cell_m > finest_m:
        coarser, grid = grid, padded(over, grid.cell_m / 2)
        z_m = sample(z_m, coarser, cell_centres(grid)).reshape(grid.shape)
        used_m = few_m if grid.cell_m >= COARSEST_M / 4 else ground_m
        z_m += _local_planes(used_m, used_m[:, 2] - sample(z_m, grid, used_m), grid, 0.02)
    return z_m, grid


def triangulated_surface(ground_m: np.ndarray, grid: Grid) -> np.ndarray:
    """A triangulation, but for its edges and its widest gaps.

    Near the points, only small triangles and local planes are used. They depend on nothing far off, so
    every tile that holds a place gives it the very same height.
    """
    centres, corner = cell_centres(grid), np.array([grid.west_m, grid.north_m])
    z_m, settled = np.full(len(centres), np.nan), np.zeros(len(centres), bool)
    # Four points on one circle can be joined in two ways; a fixed nudge settles it alike in every tile.
    nudge = 1e-4 * np.sin(np.round(ground_m[:, :2] % 1000, 4) @ [[127.1, 269.5], [311.7, 183.3]])
    mesh = triangulate(ground_m[:, :2] - corner + nudge)
    if mesh is not None:
        triangle = np.empty(len(centres), np.int32)
        for start in range(0, len(centres), _BATCH):
            part = slice(start, start + _BATCH)
            triangle[part], z_m[part] = on_triangles(mesh, ground_m[:, 2], centres[part] - corner)
        sides = mesh.points[mesh.simplices] - mesh.points[np.roll(mesh.simplices, 1, axis=1)]
        length_m = np.linalg.norm(sides, axis=2)
        radius_m = length_m.prod(axis=1) / np.maximum(2 * np.abs(_cross(sides[:, 0], sides[:, 1])), 1e-12)
        sliver = radius_m > length_m.max(axis=1).clip(*_TRIANGLE_RADII_M)
        z_m[sliver[triangle]] = np.nan
        settled = np.isfinite(z_m) & (radius_m[triangle] <= _LOCAL_RADIUS_M)
    rest = np.flatnonzero(~settled)
    if len(rest):
        tree = KDTree(ground_m[:, :2])
        away_m = tree.query(centres[rest], distance_upper_bound=2 * _PLANE_REACH_M)[0]
        share = (2 - away_m / _PLANE_REACH_M).clip(0, 1)
        if len(gaps := rest[np.isnan(z_m[rest]) & (share < 1)]):
            z_m[gaps] = sample(*smooth_surface(ground_m, grid, 2.0), centres[gaps])
        near, share = rest[share > 0], share[share > 0]
        z_m[near] = share * nearest_planes(ground_m, tree, centres[near]) + (1 - share) * np.nan_to_num(
            z_m[near]
        )
    return z_m.reshape(grid.shape)


def triangulate(xy_m: np.ndarray) -> Delaunay | None:
    """None for points that span no area."""
    try:
        return Delaunay(xy_m) if len(xy_m) >= 3 else None
    except QhullError:
        return None


def on_triangles(mesh: Delaunay, z_m: np.ndarray, xy_m: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The triangle under each point and its height there; -1 and NaN outside the mesh."""
    triangle = mesh.find_simplex(xy_m)
    corners = mesh.simplices[triangle]
    a, b, c = (mesh.points[corners[:, i]] - xy_m for i in range(3))
    shares = np.column_stack([_cross(b, c), _cross(c, a), _cross(a, b)])
    with np.errstate(divide="ignore", invalid="ignore"):
        height_m = (shares * z_m[corners]).sum(axis=1) / shares.sum(axis=1)
    return triangle, np.where(triangle >= 0, height_m, np.nan)


def rbf_surface(ground_m: np.ndarray, grid: Grid, kernel: str) -> np.ndarray:
    """Radial basis functions, "gaussian" or "multiquadric", through the nearest points of each cell.

    They carry what a coarse trend leaves, and fade to it away from the points. The papers solve one
    network for a whole site by gradient descent; a direct solution for each neighbourhood scales.
    """
    trend = smooth_surface(ground_m, grid, 4.0)
    left_m, centres = ground_m[:, 2] - sample(*trend, ground_m), cell_centres(grid)
    z_m, tree, k = sample(*trend, centres), KDTree(ground_m[:, :2]), min(_RBF_NEIGHBOURS, len(ground_m))
    for start in range(0, len(centres), _BATCH):
        part = slice(start, start + _BATCH)
        distance_m, near = tree.query(centres[part], range(1, k + 1))
        x, y = ground_m[near, 0], ground_m[near, 1]
        apart_m = np.hypot(x[:, :, None] - x[:, None], y[:, :, None] - y[:, None])
        width_m = np.maximum(apart_m.mean(axis=(1, 2)), 0.1)[:, None]
        system, wanted = np.ones((len(near), k + 1, k + 1)), np.ones((len(near), k + 1))
        system[:, :k, :k] = _basis(apart_m / width_m[..., None], kernel) + 0.02 * np.eye(k)
        system[:, k, k], wanted[:, :k] = 0, _basis(distance_m / width_m, kernel)
        shares = np.linalg.solve(system, wanted[..., None])[:, :k, 0]
        z_m[part] += (shares * left_m[near]).sum(axis=1) * np.exp(-((distance_m[:, 0] / 8) ** 2))
    return z_m.reshape(grid.shape)


def padded(over: Grid, cell_m: float) -> Grid:
    """Cells of `cell_m`, tied to the coordinates, that reach one cell beyond `over`."""
    grid = Grid.covering(over.bounds, cell_m)
    return grid.window(-1, -1, grid.shape[0] + 2, grid.shape[1] + 2)


def _cross(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    return one[:, 0] * other[:, 1] - one[:, 1] * other[:, 0]


def nearest_planes(
    ground_m: np.ndarray, tree: KDTree, xy_m: np.ndarray, most: int = _PLANE_NEIGHBOURS
) -> np.ndarray:
    """Heights on planes through the nearest points. The farthest weighs nothing, so ties do not matter."""
    count = min(most, len(ground_m))
    away_m, near = tree.query(xy_m, range(1, count + 1))
    reach_m = np.minimum(away_m[:, -1:] + (count < most), 2 * _LOCAL_RADIUS_M) + 1e-6
    weight = (1 - away_m / reach_m).clip(0) ** 2 / (away_m + 0.3)
    weight /= weight.sum(axis=1, keepdims=True)
    terms = np.dstack([ground_m[near, :2] - xy_m[:, None], np.ones(near.shape)])
    weighted = (terms * weight[..., None]).transpose(0, 2, 1)
    return np.linalg.solve(weighted @ terms + np.diag([5e-3, 5e-3, 0]), weighted @ ground_m[near, 2:])[
        :, 2, 0
    ]


def _basis(r: np.ndarray, kernel: str) -> np.ndarray:
    return np.exp(-(r**2)) if kernel == "gaussian" else -np.sqrt(r**2 + 0.05)


def _local_planes(xy_m: np.ndarray, values: np.ndarray, grid: Grid, damping: float) -> np.ndarray:
    """At each cell, a plane through the values about it, drawn towards zero where they are few."""
    rows, columns = grid.cells_of(xy_m)
    rows, columns = rows.clip(0, grid.shape[0] - 1), columns.clip(0, grid.shape[1] - 1)
    x, y = (xy_m[:, 0] - grid.west_m) / grid.cell_m - 0.5, (grid.north_m - xy_m[:, 1]) / grid.cell_m - 0.5
    key, size = rows * grid.shape[1] + columns, grid.shape[0] * grid.shape[1]
    # A crowded cell counts as one point, so that a dense clearing does not tilt the ground beside it.
    weight = 1 / np.bincount(key, minlength=size)[key]

    def total(term: np.ndarray | float) -> np.ndarray:
        sums = np.bincount(key, weight * term, size).reshape(grid.shape)
        return ndimage.gaussian_filter(sums, 0.8, mode="constant", radius=2)

    mass = total(1.0)
    safe = np.maximum(mass, 1e-12)
    mx, my, mean = total(x) / safe, total(y) / safe, total(values) / safe
    stiff = 0.002 + damping / safe
    xx, yy, xy = (
        total(x * x) / safe - mx**2 + stiff,
        total(y * y) / safe - my**2 + stiff,
        total(x * y) / safe - mx * my,
    )
    xv, yv = total(x * values) / safe - mx * mean, total(y * values) / safe - my * mean
    row, column = np.indices(grid.shape)
    tilt = ((yy * xv - xy * yv) * (column - mx) + (xx * yv - xy * xv) * (row - my)) / (xx * yy - xy**2)
    return (mean + tilt) * mass / (mass + damping)
