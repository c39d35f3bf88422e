"""The diameters and heights of a table: their units, codes for "not measured", and what is implausible."""

import re
from dataclasses import replace

import numpy as np

from stemwalk_shared.errors import InputError
from stemwalk_station.formats.lengths import LENGTH_M
from stemwalk_station.formats.tables.table import Table
from stemwalk_station.stand.words import words_of

_IMPOSSIBLE_DBH_CM, _RARE_DBH_CM = 1500, 300
_IMPOSSIBLE_HEIGHT_M, _RARE_HEIGHT_M = 130, 75
_USUAL_MEDIAN_DBH_CM = (1, 120)
_USUAL_SLENDERNESS = (15, 170)  # height over DBH
_LEAST_SLENDERNESS_IN_FEET = 28  # any less, and the same heights would be ordinary in metres
_TALL_M, _SLENDER_IF_TALL = 45, 120  # no stand is both; inches and feet that pass for cm and m are
_MOST_LOGS = 20
_SAPLING_M = 3  # a taller tree has a DBH
_NINES = re.compile(r"-(1|9+)(\.9+)?|99+(\.9+)?")
_CODE_RATIO, _DOUBT_RATIO = 2, 1.3  # of a row of nines to the largest other value
_UNIT_HEADERS = ("unit", "units", "unitname", "unitcode", "uom", "einheit", "unite", "unidad")
_SIZES = ("dbh", "girth", "height")


def with_units(table: Table) -> Table:
    """With the units that other columns state or imply. FIA's tables are in inches and feet."""
    for name in (name for name in (*_SIZES, "distance") if table.has(name)):
        stem = "".join(words_of(table.columns[name].header))
        for index in table.spare:
            if table.is_headed(index, [stem + end for end in _UNIT_HEADERS]) and not table.unit(name):
                units = table.reading("remarks", index).texts("remarks")
                cells = [
                    cell and f"{cell} {unit}" for cell, unit in zip(table.texts(name), units, strict=True)
                ]
                table = table.with_cells(name, cells)
                table = replace(table, merged=table.merged | {index: f"the unit of {name}"})
    size = "dbh" if table.has("dbh") else "girth"
    fia_headers = ("statuscd", "spcd", "dia", "subp")
    is_fia = sum(table.is_headed(index, fia_headers) for index in range(len(table.headers))) >= 2
    if (
        LENGTH_M.get(table.unit("height") or table.unit("merchantable_height") or "ft" * is_fia)
        == LENGTH_M["ft"]
    ):
        table = table.implying(size, "in")
    if LENGTH_M.get(table.unit(size)) == LENGTH_M["in"]:
        for name in ("height", "merchantable_height", "distance", "slope_distance", "dbh_height"):
            table = table.implying(name, "ft")
    return table


def without_missing_codes(table: Table) -> Table:
    """With empty cells for 999, -9 and their like. One that may be a true size is asked about."""
    if table.has("height_source") and table.has("in_plot"):  # our own lists have none
        return table
    for name in (name for name in _SIZES if table.has(name)):
        values = table.typed_numbers(name)
        codes = [
            value for value in np.unique(values[np.isfinite(values)]) if _NINES.fullmatch(f"{value:.10g}")
        ]
        others = values[np.isfinite(values) & ~np.isin(values, codes)]
        missing = np.zeros(len(table), bool)
        for code in codes:
            texts = table.texts(name)
            # A cell that bears its own unit is meant.
            rows = (values == code) & [text[-1:].isdigit() for text in texts]
            if rows.any() and _is_code(table, name, code, rows, others):
                missing |= rows
        if name == "dbh":
            missing |= (values == 0) & (table.typed_numbers("height") * _metres(table, "height") > _SAPLING_M)
        if missing.any():
            rows = np.flatnonzero(missing)
            table.warnings.append(
                f"{table.path.name}: {values[rows[0]]:g} in '{table.columns[name].header}' is taken as not "
                f"measured: {table.where(rows)}."
            )
            cells = ["" if blank else cell for blank, cell in zip(missing, table.cells(name), strict=True)]
            table = table.with_cells(name, cells)
    return table


def dbh_of(table: Table, warnings: list[str]) -> np.ndarray:
    """Each row's DBH in centimetres, from its diameter or else its girth."""
    dbh_cm = np.full(len(table), np.nan)
    for name, per_dbh in (("dbh", 1), ("girth", np.pi)):
        if not table.has(name):
            continue
        values = (table.numbers(name) / per_dbh).round(6)
        other_unit = f"If it is not in {table.unit(name) or 'cm'}, give its unit with --column {name}=:UNIT."
        if len(wrong := np.flatnonzero((values < 0) | (values > _IMPOSSIBLE_DBH_CM))):
            cure = f"Correct the cell, or leave it empty. {other_unit}"
            raise table.bad_cell(wrong[0], name, f"cannot be a tree's {name.replace('dbh', 'DBH')}", cure)
        if np.isnan(values).all():
            continue
        header = table.columns[name].header
        if not table.unit(name):
            warnings.append(f"'{header}' has no unit and is taken as centimetres. {other_unit}")
        middle_cm = np.nanmedian(values)
        if not _USUAL_MEDIAN_DBH_CM[0] <= middle_cm <= _USUAL_MEDIAN_DBH_CM[1]:
            cause = f"a median DBH of {middle_cm:.3g} cm from '{header}' is implausible"
            if middle_cm and not table.states_unit(name):
                raise InputError(table.path, cause, f"Give its unit, as in --column {name}=:mm.")
            warnings.append(f"{cause}. {other_unit}")
        elif len(rare := np.flatnonzero(values > min(_RARE_DBH_CM, max(8 * middle_cm, 120)))):
            warnings.append(f"is a DBH of {values[rare[0]]:.0f} cm right? Check {table.where(rare)}.")
        dbh_cm = np.where(np.isnan(dbh_cm), values, dbh_cm)
    return dbh_cm


def heights_of(table: Table, dbh_cm: np.ndarray, warnings: list[str]) -> np.ndarray:
    """Each row's height in metres. Trees of an impossible shape are refused unless both units are stated."""
    height_m = table.numbers("height").round(6)
    size = "dbh" if table.has("dbh") else "girth"
    other_unit = f"Give a column's unit with --column height=:UNIT or {size}=:UNIT."
    if len(wrong := np.flatnonzero((height_m < 0) | (height_m > _IMPOSSIBLE_HEIGHT_M))):
        cure = f"Correct the cell, or leave it empty. {other_unit}"
        raise table.bad_cell(wrong[0], "height", "cannot be a tree's height", cure)
    if len(zero := np.flatnonzero(height_m == 0)):
        warnings.append(f"a height of 0 is taken as not measured: {table.where(zero)}.")
        height_m[zero] = np.nan
    slender = height_m / np.where(dbh_cm >= 5, dbh_cm, np.nan) * 100
    if np.isfinite(slender).sum() >= 3:
        usual, (least, most) = np.nanmedian(slender), _USUAL_SLENDERNESS
        least = _LEAST_SLENDERNESS_IN_FEET if table.columns["height"].is_implied else least
        most = _SLENDER_IF_TALL if np.nanmedian(height_m) > _TALL_M else most
        if not least < usual < most:
            cause = f"trees {usual:.0f} times as tall as they are thick are implausible"
            if not (table.states_unit(size) and table.states_unit("height")):
                cure = f"Give both units, as in --column {size}=:in --column height=:ft."
                raise InputError(table.path, cause, cure)
            warnings.append(f"{cause}. {other_unit}")
            return height_m
    if len(rare := np.flatnonzero((height_m > _RARE_HEIGHT_M) | (slender > 350))):
        thin = f" at a DBH of {dbh_cm[rare[0]]:.3g} cm" * bool(slender[rare[0]] > 350)
        warnings.append(f"is a height of {height_m[rare[0]]:g} m{thin} right? Check {table.where(rare)}.")
    return height_m


def merchantable_of(table: Table, height_m: np.ndarray, warnings: list[str]) -> dict[str, np.ndarray]:
    """Merchantable heights and counts of logs. Words such as "cull" or "pulp" stand for none."""
    name, logs = "merchantable_height", table.typed_numbers("log_count")
    typed = table.typed_numbers(name)
    if table.has(name):
        table = table.with_cells(
            name, [c if np.isfinite(n) else "" for c, n in zip(table.cells(name), typed, strict=True)]
        )
    length_m = table.numbers(name).round(6)
    if (
        table.has(name)
        and not table.unit(name)
        and np.isnan(height_m).any()
        and 0 < np.nanmax(typed, initial=0) <= 6
    ):
        header = table.columns[name].header
        cure = f"Add --column log_count={header!r}, or its unit as in --column {name}=:m."
        raise InputError(table.path, f"its '{header}' may be a length or a count of logs", cure)
    too_long = (length_m > np.fmin(height_m, _RARE_HEIGHT_M)) | (length_m < 0)
    for values, wrong in ((length_m, too_long), (logs, (logs < 0) | (logs > _MOST_LOGS))):
        if wrong.any():
            where = table.where(np.flatnonzero(wrong))
            warnings.append(
                f"a merchantable height or count of logs cannot be its tree's, and is not used: {where}."
            )
            values[wrong] = np.nan
    return {"merchantable_height_m": length_m, "log_count": logs}


def _metres(table: Table, name: str) -> float:
    return LENGTH_M[table.unit(name) or ("m" if name == "height" else "cm")]


def _is_code(table: Table, name: str, code: float, rows: np.ndarray, others: np.ndarray) -> bool:
    rare_m = {"height": _RARE_HEIGHT_M, "dbh": _RARE_DBH_CM / 100, "girth": np.pi * _RARE_DBH_CM / 100}[name]
    ratio = code / others.max() if others.any() and others.max() > 0 else 1
    if code < 0 or (code * _metres(table, name) > rare_m and (ratio > _DOUBT_RATIO or not len(others))):
        return True
    piled_up = rows.sum() >= 3 + np.sum(np.abs(others / code - 1) < 0.1)
    if code != 99 and (ratio > _CODE_RATIO or piled_up):
        return True
    if ratio > _DOUBT_RATIO:
        unit = table.unit(name) or ("m" if name == "height" else "cm")
        cure = f"Empty the cell if it was not measured. If the size is true, write it as '{code:g} {unit}'."
        raise table.bad_cell(int(rows.argmax()), name, "may be a code for not measured", cure)
    return False
