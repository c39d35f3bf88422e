"""A cloud of any size, sorted into squares on the disk, so that any part of it can be read quickly."""

import math
import shutil
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from stemwalk_station.formats.clouds.cloud_files import UNCLASSIFIED, Cloud
from stemwalk_station.geometry.grid import Grid

SQUARE_M = 64.0
PATCH_M = 4.0  # area is counted in squares of this side that hold a point

_STEP_M = 1e-4
_POINT = np.dtype([("xy", "<i4", 2), ("z", "<f8"), ("rgb", "u1", 3), ("kind", "u1"), ("last", "?")])
_PATCHES = round(SQUARE_M / PATCH_M)


@dataclass(frozen=True)
class Squares:
    """What each square of a store holds."""

    points: np.ndarray
    area_m2: np.ndarray
    bounds_m: np.ndarray  # (n, 4) of its points


@dataclass(frozen=True)
class PointStore:
    folder: Path

    def fill(self, chunks: Iterable[Cloud]) -> Squares:
        self.clear()
        self.folder.mkdir(parents=True)
        tally: dict[tuple[int, int], tuple[int, np.ndarray, np.ndarray]] = {}
        for chunk in filter(len, chunks):
            squares = np.floor(chunk.xyz_m[:, :2] / SQUARE_M).astype(np.int64)
            key = squares[:, 0] * 2**30 + squares[:, 1]
            order = np.argsort(key, kind="stable")
            points = _packed(chunk, squares)
            for part in np.split(order, np.flatnonzero(np.diff(key[order])) + 1):
                square, stored = tuple(squares[part[0]].tolist()), points[part]
                with self._file(*square).open("ab") as file:
                    file.write(stored.tobytes())
                x_m, y_m = stored["xy"][:, 0] * _STEP_M, stored["xy"][:, 1] * _STEP_M
                count, seen, reach = tally.get(
                    square, (0, np.zeros((_PATCHES,) * 2, bool), np.full(4, -np.inf))
                )
                seen[tuple(np.minimum(v / PATCH_M, _PATCHES - 1).astype(int) for v in (x_m, y_m))] = True
                reach = np.maximum(reach, [-x_m.min(), -y_m.min(), x_m.max(), y_m.max()])
                tally[square] = count + len(part), seen, reach
        listed = sorted(tally.items(), key=lambda item: item[0])
        bounds_m = [np.tile(at, 2) * SQUARE_M + reach * [-1, -1, 1, 1] for at, (_, _, reach) in listed]
        return Squares(
            points=np.array([count for _, (count, _, _) in listed], int),
            area_m2=np.array([seen.sum() * PATCH_M**2 for _, (_, seen, _) in listed]),
            bounds_m=np.array(bounds_m).reshape(-1, 4),
        )

    def read(self, grid: Grid) -> tuple[Cloud, np.ndarray]:
        """The points on `grid`, and for each whether it is the last return of its pulse."""
        west, south, east, north = (math.floor(edge / SQUARE_M) for edge in grid.bounds)
        parts, places = [np.empty(0, _POINT)], [np.empty((0, 2))]
        for square in ((i, j) for i in range(west, east + 1) for j in range(south, north + 1)):
            if self._file(*square).exists():
                stored = np.fromfile(self._file(*square), _POINT)
                xy_m = stored["xy"] * _STEP_M + np.multiply(square, SQUARE_M)
                inside = grid.holds(*grid.cells_of(xy_m))
                parts.append(stored[inside])
                places.append(xy_m[inside])
        points = np.concatenate(parts)
        xyz_m = np.column_stack([np.concatenate(places), points["z"]])
        return Cloud(xyz_m, points["rgb"], points["kind"]), points["last"]

    def clear(self) -> None:
        shutil.rmtree(self.folder, ignore_errors=True)

    def _file(self, column: int, row: int) -> Path:
        return self.folder / f"{column}_{row}.points"


def _packed(chunk: Cloud, squares: np.ndarray) -> np.ndarray:
    points = np.zeros(len(chunk), _POINT)
    points["xy"] = np.round((chunk.xyz_m[:, :2] - squares * SQUARE_M) / _STEP_M)
    points["z"] = chunk.xyz_m[:, 2].round(4)
    points["rgb"] = 0 if chunk.colours is None else chunk.colours
    points["kind"] = UNCLASSIFIED if chunk.classes is None else chunk.classes
    points["last"] = True
    if chunk.return_number is not None and chunk.return_count is not None:
        points["last"] = (chunk.return_number >= chunk.return_count) | (chunk.return_number == 0)
    return points
