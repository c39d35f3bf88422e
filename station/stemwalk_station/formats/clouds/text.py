"""Clouds as text, a point a line: XYZ, PTS, ASC, CSV. Use them through `clouds`.

A scan has too many lines for the reader of tables, so the layout is taken from the first lines and numpy
reads the rest.
"""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import TextIO

import numpy as np

from stemwalk_shared.errors import InputError
from stemwalk_station.formats.clouds.records import Cloud, StoredCloud, cut_short

MOST_LINE_CHARACTERS = 10_000
_SAMPLE_LINES = 300
_LINES_AT_ONCE = 200_000
_AXES = [
    ("x", "easting", "east", "e", "lon", "long", "longitude"),
    ("y", "northing", "north", "n", "lat", "latitude"),
    ("z", "elevation", "elev", "height", "h", "alt", "altitude"),
]
_BANDS = [("r", "red", "rf"), ("g", "green", "gf"), ("b", "blue", "bf")]
_UNITS_M = {"m": 1.0, "cm": 0.01, "mm": 0.001, "ft": 0.3048, "feet": 0.3048}
_MISSING = ("", "na", "n/a", "null", "#n/a", "#num!", "#value!", "#div/0!", "#ref!")
_GROUPING = "\u00a0\u202f'\u2019"  # between thousands
# Separator (None for blanks) and decimal comma, in the order that they are tried.
_DIALECTS = [(";", False), (";", True), ("\t", False), ("\t", True), (None, False), (",", False)]
_DIALECTS += [(None, True), ("|", False)]


@dataclass(frozen=True)
class _Dialect:
    separator: str | None
    decimal_comma: bool

    def plain(self, text: str) -> str:
        if self.separator == "," and '"' in text:
            text = re.sub(r'"[^"\n]*"', _without_commas, text)
        text = text.replace('"', "").replace("\u2212", "-")
        if not text.isascii() or "'" in text:
            text = text.translate(dict.fromkeys(map(ord, _GROUPING)))
        return text.replace(",", ".") if self.decimal_comma else text

    def cells(self, line: str) -> list[str]:
        return [cell.strip() for cell in self.plain(line).split(self.separator)]


def _without_commas(quoted: re.Match[str]) -> str:
    """Beside a decimal point, commas part the thousands; alone, one is the decimal mark."""
    return quoted[0].replace(",", "" if "." in quoted[0] else ".")


def open_text(path: Path) -> StoredCloud:
    with _open(path) as file:
        lines = [file.readline(MOST_LINE_CHARACTERS) for _ in range(_SAMPLE_LINES)]
    dialects = [_Dialect(*dialect) for dialect in _DIALECTS]
    # "1,5 2,5 3,5" splits at its commas too, but then into cells that are not all numbers.
    dialect = max(dialects, key=lambda dialect: sum(_is_point(dialect.cells(line)) for line in lines))
    rows = [dialect.cells(line) for line in lines]
    points = [i for i, row in enumerate(rows) if _is_point(row)]
    if not points:
        cause = "is not a point cloud: it is neither LAS, LAZ nor PLY, and no line holds x, y and z"
        raise InputError(path, cause, "Export the scan as LAZ, PLY, or XYZ text in UTF-8.")
    first = points[0]
    titles = [_titles(line, dialect) for line in lines[:first]]
    names = next((names for names in reversed(titles) if _find(names, _AXES)), [])
    xyz, bands = _find(names, _AXES), _find(names, _BANDS)
    if xyz is None:
        xyz, bands = _guess_columns([rows[i] for i in points])
    units = [_UNITS_M.get(names[column][-1]) if names else None for column in xyz]
    counts = [int(line) for line in lines[:first] if line.strip().isdecimal()]  # as PTS begins
    promised = counts[0] if len(counts) == 1 else 0

    def chunks(size: int) -> Iterator[Cloud]:
        held, number = 0, first
        with _open(path) as file:
            rest = islice(iter(lambda: file.readline(MOST_LINE_CHARACTERS), ""), first, None)
            while block := list(islice(rest, min(size, _LINES_AT_ONCE))):
                table = _table(path, block, number, dialect, xyz + (bands or []), set(lines[:first]))
                held, number = held + len(table), number + len(block)
                yield Cloud(table[:, :3], table[:, 3:] if bands else None)
        if held < promised:
            raise cut_short(path, held, promised)

    return StoredCloud(chunks=chunks, xy_unit_m=units[0], z_unit_m=units[2])


def _open(path: Path) -> TextIO:
    return path.open(encoding="utf-8-sig", errors="replace")


def _number(cell: str) -> float | None:
    try:
        return float(cell)
    except ValueError:
        return None


def _is_point(cells: list[str]) -> bool:
    numbers = [_number(cell) is not None for cell in cells if cell]
    return sum(numbers) >= 3 and (all(numbers[:3]) or all(numbers[1:4]))


def _titles(line: str, dialect: _Dialect) -> list[list[str]]:
    """The words of each column's title: `//X` gives [x], and `Easting (m)` gives [easting, m]."""
    line = re.sub(r"\s+(?=[(\[])", "", line.lower().lstrip("/#% "))
    cells = dialect.cells(line)
    cells = cells if len(cells) >= 3 else re.split(r"[,;\s]+", line.strip())
    return [re.findall(r"[a-z]+", cell) or [""] for cell in cells]


def _find(titles: list[list[str]], wanted: Sequence[tuple[str, ...]]) -> list[int] | None:
    first_words = [words[0] for words in titles]
    found = [next((first_words.index(n) for n in names if n in first_words), None) for names in wanted]
    return None if None in found else [column for column in found if column is not None]


def _guess_columns(rows: list[list[str]]) -> tuple[list[int], list[int] | None]:
    """Without titles: x, y and z, after the point's name if it has one, and the last three bytes as RGB."""
    width = min(map(len, rows))
    table = np.array([[_number(cell) for cell in row[:width]] for row in rows], float)
    numbered = width > 3 and len(rows) > 2 and bool((np.diff(table[:, 0]) == 1).all())
    start = int(numbered or np.isnan(table[:, 0]).all())
    has_fractions = (table % 1 > 0).any(axis=0).tolist()
    if has_fractions[:5] == [False, False, True, True, True]:  # FARO puts the scan's row and column first
        start = 2
    is_byte = ((table >= 0) & (table <= 255) & (table == np.round(table))).all(axis=0)
    starts = [column for column in range(start + 3, min(width, start + 7) - 2) if is_byte[column:][:3].all()]
    return [start, start + 1, start + 2], [starts[-1] + band for band in range(3)] if starts else None


def _table(
    path: Path, lines: list[str], before: int, dialect: _Dialect, columns: list[int], titles: set[str]
) -> np.ndarray:
    if _is_point(dialect.cells(lines[0])):
        try:
            plain = dialect.plain("".join(lines)).splitlines()
            return np.loadtxt(plain, delimiter=dialect.separator, usecols=columns, ndmin=2, comments=None)
        except ValueError:
            pass
    rows = []
    for number, line in enumerate(lines, before + 1):
        cells, bare = dialect.cells(line.rstrip("\x1a\0")), line.strip()
        # Scans that were joined repeat their titles, or their count of points.
        if (
            not any(cells)
            or (bare.startswith(("#", "//")) and cells[0].lower() not in _MISSING)
            or line in titles
        ):
            continue
        if bare.isdecimal() and line.endswith("\n"):
            continue
        cells = ["nan" if cell.lower() in _MISSING else cell for cell in cells]
        row = [_number(cells[column]) if column < len(cells) else None for column in columns]
        if None in row:
            cause = f"line {number} is cut short or is not a point: {bare[:60]!r}"
            raise InputError(path, cause, "Mend or remove that line, or export the scan again.")
        rows.append(row)
    return np.array(rows, float).reshape(-1, len(columns))
