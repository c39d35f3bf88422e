"""A canopy height model without pits, from points or from a raster with holes."""

import numpy as np
from scipy import ndimage

from stemwalk_station.geometry.grid import Grid

_PIT_M = 1.5  # a cell this far under its closed surroundings is a pulse that went into the crown
_SPIKE_M, _SPIKE_PER_CELL = 8.0, 6.0
_FINE_SPACING_M = 1.0  # in sparser data a lone tree may be a single point


def highest_in_cells(grid: Grid, xy_m: np.ndarray, height_m: np.ndarray) -> np.ndarray:
    """The greatest height in each cell, NaN in an empty one. Every point lies on the grid."""
    rows, columns = grid.cells_of(xy_m)
    highest = np.full(grid.shape[0] * grid.shape[1], -np.inf, np.float32)
    np.maximum.at(highest, rows * grid.shape[1] + columns, height_m.astype(np.float32))
    return np.where(np.isfinite(highest), highest, np.float32(np.nan)).reshape(grid.shape)


def bridged(known: np.ndarray, reach_cells: int) -> np.ndarray:
    """The known cells, and the gaps between them that are up to twice `reach_cells` wide."""
    size, inner = 2 * reach_cells + 1, slice(reach_cells, -reach_cells)
    return ndimage.minimum_filter(ndimage.maximum_filter(np.pad(known, reach_cells), size), size)[
        inner, inner
    ]


def fill_holes(values: np.ndarray, reach_cells: int) -> np.ndarray:
    """Fill gaps up to twice `reach_cells` wide from their rims, and leave the data's outline as it is."""
    known = np.isfinite(values)
    wanted = bridged(known, reach_cells)
    filled = np.where(known, values, np.float32(0))
    for _ in range(reach_cells):
        if known[wanted].all():
            break
        count = _sum_of_nine(known.astype(np.float32))
        new = ~known & (count > 0)
        filled[new] = _sum_of_nine(filled)[new] / count[new]
        known |= new
    return np.where(wanted, filled, np.float32(np.nan))


def without_spikes(highest_m: np.ndarray, cell_m: float, spacing_m: float) -> np.ndarray:
    """Empty each cell that stands alone, far above all about it: noise, or a pole, but no crown."""
    reach = max(1, round(max(1.25, 2 * spacing_m) / cell_m))
    level = np.nan_to_num(highest_m)
    beside, rows = _beside(level, reach, axis=1), ndimage.maximum_filter1d(level, 2 * reach + 1, axis=1)
    others_m = np.maximum(beside, _beside(rows, reach, axis=0))
    spike = level > others_m + _SPIKE_M + _SPIKE_PER_CELL * cell_m
    if spacing_m <= _FINE_SPACING_M:
        spike |= level > np.maximum(4 * others_m, _PIT_M)
    return np.where(spike, np.float32(np.nan), highest_m)


def pit_free(filled: np.ndarray) -> np.ndarray:
    """Lift pits to the level around them. Peaks are never changed.

    A grey closing bridges small gaps at every height at once, which is what the stacked triangulations
    of Khosravipour's pit-free method do, at the cost of a raster filter.
    """
    level = np.nan_to_num(filled)
    closed = ndimage.grey_closing(level, footprint=ndimage.generate_binary_structure(2, 1))
    return np.where(closed - level > _PIT_M, closed, filled) + 0 * filled  # NaN stays NaN


def _beside(values: np.ndarray, reach: int, axis: int) -> np.ndarray:
    others = np.arange(2 * reach + 1) != reach
    return ndimage.maximum_filter(values, footprint=np.expand_dims(others, 1 - axis), mode="constant")


def _sum_of_nine(values: np.ndarray) -> np.ndarray:
    padded = np.pad(values, 1)
    rows = padded[:-2] + padded[1:-1] + padded[2:]
    return rows[:, :-2] + rows[:, 1:-1] + rows[:, 2:]
