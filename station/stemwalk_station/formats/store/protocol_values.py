"""Check the tables, words and numbers of a protocol."""

import difflib
import math
from collections.abc import Collection
from typing import Any

from stemwalk_station.formats.lengths import parse_length


class Fault(ValueError):
    """A cause and its cure, not yet tied to a file or an option."""


def table_of(
    value: Any, keys: Collection[str] | None, place: str, outer: Collection[str] = ()
) -> dict[str, Any]:
    """`keys` are those that it may have, and `outer` those that belong above it."""
    if not isinstance(value, dict):
        raise Fault(f"'{place}' is not a table", f"Put its keys under [{place}].")
    for key in value:
        if keys is not None and key not in keys:
            near = difflib.get_close_matches(key.lower(), list(keys), 1)
            cure = f"Did you mean '{near[0]}'?" if near else f"The keys there are {', '.join(keys)}."
            if place and key in outer:
                cure = "Move it above the first [table]."
            raise Fault(f"has the unknown key '{key}'" + f" in [{place}]" * bool(place), cure)
    return value


def word_of(key: str, value: Any, words: Collection[str]) -> str:
    word = str(value).strip().lower()
    if word not in words:
        raise Fault(f"{key} cannot be {value!r:.40}", f"Give one of {', '.join(words)}.")
    return word


def number_of(key: str, value: Any, low: float, high: float) -> float:
    """A key that ends in _m or _cm takes a length in any unit."""
    try:
        unit = key.rpartition("_")[2]
        number = parse_length(value, unit).value if unit in ("m", "cm") else float(str(value))
    except (TypeError, ValueError, OverflowError):
        number = math.nan
    if not low <= number <= high:
        raise Fault(f"{key} cannot be {value!r:.40}", f"Give a number from {low:g} to {high:g}.")
    return number
