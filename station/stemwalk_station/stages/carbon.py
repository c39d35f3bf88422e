"""Carbon density as a map, and a total with an interval."""

import math
from collections.abc import Sequence
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import shapely

from stemwalk_shared.errors import InputError
from stemwalk_station.canopy import carbon
from stemwalk_station.canopy.bias import CELL_M, LEAST_COVER
from stemwalk_station.formats.csv_out import write_csv
from stemwalk_station.formats.hashes import file_sha256
from stemwalk_station.formats.rasters import write_raster
from stemwalk_station.formats.results import result_folder
from stemwalk_station.formats.table_fields import AREA_HA, LENGTH_M, Field
from stemwalk_station.formats.tables import Table, missing_column, read_table
from stemwalk_station.formats.tree_positions import POSITION_FIELDS, read_positions
from stemwalk_station.formats.vectors import read_boundary
from stemwalk_station.geometry.grid import Grid
from stemwalk_station.report.carbon import carbon_page
from stemwalk_station.stages.canopy_cells import SLIVER, Cells, read_cells
from stemwalk_station.stages.run import Run

FEWEST_PLOTS, MOST_PLOTS = 5, 20_000
_TALLEST_M, _DENSEST_T_HA = 70.0, 3000.0
_PER_HA = [
    "",
    *(f"{mass}ha{power}" for mass in ("", "t", "mg", "tc", "mgc", "tper", "tonnes") for power in ("", "1")),
]
_MASSES = {
    "carbon": ("carbon", "acd", "agc", "agcd", "carbondensity", "abovegroundcarbon"),
    "biomass": ("biomass", "agb", "agbd", "abovegroundbiomass"),
}
_FIELDS = (
    *(
        Field(name, " ".join(word + unit for word in words for unit in _PER_HA))
        for name, words in _MASSES.items()
    ),
    Field("height", "canopyheight meancanopyheight meancanopyht canopyht tch topofcanopyheight", LENGTH_M),
    Field("radius", "plotradius", LENGTH_M),
    Field("area", "plotarea", AREA_HA),
    *POSITION_FIELDS,
)
_RAINFOREST = (
    "The published carbon equation comes from Southeast Asian rainforest, "
    "and the interval rests on an assumed "
    "error that holds only there. For any other forest, fit your own with --plots."
)


def map_carbon(
    canopy: str | PathLike[str],
    out: str | PathLike[str],
    *,
    plots: str | PathLike[str] | None = None,
    columns: Sequence[str] = (),
    boundary: str | PathLike[str] | None = None,
    crs: str | None = None,
    out_crs: str | None = None,
) -> dict[str, Any]:
    """Write `carbon.tif` and `cells.csv` in `out`, and return the summary.

    `canopy` is a raster of heights, or a folder of `drone canopy` or `drone correct`. `plots` is a table
    of field plots to fit the equation to; without it, the published equation is used.
    """
    source = Path(canopy)
    if columns and plots is None:
        raise InputError("--column", "names a column of the field plots", "Add --plots TABLE.")
    with result_folder(out, "drone carbon", inputs=[source, plots]) as results:
        run = Run(results.cache)
        with run.timed("averaging cells"):
            cells = read_cells(source, crs, out_crs, run.warn)
        area_ha = cells.area_ha * (1 if boundary is None else _inside(cells, str(boundary), run))
        kept = np.nonzero(np.isfinite(cells.height_m) & (area_ha > 0))
        if not len(kept[0]):
            raise InputError(
                f"--boundary {boundary}", "holds none of the canopy's cells", "Check its coordinates."
            )
        height_m, left_out_ha = cells.height_m[kept], float(area_ha[np.isnan(cells.height_m)].sum())
        if left_out_ha > 0.02 * area_ha.sum():
            run.warn(
                f"{left_out_ha:.2f} ha are not in the total: "
                f"they lie in cells that are under {SLIVER:.0%} covered."
            )
        measured, shared_se_m = np.empty((2, 0)), 0.0
        if plots is None:
            equation, shared_se_m = carbon.published_equation(), float(cells.summary.get("shared_se_m") or 0)
            run.warn(_RAINFOREST)
            if "stemwalk_corrected" not in cells.raster.tags and cells.summary.get("ground") not in (
                "given",
                "raster",
            ):
                run.warn(
                    "Heights over ground that was found from photos run low. For those, "
                    "run 'drone correct' first."
                )
        else:
            measured = _read_plots(Path(plots), columns, cells, run)
            equation = carbon.fit_equation(*measured)
            beyond = np.mean((height_m > measured[0].max()) | (height_m < measured[0].min()))
            if beyond > 0.1:
                run.warn(
                    f"{beyond:.0%} of the cells are taller or lower than every plot, "
                    "so the equation is stretched there."
                )
        total_t, low_t, high_t = carbon.total_t(equation, height_m, area_ha[kept], shared_se_m)

        density = np.full(cells.grid.shape, np.nan)
        density[kept] = equation.density_t_ha(height_m)
        write_raster(results.path("carbon.tif"), density, cells.grid, cells.crs, band_names=["carbon_t_ha"])
        x_m, y_m = cells.grid.centres(*kept).T
        table = {"x_m": x_m, "y_m": y_m, "area_ha": area_ha[kept], "height_m": height_m}
        table |= {"carbon_t_ha": density[kept], "carbon_t": density[kept] * area_ha[kept]}
        write_csv(results.path("cells.csv"), table, dict.fromkeys(table, 2) | {"area_ha": 4})
        summary = {
            "simulated": bool(cells.summary.get("simulated")),
            "crs": cells.crs,
            "area_ha": float(area_ha[kept].sum()),
            "area_left_out_ha": left_out_ha,
            "carbon_t_ha": total_t / float(area_ha[kept].sum()),
            "carbon_t": total_t,
            "carbon_low_t": low_t,
            "carbon_high_t": high_t,
            "source": "published" if plots is None else "fitted",
            "factor": equation.factor,
            "power": equation.power,
            "plots": measured.shape[1],
            "rmse_t_ha": equation.held_out_rmse_t_ha,
            "inputs": {Path(p).name: file_sha256(Path(p)) for p in (cells.raster.path, plots) if p},
            "warnings": run.warnings,
            "timings_s": run.timings_s,
        }
        results.write_text(
            "report.html", carbon_page(summary, equation, measured, height_m, density, cells.grid)
        )
        return results.finish(summary)


def _inside(cells: Cells, boundary: str, run: Run) -> np.ndarray:
    """The share of each cell that lies in the boundary."""
    polygon = read_boundary(boundary, cells.crs, run.warn).polygon
    middles = np.moveaxis(cells.grid.centres(*np.indices(cells.grid.shape)), -1, 0)
    boxes = shapely.box(*(middles - CELL_M / 2), *(middles + CELL_M / 2))
    return shapely.area(shapely.intersection(boxes, polygon)) / CELL_M**2


def _read_plots(path: Path, columns: Sequence[str], cells: Cells, run: Run) -> np.ndarray:
    """Mean canopy heights and carbon densities (2, n)."""
    table = read_table(path, _FIELDS, columns=columns)
    if not table.has("carbon") and not table.has("biomass"):
        raise missing_column(path, table.headers, "has no column of carbon or biomass in t/ha", "carbon")
    if len(table) > MOST_PLOTS:
        raise InputError(path, f"has over {MOST_PLOTS:,} rows", "Give a row a plot, not a tree.")
    mass = "carbon" if table.has("carbon") else "biomass"
    carbon_t_ha = table.numbers(mass) * (1 if mass == "carbon" else carbon.CARBON_SHARE)
    height_m = table.numbers("height") if table.has("height") else _heights_at(table, cells, run)
    for name, values, most, cure in (
        (mass, carbon_t_ha, _DENSEST_T_HA, "Give tonnes per hectare, and leave unknown values empty."),
        ("height", height_m, _TALLEST_M, "If it is not in metres, give its unit, as in --column height=:dm."),
    ):
        if table.has(name) and (wrong := np.flatnonzero((values < 0) | (values > most))).size:
            raise table.bad_cell(wrong[0], name, "is beyond any forest", cure)
    for message in table.warnings:
        run.warn(message)
    usable = np.isfinite(height_m + carbon_t_ha)
    if usable.sum() < FEWEST_PLOTS:
        cause = (
            f"has {usable.sum()} plots with both a canopy height and {mass}, and a fit needs {FEWEST_PLOTS}"
        )
        raise InputError(path, cause, "Add plots, and check that their positions lie on the canopy raster.")
    if not usable.all():
        run.warn(
            f"{path.name}: left out for want of a canopy height or of {mass}: "
            f"{table.where(np.flatnonzero(~usable))}."
        )
    if np.ptp(height_m[usable]) < 1 or np.cov(height_m[usable], carbon_t_ha[usable])[0, 1] <= 1e-9:
        raise InputError(
            path, "has carbon that does not rise with canopy height", "Include taller and lower stands."
        )
    return np.array([height_m[usable], carbon_t_ha[usable]])


def _heights_at(table: Table, cells: Cells, run: Run) -> np.ndarray:
    """The raster's mean over each plot, taken as a circle."""
    if not table.has("x") and not table.has("lat"):
        raise missing_column(table.path, table.headers, "has neither canopy heights nor positions", "height")
    places = read_positions(table, cells.crs, cells.crs, table.warnings if cells.crs else []).columns
    x_m, y_m = places["x_m"], places["y_m"]
    radius_m = np.fmax(table.numbers("radius"), np.sqrt(np.abs(table.numbers("area")) * 1e4 / math.pi))
    if (wrong := np.flatnonzero((radius_m < 1) | (radius_m > 200))).size:
        cure = "State the unit, as in --column area=:m2."
        raise table.bad_cell(
            wrong[0], "radius" if table.has("radius") else "area", "is not a plot's size", cure
        )
    if np.isnan(radius_m).any():
        run.warn(f"{table.path.name}: a plot without a radius or an area is taken as a circle of 0.25 ha.")
    heights_m, within = np.full(len(table), np.nan), np.hypot(*np.mgrid[-49.5:50, -49.5:50]) <= 50
    for index, (x, y, r) in enumerate(
        zip(x_m, y_m, np.nan_to_num(radius_m, nan=CELL_M / math.sqrt(math.pi)), strict=True)
    ):
        if abs(x) + abs(y) < 1e9:
            values = cells.raster.heights_m(Grid(x - r, y + r, r / 50, within.shape), cells.crs, "nearest")[
                within
            ]
            heights_m[index] = (
                np.nanmean(values.clip(0)) if np.isfinite(values).mean() >= LEAST_COVER else np.nan
            )
    return heights_m
