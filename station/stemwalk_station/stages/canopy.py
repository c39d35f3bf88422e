"""`drone canopy`: terrain, canopy heights, tops and crowns."""

import hashlib
import math
from collections.abc import Iterable
from contextlib import ExitStack
from dataclasses import asdict, replace
from functools import cache
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import shapely

from stemwalk_shared.errors import InputError
from stemwalk_station.canopy.inventory import Cover, figures_of, tree_columns
from stemwalk_station.canopy.trees import Trees
from stemwalk_station.formats.crs import frame_at
from stemwalk_station.formats.csv_out import write_csv
from stemwalk_station.formats.geopackage import Layer, write_geopackage
from stemwalk_station.formats.hashes import file_sha256
from stemwalk_station.formats.point_store import PointStore
from stemwalk_station.formats.rasters import open_raster, writing_raster
from stemwalk_station.formats.results import Results, result_folder
from stemwalk_station.geometry.grid import Grid
from stemwalk_station.report.canopy import View, canopy_report
from stemwalk_station.stages import canopy_plan
from stemwalk_station.stages.canopy_input import (
    Extent,
    Mosaic,
    find_input,
    open_mosaic,
    store_clouds,
    survey_mosaic,
)
from stemwalk_station.stages.canopy_plan import CanopySettings
from stemwalk_station.stages.canopy_tile import BUFFER_M, CanopyWork, Surfaces, TileResult
from stemwalk_station.stages.option_ranges import check_range
from stemwalk_station.stages.run import VERSION, Run
from stemwalk_station.stages.tiling import Tile, TileCache, tiles_over

_POINTS_A_TILE, _CELLS_A_SIDE, _PIXELLED_SIDE_M = 800_000, 1000, 250.0
_TILE_SIDES_M = 16.0, 4000.0
_OVERVIEW_PX, _CLOSE_UP_M = 1000, 80.0
_NO_DATA = 255
_MUCH_GUESSED = 0.25


def measure_canopy(
    source: str | PathLike[str],
    out: str | PathLike[str],
    *,
    image: str | PathLike[str] | None = None,
    ground: str = "auto",
    terrain: str | PathLike[str] | None = None,
    not_ground: str | PathLike[str] | None = None,
    terrain_method: str = "planes",
    crown_method: str = "auto",
    min_height_m: float = 2.0,
    crs: str | None = None,
    out_crs: str | None = None,
    tile_m: float | None = None,
    scheduler: str | None = None,
) -> dict[str, Any]:
    """Write the terrain, canopy heights, trees and crowns of a map folder, a cloud, a canopy raster or a
    folder of tiles into `out`. The options are those of `stemwalk drone canopy`."""
    settings = CanopySettings(
        ground=ground,
        terrain_method=terrain_method,
        crown_method=crown_method,
        min_height_m=min_height_m,
        crs=crs,
        out_crs=out_crs,
    )
    check_range("--tile", tile_m, *_TILE_SIDES_M, "metres")
    source = Path(source)
    given = find_input(source)
    image_path, terrain_path, mask_path = (
        Path(p) if p else None for p in (image or given.ortho, terrain, not_ground)
    )
    extras = {"image": image_path, "terrain": terrain_path, "not_ground": mask_path}
    with result_folder(out, "drone canopy", [source, *extras.values()]) as results, ExitStack() as stack:
        run = Run(results.cache)
        hashes = {path.name: _hash(path) for path in given.files}
        hashes |= {f"{role}: {path.name}": _hash(path) for role, path in extras.items() if path}
        store = PointStore(results.cache.resolve() / "points")
        stack.callback(store.clear)
        reader: PointStore | Mosaic = (
            store if given.is_cloud else open_mosaic(given.files, crs, out_crs, run.warn)
        )
        said: list[str] = []

        @cache
        def read_input() -> Extent:
            """A cloud's points are sorted onto the disk only when something is not in the cache."""
            if isinstance(reader, Mosaic):
                return survey_mosaic(source, reader)
            return store_clouds(source, given.files, store, crs, out_crs, said.append)

        extent, notes = run.cached("reading", (hashes, crs, out_crs), lambda: (read_input(), said[:]))
        for note in notes:
            run.warn(note)
        work = canopy_plan.plan_ground(source, reader, extent, settings, terrain_path, mask_path, run.warn)
        work = canopy_plan.plan_image(work, image_path, settings, run.warn)

        def check() -> tuple[float, float]:
            read_input()
            canopy_plan.check_datum(work, run.warn)
            if work.image is None or image_path == given.ortho:
                return 0.0, 0.0
            return canopy_plan.measure_shift_m(work, work.image, run.warn)

        shift_m = run.cached("registering", settings, check) if work.image or work.terrain else (0.0, 0.0)
        work = replace(work, image=replace(work.image, shift_m=shift_m)) if work.image else work
        tiles = _tiles(work, tile_m)
        key = hashlib.sha256(repr((VERSION, hashes, settings)).encode()).hexdigest()
        done: TileCache[TileResult] = TileCache(results.cache.resolve() / "tiles", key)
        with run.timed("finding trees"):
            if missing := done.missing(tiles):
                read_input()
                done.compute(canopy_plan.with_model(work), missing, run, scheduler, work.files)
        store.clear()
        with run.timed("writing the results"):
            datum = (
                extent.vertical_datum
                or given.vertical_datum
                or (work.terrain and work.terrain.vertical_datum)
            )
            about: dict[str, Any] = {"simulated": given.simulated, "date": given.date, "crs": extent.crs}
            about |= {"vertical_datum": datum if work.ground != "none" else None}
            summary = _write(results, run, work, zip(tiles, done.results(tiles), strict=True), about, source)
        summary |= {"image": image_path and image_path.resolve(), "tiles": len(tiles)}
        summary |= {"inputs": hashes, "settings": asdict(settings)}
        return results.finish(summary | {"warnings": run.warnings, "timings_s": run.timings_s})


def _hash(path: Path) -> str:
    """Of a file and of those beside it that GDAL reads with it, such as a world file."""
    if not path.is_file():
        raise InputError(path, "is not a file", "Check the path.")
    beside = [path.with_suffix(suffix) for suffix in (".prj", ".tfw", ".wld", ".pgw", ".jgw")]
    beside += [path.with_name(path.name + suffix) for suffix in (".aux.xml", ".msk")]
    return "+".join(file_sha256(file) for file in (path, *beside) if file.is_file())


def _tiles(work: CanopyWork, side_m: float | None) -> list[Tile]:
    """The tiles that may hold data. By default each takes a few hundred megabytes."""
    extent = work.extent
    if side_m is None:
        side_m = _CELLS_A_SIDE * extent.grid.cell_m
        if work.ground == "filter" or extent.points_per_m2:
            side_m = min(
                side_m, max(math.sqrt(_POINTS_A_TILE) * extent.spacing_m - 2 * BUFFER_M, 3 * BUFFER_M)
            )
        if work.crown_method in ("network", "wang2021"):
            side_m = min(side_m, _PIXELLED_SIDE_M)
        if max(extent.grid.shape) * extent.grid.cell_m <= side_m + 2 * BUFFER_M:
            side_m += 2 * BUFFER_M  # the whole is no larger than one tile with its buffer
    tiles = tiles_over(extent.grid, side_m, BUFFER_M)
    windows = shapely.box(*np.array([tile.window.bounds for tile in tiles]).T)
    return [tiles[i] for i in np.unique(shapely.STRtree(shapely.box(*extent.filled_m.T)).query(windows)[0])]


def _write(
    results: Results,
    run: Run,
    work: CanopyWork,
    finished: Iterable[tuple[Tile, TileResult]],
    about: dict[str, Any],
    source: Path,
) -> dict[str, Any]:
    grid, crs = work.extent.grid, work.extent.crs
    cover, parts = _write_rasters(results, work, finished, about["vertical_datum"])
    if not cover.known:
        raise InputError(
            source, "has no point with ground under it", "Check --ground, --terrain and --not-ground."
        )
    trees = Trees.joined(
        [replace(part.trees, outline=shapely.from_wkb(part.trees.outline)) for part in parts]
    )
    ground_m, guessed = (
        np.concatenate([getattr(p, name) for p in parts]) for name in ("ground_m", "ground_guessed")
    )
    # Ids run from north to south, whatever the tiles were.
    order = np.lexsort((trees.top_m[:, 0].round(3), -trees.top_m[:, 1].round(3)))
    trees, middle_m = trees.select(order), grid.centres(*np.divide(grid.shape, 2))
    frame = frame_at(crs, np.append(middle_m, 0))
    columns = tree_columns(trees, ground_m[order], guessed[order], frame)
    write_csv(results.path("trees.csv"), columns)
    layers = [
        Layer("crowns", "Polygon", trees.outline, columns),
        Layer("tops", "Point", shapely.points(trees.top_m), columns),
    ]
    write_geopackage(results.path("crowns.gpkg"), layers, crs)

    summary = about | figures_of(cover, columns, grid.cell_m, frame)
    summary |= {"cell_m": grid.cell_m, "points_per_m2": work.extent.points_per_m2, "ground": work.ground}
    summary |= {"terrain_method": work.terrain_method if work.ground in ("given", "filter") else None}
    summary |= {"crown_method": work.crown_method, "image_shift_m": work.image and work.image.shift_m}
    if (share := summary["terrain_guessed_share"] or 0) > _MUCH_GUESSED:
        run.warn(f"No ground was seen in {share:.0%} of the area, so heights there may be metres too low. "
                 "A terrain model from LiDAR, given with --terrain, would mend that.")  # fmt: skip
    if grid.cell_m > 1.01:
        run.warn(f"The cells are {grid.cell_m:g} m wide, so small crowns are missed or merged.")
    views = _views(results, work, trees)
    page = canopy_report(
        source.resolve().name, summary, columns, trees.outline, views, work.least_m, run.warnings
    )
    results.write_text("report.html", page)
    return summary


def _write_rasters(
    results: Results, work: CanopyWork, finished: Iterable[tuple[Tile, TileResult]], datum: str | None
) -> tuple[Cover, list[TileResult]]:
    """Write the tiles' cells as they come, and return the rest of their results."""
    grid, crs, cover, parts = work.extent.grid, work.extent.crs, Cover(), []
    with ExitStack() as stack:
        canopy = stack.enter_context(writing_raster(results.path("canopy.tif"), grid, crs, unit="metre"))
        if work.ground != "none":
            path, tags = results.path("terrain.tif"), {"vertical_datum": datum}
            terrain = stack.enter_context(writing_raster(path, grid, crs, unit="metre", tags=tags))
            path = results.path("terrain_guessed.tif")
            guessed = stack.enter_context(writing_raster(path, grid, crs, dtype="uint8", nodata=_NO_DATA))
        for tile, result in finished:
            cells = result.surfaces
            canopy.write(cells.canopy_m, tile.core)
            if cells.terrain_m is not None and cells.guessed is not None:
                terrain.write(cells.terrain_m, tile.core)
                guessed.write(np.where(np.isnan(cells.terrain_m), _NO_DATA, cells.guessed), tile.core)
            cover = cover.plus(cells.canopy_m, cells.guessed, work.least_m)
            parts.append(replace(result, surfaces=Surfaces(np.empty(0))))
    return cover, parts


def _views(results: Results, work: CanopyWork, trees: Trees) -> list[View]:
    """The whole area, and for a large one a close look at where its trees are thickest."""
    west, south, east, north = work.extent.grid.bounds
    areas = [(west, south, east, north)]
    if max(east - west, north - south) > 2 * _CLOSE_UP_M and len(trees):
        squares, counts = np.unique((trees.top_m - (west, south)) // _CLOSE_UP_M, axis=0, return_counts=True)
        x, y = (squares[counts.argmax()] * _CLOSE_UP_M + (west, south)).tolist()
        areas.append((x, y, min(x + _CLOSE_UP_M, east), min(y + _CLOSE_UP_M, north)))
    views = []
    for area in areas:
        pixel_m = max(area[2] - area[0], area[3] - area[1]) / _OVERVIEW_PX
        grid = Grid.covering(area, max(pixel_m, work.extent.grid.cell_m / 2))
        canopy_m, terrain_m, guessed = [
            open_raster(path).heights_m(grid, resampling="nearest") if path.exists() else None
            for path in map(results.path, ("canopy.tif", "terrain.tif", "terrain_guessed.tif"))
        ]
        fine = Grid.covering(area, max(pixel_m, work.image.pixel_m)) if work.image else grid
        views.append(
            View(grid, canopy_m, terrain_m, guessed, work.image.picture(fine) if work.image else None, fine)
        )
    return views
