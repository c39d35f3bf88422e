"""The tiling engine: cut a grid into buffered tiles, work on each, and keep each result on the disk.

The work sees only a tile's window. It must depend on nothing farther off than the buffer, and it keeps
what lies in the tile's core, so the whole comes out as if there had been one tile.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Generic, TypeVar

import numpy as np
from threadpoolctl import threadpool_limits

from stemwalk_shared.errors import StemwalkError
from stemwalk_station.formats.store.archive import load_record, save_record
from stemwalk_station.geometry.grid import Grid
from stemwalk_station.stages.engine.run import Run
from stemwalk_station.stages.engine.workers import cluster

R = TypeVar("R")


@dataclass(frozen=True)
class Tile:
    core: Grid  # the cores of all tiles cover the whole grid once
    window: Grid  # the core and its buffer, within the whole grid

    def owns(self, xy_m: np.ndarray) -> np.ndarray:
        return self.core.holds(*self.core.cells_of(xy_m))

    def cut(self, values: np.ndarray) -> np.ndarray:
        """The core's part of values on the window."""
        return values[self.window.slices_of(self.core)]


def tiles_over(grid: Grid, side_m: float, buffer_m: float) -> list[Tile]:
    """Tiles of equal size, with cores no wider than `side_m`, row by row."""
    margin = math.ceil(buffer_m / grid.cell_m)
    spans = []
    for cells in grid.shape:
        edges = (
            np.linspace(0, cells, 1 + min(cells, math.ceil(cells * grid.cell_m / side_m))).round().astype(int)
        )
        cores = zip(edges[:-1].tolist(), edges[1:].tolist(), strict=True)
        spans.append(
            [(a, b - a, max(a - margin, 0), min(b + margin, cells) - max(a - margin, 0)) for a, b in cores]
        )
    return [
        Tile(
            grid.window(row[0], column[0], row[1], column[1]),
            grid.window(row[2], column[2], row[3], column[3]),
        )
        for row in spans[0]
        for column in spans[1]
    ]


@dataclass(frozen=True)
class TileCache(Generic[R]):
    """The results of tiles, kept under `key`: a stopped run goes on from the tiles that it finished.

    For a cluster, `work` must be picklable, and `folder` on storage that all workers share.
    """

    folder: Path
    key: str

    def missing(self, tiles: Sequence[Tile]) -> list[Tile]:
        """The tiles still to do. Results of other tiles are removed."""
        for stale in set(self.folder.glob("*.npz")) - set(map(self._path, tiles)):
            stale.unlink()
        return [tile for tile in tiles if self._load(tile) is None]

    def compute(
        self,
        work: Callable[[Tile], R],
        tiles: Sequence[Tile],
        run: Run,
        scheduler: str | None,
        shared: list[Path],
    ) -> None:
        """On this machine's threads, or on the workers of `scheduler`, which must see the files `shared`."""
        task = partial(self._save, work)
        if scheduler is None:
            # The tiles take the cores, so the threads of a matrix product would only fight them.
            with threadpool_limits(1 if len(tiles) > 1 else None):
                for _ in run.each(task, tiles):
                    pass
            return
        with cluster(
            scheduler, tasks=len(tiles), memory_gb=1, shared=[self.folder.parent, *shared]
        ) as workers:
            for done, _ in enumerate(workers.map(task, tiles), 1):
                run.progress(done, len(tiles))

    def results(self, tiles: Sequence[Tile]) -> Iterator[R]:
        for tile in tiles:
            if (stored := self._load(tile)) is None:
                raise StemwalkError(
                    f"{self.folder}: a tile's result is missing. Do all workers share this folder?"
                )
            yield stored[0]

    def _save(self, work: Callable[[Tile], R], tile: Tile) -> None:
        save_record(self._path(tile), f"{self.key} {tile}", [work(tile)])

    def _load(self, tile: Tile) -> list[R] | None:
        return load_record(self._path(tile), f"{self.key} {tile}")

    def _path(self, tile: Tile) -> Path:
        return self.folder / f"{tile.core.west_m:.2f}_{tile.core.north_m:.2f}.npz"
