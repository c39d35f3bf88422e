"""A canopy raster as the 0.25 ha cells that `drone correct` and `drone carbon` work on."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from stemwalk_shared.errors import InputError
from stemwalk_station.canopy.bias import CELL_M, LEAST_COVER
from stemwalk_station.canopy.elevations import TALLEST_TREE_M, height_signs, looks_like_elevations
from stemwalk_station.formats.gis.crs import choose_projection, crs_name, frame_at, parse_crs
from stemwalk_station.formats.gis.rasters import RasterFile, open_raster
from stemwalk_station.formats.store.results import read_summary
from stemwalk_station.geometry.grid import Grid

MOST_CELLS = 1_000_000  # 2,500 km2
SLIVER = 0.05  # of a cell
_FINEST_M = 0.25
_BLOCK_PIXELS = 2000
_TALLEST_STAND_M = 70.0
_HEIGHTS = "Give a raster of heights above the ground in metres, such as the canopy.tif of 'drone canopy'."


@dataclass(frozen=True, kw_only=True)
class Cells:
    """Arrays on `grid`; NaN where only a sliver of a cell has heights."""

    raster: RasterFile
    summary: dict[str, Any]  # of the result folder that it came from, or empty
    grid: Grid
    crs: str | None
    height_m: np.ndarray
    variation_m: np.ndarray
    cover: np.ndarray  # the share that has heights; never NaN
    area_ha: np.ndarray  # of that part, on the ground


def read_cells(source: Path, crs: str | None, out_crs: str | None, warn: Callable[[str], None]) -> Cells:
    """From a raster, or from the folder of `drone canopy` or `drone correct`."""
    summary = read_summary(source, "drone canopy", "drone correct") if source.is_dir() else {}
    corrected = summary.get("command") == "drone correct"
    raster = open_placed(
        source / ("corrected.tif" if corrected else "canopy.tif") if summary else source, crs
    )
    west, south, east, north = raster.bounds()
    middle = ((west + east) / 2, (south + north) / 2)
    target = choose_projection(raster.path, raster.crs, middle, out_crs=out_crs, warn=warn).crs
    west, south, east, north = raster.grid(target).bounds
    shape = (math.ceil((north - south) / CELL_M - 1e-6), math.ceil((east - west) / CELL_M - 1e-6))
    if shape[0] * shape[1] > MOST_CELLS:
        raise InputError(
            raster.path, f"spans over {MOST_CELLS * CELL_M**2 / 1e6:,.0f} km2", "Cut it into parts."
        )
    grid = Grid(west, north, CELL_M, shape)
    height_m, variation_m, cover = canopy_means(raster, grid, target, warn)
    if "stemwalk_corrected" in raster.tags and len(raster.bands) > 1:
        cover = np.nan_to_num(raster.read(grid, target, "nearest", raster.bands[1:2])[0].astype(float))
    if cover.max() < LEAST_COVER:
        cause = f"fills no {CELL_M:g} m cell to {LEAST_COVER:.0%}, and the method is for such cells"
        raise InputError(raster.path, cause, "Give a raster of a quarter of a hectare or more.")
    stretch = abs(
        np.linalg.det(
            frame_at(target, np.array([(west + east) / 2, (south + north) / 2, 0])).grid_from_ground
        )
    )
    area_ha = cover * CELL_M**2 / 1e4 / stretch
    return Cells(
        raster=raster,
        summary=summary,
        grid=grid,
        crs=target,
        height_m=height_m,
        variation_m=variation_m,
        cover=cover,
        area_ha=area_ha,
    )


def open_placed(path: Path, crs: str | None) -> RasterFile:
    raster = open_raster(path, crs_name(parse_crs(crs)) if crs else None)
    if not raster.georeferenced or len(raster.bands) > 2:
        raise InputError(path, "is a picture, or has no coordinates", _HEIGHTS)
    a, _, x, _, _, y = raster.transform
    if raster.crs is None and abs(a) < 0.005 and abs(x) <= 360 and abs(y) <= 90:
        raise InputError(path, "has no CRS, and its cells look like degrees", "Add --crs EPSG:4326.")
    return raster


def canopy_means(raster: RasterFile, grid: Grid, crs: str | None, warn: Callable[[str], None]) -> np.ndarray:
    """`cell_means` of a raster that must hold heights, not elevations."""
    signs = []

    def as_heights(values_m: np.ndarray, pixel_m: float) -> np.ndarray:
        signs.append(
            height_signs(
                values_m[::4, ::4] if pixel_m < 0.3 else values_m, pixel_m * (4 if pixel_m < 0.3 else 1)
            )
        )
        return np.where(values_m > TALLEST_TREE_M, np.nan, np.maximum(values_m, 0))

    means = cell_means(raster, grid, crs, as_heights)
    known, impossible, _, bare, _ = np.sum(signs, axis=0)
    # A raster that is coarse, or smooth all over, may well be a model of mean heights.
    doubtful = known and raster.grid(crs).cell_m <= 5 and looks_like_elevations(signs)
    if (
        impossible > 0.05 * known
        or np.any(means[0] > _TALLEST_STAND_M)
        or (doubtful and bare < 0.5 * known and _varies(means))
    ):
        raise InputError(raster.path, "holds elevations, or heights in another unit", _HEIGHTS)
    if doubtful:
        warn(f"{raster.path.name} shows no ground near 0 m. Check that it holds heights, not elevations.")
    return means


def _varies(means: np.ndarray) -> bool:
    """Whether a typical cell is as rough as a forest's surface is."""
    known = means[1][np.isfinite(means[1])]
    return bool(len(known) and np.median(known) > 2)


def cell_means(
    raster: RasterFile,
    grid: Grid,
    crs: str | None,
    clean: Callable[[np.ndarray, float], np.ndarray] | None = None,
) -> np.ndarray:
    """The mean, standard deviation and covered share (3, rows, columns) of a raster, read block by block."""
    each = max(1, round(CELL_M / max(raster.grid(crs).cell_m, _FINEST_M)))
    step, found = max(1, _BLOCK_PIXELS // each), np.full((3, *grid.shape), np.nan)
    for row in range(0, grid.shape[0], step):
        for column in range(0, grid.shape[1], step):
            rows, columns = min(step, grid.shape[0] - row), min(step, grid.shape[1] - column)
            block = grid.window(row, column, rows, columns)
            fine = Grid(block.west_m, block.north_m, CELL_M / each, (rows * each, columns * each))
            values = raster.heights_m(fine, crs, "nearest")
            values = (clean(values, fine.cell_m) if clean else values).reshape(rows, each, columns, each)
            count = np.isfinite(values).sum(axis=(1, 3))
            enough = np.where(count >= SLIVER * each**2, count, np.nan)
            mean = np.nansum(values, axis=(1, 3), dtype=float) / enough
            variance = np.nansum((values - mean[:, None, :, None]) ** 2, axis=(1, 3)) / enough
            found[:, row : row + rows, column : column + columns] = mean, np.sqrt(variance), count / each**2
    return found
