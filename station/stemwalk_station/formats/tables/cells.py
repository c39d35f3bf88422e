"""A text file or a workbook as rows of cells, before anything is known of its columns."""

import csv
import io
import math
import re
import unicodedata
import zipfile
import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path
from typing import Any

from stemwalk_shared.errors import InputError
from stemwalk_station.formats.decoding import SAVE_AGAIN, decode_text

MAX_BYTES = 200_000_000
MAX_UNPACKED_BYTES = 1_000_000_000  # of a workbook
MAX_ROWS = 2_000_000
MAX_COLUMNS = 1_000
MAX_CELLS = 40_000_000

Cell = str | float  # a float only where a workbook stored a number
Row = tuple[int, list[Cell]]  # with its number in the file, from 1

_SEPARATORS = ",;\t| "
_ZIP, _XLS = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_FILLED_CELL = re.compile(rb'<c r="([A-Z]{1,3})(\d{1,9})"[^>/]*><[^/]')


@dataclass(frozen=True)
class Reading:
    """One way to read a file: a sheet of a workbook, or a text with one separator."""

    rows: Callable[[], Iterator[Row]]
    sheet: str = ""
    separator: str = ""


def readings_of(path: Path, notes: list[str]) -> list[Reading]:
    """Every way in which `path` may hold a table. What had to be assumed is added to `notes`."""
    if path.is_dir():
        raise InputError(path, "is a folder", "Name a CSV or xlsx file.")
    try:
        if path.stat().st_size > MAX_BYTES:
            raise InputError(path, f"is over {MAX_BYTES // 10**6} MB, the limit for a table", "Split it.")
        content = path.read_bytes()
    except OSError as error:
        raise InputError(path, f"cannot be read ({error.strerror})", "Check the path.") from None
    if content.startswith((_ZIP, _XLS)):
        return _sheets(path, content)
    if max(content.count(b"\n"), content.count(b"\r")) > MAX_ROWS + 1:  # before each row takes its memory
        raise InputError(path, f"has over {MAX_ROWS:,} rows, the limit for a table", "Split it.")
    text = decode_text(path, content, notes)
    if not text.strip():
        raise InputError(path, "is empty", "Give a table with a header row.")
    declared = re.match(r'"?sep=(.)"?[,;]*[\r\n]', text, re.IGNORECASE)
    separators = declared[1] if declared else [s for s in _SEPARATORS if s == "," or s in text]
    return [Reading(partial(_text_rows, path, text, s), separator=s) for s in separators]


def _text_rows(path: Path, text: str, separator: str) -> Iterator[Row]:
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=separator, skipinitialspace=True)
    number = 1
    try:
        for cells in reader:
            # A stray quote would swallow the rows after it without a sound.
            if reader.line_num > number and _holds_rows(cells, separator):
                raise csv.Error("a quote is opened and not closed")
            yield number, [cell.strip() for cell in cells]
            number = reader.line_num + 1
    except csv.Error as error:
        raise InputError(path, f"row {number} cannot be read: {error}", "Check its quotes.") from None


def _holds_rows(cells: list[str], separator: str) -> bool:
    later_lines = (line for cell in cells for line in cell.splitlines()[1:])
    return any(
        line.count(separator) >= max(len(cells) - 1, 1) and re.search(r"\d", line) for line in later_lines
    )


def _sheets(path: Path, content: bytes) -> list[Reading]:
    from python_calamine import CalamineError, CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

    try:
        if content.startswith(_ZIP):
            _check_unpacked_size(path, content)
        book = CalamineWorkbook.from_filelike(io.BytesIO(content))
    except (CalamineError, zipfile.BadZipFile, zlib.error, NotImplementedError, OSError, EOFError):
        raise InputError(path, "is damaged, has a password, or is not a workbook", SAVE_AGAIN) from None

    @cache
    def values(name: str) -> list[list[Any]]:
        try:
            sheet = book.get_sheet_by_name(name, load_merged_cells=False)
        except CalamineError:
            raise InputError(path, f"its sheet '{name}' is damaged", SAVE_AGAIN) from None
        # An error such as #REF! must not pass for an empty cell.
        return sheet.to_python(skip_empty_area=False, preserve_errors=True)

    def rows(name: str) -> Iterator[Row]:
        for number, row in enumerate(values(name), 1):
            yield number, [as_cell(getattr(value, "value", value)) for value in row[:MAX_COLUMNS]]

    return [
        Reading(partial(rows, sheet.name), sheet=sheet.name)
        for sheet in book.sheets_metadata
        if sheet.visible == SheetVisibleEnum.Visible and sheet.typ == SheetTypeEnum.WorkSheet
    ]


def _check_unpacked_size(path: Path, content: bytes) -> None:
    """A sheet is held as a full rectangle, so one stray value in a far corner would take all memory."""
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        if sum(member.file_size for member in archive.infolist()) > MAX_UNPACKED_BYTES:
            cause = f"unpacks to over {MAX_UNPACKED_BYTES // 10**6} MB, the limit"
            raise InputError(path, cause, "Split it.")
        for name in (name for name in archive.namelist() if name.startswith("xl/worksheets/")):
            columns, last_row = {b"A"}, 0
            for cell in _FILLED_CELL.finditer(archive.read(name)):
                columns.add(cell[1])
                last_row = max(last_row, int(cell[2]))
            last = max(columns, key=lambda letters: (len(letters), letters))
            width = sum((letter - ord("@")) * 26**place for place, letter in enumerate(last[::-1]))
            if width * last_row > MAX_CELLS:
                cause = f"has values as far out as column {last.decode()} and row {last_row}"
                raise InputError(
                    path, f"{cause}, over the limit of {MAX_CELLS:,} cells", "Delete stray cells."
                )


def cell_text(cell: Cell) -> str:
    if not isinstance(cell, str):
        return f"{cell:.15g}"
    return cell if cell.isascii() else unicodedata.normalize("NFC", cell).strip("\u200b\ufeff ")


def as_cell(value: object) -> Cell:
    if isinstance(value, int | float) and not isinstance(value, bool):
        return "" if math.isnan(value) else float(value)
    return "" if value is None else str(value).strip()
