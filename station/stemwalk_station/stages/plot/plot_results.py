"""Write a plot's result files, after measuring it or after an edit."""

from collections.abc import Iterator
from dataclasses import replace
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np
import shapely
from scipy import ndimage

from stemwalk_station.formats.clouds.cloud_files import (
    CHUNK_POINTS,
    GROUND,
    UNCLASSIFIED,
    Cloud,
    open_cloud,
    write_cloud,
)
from stemwalk_station.formats.gis.geopackage import Layer, write_geopackage
from stemwalk_station.formats.store.edits import read_edits
from stemwalk_station.formats.store.results import Results, result_folder
from stemwalk_station.geometry.grid import Grid
from stemwalk_station.report.page import Remarks
from stemwalk_station.report.plot import PlotReport, plot_report
from stemwalk_station.stages.engine.run import Run
from stemwalk_station.stages.plot.measured import Stand
from stemwalk_station.stages.plot.plot_trees import as_tree_list, list_trees
from stemwalk_station.stages.plot.saved_plot import SAVED, SavedPlot, open_plot, save_plot
from stemwalk_station.stages.stand.inventory import WORKBOOK, stand_results
from stemwalk_station.stand.records import Inventory, Site
from stemwalk_station.treelist.coverage import GOOD, POOR, UNSEEN
from stemwalk_station.treelist.edits import Edits
from stemwalk_station.treelist.trees import Tree, tape_check

CLOUD, TERRAIN = "cloud.laz", "terrain.tif"
_STEM_POSITION_SE_M = 0.05


def load_writers() -> None:
    """Import what writing will need, as a spare thread can do while a small cloud is measured."""
    # Not pyogrio, whose handler of GDAL's errors holds only in the thread that imports it.
    for name in ("rasterio.shutil", "rasterio.warp", "xlsxwriter"):
        import_module(name)


def refresh_results(folder: Path) -> None:
    """Make a plot's results again from its saved measurements and its edits."""
    with result_folder(folder, "plot") as results:
        saved, run = open_plot(folder), Run(results.cache, quiet=True)
        run.repeat(Remarks(saved.doubts, saved.assumptions, saved.warnings))
        run.timings_s = dict(saved.timings_s)
        write_results(results, saved, read_edits(folder), run, None)


def write_results(
    results: Results, saved: SavedPlot, edits: Edits, run: Run, stand: Stand | None
) -> dict[str, Any]:
    """Without `stand`, the cloud and the terrain are those of the last run."""
    every_tree = list_trees(saved, edits, results.folder, run.warn)
    trees, layout = [tree for tree in every_tree if not tree.dropped], saved.layout
    dropped = {tree.tree_id for tree in every_tree if tree.dropped and tree.index is not None}
    if stand is not None:
        with run.timed("writing the cloud"):
            saved = _write_cloud(results, saved, _measured_cloud(saved, stand), dropped)
            _write_terrain(results, saved)
    elif dropped != saved.dropped_points.keys() and (results.folder / CLOUD).is_file():
        saved = _write_cloud(results, saved, _written_cloud(results.folder, saved), dropped)
        results.keep(TERRAIN)
    else:
        results.keep(CLOUD, TERRAIN, SAVED)

    # A boundary from elsewhere meets the stems only as well as the plot is placed on the Earth.
    placing_m = saved.quality.position_se_m if layout.boundary_source == "--boundary" else None
    site = Site(
        boundary=layout.boundary,
        frame=saved.frame,
        centre_m=layout.centre_m,
        unseen_share=layout.unseen_share,
        declared_area_m2=layout.declared_area_m2,
        doubts=tuple(layout.doubts),
        position_error_m=float(np.hypot(_STEM_POSITION_SE_M, placing_m or 0)),
    )
    # Without a scale the list is empty for that reason alone, and what a stand would be told is noise.
    listener = run if saved.quality.has_scale else Run(results.cache, quiet=True)
    outcome = stand_results(as_tree_list(trees, saved), site, saved.protocol, listener, _fits(trees))
    inventory = outcome.inventory
    outcome.write_trees(results.path("trees.csv"))
    write_geopackage(results.path("trees.gpkg"), _layers(saved, inventory, outcome.columns), saved.frame.crs)
    if saved.quality.has_scale:
        outcome.write_workbook(results.path(WORKBOOK), run.remarks, saved.simulated)
    report = PlotReport(
        name=saved.name,
        kind=saved.kind,
        date=saved.date,
        simulated=saved.simulated,
        options=saved.options,
        layout=layout,
        quality=saved.quality,
        inventory=inventory,
        trees=trees,
        dropped=[tree for tree in every_tree if tree.dropped],
        edits=edits.edits,
    )
    summary = _summary(saved, report, outcome.summary, outcome.settings)
    return run.finish(results, summary, plot_report(report, outcome.sections))


def _summary(
    saved: SavedPlot, report: PlotReport, figures: dict[str, Any], rules: dict[str, Any]
) -> dict[str, Any]:
    quality, coverage = saved.quality, saved.layout.coverage
    if not quality.has_scale:
        figures = figures | {"stems": None, "dead_stems": None}
        figures["not_available"] = {name: "no scale" for name, value in figures.items() if value is None}
    grades = {"good_share": GOOD, "poor_share": POOR, "unseen_share": UNSEEN}
    return {
        "plot": saved.name,
        "kind": saved.kind,
        "simulated": saved.simulated,
        "date": saved.date,
        "crs": saved.frame.crs,
        "vertical_datum": saved.frame.vertical_datum,
        **figures,
        "photos": quality.photos,
        "photos_placed": quality.photos_placed,
        "lost_stations": quality.lost_stations,
        "scale_se": quality.scale_se,
        "scale_checks": [dict(zip(("source", "ratio", "se"), c, strict=True)) for c in quality.scale_checks],
        "gnss_shots": quality.gnss_shots,
        "position_se_m": quality.position_se_m,
        "coverage": coverage
        and {key: round(coverage.share(grade), 4) for key, grade in grades.items()}
        | {"gaps": saved.layout.revisits},
        "tape_check": tape_check(report.trees),
        "edits": sum(not edit.undone for edit in report.edits),
        "inputs": saved.input_hashes,
        "settings": rules | saved.options,
    }


def _fits(trees: list[Tree]) -> dict[str, list[Any]]:
    """The columns that say what each DBH rests on."""
    cuts = [None if "dbh_cm" in tree.edited else tree.stem.breast for tree in trees]
    return {
        "dbh_fit": [cut and cut.shape for cut in cuts],
        "dbh_arc_deg": [cut and round(cut.arc_deg) for cut in cuts],
        "dbh_points": [cut and cut.count for cut in cuts],
        "dbh_residual_cm": [cut and round(cut.residual_cm, 2) for cut in cuts],
        "taped_dbh_cm": [tree.taped_dbh_cm and round(tree.taped_dbh_cm, 2) for tree in trees],
    }


def _layers(saved: SavedPlot, inventory: Inventory, columns: dict[str, Any]) -> list[Layer]:
    layout = saved.layout
    layers = [Layer("trees", "Point", shapely.points(inventory.trees.xy_m), columns)]
    if inventory.outline:
        layers.append(Layer("boundary", "MultiPolygon", [inventory.outline.polygon]))
    if len(layout.route_m) > 1:
        layers.append(Layer("route", "LineString", [shapely.LineString(layout.route_m[:, :2])]))
    if layout.points:
        names, xyz_m = [name for name, _ in layout.points], np.array([at_m for _, at_m in layout.points])
        layers.append(
            Layer("points", "Point", shapely.points(xyz_m[:, :2]), {"name": names, "z_m": xyz_m[:, 2]})
        )
    return layers


def _measured_cloud(saved: SavedPlot, stand: Stand) -> Iterator[Cloud]:
    ids = np.array([*saved.tree_ids, 0], np.uint32)  # a point of no stem has the index -1
    for start in range(0, max(len(stand.xyz_m), 1), CHUNK_POINTS):
        part = slice(start, start + CHUNK_POINTS)
        yield Cloud(
            saved.frame.to_output(stand.xyz_m[part]),
            colours=None if stand.colours is None else stand.colours[part],
            classes=np.where(stand.is_ground[part], GROUND, UNCLASSIFIED).astype(np.uint8),
            tree_id=ids[stand.stem_of[part]],
            crs=saved.frame.crs,
            vertical_datum=saved.frame.vertical_datum,
        )


def written_chunks(folder: Path, saved: SavedPlot) -> Iterator[Cloud]:
    """A plot's `cloud.laz`, in the coordinates that it was written in."""
    return open_cloud(folder / CLOUD, crs=saved.frame.crs or "m", out_crs=saved.frame.crs).chunks()


def _written_cloud(folder: Path, saved: SavedPlot) -> Iterator[Cloud]:
    """With the points of dropped trees given back to them."""
    start = 0
    for chunk in written_chunks(folder, saved):
        ids = np.array(chunk.tree_id)
        for tree_id, points in saved.dropped_points.items():
            ids[points[(points >= start) & (points < start + len(ids))] - start] = tree_id
        start += len(ids)
        yield replace(chunk, tree_id=ids)


def _write_cloud(results: Results, saved: SavedPlot, chunks: Iterator[Cloud], dropped: set[int]) -> SavedPlot:
    """The points of a dropped tree belong to none. They are noted, in case the tree is restored."""
    points = {tree_id: np.empty(0, int) for tree_id in dropped}

    def without_dropped() -> Iterator[Cloud]:
        start = 0
        for chunk in chunks:
            assert chunk.tree_id is not None
            for tree_id in dropped:
                rows = np.flatnonzero(chunk.tree_id == tree_id)
                chunk.tree_id[rows] = 0
                points[tree_id] = np.append(points[tree_id], start + rows)
            start += len(chunk)
            yield chunk

    write_cloud(results.path(CLOUD), without_dropped())
    saved = replace(saved, dropped_points=points)
    save_plot(results, saved)
    return saved


def _write_terrain(results: Results, saved: SavedPlot) -> None:
    """On the output's grid, with no data beyond the ground that was seen."""
    from stemwalk_station.formats.gis.rasters import write_raster

    terrain, frame = saved.terrain, saved.frame
    if terrain is None:
        return
    last = np.array(terrain.z_m.shape[::-1]) - 1
    corners_m = frame.to_output(terrain.origin_m + terrain.cell_m * last * [[0, 0], [0, 1], [1, 0], [1, 1]])
    (west, south), (east, north) = corners_m.min(axis=0), corners_m.max(axis=0)
    grid = Grid.covering((west, south, east, north), terrain.cell_m)
    local_m = frame.to_local(grid.centres(*np.indices(grid.shape).reshape(2, -1)))
    nodes = np.round((local_m - terrain.origin_m) / terrain.cell_m).astype(int)
    column, row = nodes.clip(0, last).T
    seen = ndimage.binary_fill_holes(terrain.seen)[row, column] & ((nodes >= 0) & (nodes <= last)).all(axis=1)
    z_m = np.where(seen, terrain.height_at(local_m) + frame.origin_m[2], np.nan).reshape(grid.shape)
    tags = {"vertical_datum": frame.vertical_datum}
    write_raster(results.path(TERRAIN), z_m, grid, frame.crs, unit="m", tags=tags)
