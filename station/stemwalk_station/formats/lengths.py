"""Units of length and area, and lengths that may carry theirs: `37.2ft`, `5in`, `12cm`."""

import math
import re
from typing import NamedTuple

from stemwalk_shared.errors import InputError

_METRES = {
    "m meter meters metre metres metros \u043c \u7c73": 1.0,
    "dm": 0.1,
    "cm centimeter centimeters centimetre centimetres \u0441\u043c": 0.01,
    "mm millimeter millimeters millimetre millimetres \u043c\u043c": 0.001,
    "ft feet foot pies pieds '": 0.3048,
    "usft ftus": 1200 / 3937,
    'in inch inches pulgadas pouces "': 0.0254,
    "yd yards": 0.9144,
    "km": 1000.0,
}
# Each unit's spellings, and how many metres it is.
LENGTH_M = {word: metres for words, metres in _METRES.items() for word in words.split()}
AREA_HA = {"ha": 1.0, "hectares": 1.0, "m2": 1e-4, "km2": 100.0} | dict.fromkeys(
    ("ac", "acre", "acres"), 0.40468564224
)
_US_UNITS = {"cm": "in", "m": "ft"}
_LENGTH = re.compile(r"([-+]?[0-9.]+(?:e[-+]?[0-9]+)?) ?([a-z'\"]*)")


class Length(NamedTuple):
    value: float  # in the unit that was asked for; NaN if the text is no length
    is_bare: bool


def parse_length(given: object, unit: str) -> Length:
    """A length in `unit`, which is also that of a bare number."""
    match = _LENGTH.fullmatch(str(given).strip().lower().replace("\u2212", "-"))
    try:
        if match:
            factor = LENGTH_M[match[2] or unit] / LENGTH_M[unit]
            return Length(float(f"{float(match[1]) * factor:.15g}"), not match[2])
    except (KeyError, ValueError):
        pass
    return Length(math.nan, False)


def length_option(option: str, given: float | str, unit: str, units: str) -> float:
    """An option's length in `unit`. Text is as the user typed it; a number is in `unit` already."""
    if not isinstance(given, str):
        return given
    value, is_bare = parse_length(given, unit)
    if math.isnan(value):
        raise InputError(
            f"{option} {given}", "is not a length", f"Write it as 12{unit} or 5{_US_UNITS[unit]}."
        )
    if is_bare and is_in_doubt(value, unit, units):
        raise InputError(f"{option} {given}", *unit_question(value, unit))
    return value


def is_in_doubt(bare: float, unit: str, units: str) -> bool:
    """Whether a bare number may be in US units. 12.7 is not: it is 5 inches in centimetres."""
    converted = bare * LENGTH_M[unit] / LENGTH_M[_US_UNITS[unit]]
    return units == "us" and abs(converted - round(converted)) > 1e-6


def unit_question(bare: float, unit: str) -> tuple[str, str]:
    """The cause and the cure of a bare number that is in doubt."""
    cause = "has no unit, and with US units it may be either"
    return cause, f"Write {bare:g}{_US_UNITS[unit]} or {bare:g}{unit}."
