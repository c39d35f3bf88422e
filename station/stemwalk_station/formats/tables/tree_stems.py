"""A row for each stem, from tallies by class and from rows with several diameters."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from stemwalk_shared.errors import InputError
from stemwalk_station.formats.tables.cells import MAX_ROWS, Cell
from stemwalk_station.formats.tables.fields import LENGTH_CM
from stemwalk_station.formats.tables.table import Table
from stemwalk_station.stand.words import spellings, starts_with, words_of
from stemwalk_station.timber.species import candidates

_CLASS = re.compile(r"(\d+(?:[.,]\d+)?) ?[-\u2013] ?(\d+(?:[.,]\d+)?)")
_ORDINALS = {
    **{str(n): n for n in range(1, 10)},
    "a": 1,
    "b": 2,
    "c": 3,
    "max": 1,
    "min": 2,
    "ns": 1,
    "ew": 2,
}
_LEAST_ROUNDNESS = 0.75  # the thinner of two crossed readings is seldom less than this of the thicker


def with_single_diameters(table: Table) -> Table:
    """Two crossed readings become their mean, and each further stem gets a row."""
    size = "dbh" if table.has("dbh") else "girth"
    columns = _numbered_columns(table, size) if table.has(size) else {}
    if 2 not in columns:
        return table
    unit = table.unit(size)
    own = table.numbers(size)
    values = np.column_stack(
        [own if 1 not in columns else _sizes(table, size, columns[1], unit)]
        + [_sizes(table, size, index, unit) for number, index in sorted(columns.items()) if number > 1]
    )
    values[:, 1:][values[:, 1:] <= 0] = np.nan
    beside_own = 1 in columns and np.isfinite(own + values[:, 1]).any()  # such as their mean, worked out
    if np.isnan(values[:, 1:]).all():
        return table
    values[:, 0] = np.where(np.isnan(values[:, 0]), own, values[:, 0])
    also, per_cm = list(columns.values()), 1 / LENGTH_CM[unit or "cm"]
    if not _are_stems(table, values, columns, beside_own):
        counts = np.isfinite(values).sum(axis=1)
        mean = np.nansum(values, axis=1) / np.where(counts, counts, np.nan)
        mean = np.where(np.isfinite(own) & (1 in columns), own, mean)
        table.assumptions.append(f"{table.path.name}: a stem's crossed readings are averaged.")
        return table.with_cells(size, _as_cells(mean * per_cm), also=also, unit=unit)
    values[:, 0] = np.where(np.isnan(values).all(axis=1), np.inf, values[:, 0])  # keeps an unmeasured tree
    rows, place = np.nonzero(~np.isnan(values))
    is_first, is_fork = np.diff(rows, prepend=-1) > 0, np.bincount(rows)[rows] > 1
    table.assumptions.append(
        f"{table.path.name}: each diameter in a row is a stem; its height is the first's."
    )
    stems = table.with_rows(rows).with_cells(
        size, _as_cells(values[rows, place] * per_cm), also=also, unit=unit
    )
    if table.has("height"):
        heights = [cell if first else "" for cell, first in zip(stems.cells("height"), is_first, strict=True)]
        stems = stems.with_cells("height", heights)
    forks = [f"row {row}" * bool(fork) for row, fork in zip(rows, is_fork, strict=True)]
    # Beside its stems' diameters, a count only says how many they are.
    return replace(stems.with_cells("fork_of", forks).without("count"), chosen=table.chosen | {"count"})


def with_single_stems(table: Table, count_headers: Sequence[str]) -> Table:
    """Each row as often as its count says. `count_headers` are columns of counts, named for their species."""
    size = "dbh" if table.has("dbh") else "girth"
    if not table.has(size):
        return table
    is_mapped = any(table.has(name) for name in ("x", "lat", "azimuth"))
    if table.has("y") and not table.has("x") and not is_mapped:
        table = table.without("y")  # alone, an N is no northing
    classed = _with_class_middles(table, size)
    columns = [table.index_of(header, "count") for header in count_headers]
    if not (columns or table.has("count") or "count" in table.chosen or is_mapped):
        table, columns = _count_columns(table, _is_ladder(classed, size))
    if not (columns or table.has("count")):
        return table
    table = _with_class_middles(table, size)
    by_species = bool(columns)
    columns = columns or [table.columns["count"].index]
    counts = np.column_stack([_counts(table.reading("count", index), size, by_species) for index in columns])
    if (counts == 1).all() and not by_species:
        return table
    if is_mapped and "count" not in table.chosen and (counts > 1).any():
        header = table.columns["count"].header
        cause = (
            f"gives a position and a '{header}' of more than one in {table.where(np.flatnonzero(counts > 1))}"
        )
        cure = (
            f"If each row stands for that many, add --column count={header!r}; if not, --column count=none."
        )
        raise InputError(table.path, cause, cure)
    if counts.sum() > MAX_ROWS:
        raise InputError(table.path, f"counts over {MAX_ROWS:,} stems, the limit for a table", "Split it.")
    rows, kinds = np.divmod(np.repeat(np.arange(counts.size), counts.ravel().astype(int)), len(columns))
    table.assumptions.append(
        f"{table.path.name}: its counts make {len(rows):,} stems, each of its row's size."
    )
    stems = table.with_rows(rows)
    if by_species:
        stems = stems.with_cells("species", [table.headers[columns[kind]] for kind in kinds], also=columns)
    return _with_treeless_plots(stems, table)


def _numbered_columns(table: Table, size: str) -> dict[int, int]:
    """The index of the column of each further diameter, by its number. A gap ends them: d6 is 6 m up."""
    answers = [name for name in ("second_stem", "second_reading") if name in table.chosen]
    if (size in table.chosen and not answers) or (answers and not any(map(table.has, answers))):
        return {}
    names = {size, *spellings("header", size), "stem"}
    named = [table.columns[name].index for name in answers if table.has(name)]
    found = {2: named[0]} if named else {}
    for index in table.spare:
        words = [word for word in words_of(table.headers[index]) if word not in LENGTH_CM]
        joined = "".join(words)
        for end, number in _ORDINALS.items():
            if (
                joined.endswith(end)
                and joined.removesuffix(end) in names
                and joined not in ("da", "db", "dc")
            ):
                found.setdefault(number, index)
    last = next(number for number in range(2, 11) if number not in found)
    return {number: index for number, index in found.items() if number < last}


def _sizes(table: Table, size: str, index: int, unit: str) -> np.ndarray:
    tried = table.reading(size, index)
    return tried.implying(size, unit).numbers(size)


def _are_stems(table: Table, values: np.ndarray, columns: dict[int, int], beside_own: bool) -> bool:
    if table.has("second_stem") or table.has("second_reading"):
        return table.has("second_stem")
    header = table.headers[columns[2]]
    ratios = (values[:, 1] / np.where(values[:, 0] > 0, values[:, 0], np.nan))[np.isfinite(values[:, 1])]
    is_round = bool(np.all((ratios > _LEAST_ROUNDNESS) & (ratios < 1 / _LEAST_ROUNDNESS)))
    has_third, has_single = np.isfinite(values[:, 2:]).any(), np.isnan(values[:, 1]).any()
    if not has_third and re.search(r"(min|ew)(\b|_|$)", header.lower()):
        return False
    if is_round and not has_third:
        # Later visits are all thicker, and further stems all thinner.
        both_ways = not has_single and min(np.mean(ratios > 1), np.mean(ratios < 1)) >= 0.25
        if both_ways or beside_own or 1 in columns:
            return False
    elif has_single and np.nanmedian(ratios) <= 1 and not beside_own:
        return True
    cause = f"does not show whether '{header}' is a second stem, a second reading of one stem, or neither"
    cure = f"Add --column second_stem={header!r}, second_reading={header!r} or second_stem=none."
    raise InputError(table.path, cause, cure)


def _as_cells(values: np.ndarray) -> list[Cell]:
    return [value if np.isfinite(value) else "" for value in values.round(9).tolist()]


def _with_class_middles(table: Table, size: str) -> Table:
    classes = [_CLASS.fullmatch(cell) if isinstance(cell, str) else None for cell in table.cells(size)]
    if not any(classes):
        return table
    middles = (found and sum(float(end.replace(",", ".")) for end in found.groups()) / 2 for found in classes)
    return table.with_cells(
        size, [middle or cell for middle, cell in zip(middles, table.cells(size), strict=True)]
    )


def _is_ladder(table: Table, size: str) -> bool:
    """Whether the diameters are classes: evenly spaced, and each once for a plot and species."""
    values = table.typed_numbers(size)
    known = np.isfinite(values)
    steps = np.diff(np.unique(values[known])).round(3)
    if len(steps) < 2 or steps.min() < 1 or np.mean(steps == steps.min()) < 0.6:
        return False
    rows = zip(
        table.texts("plot"), table.texts("species"), table.texts("status"), values.tolist(), strict=True
    )
    return len({row for row in rows if np.isfinite(row[-1])}) == known.sum()


def _count_columns(table: Table, is_ladder: bool) -> tuple[Table, list[int]]:
    """The table with the count column that its cells show, or else its columns of counts by species."""
    vague = spellings("header", "maybe_count")
    if table.has("tree_id") or table.has("tag"):
        ids = table.typed_numbers("tree_id")
        if not (is_ladder and table.has("tree_id") and "tree_id" not in table.chosen):
            return table, []
        if not table.is_headed(table.columns["tree_id"].index, vague) or not (np.diff(ids) <= 0).any():
            return table, []
        if sorted(ids) == list(range(1, len(ids) + 1)):
            return table, []
        return table.reading("count", table.columns["tree_id"].index).without("tree_id"), []
    numbers = {index: table.reading("count", index).typed_numbers("count") for index in table.spare}
    whole = [
        index
        for index, values in numbers.items()
        if np.isfinite(values).any()
        and not np.nansum(values % 1)
        and not starts_with(table.headers[index], "total")
    ]
    for index in whole:
        if table.is_headed(index, vague):
            is_numbering = len(table) > 2 and (np.diff(numbers[index]) == 1).all()
            return table.reading("tree_id" if is_numbering else "count", index), []
    named = [index for index in whole if candidates(table.headers[index])]
    named += [index for index in whole if named and starts_with(table.headers[index], "other")]
    if named and named != whole and not table.has("species") and not is_ladder:
        return table, []
    if whole and len(named) == len(whole) and not table.has("species") and (is_ladder or len(named) > 1):
        return table, whole
    if whole and is_ladder:
        headers = "+".join(table.headers[index] for index in whole)
        cause = f"looks like a tally by diameter class, but {headers!r:.80} is not known for a count"
        cure = f"If it counts stems, add --column count={headers!r}; if not, --column count=none."
        raise InputError(table.path, cause, cure)
    return table, []


def _counts(table: Table, size: str, by_species: bool) -> np.ndarray:
    counts, sizes = table.numbers("count"), table.typed_numbers(size)
    if len(wrong := np.flatnonzero((counts < 0) | (counts % 1 > 0))):
        cure = "Give the stems that were counted, or add --column count=none."
        raise table.bad_cell(wrong[0], "count", "is not a whole number of stems", cure)
    # A row of totals without a label has no diameter.
    is_total = np.isnan(sizes) & (counts == np.nansum(counts[np.isfinite(sizes)])) & (counts > 1)
    is_listed = any(table.has(name) for name in ("tree_id", "tag", "x", "azimuth"))
    blank_is_none = by_species or (not is_listed and _is_ladder(table, size))
    return np.where(is_total, 0, np.nan_to_num(counts, nan=0 if blank_is_none else 1))


def _with_treeless_plots(stems: Table, table: Table) -> Table:
    """A plot whose every count is 0 keeps a row with only its name."""
    names, left = table.texts("plot"), set(stems.texts("plot"))
    empty = {name: index for index, name in enumerate(names) if name and name not in left}
    if not empty:
        return stems
    place, width = table.columns["plot"].index, len(stems.headers)
    rows = [
        (table.rows[index][0], [name * (at == place) for at in range(width)]) for name, index in empty.items()
    ]
    return replace(stems, rows=[*stems.rows, *rows])  # type: ignore[list-item]
