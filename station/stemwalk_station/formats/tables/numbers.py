"""Numbers as people type them: decimal commas, thousands marks, units and blanks."""

import math
import re
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass

BLANKS = frozenset(
    (
        "",
        "-",
        "--",
        "---",
        "\u2013",
        "\u2014",
        ".",
        "?",
        "na",
        "n/a",
        "n.a.",
        "#n/a",
        "<na>",
        "nan",
        "null",
        "none",
        "\\n",
    )
)

_PLAIN = re.compile(r"-?[0-9]{1,15}(\.[0-9]+)?")
_NUMBER = re.compile(r"([-+]?) ?([0-9.,][0-9.,' ]*?)(e[-+]?[0-9]{1,3})? ?([a-z\"'\u00b0%][a-z]*[23]?)?\.?")
_GROUPED = {mark: re.compile(rf"[1-9][0-9]{{0,2}}({re.escape(mark)}[0-9]{{3}})+") for mark in ".,' "}
_TIDY = str.maketrans(
    {"\u2212": "-", "\u2013": "-", "\u2019": "'", "\u201d": '"', "\u200b": None, "\ufeff": None}
)


@dataclass(frozen=True, slots=True)
class Number:
    value: float  # where it is in doubt, with its mark read as the decimal one
    unit: str = ""
    decimal_mark: str = ""  # the mark that this cell proves to be decimal
    doubtful_mark: str = ""  # as in 1,234, which may be either
    thousands_mark: str = ""


def parse_number(cell: str | float) -> Number | None:
    """The number in a cell, NaN for a blank, or None if it holds something else."""
    if not isinstance(cell, str):
        return Number(cell) if abs(cell) < 1e15 else None
    if _PLAIN.fullmatch(cell) and cell[-4:-3] != ".":
        return Number(float(cell), decimal_mark="." if "." in cell else "")
    text = unicodedata.normalize("NFKC", cell).translate(_TIDY).strip().lower()
    if text in BLANKS:
        return Number(math.nan)
    if len(text) > 60:
        return None
    if negative := re.fullmatch(r"\(([0-9][^()]*)\)|([0-9.,]+)-", text):
        text = "-" + (negative[1] or negative[2])
    match = _NUMBER.fullmatch(text.removeprefix("'"))
    if not match:
        return None
    sign, digits, exponent, unit = match.groups("")
    for decimal in ("", ".", ","):
        whole, _, fraction = digits.rpartition(decimal) if decimal else (digits, "", "")
        if (decimal and decimal not in digits) or (fraction and not fraction.isdigit()):
            continue
        thousands = next((mark for mark, form in _GROUPED.items() if form.fullmatch(whole)), "")
        if not decimal and thousands in (".", ",") and whole.count(thousands) == 1:
            continue  # 1,234: read as a decimal below, and marked as doubtful
        if whole.isdigit() or (thousands and thousands != decimal) or (not whole and fraction):
            value = float(f"{sign}{re.sub(r'[^0-9]', '', whole)}.{fraction}{exponent}")
            doubtful = decimal if decimal and not exponent and _GROUPED[decimal].fullmatch(digits) else ""
            number = Number(value, unit, "" if doubtful else decimal, doubtful, thousands)
            return number if abs(value) < 1e15 else None
    return None


def decimal_marks(numbers: Iterable[Number | None]) -> set[str]:
    return {number.decimal_mark for number in numbers if number} - {""}


def is_decimal(mark: str, column: list[Number], table_marks: set[str], separator: str) -> bool | None:
    """Whether the doubtful `mark` of a column is the decimal one; None where the table does not settle it."""
    decimal = mark in decimal_marks(column)
    thousands = any(number.thousands_mark == mark for number in column)
    if decimal or thousands:
        return None if decimal and thousands else decimal
    if table_marks:
        return True if table_marks == {mark} else None
    return True if mark == "." or separator == ";" else None
