"""The ground under a cloud that was taken from within the stand."""

import numpy as np
from scipy import ndimage

from stemwalk_station.terrain.model import Terrain

MOST_NODES = 500_000  # a wider cloud gets a coarser grid
_CELL_M = 0.5
_LAYER_M = 0.12
_STEEPEST = np.tan(np.radians(55))
_LEAST_AREA_M2 = 1.0


def find_ground(xyz_m: np.ndarray) -> Terrain | None:
    """The ground as a grid, or None where the cloud shows none.

    Each cell offers its lowest well-filled layer. A plane is laid under those, and bent at ever finer
    scales to the ones that lie near it, so shrubs, overhanging crowns and stray low points are passed by.
    """
    if len(xyz_m) < 4:
        return None
    sample = xyz_m[:: len(xyz_m) // 50_000 + 1, :2]
    near, far = np.percentile(sample, [0.05, 99.95], axis=0)
    x, y = xyz_m[:, 0], xyz_m[:, 1]
    inside = (x > near[0] - 5) & (x < far[0] + 5) & (y > near[1] - 5) & (y < far[1] + 5)
    xyz_m = xyz_m if inside.all() else xyz_m[inside]
    origin_m = np.array([xyz_m[:, 0].min(), xyz_m[:, 1].min()])
    extent_m = np.array([xyz_m[:, 0].max(), xyz_m[:, 1].max()]) - origin_m
    cell_m = _CELL_M / 2 if extent_m.max() < 6 else _CELL_M
    cell_m = max(cell_m, float(np.sqrt(extent_m.prod() / MOST_NODES)), extent_m.max() / 5000)
    grid = _Grid(origin_m, cell_m, extent_m)
    cells = grid.cell_of(xyz_m)

    lows = xyz_m[_lowest_layers(cells, xyz_m[:, 2])]
    plane = _plane_under(lows)
    if np.hypot(*plane[:2]) > _STEEPEST:
        return None
    lows = xyz_m[_lowest_layers(cells, xyz_m[:, 2] - xyz_m[:, :2] @ plane[:2])]
    z_m = grid.x_m * plane[0] + grid.y_m * plane[1] + plane[2]
    scale_m = extent_m.max() / 3
    while scale_m > cell_m:
        for _ in range(3):
            off_m = lows[:, 2] - grid.terrain(z_m).height_at(lows)
            reach_m = 0.12 + 0.2 * scale_m
            weights = _biweight(off_m / np.where(off_m > 0, reach_m, 2 * reach_m))
            z_m = z_m + grid.smooth(lows, off_m, weights, scale_m)
        scale_m /= 1.7

    # The lowest layer lies under the middle of a noisy surface, so settle on the points themselves.
    above_m = xyz_m[:, 2] - grid.terrain(z_m).height_at(xyz_m)
    close = np.flatnonzero(np.abs(above_m) < 0.2)
    close = close[:: len(close) // 300_000 + 1]
    points, near_cells = xyz_m[close], cells[close]
    for reach_m in (0.15, 0.1):
        off_m = points[:, 2] - grid.terrain(z_m).height_at(points)
        weights = _biweight(off_m / reach_m)
        weights /= np.bincount(near_cells, weights, grid.size)[near_cells] + 0.5
        z_m = z_m + grid.smooth(points, off_m, weights, cell_m)

    # Ground is a sheet, with far fewer points just over it than on it, and none to speak of under it.
    on, over = (
        np.bincount(cells[(above_m > low) & (above_m < high)], minlength=grid.size)
        for low, high in [(-0.15, 0.15), (0.45, 0.75)]
    )
    bare = on > 3 * over
    is_sheet = bare.sum() * cell_m**2 >= _LEAST_AREA_M2 and bare.sum() > 0.2 * (on > 0).sum()
    if not is_sheet or (above_m < -0.5).sum() > 0.5 * on.sum() or (on > 0).sum() < 0.12 * len(lows):
        return None
    seen = ndimage.maximum_filter(on.reshape(grid.shape) > 0, 2 * round(1 / cell_m) + 1)
    return Terrain(origin_m, cell_m, z_m, seen)


def ground_points(above_m: np.ndarray) -> np.ndarray:
    """Which points are ground, from their heights over the terrain. Those under it show the noise."""
    under_m = above_m[(above_m < 0) & (above_m > -0.3)]
    noise_m = -1.48 * np.median(under_m) if len(under_m) else 0.0
    return np.abs(above_m) < np.clip(3 * noise_m, 0.06, 0.2)


class _Grid:
    def __init__(self, origin_m: np.ndarray, cell_m: float, extent_m: np.ndarray) -> None:
        self.origin_m, self.cell_m = origin_m, cell_m
        self.shape = (int(extent_m[1] / cell_m) + 2, int(extent_m[0] / cell_m) + 2)
        self.size = self.shape[0] * self.shape[1]
        self.y_m, self.x_m = np.indices(self.shape) * cell_m + origin_m[::-1, None, None]

    def cell_of(self, xyz_m: np.ndarray) -> np.ndarray:
        column, row = (((xyz_m[:, i] - self.origin_m[i]) / self.cell_m + 0.5).astype(int) for i in (0, 1))
        return row * self.shape[1] + column

    def terrain(self, z_m: np.ndarray) -> Terrain:
        return Terrain(self.origin_m, self.cell_m, z_m, np.ones(self.shape, bool))

    def smooth(
        self, xyz_m: np.ndarray, values: np.ndarray, weights: np.ndarray, scale_m: float
    ) -> np.ndarray:
        """At each node, a plane through the values around it; it fades to 0 where there are none."""
        cells = self.cell_of(xyz_m)
        x, y = ((xyz_m[:, :2] - self.origin_m) / scale_m).T
        terms = [np.ones_like(x), x, y, values, x * x, x * y, y * y, x * values, y * values]
        sums = np.array([np.bincount(cells, weights * term, self.size) for term in terms])
        sigma = scale_m / self.cell_m
        sums = ndimage.gaussian_filter(sums.reshape(-1, *self.shape), (0, sigma, sigma), mode="constant")
        total = np.maximum(sums[0], 1e-12)
        mx, my, mv, xx, xy, yy, xv, yv = sums[1:] / total
        xx, xy, yy = xx - mx * mx + 0.05, xy - mx * my, yy - my * my + 0.05
        xv, yv = xv - mx * mv, yv - my * mv
        dx = (self.x_m - self.origin_m[0]) / scale_m - mx
        dy = (self.y_m - self.origin_m[1]) / scale_m - my
        plane = mv + (dx * (yy * xv - xy * yv) + dy * (xx * yv - xy * xv)) / (xx * yy - xy * xy)
        return plane * sums[0] / (sums[0] + 0.02 / sigma**2)


def _lowest_layers(cells: np.ndarray, z_m: np.ndarray) -> np.ndarray:
    """One point of each cell, from its lowest layer that is not nearly empty beside those just above."""
    layers = np.clip((z_m - np.median(z_m[:: len(z_m) // 1000 + 1])) / _LAYER_M + 2**15, 0, 2**16 - 9)
    keys = (cells << 16) + layers.astype(int)
    order = np.argsort(keys)
    starts = np.flatnonzero(np.diff(keys[order], prepend=-1))
    keys, counts = keys[order[starts]], np.diff(starts, append=len(order))
    fullest = counts.copy()
    for step in range(1, 6):
        above = np.where(keys[step:] - keys[:-step] < 6, counts[step:], 0)
        fullest[:-step] = np.maximum(fullest[:-step], above)
    filled = np.flatnonzero(counts >= 0.15 * fullest)
    lowest = filled[np.diff(keys[filled] >> 16, prepend=-1) > 0]
    return order[starts[lowest] + counts[lowest] // 2]


def _plane_under(points: np.ndarray) -> np.ndarray:
    """z = a x + b y + c with about a tenth of the points below it."""
    centre = points.mean(axis=0)
    design = np.column_stack([points[:, :2] - centre[:2], np.ones(len(points))])
    plane = np.array([0, 0, np.percentile(points[:, 2], 10)])
    for round_ in range(40):
        off_m = points[:, 2] - design @ plane
        weights = np.where(off_m > 0, 0.1, 0.9) / np.maximum(np.abs(off_m), 0.05)
        if round_ >= 20:  # by now what is far off is crown or noise, and should not pull at all
            weights = weights / (1 + (off_m / 2) ** 2)
        weighted = design.T * weights
        plane = np.linalg.solve(weighted @ design + 1e-9 * np.eye(3), weighted @ points[:, 2])
    return np.append(plane[:2], plane[2] - plane[:2] @ centre[:2])


def _biweight(scaled: np.ndarray) -> np.ndarray:
    return np.maximum(1 - scaled**2, 0) ** 2
