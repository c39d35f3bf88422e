"""The band of elevations that a drone may fly in, and the fewest waypoints that keep a leg inside it."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from stemwalk_station.geometry.grid import Grid

LOWEST_SHARE = 0.9  # of the asked height
CANOPY_MARGIN_M = 5.0
DRIFT_M = 3.0  # GNSS error and cut corners: ground this far beside the track counts as under it
STEP_M = 0.7  # between checks; DJI refuses waypoints that are under 0.6 m apart
_LONGEST_LEG_M = 1900.0  # and those 2000 m apart
_STEEPEST = 1.5  # rise over run: at a cliff the climb starts early, so that no leg is near to vertical
_BAND_SHARE = 0.1
_ROUNDING_M = 0.02  # heights are exported in centimetres


class Unflyable(Exception):
    def __init__(self, xy_m: np.ndarray, needed_m: float | None = None) -> None:
        """`needed_m` is the ceiling that this place needs, or None for a gap in the terrain model."""
        super().__init__(xy_m, needed_m)
        self.xy_m, self.needed_m = xy_m, needed_m


@dataclass(frozen=True)
class Ground:
    """Elevations on a grid, NaN in gaps."""

    grid: Grid
    level_m: np.ndarray
    highest_m: np.ndarray  # within DRIFT_M, with a ramp at the foot of each cliff
    lowest_m: np.ndarray  # within a cell, with the brow of each cliff cut back
    followed_m: np.ndarray  # `level_m`, with those ramps

    @classmethod
    def from_cells(cls, grid: Grid, level_m: np.ndarray, top_m: np.ndarray, bottom_m: np.ndarray) -> "Ground":
        """From each cell's mean, highest and lowest elevation."""
        gap = np.isnan(level_m)
        reach = 2 * math.ceil(DRIFT_M / grid.cell_m) + 1
        highest_m = ndimage.maximum_filter(np.where(gap, -np.inf, np.fmax(top_m, level_m)), reach)
        lowest_m = ndimage.minimum_filter(np.where(gap, np.inf, np.fmin(bottom_m, level_m)), 3)
        step_m = _STEEPEST * grid.cell_m
        followed_m = _ramped(np.where(gap, -np.inf, level_m), step_m)
        return cls(grid, level_m, _ramped(highest_m, step_m), -_ramped(-lowest_m, step_m), followed_m)

    @classmethod
    def flat(cls) -> "Ground":
        return cls(Grid(-1e7, 1e7, 2e7, (1, 1)), *[np.zeros((1, 1))] * 4)

    def under(self, xy_m: np.ndarray) -> np.ndarray:
        """The four elevations (4, n) at points (n, 2); NaN where there is none."""
        rows, columns = self.grid.cells_of(xy_m)
        held = self.grid.holds(rows, columns)
        rows, columns = rows * held, columns * held
        layers = self.level_m, self.highest_m, self.lowest_m, self.followed_m
        found = np.array([layer[rows, columns] for layer in layers])
        return np.where(held & ~np.isnan(found[0]), found.astype(float), np.nan)


def _ramped(z_m: np.ndarray, step_m: float) -> np.ndarray:
    """The lowest surface over `z_m` that changes by at most `step_m` from one cell to the next."""
    for _ in range(4):
        slope_m = step_m * np.arange(z_m.shape[1], dtype=np.float32)
        z_m = np.rot90(np.maximum(z_m, np.maximum.accumulate(z_m + slope_m, axis=1) - slope_m - 0.01))
    return z_m


class Airspace:
    def __init__(self, ground: Ground, height_m: float, canopy_m: float, ceiling_m: float) -> None:
        self.ground, self._height_m, self._ceiling_m = ground, height_m, ceiling_m
        self.least_m = max(LOWEST_SHARE * height_m, canopy_m + CANOPY_MARGIN_M)
        # Level ground needs no band, and is flown at exactly the asked height.
        relief_m = float(np.nanmax(ground.level_m) - np.nanmin(ground.level_m))
        self._band_m = min(_BAND_SHARE * height_m, 2 * relief_m)
        self._rounding_m = min(_ROUNDING_M, relief_m)

    def leg(self, start_m: np.ndarray, end_m: np.ndarray) -> np.ndarray:
        """Waypoints (n, 3) from `start_m` to `end_m`. The elevation at an end depends only on its place."""
        length_m = math.dist(start_m, end_m)
        xy_m = np.linspace(start_m, end_m, max(1, int(length_m / STEP_M)) + 1)
        floor_m, roof_m = self._band(xy_m)
        middle_m = (floor_m + roof_m) / 2
        kept, spans = {0, len(xy_m) - 1}, [(0, len(xy_m) - 1)]
        while spans:
            first, last = spans.pop()
            flown_m = np.linspace(middle_m[first], middle_m[last], last - first + 1)
            outside_m = np.maximum(floor_m[first : last + 1] - flown_m, flown_m - roof_m[first : last + 1])
            if outside_m.max() > 1e-6:
                split = first + int(outside_m.argmax())
            elif math.dist(xy_m[first], xy_m[last]) > _LONGEST_LEG_M:
                split = (first + last) // 2
            else:
                continue
            kept.add(split)
            spans += [(first, split), (split, last)]
        return np.column_stack([xy_m, middle_m])[sorted(kept)]

    def _band(self, xy_m: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """It starts at the asked height, so that the overlap holds, and sinks only under the ceiling."""
        level_m, highest_m, lowest_m, followed_m = self.ground.under(xy_m)
        if np.isnan(level_m).any():
            raise Unflyable(xy_m[np.isnan(level_m).argmax()])
        safe_m = highest_m + self.least_m + self._rounding_m
        legal_m = lowest_m + self._ceiling_m - self._rounding_m
        if (safe_m > legal_m).any():
            worst = (safe_m - legal_m).argmax()
            raise Unflyable(xy_m[worst], float(safe_m[worst] - legal_m[worst]) + self._ceiling_m)
        roof_m = np.minimum(np.maximum(followed_m + self._height_m, safe_m) + self._band_m, legal_m)
        return np.maximum(roof_m - self._band_m, safe_m), roof_m
