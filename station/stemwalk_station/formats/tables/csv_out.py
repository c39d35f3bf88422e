"""Write a CSV file in which users' text stays text when a spreadsheet opens it."""

import csv
import math
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from stemwalk_shared.durable import replacing

_FORMULA = re.compile(r"'*[=+\-@\t\r]")
_DECIMALS = {"lat": 8, "lon": 8}  # a millimetre


def write_csv(
    path: Path, columns: Mapping[str, Sequence[Any] | np.ndarray], decimals: Mapping[str, int] | None = None
) -> None:
    """Write columns of one length, by rename. None and NaN are empty; booleans are `true` and `false`.

    A float keeps up to six decimals (`lat` and `lon` eight), or as many as `decimals` gives its column.
    """
    places = {**_DECIMALS, **(decimals or {})}
    cells = [_cells(values, places.get(name, 6)) for name, values in columns.items()]
    # Excel shows accents only after a byte order mark. Plain ASCII needs none, and suits every reader.
    is_ascii = all("".join(texts).isascii() for texts in (columns, *cells))
    encoding = "ascii" if is_ascii else "utf-8-sig"
    with replacing(path) as partial, partial.open("w", encoding=encoding, newline="") as file:
        writer = csv.writer(file)
        writer.writerow(map(guarded, columns))
        writer.writerows(zip(*cells, strict=True))


def guarded(text: str) -> str:
    """Text that a spreadsheet would run as a formula, behind an apostrophe."""
    return f"'{text}" if _FORMULA.match(text) else text


def unguarded(text: str) -> str:
    """The inverse of `guarded`."""
    return text[1:] if text[:1] == "'" and _FORMULA.match(text) else text


def _cells(values: Sequence[Any] | np.ndarray, decimals: int) -> list[str]:
    if isinstance(values, np.ndarray) and values.dtype.kind in "fb":  # most repeat, or are empty
        distinct, which = np.unique(values, return_inverse=True)
        return np.array([_cell(value, decimals) for value in distinct.tolist()], object)[which].tolist()
    return [
        _cell(value, decimals) for value in (values.tolist() if isinstance(values, np.ndarray) else values)
    ]


def _cell(value: Any, decimals: int) -> str:
    if isinstance(value, float | np.floating):
        if not math.isfinite(value):
            return ""
        text = f"{value:z.{decimals}f}"
        return text.rstrip("0").rstrip(".") if decimals else text
    if isinstance(value, bool | np.bool_):
        return "true" if value else "false"
    if isinstance(value, int | np.integer):
        return str(value)
    return "" if value is None else guarded(str(value))
