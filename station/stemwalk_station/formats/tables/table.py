"""The one reader of users' tables: CSV or xlsx, as people really save them.

table = read_table(path, [Field("plot", "plotid"), Field("area", "size", AREA_HA)], required=["plot"])
names, areas_ha = table.texts("plot"), table.numbers("area")
"""

import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import islice, zip_longest
from pathlib import Path

import numpy as np

from stemwalk_shared.errors import InputError
from stemwalk_station.formats.tables.cells import (
    MAX_CELLS,
    MAX_COLUMNS,
    MAX_ROWS,
    Cell,
    Reading,
    Row,
    readings_of,
)
from stemwalk_station.formats.tables.csv_out import unguarded
from stemwalk_station.formats.tables.fields import (
    ANGLE_DEG,
    AREA_HA,
    LENGTH_CM,
    LENGTH_M,
    Column,
    Field,
    match_headers,
    parse_choices,
    words_of,
)
from stemwalk_station.formats.tables.numbers import BLANKS, decimal_marks, is_decimal, parse_number

__all__ = ["ANGLE_DEG", "AREA_HA", "LENGTH_CM", "LENGTH_M", "Field", "Table", "read_table"]

_HEADER_WITHIN = 60  # rows from the top
_SUMMARY_ROW = re.compile(
    r"(grand |sub-?|plot )?(totals?|totaal|totale|sum|summe|summa|gesamt|mean|average|avg|mittelwert|"
    r"moyenne|median|count|min|max|minimum|maximum|st\.? ?dev|yhteens\u00e4)\b.{0,20}",
    re.IGNORECASE,
)
_COMMENT = re.compile(r"//|#(?![A-Z/0]+[!?]$)")  # but not a formula's error, such as #REF!
_RULE = re.compile(r"[-=_*+:~`\u2013\u2014 ]*")
_TRUE = frozenset(("true", "t", "yes", "y", "1", "x", "in", "inside", "wahr", "ja", "vrai", "oui", "si"))
_FALSE = frozenset(("false", "f", "no", "n", "0", "out", "outside", "falsch", "nein", "faux", "non"))


@dataclass(frozen=True)
class Table:
    """The data rows of a table. A field that it lacks reads as empty in every row."""

    path: Path
    headers: list[str]
    rows: list[Row]
    columns: dict[str, Column]  # by field
    fields: dict[str, Field]
    separator: str = ""
    warnings: list[str] = field(default_factory=list)  # for the caller to pass on
    crs: str | None = None  # where the file names one

    def __len__(self) -> int:
        return len(self.rows)

    def has(self, name: str) -> bool:
        return name in self.columns

    def unit(self, name: str) -> str:
        """The unit that the header, `--column` or the cells state; empty if none does."""
        if stated := self.has(name) and self.columns[name].unit:
            return stated
        numbers = (
            parse_number(cell) for cell in self._cells(name) if isinstance(cell, str) and cell[-1:] > "9"
        )
        units = {number.unit for number in numbers if number and number.unit in self.fields[name].units}
        return min(units, default="")

    def texts(self, name: str) -> list[str]:
        """A column as text; `NA` and its like are empty."""
        texts = (_text(cell) for cell in self._cells(name))
        return ["" if text.lower() in BLANKS else unguarded(text) for text in texts]

    def numbers(self, name: str) -> np.ndarray:
        """A column in its field's base unit, with NaN for blanks. Any other cell is refused by its row."""
        if not self.has(name):
            return np.full(len(self), np.nan)
        units, stated = self.fields[name].units, self.columns[name].unit
        column = []
        for index, cell in enumerate(self._cells(name)):
            number = parse_number(cell)
            if number is None or (number.unit and number.unit not in units):
                raise self.bad_cell(index, name, "is not a number", "Correct the cell, or leave it empty.")
            column.append(number)
        values = np.array([number.value for number in column], float)
        for mark in sorted({number.doubtful_mark for number in column} - {""}):
            doubtful = [index for index, number in enumerate(column) if number.doubtful_mark == mark]
            decimal = is_decimal(mark, column, self._decimal_marks, self.separator)
            if decimal is None:
                cause = f"is ambiguous: its '{mark}' may mark decimals or thousands"
                raise self.bad_cell(doubtful[0], name, cause, "Use one decimal mark and no thousands marks.")
            values[doubtful] = values[doubtful] if decimal else np.round(values[doubtful] * 1000)
        typed = {number.unit for number in column} - {""}
        if not stated and typed:
            bare = [i for i, number in enumerate(column) if not number.unit and np.isfinite(number.value)]
            if bare and {units[unit] for unit in typed} != {1.0}:
                cure = f"Give every cell a unit, or the column's with --column {name}=:UNIT."
                raise self.bad_cell(bare[0], name, "has no unit, but other cells of its column do", cure)
        return values * np.array([units.get(number.unit or stated, 1.0) for number in column])

    def booleans(self, name: str, default: bool) -> np.ndarray:
        """A column of yes and no, however they are spelled; `default` for blanks."""
        words = [text.lower().removesuffix(".0") for text in self.texts(name)]
        for index, word in enumerate(words):
            if word and word not in _TRUE and word not in _FALSE:
                raise self.bad_cell(index, name, "is neither yes nor no", "Write true or false.")
        return np.array([word in _TRUE if word else default for word in words], bool)

    def only(self, indices: Sequence[int] | np.ndarray) -> "Table":
        """Some of the rows, with no warnings yet. They are read with the whole table's decimal marks."""
        part = replace(self, rows=[self.rows[index] for index in indices], warnings=[])
        part.__dict__["_decimal_marks"] = self._decimal_marks
        return part

    def where(self, indices: Sequence[int] | np.ndarray, most: int = 6) -> str:
        """Rows as the user's editor numbers them: "row 7", or "rows 7, 9 and 12 more"."""
        shown = ", ".join(str(self.rows[index][0]) for index in indices[:most])
        more = f" and {len(indices) - most} more" if len(indices) > most else ""
        return f"row{'s' * (len(indices) > 1)} {shown}{more}"

    def bad_cell(self, index: int, name: str, cause: str, cure: str) -> InputError:
        """The refusal of one cell, to be raised."""
        column = self.columns[name]
        cell = _text(self.rows[index][1][column.index])
        return InputError(
            self.path, f"{self.where([index])}, column '{column.header}': '{cell:.60}' {cause}", cure
        )

    def _cells(self, name: str) -> list[Cell]:
        if not self.has(name):
            return [""] * len(self)
        column = self.columns[name]
        cells = [row[column.index] for _, row in self.rows]
        if column.rival:
            cause = f"both '{column.header}' and '{column.rival}' could be its {name} column"
            raise InputError(self.path, cause, f"Rename one, or choose with --column {name}=HEADER.")
        return cells

    @cached_property
    def _decimal_marks(self) -> set[str]:
        numeric = [column.index for name, column in self.columns.items() if self.fields[name].units]
        sample = self.rows[:: len(self) // 2000 + 1]
        indices = numeric or [column.index for column in self.columns.values()]
        return decimal_marks(parse_number(row[index]) for _, row in sample for index in indices)


def read_table(
    path: Path, fields: Sequence[Field], *, required: Sequence[str] = (), columns: Sequence[str] = ()
) -> Table:
    """Find the sheet, the separator and the header row that name the most `fields`, and read the rows.

    `columns` are the user's `--column` options. Titles, empty and ruled rows, comments, repeated
    headers and rows of totals are passed over. A table may have no rows.
    """
    choices = parse_choices(columns, fields)
    notes: list[str] = []
    found, failure = [], None
    for reading in readings_of(path, notes):
        try:
            found.append((_find_header(reading, fields, choices), reading))
        except InputError as error:
            failure = failure or error
    if failure and not any(header.columns for header, _ in found):
        raise failure
    if not found:
        raise InputError(path, "has no sheet that is shown", "Unhide the sheet with the table.")
    header, reading = max(found, key=lambda item: (len(item[0].columns), item[0].fits_next_row))
    if failure and len(header.columns) < 2:
        raise failure
    wanted = [*(name for name, (chosen, _) in choices.items() if chosen), *required]
    for name in wanted or [fields[0].name] * (not header.columns):
        if name not in header.columns:
            chosen = choices.get(name, ("",))[0]
            cause = f"has no column '{chosen}'" if chosen else f"has no {name} column"
            raise missing_column(path, header.texts, cause, name)
    alike = [other.sheet for h, other in found if other.sheet and h.columns.keys() == header.columns.keys()]
    if len(alike) > 1:
        notes.append(f"{path.name}: only the sheet '{reading.sheet}' was read, not '{alike[1]}'.")
    rows = _data_rows(path, reading, header, {f.name for f in fields if f.units}, notes)
    return Table(
        path, header.texts, rows, header.columns, {f.name: f for f in fields}, reading.separator, notes
    )


def missing_column(path: Path, headers: Sequence[str], cause: str, name: str) -> InputError:
    seen = ", ".join(f"'{header:.30}'" for header in headers[:16] if header) or "nothing"
    cure = f"Add a header for it, or name it with --column {name}=HEADER."
    return InputError(path, f"{cause} (its header row holds {seen})", cure)


@dataclass(frozen=True)
class _Header:
    last_row: int
    texts: list[str]
    columns: dict[str, Column]
    lines: list[list[str]]  # as they stand in the file, to know them again further down
    fits_next_row: bool = False


def _find_header(
    reading: Reading, fields: Sequence[Field], choices: Mapping[str, tuple[str, str]]
) -> _Header:
    rows = [
        (number, [_text(cell) for cell in cells[:MAX_COLUMNS]])
        for number, cells in islice(reading.rows(), _HEADER_WITHIN)
        if not _is_rule(cells)
    ]
    units = {unit for wanted in fields for unit in wanted.units}
    best, best_score = _Header(0, [], {}, []), (-1, False)
    for at, (number, texts) in enumerate(rows):
        if best.columns and sum(map(_is_figure, texts)) > 1:
            continue
        options = [(number, [texts])]
        below = rows[at + 1][1] if at + 1 < len(rows) else []
        if below and not any(map(_is_figure, below)):
            options.append((rows[at + 1][0], [texts, below]))
        for last, lines in options:
            joined = [" ".join(parts).strip() for parts in zip_longest(*lines, fillvalue="")]
            is_units = len(lines) == 2 and any(" ".join(words_of(text)) in units for text in below)
            if is_units:
                joined = [_with_unit(*parts, units) for parts in zip_longest(texts, below, fillvalue="")]
            joined[0] = re.sub(r"^(#|//)\s*(?=\w)", "", joined[0])
            columns = match_headers(joined, fields, choices)
            after = rows[at + len(lines)][1] if at + len(lines) < len(rows) else []
            if (len(columns), is_units) > best_score:
                best = _Header(last, joined, columns, lines, len(after) == len(joined) > 1)
                best_score = (len(columns), is_units)
    return best


def _with_unit(header: str, below: str, units: set[str]) -> str:
    """A word that is no unit, such as "code", must not spoil its column's name, nor a unit said twice."""
    unit = " ".join(words_of(below))
    return f"{header} {below}" if unit in units and words_of(header)[-1:] != [unit] else header


def _data_rows(
    path: Path, reading: Reading, header: _Header, numeric: set[str], notes: list[str]
) -> list[Row]:
    width = max(index for index, text in enumerate(header.texts) if text) + 1
    figures = [column.index for name, column in header.columns.items() if name in numeric]
    named = [column.index for column in header.columns.values()]
    repeats = [[text for text in line if text] for line in header.lines]
    rows: list[Row] = []
    skipped, short = [], []
    for number, cells in reading.rows():
        if number > MAX_ROWS or len(rows) * width > MAX_CELLS:
            cause = f"has over {MAX_ROWS:,} rows or {MAX_CELLS:,} cells, the limits for a table"
            raise InputError(path, cause, "Split it.")
        filled = [cell for cell in cells if cell != ""]
        if number <= header.last_row or _is_rule(filled) or filled in repeats:
            continue
        given = len(cells)
        row = cells[:width] + [""] * (width - given)
        if isinstance(filled[0], str) and not filled[0][0].isdigit():
            has_figure = any(_is_figure(row[index]) for index in figures)
            if _COMMENT.match(filled[0]) and not (has_figure and re.fullmatch(r"#\S*", filled[0])):
                continue
            is_alone = len(filled) == 1 and len(named) > 1 and not has_figure
            above = rows[-1][1][row.index(filled[0])] if rows and filled[0] in row else ""
            if (is_alone and _is_remark(filled[0], above)) or _is_summary(filled[0], row, named):
                skipped.append(number)
                continue
        split_number = reading.separator == "," and given > width and str(cells[width]).isdigit()
        if split_number or (reading.separator and any(cell != "" for cell in cells[len(header.texts) :])):
            cause = f"row {number} has {given} cells, but the header has {width}"
            raise InputError(path, cause, 'Quote any cell that holds the separator, as in "12,5".')
        if reading.separator == " " and given < width:
            cause = f"row {number} has {given} cells of {width}, and spaces do not show which are empty"
            raise InputError(path, cause, "Write NA in empty cells.")
        if any(row[index] != "" for index in named):
            rows.append((number, row))
            short += [number] * bool(reading.separator and given <= max(named))
    for numbers, what in ((skipped, "passed over as totals or remarks"), (short, "shorter than the header")):
        if numbers:
            listed = ", ".join(map(str, numbers[:6])) + ", ..." * (len(numbers) > 6)
            notes.append(f"{path.name}: {what}: row{'s' * (len(numbers) > 1)} {listed}.")
    return rows


def _is_remark(text: str, above: Cell) -> bool:
    """A row's only cell may also be the name of a treeless plot, or the species of an unmeasured stem."""
    return ":" in text or len(text.split()) > (1 if _is_figure(above) else 3)


def _is_summary(first: str, row: list[Cell], named: list[int]) -> bool:
    """A row of totals starts with its word; a plot called "Max" has more than figures after its name."""
    match = _SUMMARY_ROW.fullmatch(first)
    if not match:
        return False
    return match[2].lower().startswith(("tot", "sum", "gesamt")) or any(row[index] == "" for index in named)


def _is_rule(cells: Sequence[Cell]) -> bool:
    return all(isinstance(cell, str) and _RULE.fullmatch(cell) for cell in cells)


def _is_figure(cell: Cell) -> bool:
    number = parse_number(cell)
    return number is not None and bool(np.isfinite(number.value))


def _text(cell: Cell) -> str:
    if not isinstance(cell, str):
        return f"{cell:.15g}"
    return cell if cell.isascii() else unicodedata.normalize("NFC", cell).strip("\u200b\ufeff ")
