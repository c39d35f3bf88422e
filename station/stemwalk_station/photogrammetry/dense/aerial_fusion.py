"""Fuse the points of many pairs, a tile at a time, into a cloud and a surface."""

from collections.abc import Iterator
from dataclasses import dataclass

import cv2
import numpy as np
from scipy import ndimage

from stemwalk_station.geometry.grid import Grid
from stemwalk_station.photogrammetry.dense.aerial_stereo import PairPoints

TILE_CELLS = 512
_PARTS = 128  # of a cell, in which a point's place in its tile is kept
VOTE = np.dtype(
    [("row", "u2"), ("column", "u2"), ("z_m", "f4"), ("step_m", "f2"), ("pair", "u2"), ("rgb", "3u1")]
)
_GAP_STEPS = 1.5  # pixels of disparity that part two surfaces in one cell
_VOXEL = 4  # cells
_LEAST_COMPANY = 12  # points in a voxel and those around it
_FEW_PAIRS = 4
_AROUND = 5  # cells, within which a point of one pair needs confirmed company


@dataclass(frozen=True)
class FusedTile:
    xyz_m: np.ndarray
    colours: np.ndarray
    top_m: np.ndarray  # on the tile's grid; NaN where nothing was matched


def tile_grid(grid: Grid, tile: tuple[int, int]) -> Grid:
    return grid.window(tile[0] * TILE_CELLS, tile[1] * TILE_CELLS, TILE_CELLS, TILE_CELLS)


def votes_by_tile(points: PairPoints, pair: int, grid: Grid) -> Iterator[tuple[tuple[int, int], np.ndarray]]:
    """One pair's points as compact records, for each tile that they fall in."""
    row, column = Grid(grid.west_m, grid.north_m, grid.cell_m / _PARTS, grid.shape).cells_of(points.xyz_m)
    votes = np.empty(len(row), VOTE)
    side, across = TILE_CELLS * _PARTS, grid.shape[1] // TILE_CELLS + 1
    votes["row"], votes["column"], votes["z_m"] = row % side, column % side, points.xyz_m[:, 2]
    votes["step_m"], votes["pair"], votes["rgb"] = points.step_m.clip(1e-4, 1e4), pair % 2**16, points.colours
    tile = np.where(grid.holds(row // _PARTS, column // _PARTS), row // side * across + column // side, -1)
    for number in np.unique(tile[tile >= 0]).tolist():
        yield divmod(number, across), votes[tile == number]


def fuse_tile(votes: np.ndarray, grid: Grid) -> FusedTile:
    """A point for each surface in each cell, so the ground under the edge of a crown is kept."""
    cell = (votes["row"] // _PARTS).astype(np.int64) * TILE_CELLS + votes["column"] // _PARTS
    order = np.argsort(cell * 1e5 + (votes["z_m"] - votes["z_m"].min()).clip(0, 9e4))
    votes, cell = votes[order], cell[order]
    step_m = votes["step_m"].astype(np.float32)
    apart = np.diff(votes["z_m"]) > _GAP_STEPS * np.maximum(step_m[1:], step_m[:-1])
    starts = np.flatnonzero(np.append(True, apart | (np.diff(cell) > 0)))
    weight = step_m.astype(float) ** -2
    total = np.add.reduceat(weight, starts)

    def mean(values: np.ndarray) -> np.ndarray:
        return np.add.reduceat(values * weight, starts) / total

    cell, z_m, slack_m = cell[starts], mean(votes["z_m"]).astype(np.float32), 2 * mean(step_m)
    confirmed = np.minimum.reduceat(votes["pair"], starts) != np.maximum.reduceat(votes["pair"], starts)
    keep = _believable(cell, z_m, slack_m + grid.cell_m, confirmed, _witnesses(votes))
    x_m = grid.west_m + (mean(votes["column"]) + 0.5) * grid.cell_m / _PARTS
    y_m = grid.north_m - (mean(votes["row"]) + 0.5) * grid.cell_m / _PARTS
    colours = np.column_stack([mean(channel) for channel in votes["rgb"].T]).round().astype(np.uint8)
    top_m = _highest(cell[keep], z_m[keep])
    top_m[np.isinf(top_m)] = np.nan
    return FusedTile(np.column_stack([x_m, y_m, z_m])[keep], colours[keep], top_m)


def filled(z_m: np.ndarray, reach_cells: float) -> np.ndarray:
    """Gaps take the height of the nearest cell within reach."""
    missing = np.isnan(z_m)
    if missing.all() or not missing.any():
        return z_m
    distance, nearest = ndimage.distance_transform_edt(missing, return_indices=True)
    return np.where(distance <= reach_cells, z_m[tuple(nearest)], np.nan)


def smooth_surface(top_m: np.ndarray, gap_cells: int) -> np.ndarray:
    """Close the gaps up to twice `gap_cells` wide, without growing outward, and remove single spikes."""
    seen = np.isfinite(top_m).view(np.uint8)
    disc = cv2.getStructuringElement(cv2.MORPH_ELLIPSE, (2 * gap_cells + 1,) * 2)
    whole = cv2.medianBlur(np.nan_to_num(filled(top_m, np.inf)), 3)
    return np.where(cv2.morphologyEx(seen, cv2.MORPH_CLOSE, disc) > 0, whole, np.nan)


def _highest(cell: np.ndarray, z_m: np.ndarray) -> np.ndarray:
    top_m = np.full(TILE_CELLS**2, -np.inf, np.float32)
    np.maximum.at(top_m, cell, z_m)
    return top_m.reshape(TILE_CELLS, TILE_CELLS)


def _witnesses(votes: np.ndarray) -> np.ndarray:
    """How many pairs matched anything in each column of voxels."""
    side = TILE_CELLS // _VOXEL
    row, column = (votes[axis].astype(np.int64) // (_PARTS * _VOXEL) for axis in ("row", "column"))
    places = np.unique((row * side + column) << 16 | votes["pair"]) >> 16
    return np.bincount(places, minlength=side**2).reshape(side, side)


def _believable(
    cell: np.ndarray, z_m: np.ndarray, slack_m: np.ndarray, confirmed: np.ndarray, witnesses: np.ndarray
) -> np.ndarray:
    """What two pairs agree on and is not alone at its height, and what one pair saw within that relief.

    Where few pairs see anything, as in crowns near the camera or at a flight's edge, a dense patch will do.
    """
    layer_m = 2 * float(np.median(slack_m))
    layer = ((z_m - z_m.min()) / layer_m).astype(np.int64).clip(0, 9000) + 1
    row, column = (index // _VOXEL for index in np.divmod(cell, TILE_CELLS))
    voxels, which, counts = np.unique(
        ((row + 1) * 256 + column + 1) * 10_000 + layer, return_inverse=True, return_counts=True
    )
    steps = (np.indices((3, 3, 3)).reshape(3, -1).T - 1) @ [2_560_000, 10_000, 1]

    def company(counts: np.ndarray) -> np.ndarray:
        places = (np.searchsorted(voxels, voxels + step).clip(0, len(voxels) - 1) for step in steps)
        found = [counts[at] * (voxels[at] == voxels + step) for at, step in zip(places, steps, strict=True)]
        return np.sum(found, axis=0)[which]

    crowd = company(counts)
    confirmed = confirmed & (crowd >= _LEAST_COMPANY)
    window = np.ones((_AROUND, _AROUND), np.uint8)
    high_m, low_m = (
        sign * cv2.dilate(_highest(cell[confirmed], sign * z_m[confirmed]), window).ravel()[cell]
        for sign in (1, -1)
    )
    within = (z_m < high_m + slack_m) & (z_m > low_m - slack_m)
    # The ground under a crown is often seen past it, so a patch may lie above what is confirmed, not below.
    alone = (crowd >= 2 * _LEAST_COMPANY) & (z_m > high_m) & (witnesses[row, column] <= _FEW_PAIRS)
    keep = confirmed | within | alone
    return keep & (company(np.bincount(which, keep)) >= _LEAST_COMPANY)
