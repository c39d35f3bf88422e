"""What a table's columns may be called, and which header is which."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, lru_cache

from stemwalk_shared.errors import InputError
from stemwalk_station.formats.lengths import LENGTH_M
from stemwalk_station.stand.words import words_of

NO_COLUMN = "none"  # as the HEADER of --column, says that the table has no such column

# Each unit's spellings, and how many of the base unit it is.
LENGTH_CM = {word: round(metres * 100, 12) for word, metres in LENGTH_M.items()}
ANGLE_DEG = dict.fromkeys(("deg", "degree", "degrees", "\u00b0", "dd"), 1.0) | {
    "gon": 0.9,
    "gons": 0.9,
    "grads": 0.9,
    "rad": 57.29577951308232,
    "radians": 57.29577951308232,
}
_MAY_BE_EXPLAINED = ("status", "species")  # as in "Status (L/D)"; "Height (to 7 cm)" is another quantity
_AT_BREAST_HEIGHT = re.compile(
    r"(?:\b(?:at|[a\u00e0]|in|auf|en|na|p\u00e5)\s|@)\s*(?:1[.,]3[07]?|130|4[.,]5)\s*(?:c?m\b|ft\b)?(?:\s*h\u00f6he)?"
    r"|(?<![\d.,])(?:1[.,]3[07]?\s?m|4[.,]5\s?ft)\b",
    re.IGNORECASE,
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

    @cached_property
    def ranks(self) -> dict[str, int]:
        names = ["".join(words_of(self.name)), *self.spellings.split()]
        return {name: rank for rank, name in reversed(list(enumerate(names)))}


@dataclass(frozen=True)
class Column:
    index: int
    header: str
    unit: str  # "" where none is stated
    rival: str = ""  # another header that fits as well
    is_implied: bool = False  # the unit is not stated, but follows from another column's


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
    words = [header_words(header) for header in headers]
    found: dict[str, Column] = {}
    for wanted in sorted(fields, key=lambda f: not choices.get(f.name, ("",))[0]):
        chosen, unit = choices.get(wanted.name, ("", ""))
        if chosen == NO_COLUMN:
            continue
        names = {"".join(header_words(chosen)): 0} if chosen else wanted.ranks
        taken = {column.index for column in found.values()}
        fits = sorted(
            (headers[index] != chosen, *fit, index)
            for index, own in enumerate(words)
            if index not in taken and (fit := _fit(own, names, wanted.units))
        )
        if not fits and not chosen and wanted.name in _MAY_BE_EXPLAINED:
            plain = [words_of(re.sub(r"\(.*", "", header[:200])) for header in headers]
            fits = sorted((True, *fit, i) for i, own in enumerate(plain) if (fit := _fit(own, names, {})))
        if fits:
            *_, stated, index = fits[0]
            tied = len(fits) > 1 and fits[1][:3] == fits[0][:3]
            found[wanted.name] = Column(
                index, headers[index], unit or stated, headers[fits[1][-1]] if tied else ""
            )
    return found


@lru_cache(4096)
def header_words(header: str) -> tuple[str, ...]:
    """A header's words, without an "at 1.30 m" whose metres are no unit of its cells."""
    plain = header[:200].replace("\u5398\u7c73", " cm ").replace("\u6beb\u7c73", " mm ")  # two signs each
    return tuple(words_of(_AT_BREAST_HEIGHT.sub(" ", plain)))


def stated_unit(header: str, units: Mapping[str, float]) -> str:
    words = header_words(header)
    return words[-1] if len(words) > 1 and words[-1] in units else ""


def _fit(
    words: Sequence[str], names: Mapping[str, int], units: Mapping[str, float]
) -> tuple[int, bool, str] | None:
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
            return names[name], units.get(unit, 1.0) != 1.0, unit
    return None
