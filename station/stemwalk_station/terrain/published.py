"""The steps by which He et al. 2019 and Wang et al. 2021 find the ground.

We depart from the papers in three ways. TIN densification stands in for He's commercial first
classification. His bare-earth points must lie within 1 m of that ground, where he removed false ones by
hand. The basis functions are solved directly over each cell's 12 nearest points, not trained as one
network.
"""

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from stemwalk_station.geometry.grid import Grid
from stemwalk_station.terrain.surfaces import (
    lowest_in_cells,
    on_triangles,
    rbf_surface,
    sample,
    smooth_surface,
    triangulate,
)

_SEED_CELL_M, _MOST_DISTANCE_M, _MOST_ANGLE_DEG, _MOST_ROUNDS = 20.0, 1.4, 10.0, 15
_GAMMA, _BARE_INDEX, _SHADOW_INDEX = 2.5, 255.0, 0.2
_BARE_WITHIN_M = 1.0
_DOG_SIGMA_CELLS, _STEADY_M, _OUTLIER_SIGMAS = 1.6, 0.05, 3.0


def densify_triangles(xyz_m: np.ndarray, grid: Grid) -> np.ndarray:
    """Which points are ground, by progressive TIN densification (Axelsson 2000).

    From the lowest point of each large square, each round adds to each triangle the lowest point that is
    near its plane and at a small angle from its corners.
    """
    ground = np.zeros(len(xyz_m), bool)
    ground[lowest_in_cells(xyz_m, xyz_m[:, 2], _SEED_CELL_M)] = True
    usable = np.zeros(len(xyz_m), bool)
    usable[lowest_in_cells(xyz_m, xyz_m[:, 2], 1.0)] = True
    corner = np.array([grid.west_m, grid.north_m, 0])
    frame_m = _frame_about(xyz_m)
    for _ in range(_MOST_ROUNDS):
        # A frame of made-up points carries the mesh to the edges of the data.
        frame_m[:, 2] = sample(*smooth_surface(xyz_m[ground], grid, 4.0), frame_m)
        nodes_m = np.vstack([xyz_m[ground], frame_m]) - corner
        mesh = triangulate(nodes_m[:, :2])
        left = np.flatnonzero(usable & ~ground)
        if mesh is None or not len(left):
            break
        points_m = xyz_m[left] - corner
        triangle, under_m = on_triangles(mesh, nodes_m[:, 2], points_m[:, :2])
        corners_m = nodes_m[mesh.simplices[triangle]]
        normal = np.cross(corners_m[:, 1] - corners_m[:, 0], corners_m[:, 2] - corners_m[:, 0])
        off_m = (points_m[:, 2] - under_m) * np.abs(normal[:, 2]) / np.linalg.norm(normal, axis=1)
        reach_m = np.linalg.norm(corners_m - points_m[:, None], axis=2).min(axis=1)
        fits = np.flatnonzero(
            off_m < np.minimum(_MOST_DISTANCE_M, reach_m * np.sin(np.radians(_MOST_ANGLE_DEG)))
        )
        if not len(fits):
            break
        fits = fits[np.argsort(off_m[fits], kind="stable")]
        ground[left[fits[np.unique(triangle[fits], return_index=True)[1]]]] = True
    return ground


def bare_earth(colours: np.ndarray) -> np.ndarray:
    """He's bare-earth points among RGB (n, 3): a full bare-earth index, and no shadow (his eq. 1 and 2)."""
    red, green, blue = colours.T.astype(float)
    green_leaf = ((2 * green - red - blue) / np.maximum(2 * green + red + blue, 1)).clip(0)
    shadow = 4 / np.pi * np.arctan((red - green) / np.maximum(red + green, 1))
    return ((10 * (1 - green_leaf)) ** _GAMMA >= _BARE_INDEX) & (shadow <= _SHADOW_INDEX)


def near(xyz_m: np.ndarray, ground_m: np.ndarray, grid: Grid) -> np.ndarray:
    """Points close to the first ground. It stands in for He's removal of roofs and dead crowns by hand."""
    return np.abs(xyz_m[:, 2] - sample(*smooth_surface(ground_m, grid, 2.0), xyz_m)) < _BARE_WITHIN_M


def repair_outliers(ground_m: np.ndarray, over: Grid) -> np.ndarray:
    """He's Algorithm 1: a peak of the difference of Gaussians that stands three deviations from the
    ground about it takes the height of a quadratic surface through its surroundings."""
    grid = Grid.covering(over.bounds, 1.0)
    z_m = rbf_surface(ground_m, grid, "multiquadric")
    z_m -= ndimage.gaussian_filter(z_m, 8, mode="nearest")  # or a slope's own spread hides every outlier
    contrast = np.abs(
        ndimage.gaussian_filter(z_m, _DOG_SIGMA_CELLS / 2) - ndimage.gaussian_filter(z_m, _DOG_SIGMA_CELLS)
    )
    peaks = (contrast == ndimage.maximum_filter(contrast, 3)) & (contrast > _STEADY_M)
    tree, repaired_m = KDTree(ground_m[:, :2]), ground_m.copy()
    for row, column in np.argwhere(peaks):
        spread_m = np.inf
        for multiple in range(1, 6):
            radius = int(multiple * _DOG_SIGMA_CELLS + 0.5)
            about_m = z_m[
                max(row - radius, 0) : row + radius + 1, max(column - radius, 0) : column + radius + 1
            ]
            if abs(spread_m - about_m.std()) < _STEADY_M:
                break
            spread_m = about_m.std()
        if abs(z_m[row, column] - about_m.mean()) <= _OUTLIER_SIGMAS * about_m.std():
            continue
        middle = grid.centres(row, column)
        points = np.array(tree.query_ball_point(middle, 2 * radius * grid.cell_m), int)
        x, y = (ground_m[points, :2] - middle).T
        noisy = np.hypot(x, y) <= _DOG_SIGMA_CELLS * grid.cell_m
        if (~noisy).sum() >= 12:
            terms = np.column_stack([np.ones_like(x), x, y, x * x, x * y, y * y])
            surface = np.linalg.lstsq(terms[~noisy], ground_m[points[~noisy], 2], rcond=None)[0]
            repaired_m[points[noisy], 2] = terms[noisy] @ surface
    return repaired_m


def _frame_about(xyz_m: np.ndarray) -> np.ndarray:
    low, high = xyz_m[:, :2].min(axis=0) - 2, xyz_m[:, :2].max(axis=0) + 2
    x, y = (np.linspace(a, b, 2 + int((b - a) / _SEED_CELL_M)) for a, b in zip(low, high, strict=True))
    return np.array([(i, j, 0) for i in x for j in y if i in x[[0, -1]] or j in y[[0, -1]]])
