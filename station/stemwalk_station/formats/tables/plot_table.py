"""Read `--plots TABLE`: each plot's boundary and stratum."""

from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from stemwalk_shared.errors import InputError
from stemwalk_station.formats.lengths import AREA_HA
from stemwalk_station.formats.tables.table import Field, read_table
from stemwalk_station.formats.tables.tree_fields import PLOT_FIELD
from stemwalk_station.formats.tables.tree_table import plot_key, without_point
from stemwalk_station.stand.words import spellings

_FIELDS = (
    Field("plot", " ".join([PLOT_FIELD.spellings, *spellings("header", "maybe_plot"), "name id"])),
    Field("boundary", "outline shape wkt geometry"),
    Field("stratum", "strata stratumid stratumname stand standid compartment"),
    Field("stratum_area", "strataarea standarea compartmentarea", AREA_HA),
    Field("species", " ".join(spellings("header", "species"))),
)


@dataclass(frozen=True)
class PlotRow:
    name: str
    boundary: str | None
    stratum: str
    species: str = ""  # of every stem that is given no other


@dataclass(frozen=True)
class PlotTable:
    path: Path | None = None
    rows: dict[str, PlotRow] = field(default_factory=dict)  # by `plot_key`
    areas_ha: dict[str, float | None] = field(default_factory=dict)  # by stratum
    warnings: list[str] = field(default_factory=list)
    assumptions: list[str] = field(default_factory=list)


def read_plot_table(path: Path) -> PlotTable:
    """A stratum's area need be on only one of its rows."""
    table = read_table(path, _FIELDS, required=["plot"])
    if not len(table):
        raise InputError(path, "lists no plots", "Give a row for each.")
    names, strata, sizes_ha = table.texts("plot"), table.texts("stratum"), table.numbers("stratum_area")
    species = table.texts("species")
    rows: dict[str, PlotRow] = {}
    spelling: dict[str, str] = {}
    areas_ha: dict[str, float | None] = {}
    for index, (name, boundary) in enumerate(zip(names, table.texts("boundary"), strict=True)):
        if not name or plot_key(name) in rows:
            cause = "is listed twice" if name else "names no plot"
            raise table.bad_cell(index, "plot", cause, "Give each plot one row.")
        if any(strata) and not strata[index]:
            raise table.bad_cell(index, "stratum", "is empty, but other plots have a stratum", "Fill it in.")
        stratum = spelling.setdefault(plot_key(strata[index]), without_point(strata[index]))
        rows[plot_key(name)] = PlotRow(
            without_point(name), boundary or None, stratum, without_point(species[index])
        )
        earlier, size_ha = areas_ha.setdefault(stratum, None), float(sizes_ha[index])
        if size_ha <= 0:
            raise table.bad_cell(index, "stratum_area", "is not an area", "Give it in hectares, over 0.")
        if earlier and np.isfinite(size_ha) and not np.isclose(size_ha, earlier):
            cause = f"is not the {earlier:g} ha of an earlier row of its stratum"
            raise table.bad_cell(index, "stratum_area", cause, "Give the whole stratum's area in each row.")
        areas_ha[stratum] = size_ha if np.isfinite(size_ha) else earlier
    if any(areas_ha.values()):
        if lacking := [name for name, area_ha in areas_ha.items() if not area_ha]:
            cure = "Give every stratum its stratum_area_ha, or none of them."
            raise InputError(path, f"gives no area for the stratum '{lacking[0]:.60}'", cure)
        if not table.unit("stratum_area"):
            table.warnings.append(f"{path.name}: the strata's areas have no unit and are taken as hectares.")
    return PlotTable(path, rows, areas_ha, table.warnings, [table.columns_used, *table.assumptions])
