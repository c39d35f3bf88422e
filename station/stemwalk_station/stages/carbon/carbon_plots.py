"""The field plots that `drone carbon` fits its equation to."""

import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from stemwalk_shared.errors import InputError
from stemwalk_station.canopy import carbon
from stemwalk_station.canopy.bias import CELL_M, LEAST_COVER
from stemwalk_station.formats.lengths import AREA_HA, LENGTH_M
from stemwalk_station.formats.tables.fields import Field
from stemwalk_station.formats.tables.table import Table, missing_column, read_table
from stemwalk_station.formats.tables.tree_fields import POSITION_FIELDS
from stemwalk_station.formats.tables.tree_positions import read_positions
from stemwalk_station.geometry.grid import Grid
from stemwalk_station.stages.carbon.canopy_cells import Cells
from stemwalk_station.stages.engine.run import Run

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


def read_plots(path: Path, columns: Sequence[str], cells: Cells, run: Run) -> np.ndarray:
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
