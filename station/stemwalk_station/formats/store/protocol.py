"""Read `--protocol FILE.toml`, and the options that overrule it."""

import difflib
import math
import tomllib
from collections.abc import Collection
from dataclasses import asdict, replace
from itertools import pairwise
from os import PathLike
from pathlib import Path
from typing import Any

from stemwalk_shared.errors import InputError
from stemwalk_station.formats.tables.cells import decode_text
from stemwalk_station.stand.equations import JENKINS
from stemwalk_station.stand.protocol import US_BREAST_HEIGHT_M, Edge, Equation, Protocol, Ring
from stemwalk_station.stand.records import species_key

FORMAT = 1
MAX_BYTES = 1_000_000

_RANGES = {
    "breast_height_m": (0.1, 3),
    "min_dbh_cm": (0, 500),
    "dbh_class_cm": (0.5, 100),
    "basal_area_factor": (0.1, 30),
    "carbon_fraction": (0.3, 0.7),
    "root_ratio": (0, 5),
    "radius_m": (0.1, 1000),
    "form_factor": (0.2, 1),
    "wood_density_g_cm3": (0.05, 1.5),
    "a": (1e-12, 1e4),
    "b": (0, 5),
    "c": (-3, 5),
    "dbh_range_cm": (0, 2000),
}
_NUMBERS = (
    "breast_height_m",
    "min_dbh_cm",
    "dbh_class_cm",
    "basal_area_factor",
    "carbon_fraction",
    "root_ratio",
)
_WORDS = {"units": ("metric", "us"), "dominant": ("thickest", "tallest")}
_KEYS = (*_NUMBERS, *_WORDS, "format", "name", "edge", "dead_codes", "rings", "volume", "biomass", "species")
_EQUATIONS = {"volume": ("form_factor", "power"), "biomass": ("jenkins2003", "chave2014", "power")}
_NEEDS = {"form_factor": ("form_factor",), "power": ("a", "b"), "chave2014": ("wood_density_g_cm3",)}
_TAKES = {"power": ("c",), "jenkins2003": ("group",)}


class _Fault(ValueError):
    """A cause and its cure, not yet tied to a file or an option."""


def read_protocol(
    path: str | PathLike[str] | None = None,
    *,
    edge: str | None = None,
    min_dbh_cm: float | None = None,
    units: str | None = None,
) -> Protocol:
    """The rules in `path`, or the default ones, with any of `--edge`, `--min-dbh` and `--units` on top."""
    settings: dict[str, Any] = {}
    source = str(path)
    try:
        if path is not None:
            settings = _settings(_load(Path(path)))
        if edge is not None:
            source = f"--edge {edge}"
            settings["edge"] = _edge(edge)
        if min_dbh_cm is not None:
            source = f"--min-dbh {min_dbh_cm:g}"
            settings["min_dbh_cm"] = _number("min_dbh_cm", min_dbh_cm)
        if units is not None:
            source = f"--units {units}"
            settings["units"] = _word("units", units, _WORDS["units"])
    except _Fault as fault:
        raise InputError(source, *fault.args) from None
    if settings.get("units") == "us":
        settings = {"breast_height_m": US_BREAST_HEIGHT_M, "dbh_class_cm": 5.08} | settings
    return Protocol(**settings)


def protocol_settings(protocol: Protocol) -> dict[str, Any]:
    """The rules as plain values, for `summary.json`."""
    settings = asdict(protocol, dict_factory=lambda items: {k: v for k, v in items if v is not None})
    return settings | {"edge": str(protocol.edge)}


def _load(path: Path) -> dict[str, Any]:
    try:
        if path.stat().st_size > MAX_BYTES:
            raise _Fault("is too large for a protocol", "Name a TOML file.")
        text = decode_text(path, path.read_bytes(), [])
        return tomllib.loads("\n".join(text.replace("\u00a0", " ").splitlines()))
    except OSError as error:
        raise _Fault(f"cannot be read ({error.strerror})", "Check the path.") from None
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise _Fault(f"is not valid TOML: {error}", "Quote words, and use decimal points.") from None


def _settings(stored: dict[str, Any]) -> dict[str, Any]:
    if stored.get("format", FORMAT) != FORMAT:
        raise _Fault(f"has protocol format {stored['format']!r:.20}, not {FORMAT}", "Upgrade stemwalk.")
    _table(stored, _KEYS, "")
    settings: dict[str, Any] = {key: _number(key, stored[key]) for key in _NUMBERS if key in stored}
    settings |= {key: _word(key, stored[key], words) for key, words in _WORDS.items() if key in stored}
    if "name" in stored:
        settings["name"] = str(stored["name"])
    if "edge" in stored:
        settings["edge"] = _edge(str(stored["edge"]))
    codes = stored.get("dead_codes", [])
    settings["dead_codes"] = tuple(map(str, codes if isinstance(codes, list) else [codes]))
    settings["rings"] = _rings(stored.get("rings", []))
    if settings["rings"] and "basal_area_factor" in settings:
        raise _Fault("has both rings and a basal_area_factor", "Keep one: nested rings or an angle count.")
    species = _table(stored.get("species", {}), None, "species")
    for quantity in _EQUATIONS:
        if quantity in stored:
            settings[quantity] = _equation(stored[quantity], quantity, quantity, getattr(Protocol, quantity))
        usual = settings.get(quantity, getattr(Protocol, quantity))
        settings[f"species_{quantity}"] = {
            species_key(name): _equation(own[quantity], quantity, f"species.{name}.{quantity}", usual)
            for name, own in species.items()
            if quantity in _table(own, _EQUATIONS, f"species.{name}")
        }
    return settings


def _table(value: Any, keys: Collection[str] | None, place: str) -> dict[str, Any]:
    if not isinstance(value, dict):
        raise _Fault(f"'{place}' is not a table", f"Put its keys under [{place}].")
    for key in value:
        if keys is not None and key not in keys:
            near = difflib.get_close_matches(key.lower(), list(keys), 1)
            cure = f"Did you mean '{near[0]}'?" if near else f"The keys there are {', '.join(keys)}."
            if place and key in _KEYS and not near:
                cure = "Move it above the first [table]."
            raise _Fault(f"has the unknown key '{key}'" + f" in [{place}]" * bool(place), cure)
    return value


def _number(key: str, value: Any) -> float:
    low, high = _RANGES[key]
    try:
        number = math.nan if isinstance(value, bool) else float(value)
    except (TypeError, ValueError, OverflowError):
        number = math.nan
    if not low <= number <= high:
        raise _Fault(f"{key} cannot be {value!r:.40}", f"Give a number from {low:g} to {high:g}.")
    return number


def _word(key: str, value: Any, words: Collection[str]) -> str:
    word = str(value).strip().lower()
    if word not in words:
        raise _Fault(f"{key} cannot be {value!r:.40}", f"Give one of {', '.join(words)}.")
    return word


def _edge(text: str) -> Edge:
    rule, colon, width = text.strip().lower().partition(":")
    if rule in ("nn1", "none") and not colon:
        return Edge(rule)
    try:
        if rule == "buffer" and 0 <= float(width) < 1e4:
            return Edge(rule, float(width))
    except ValueError:
        pass
    raise _Fault(f"the edge rule cannot be {text!r:.40}", "Give nn1, buffer:METRES or none.")


def _rings(stored: Any) -> tuple[Ring, ...]:
    if not isinstance(stored, list):
        raise _Fault("'rings' is not a list of tables", "Start each ring with [[rings]].")
    rings = []
    for ring in stored:
        values = {"min_dbh_cm": 0} | _table(ring, ("min_dbh_cm", "radius_m"), "rings")
        rings.append(Ring(**{key: _number(key, value) for key, value in values.items()}))
    rings.sort(key=lambda ring: ring.min_dbh_cm)
    for inner, outer in pairwise(rings):
        if inner.min_dbh_cm == outer.min_dbh_cm or (inner.radius_m or math.inf) >= (
            outer.radius_m or math.inf
        ):
            raise _Fault("its rings are not nested", "Give each wider ring a higher min_dbh_cm.")
    return tuple(rings)


def _equation(stored: Any, quantity: str, place: str, usual: Equation) -> Equation:
    stored = _table(stored, None, place)
    implied = next((kind for kind, keys in (_TAKES | _NEEDS).items() if keys[0] in stored), usual.equation)
    kind = _word(f"{place}.equation", stored.get("equation", implied), _EQUATIONS[quantity])
    own_keys = (*_NEEDS.get(kind, ()), *_TAKES.get(kind, ()))
    _table(stored, ("equation", *own_keys, "dbh_range_cm", "name"), place)
    values: dict[str, Any] = {
        key: _number(key, stored[key]) for key in own_keys if key in stored.keys() - {"group"}
    }
    if "group" in stored:
        values["group"] = _word("group", stored["group"], JENKINS)
    if "dbh_range_cm" in stored:
        ends = stored["dbh_range_cm"]
        if not isinstance(ends, list) or len(ends) != 2:
            raise _Fault(f"dbh_range_cm in [{place}] is not two numbers", "Write it as [5, 80].")
        values["dbh_range_cm"] = tuple(sorted(_number("dbh_range_cm", end) for end in ends))
    if "name" in stored:
        values["name"] = str(stored["name"])
    # Coefficients of a power law only make sense together, so a species inherits none of them.
    equation = replace(usual if kind == usual.equation != "power" else Equation(equation=kind), **values)
    for key in _NEEDS.get(kind, ()):
        if getattr(equation, key) is None:
            raise _Fault(f"[{place}] has no '{key}'", f"The equation {kind} needs it.")
    return equation
