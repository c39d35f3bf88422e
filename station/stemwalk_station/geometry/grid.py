"""Where the cells of a raster lie."""

import math
from dataclasses import dataclass

import numpy as np

Bounds = tuple[float, float, float, float]  # west, south, east, north

_SLACK_CELLS = 1e-6  # a bound that is on a cell's edge but for rounding adds no cell


@dataclass(frozen=True)
class Grid:
    """Square cells, north up: row 0 is the northmost, and the corner is that of cell [0, 0]."""

    west_m: float
    north_m: float
    cell_m: float
    shape: tuple[int, int]  # rows, columns

    @classmethod
    def covering(cls, bounds: Bounds, cell_m: float) -> "Grid":
        """The least grid over `bounds` whose cell edges are whole multiples of `cell_m`."""
        west, south = (math.floor(edge / cell_m + _SLACK_CELLS) for edge in bounds[:2])
        east, north = (math.ceil(edge / cell_m - _SLACK_CELLS) for edge in bounds[2:])
        return cls(west * cell_m, north * cell_m, cell_m, (max(north - south, 1), max(east - west, 1)))

    @property
    def bounds(self) -> Bounds:
        rows, columns = self.shape
        south_m, east_m = self.north_m - rows * self.cell_m, self.west_m + columns * self.cell_m
        return self.west_m, south_m, east_m, self.north_m

    def window(self, row: int, column: int, rows: int, columns: int) -> "Grid":
        """A block of these cells, which may reach beyond the grid."""
        west_m, north_m = self.west_m + column * self.cell_m, self.north_m - row * self.cell_m
        return Grid(west_m, north_m, self.cell_m, (rows, columns))

    def offset_of(self, window: "Grid") -> tuple[int, int]:
        """The row and column at which `window` starts."""
        south_m, east_m = self.north_m - window.north_m, window.west_m - self.west_m
        return round(south_m / self.cell_m), round(east_m / self.cell_m)

    def slices_of(self, window: "Grid") -> tuple[slice, slice]:
        """The index of a `window` that lies within this grid."""
        row, column = self.offset_of(window)
        return slice(row, row + window.shape[0]), slice(column, column + window.shape[1])

    def centres(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """x and y (..., 2) of the middles of cells."""
        x_m, y_m = self.west_m + (columns + 0.5) * self.cell_m, self.north_m - (rows + 0.5) * self.cell_m
        return np.stack([x_m, y_m], axis=-1)

    def cells_of(self, xy_m: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Rows and columns of points (n, 2 or more); they are out of range for points off the grid."""
        rows = np.floor((self.north_m - xy_m[:, 1]) / self.cell_m + _SLACK_CELLS)
        columns = np.floor((xy_m[:, 0] - self.west_m) / self.cell_m + _SLACK_CELLS)
        return rows.astype(np.int64), columns.astype(np.int64)

    def holds(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        return (rows >= 0) & (rows < self.shape[0]) & (columns >= 0) & (columns < self.shape[1])
