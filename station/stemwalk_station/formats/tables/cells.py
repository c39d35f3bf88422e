"""A CSV or xlsx file as rows of cells, before anything is known of its columns."""

import codecs
import csv
import io
import math
import re
import warnings
import zipfile
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from stemwalk_shared.errors import InputError

MAX_BYTES = 200_000_000
MAX_UNPACKED_BYTES = 1_000_000_000  # of a workbook
MAX_ROWS = 2_000_000
MAX_COLUMNS = 1_000
MAX_CELLS = 40_000_000

Cell = str | float  # a float only where a workbook stored a number
Row = tuple[int, list[Cell]]  # with its number in the file, from 1

_SAVE_AGAIN = "Save it as CSV or xlsx."
_SEPARATORS = ",;\t| "
_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an old Excel file (xls), or a workbook with a password",
    b"%PDF": "a PDF",
    b"SQLite format": "a database or a GeoPackage",
    b"\x1f\x8b": "compressed",
}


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
    if content.startswith(b"PK\x03\x04"):
        return _sheets(path, content)
    if max(content.count(b"\n"), content.count(b"\r")) > MAX_ROWS + 1:  # before each row takes its memory
        raise InputError(path, f"has over {MAX_ROWS:,} rows, the limit for a table", "Split it.")
    text = decode_text(path, content, notes)
    if not text.strip():
        raise InputError(path, "is empty", "Give a table with a header row.")
    declared = re.match(r'"?sep=(.)"?[,;]*[\r\n]', text, re.IGNORECASE)
    separators = declared[1] if declared else [s for s in _SEPARATORS if s == "," or s in text]
    return [Reading(partial(_text_rows, path, text, s), separator=s) for s in separators]


def decode_text(path: Path, content: bytes, notes: list[str]) -> str:
    """The text of a file in any usual encoding."""
    if content.startswith(b"LASF"):
        raise InputError(
            path, "is a point cloud", "Give a table. 'stemwalk plot' makes one of a cloud's trees."
        )
    for magic, name in _OTHER_FORMATS.items():
        if content.startswith(magic):
            raise InputError(path, f"is {name}", _SAVE_AGAIN)
    encoding = _unicode_encoding(content)
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError:
        if encoding != "utf-8-sig":
            raise InputError(path, "is cut short, or is not text", _SAVE_AGAIN) from None
        content = content.removeprefix(codecs.BOM_UTF8)
        encoding = _legacy_encoding(content)
        text = content.decode(encoding, errors="replace")
        notes.append(f"{path.name} is not UTF-8 and was read as {encoding}: check the accents in its names.")
    if len(re.findall(r"[\x00-\x08\x0e-\x19]", text[:4096])) > 8:
        raise InputError(path, "is not text", _SAVE_AGAIN)
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\0", "")


def _unicode_encoding(content: bytes) -> str:
    if content.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    start = content[:400]
    for encoding, high_bytes in (("utf-16-le", start[1::2]), ("utf-16-be", start[::2])):
        if high_bytes.count(0) > 0.6 * len(high_bytes) > 0:
            return encoding
    return "utf-8-sig"


def _legacy_encoding(content: bytes) -> str:
    # A few accents among Latin letters are too little for a detector, and nearly always Western Windows.
    unusual = re.findall(
        rb"[^\r\n]{0,200}(?:[\x80-\xff]{3}|[\x81\x8d\x8f\x90\x9d])[^\r\n]{0,200}", content[:50_000]
    )
    if unusual:
        from charset_normalizer import from_bytes

        if best := from_bytes(b"\n".join(unusual)).best():
            return best.encoding
    return "cp1252"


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
    import openpyxl

    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            unpacked = sum(member.file_size for member in archive.infolist())
        if unpacked <= MAX_UNPACKED_BYTES:
            with warnings.catch_warnings(action="ignore"):
                book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
    except Exception:  # openpyxl passes on whatever its zip and XML parsers raise
        raise InputError(path, "is damaged, or is not an xlsx workbook", _SAVE_AGAIN) from None
    if unpacked > MAX_UNPACKED_BYTES:
        raise InputError(path, f"unpacks to over {MAX_UNPACKED_BYTES // 10**6} MB, the limit", "Split it.")

    def rows(name: str) -> Iterator[Row]:
        try:
            book[name].reset_dimensions()  # some programs store a wrong size
            for number, values in enumerate(book[name].iter_rows(values_only=True), 1):
                yield number, [as_cell(value) for value in values]
        except Exception:
            raise InputError(path, f"its sheet '{name}' is damaged", _SAVE_AGAIN) from None

    shown = [sheet.title for sheet in book.worksheets if sheet.sheet_state == "visible"]
    return [Reading(partial(rows, name), sheet=name) for name in shown]


def as_cell(value: object) -> Cell:
    if isinstance(value, int | float) and not isinstance(value, bool):
        return "" if math.isnan(value) else float(value)
    return "" if value is None else str(value).strip()
