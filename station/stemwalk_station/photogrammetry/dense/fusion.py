"""Merge the points of many pairs into one cloud, in memory that grows with the plot and not the photos."""

from collections.abc import Iterable

import numpy as np

from stemwalk_station.photogrammetry.dense.stereo import Points

_WITNESS_CELLS = 3  # a point stands if another pair saw one within a block of this many cells
_BATCH = 1_500_000


def fuse(parts: Iterable[Points], cell_m: float) -> Points:
    """One point a cell, the mean of its points by their precision."""
    # Columns: the weight, then weighted x, y, z, r, g, b and sureness.
    keys, sums = [np.empty(0, np.int64)], [np.empty((0, 8), np.float32)]
    blocks, witnesses = [np.empty(0, np.int64)], [np.empty((0, 1), np.float32)]
    for part in parts:
        weight = 1 / (part.se_m**2 + (cell_m / 4) ** 2)
        keys.append(_keys(part.xyz_m, cell_m))
        # Offsets within the cell keep their precision in float32.
        values = np.column_stack([np.ones(len(weight)), part.xyz_m % cell_m, part.colours, part.sure])
        sums.append((values * weight[:, None]).astype(np.float32))
        blocks.append(np.unique(_keys(part.xyz_m, cell_m * _WITNESS_CELLS)))
        witnesses.append(np.ones((len(blocks[-1]), 1), np.float32))
        if sum(map(len, keys[1:])) > max(_BATCH, len(keys[0]) // 2):
            (keys, sums), (blocks, witnesses) = _merged(keys, sums), _merged(blocks, witnesses)
    ([key], [total]), ([block], [count]) = _merged(keys, sums), _merged(blocks, witnesses)
    cells = np.column_stack([key >> 42, key >> 21 & 0x1FFFFF, key & 0x1FFFFF]) - 2**20
    at = np.searchsorted(block, _keys((cells + 0.5) * cell_m, cell_m * _WITNESS_CELLS))
    mean = total[:, 1:] / total[:, :1]
    sure = mean[:, 6] > 0
    points = Points(
        cells * cell_m + mean[:, :3], mean[:, 3:6].round().astype(np.uint8), total[:, 0] ** -0.5, sure
    )
    return points.only(sure | (count[at.clip(max=len(block) - 1), 0] > 1))


def _keys(xyz_m: np.ndarray, cell_m: float) -> np.ndarray:
    x, y, z = (np.floor(xyz_m / cell_m).astype(np.int64) + 2**20).T
    return x << 42 | y << 21 | z


def _merged(keys: list[np.ndarray], sums: list[np.ndarray]) -> tuple[list[np.ndarray], list[np.ndarray]]:
    key, index = np.unique(np.concatenate(keys), return_inverse=True)
    values = np.concatenate(sums)
    return [key], [
        np.column_stack([np.bincount(index, column, len(key)).astype(np.float32) for column in values.T])
    ]
