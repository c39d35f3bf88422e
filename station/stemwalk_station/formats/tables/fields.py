"""What a table's columns may be called, and which header is which."""

import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from stemwalk_shared.errors import InputError

_METRES = {
    "m meter meters metre metres": 1.0,
    "dm": 0.1,
    "cm centimeter centimeters centimetre centimetres": 0.01,
    "mm millimeter millimeters millimetre millimetres": 0.001,
    "ft feet foot '": 0.3048,
    "usft ftus": 1200 / 3937,
    'in inch inches "': 0.0254,
    "yd yards": 0.9144,
    "km": 1000.0,
}
# Each unit's spellings, and how many of the base unit it is.
LENGTH_M = {word: metres for words, metres in _METRES.items() for word in words.split()}
LENGTH_CM = {word: round(metres * 100, 12) for word, metres in LENGTH_M.items()}
ANGLE_DEG = dict.fromkeys(("deg", "degree", "degrees", "\u00b0", "dd"), 1.0) | {
    "gon": 0.9,
    "gons": 0.9,
    "grads": 0.9,
    "rad": 57.29577951308232,
    "radians": 57.29577951308232,
}
AREA_HA = {"ha": 1.0, "hectares": 1.0, "m2": 1e-4, "km2": 100.0} | dict.fromkeys(
    ("ac", "acre", "acres"), 0.40468564224
)


@dataclass(frozen=True)
class Field:
    """A column that a reader wants.

    `spellings` are its other names, the likeliest first, joined by spaces and each written without
    accents, spaces or punctuation. A header may add one of `units`, as in `D (cm)` or `dbh_in`.
    """

    name: str
    spellings: str = ""
    units: Mapping[str, float] = field(default_factory=dict)


@dataclass(frozen=True)
class Column:
    index: int
    header: str
    unit: str  # "" where none is stated
    rival: str = ""  # another header that fits as well


def words_of(text: str) -> list[str]:
    """A header's words, in lower case and without accents."""
    text = unicodedata.normalize("NFKD", text.casefold().replace("\u00f6", "o").replace("#", " no "))
    text = "".join(c for c in text if not unicodedata.combining(c))
    return re.findall(r"[^\W_]+|\u00b0", text.replace('(")', " in ").replace("(')", " ft "))


def parse_choices(columns: Sequence[str], fields: Sequence[Field]) -> dict[str, tuple[str, str]]:
    """Each `--column FIELD=HEADER[:UNIT]` as field: (header, unit); either may be empty."""
    known = {spelling: f for f in reversed(fields) for spelling in f.spellings.split()}
    known |= {"".join(words_of(f.name)): f for f in fields}
    choices = {}
    for text in columns:
        name, equals, header = text.partition("=")
        words = words_of(name)
        wanted, unit = known.get("".join(words)), ""
        if wanted is None and len(words) > 1 and (wanted := known.get("".join(words[:-1]))):
            unit = words[-1]  # dbh_cm=Diam
        if not equals or wanted is None:
            cure = f"Write FIELD=HEADER[:UNIT], where FIELD is one of {', '.join(f.name for f in fields)}."
            raise InputError(f"--column {text}", "names no field", cure)
        if wanted.units and ":" in header:
            header, _, unit = header.rpartition(":")
        unit = unit.strip().lower()
        if unit and unit not in wanted.units:
            short = ", ".join(word for word in wanted.units if len(word) < 5 and word.isalnum())
            raise InputError(f"--column {text}", f"'{unit}' is not a unit of {wanted.name}", f"Use {short}.")
        choices[wanted.name] = (header.strip(), unit)
    return choices


def match_headers(
    headers: Sequence[str], fields: Sequence[Field], choices: Mapping[str, tuple[str, str]]
) -> dict[str, Column]:
    """The column of each field that has one. No column serves two fields."""
    words = [words_of(header[:200]) for header in headers]
    found: dict[str, Column] = {}
    for wanted in sorted(fields, key=lambda f: not choices.get(f.name, ("",))[0]):
        chosen, unit = choices.get(wanted.name, ("", ""))
        names = ["".join(words_of(chosen))] if chosen else wanted.spellings.split()
        names = names if chosen else ["".join(words_of(wanted.name)), *names]
        taken = {column.index for column in found.values()}
        fits = sorted(
            (headers[index] != chosen, *fit, index)
            for index, header_words in enumerate(words)
            if index not in taken and (fit := _fit(header_words, names, wanted.units))
        )
        if fits:
            *_, stated, index = fits[0]
            tied = len(fits) > 1 and fits[1][:3] == fits[0][:3]
            found[wanted.name] = Column(
                index, headers[index], unit or stated, headers[fits[1][-1]] if tied else ""
            )
    return found


def _fit(words: list[str], names: list[str], units: Mapping[str, float]) -> tuple[int, bool, str] | None:
    """How far down `names` a header is, whether it needs converting, and its unit."""
    whole = "".join(words)
    if not whole:
        return None
    last = words[-1] if len(words) > 1 and words[-1] in units else ""
    readings = [(whole, last)]
    if last:
        readings += [("".join(words[:-1]), last)]
        readings += [("".join(words[:-2]), last)] if words[-2] in ("in", "en") else []
    elif len(words) == 1:  # DBHcm, but not the "dm" of d and m
        readings += [(whole[: -len(u)], u) for u in units if whole.endswith(u) and len(whole) > 2]
    for name, unit in readings:
        if name in names:
            return names.index(name), units.get(unit, 1.0) != 1.0, unit
    return None
