"""Where the trees of a table stand: by x and y, latitude and longitude, or azimuth and distance."""

import re
from dataclasses import dataclass

import numpy as np
from pyproj import Transformer

from stemwalk_shared.errors import InputError
from stemwalk_station.formats.gis.crs import LOCAL_UNITS, choose_projection, parse_crs
from stemwalk_station.formats.lengths import LENGTH_M
from stemwalk_station.formats.tables.table import Table
from stemwalk_station.formats.tables.tree_fields import PERCENT

_LEVEL_HEADERS = r"horiz|^h ?d|level|\u6c34\u5e73"
_LONGEST_SIGHT_M = 60  # as the median of a plot's distances
_LEAST_GRID_M = 10_000  # larger coordinates are on a map's grid, whatever unit the crew tapes in


@dataclass(frozen=True)
class Positions:
    columns: dict[str, np.ndarray]  # x_m, y_m, z_m, lat and lon
    crs: str | None
    is_polar: bool


def with_level_distances(table: Table) -> Table:
    """With distances along a slope made level. Where the slope may be the plot's, it is asked about."""
    if table.has("slope_distance") and not table.has("distance"):
        name = "slope_distance"
        if not table.has("slope"):
            cure = "Add a slope column, or if they are level name them with --column distance=HEADER."
            raise InputError(table.path, "has distances along the slope, but no slope", cure)
    elif table.has("slope") and table.has("distance") and table.has("azimuth"):
        name, header = "distance", table.columns["distance"].header
        if (
            re.search(_LEVEL_HEADERS, header.lower())
            or table.has("slope_distance")
            or "distance" in table.chosen
        ):
            return table.without("slope", "slope_distance")
        slopes = {
            row for row in zip(table.texts("plot"), table.typed_numbers("slope"), strict=True) if row[1] > 0
        }
        by_plot = {row for row in zip(table.texts("plot"), table.texts("slope"), strict=True) if row[1]}
        if slopes and len(by_plot) == len({plot for plot, _ in by_plot}):
            cause = f"has one slope for a whole plot, and does not say whether '{header}' is level"
            cure = f"If it is, add --column slope=none; if not, --column slope_distance={header!r}."
            raise InputError(table.path, cause, cure)
    else:
        return table.without("slope", "slope_distance")
    slope = np.nan_to_num(table.numbers("slope"))
    if slope.any() and not table.unit("slope"):
        cause = f"does not say whether '{table.columns['slope'].header}' is in degrees or percent"
        raise InputError(table.path, cause, "Add --column slope=:deg or slope=:pct, or slope=none.")
    if table.unit("slope") in PERCENT:
        slope = np.degrees(np.arctan(slope / 100))
    if len(wrong := np.flatnonzero(np.abs(slope) >= 90)):
        raise table.bad_cell(wrong[0], "slope", "is not a slope", "Give the angle from the level.")
    unit = table.unit(name)
    level = table.numbers(name) * np.cos(np.radians(slope)) / LENGTH_M[unit or "m"]
    table.assumptions.append(f"{table.path.name}: its distances are along the slope, and were made level.")
    table = table.reading("distance", table.columns[name].index).using("slope", "slope angle")
    cells = [value if np.isfinite(value) else "" for value in level.tolist()]
    return table.with_cells("distance", cells, unit=unit).without("slope", "slope_distance")


def read_positions(table: Table, crs: str | None, out_crs: str | None, warnings: list[str]) -> Positions:
    """In the coordinates of the results, by the rules of --crs and --out-crs."""
    xy, lon_lat = _pair(table, "x", "y"), _pair(table, "lon", "lat")
    for name, values, limit in (("lon", lon_lat[:, 0], 360), ("lat", lon_lat[:, 1], 90)):
        if len(wrong := np.flatnonzero(np.abs(values) > limit)):
            raise table.bad_cell(wrong[0], name, "is not in degrees", "Give decimal degrees.")
    result_crs, is_polar = None, False
    if np.isfinite(xy).any():
        xy, result_crs = _from_grid(table, xy, crs, out_crs, warnings)
    elif np.isfinite(lon_lat).any():
        in_degrees = crs is not None and crs.lower() not in LOCAL_UNITS and parse_crs(crs).is_geographic
        source = crs if crs and in_degrees else "EPSG:4326"
        xy, result_crs = _projected(table, lon_lat, source, out_crs)
    elif np.isfinite(polar := _pair(table, "azimuth", "distance")).any():
        xy, is_polar = _from_polar(table, polar[:, 0], polar[:, 1], warnings), True
    if result_crs and not np.isfinite(lon_lat).any():
        degrees = np.column_stack(Transformer.from_crs(result_crs, 4326, always_xy=True).transform(*xy.T))
        lon_lat = np.where(np.isfinite(degrees), degrees, np.nan).round(8)
    _question_strays(table, xy, warnings)
    columns = {"x_m": xy[:, 0], "y_m": xy[:, 1], "z_m": table.numbers("z"), "lat": lon_lat[:, 1]}
    return Positions(columns | {"lon": lon_lat[:, 0]}, result_crs, is_polar)


def _pair(table: Table, first: str, second: str) -> np.ndarray:
    if not (table.has(first) and table.has(second)):
        return np.full((len(table), 2), np.nan)
    pair = np.column_stack([table.numbers(first), table.numbers(second)])
    if len(halves := np.flatnonzero(np.isnan(pair).sum(axis=1) == 1)):
        name, other = (first, second) if np.isnan(pair[halves[0], 0]) else (second, first)
        raise table.bad_cell(halves[0], name, f"is empty, but {other} is not", "Fill in both, or neither.")
    return pair


def _from_grid(
    table: Table, xy: np.ndarray, crs: str | None, out_crs: str | None, warnings: list[str]
) -> tuple[np.ndarray, str | None]:
    if len(wrong := np.argwhere(np.abs(xy) > 1e8)):
        raise table.bad_cell(wrong[0, 0], "xy"[wrong[0, 1]], "cannot be a coordinate", "Correct the cell.")
    units = [table.unit("x"), table.unit("y")]
    if any(units) and not all(units):  # --column x=:ft speaks for both
        xy[:, units.index("")] *= LENGTH_M[max(units)]
    unit = max(units)
    if crs is not None and crs.strip().lower() in LOCAL_UNITS:
        return (xy if unit else xy * LOCAL_UNITS[crs.strip().lower()]).round(6), None
    if crs is not None:
        if unit and parse_crs(crs).is_projected:
            grid_m = parse_crs(crs).axis_info[0].unit_conversion_factor
            # People write "ft" for the survey foot too, and the two differ by metres on a state's grid.
            xy = xy / (LENGTH_M[unit] if abs(LENGTH_M[unit] / grid_m - 1) < 1e-5 else grid_m)
        return _projected(table, xy, crs, out_crs)
    if out_crs is not None:
        raise InputError(table.path, "has no CRS to convert from", "Add --crs EPSG:N, or drop --out-crs.")
    if not unit:
        low, high = np.nanmin(xy, axis=0), np.nanmax(xy, axis=0)
        if 0 < (high - low).max() < 0.1 and np.nanmax(np.abs(xy)) <= 180:
            cure = "If x is longitude and y latitude, add --crs EPSG:4326. If not, add --column x=:m."
            raise InputError(table.path, "has x and y that look like degrees", cure)
        in_inches = table.has("dbh") and LENGTH_M.get(table.unit("dbh")) == LENGTH_M["in"]
        if in_inches and np.nanmax(np.abs(xy)) < _LEAST_GRID_M:
            cause = "has its diameters in inches, and no unit for x and y"
            raise InputError(table.path, cause, "Add --column x=:ft or --column x=:m.")
        headers = f"'{table.columns['x'].header}' and '{table.columns['y'].header}'"
        warnings.append(f"{headers} have no unit or CRS, and are taken as metres in a frame of their own.")
    return xy.round(6), None


def _projected(table: Table, xy: np.ndarray, crs: str, out_crs: str | None) -> tuple[np.ndarray, str | None]:
    projection = choose_projection(
        table.path, None, np.nanmedian(xy, axis=0), crs=crs, out_crs=out_crs, warn=lambda _: None
    )
    moved = projection.to_output(xy)
    if len(lost := np.flatnonzero(np.isfinite(xy[:, 0]) & ~np.isfinite(moved).all(axis=1))):
        raise InputError(table.path, f"{table.where(lost)}: the position is not in {crs}", "Correct it.")
    return np.where(np.isfinite(moved), moved, np.nan).round(6), projection.crs


def _from_polar(
    table: Table, azimuth_deg: np.ndarray, distance_m: np.ndarray, warnings: list[str]
) -> np.ndarray:
    if len(wrong := np.flatnonzero((azimuth_deg > 360) | (azimuth_deg < -180))):
        cure = "If the column is in gon, add --column azimuth=:gon."
        raise table.bad_cell(wrong[0], "azimuth", "is not an azimuth from 0 to 360", cure)
    if len(wrong := np.flatnonzero(distance_m < 0)):
        raise table.bad_cell(wrong[0], "distance", "is negative", "Correct the cell.")
    for name, unit in (("azimuth", "degrees"), ("distance", "metres")):
        if not table.unit(name):
            warnings.append(f"'{table.columns[name].header}' has no unit and is taken as {unit}.")
    if np.nanmedian(distance_m) > _LONGEST_SIGHT_M and not table.states_unit("distance"):
        cause = (
            f"has distances of about {np.nanmedian(distance_m):.0f} m from the centre, which is implausible"
        )
        raise InputError(table.path, cause, "Give their unit, as in --column distance=:cm.")
    angle = np.radians(azimuth_deg)
    return (distance_m[:, None] * np.column_stack([np.sin(angle), np.cos(angle)])).round(7)


def _question_strays(table: Table, xy_m: np.ndarray, warnings: list[str]) -> None:
    if np.isfinite(xy_m[:, 0]).sum() > 4:
        away_m = np.linalg.norm(xy_m - np.nanmedian(xy_m, axis=0), axis=1)
        if len(far := np.flatnonzero(away_m > 20 + 8 * np.nanpercentile(away_m, 75))):
            warnings.append(
                f"is a tree {away_m[far[0]]:.0f} m from the rest right? Check {table.where(far)}."
            )
