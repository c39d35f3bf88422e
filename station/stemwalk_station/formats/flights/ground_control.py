"""Ground control: an OpenDroneMap list with marks in the photos, or coordinates alone."""

import re
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from pyproj import CRS
from pyproj.exceptions import ProjError

from stemwalk_shared.errors import InputError
from stemwalk_station.formats.decoding import decode_text
from stemwalk_station.formats.gis.crs import parse_crs
from stemwalk_station.formats.lengths import LENGTH_M
from stemwalk_station.formats.photos.photo_folder import PHOTO_SUFFIXES
from stemwalk_station.formats.tables.table import ANGLE_DEG, Field, read_table
from stemwalk_station.formats.tables.tree_table import without_point

MOST_BYTES, MOST_POINTS, MOST_MARKS = 5_000_000, 500, 20_000
_NUMBER = r"[-+]?(?:\d+(?:[.,]\d*)?|\.\d+)(?:e[-+]?\d{1,2})?|nan"
_PHOTO = re.compile(rf"(.+?(?:{'|'.join(map(re.escape, PHOTO_SUFFIXES))}))(?:[\s;,]+(.*))?", re.I)
_CHECK = re.compile(r"(chk|check)(?![a-oq-z])", re.I)
_FIELDS = [
    Field("name", "label id point pointname pointid gcp gcpname gcplabel target number no"),
    Field("x", "easting east e geox", LENGTH_M),
    Field("y", "northing north n geoy", LENGTH_M),
    Field("z", "elevation elev height altitude alt h ellipsoidalheight geoz", LENGTH_M),
    Field("lon", "longitude long lng", ANGLE_DEG),
    Field("lat", "latitude", ANGLE_DEG),
    Field("role", "type use kind"),
]
_LAYOUT = "Write a line a mark: x y z pixel_x pixel_y photo label."


@dataclass(frozen=True)
class Mark:
    point: int
    photo: str
    pixel: tuple[float, float]


@dataclass(frozen=True)
class ControlList:
    path: Path
    crs: CRS
    names: list[str]
    xyz: np.ndarray  # (n, 3) in the order and the units of the file
    is_check: np.ndarray  # (n,) held out, to judge the map by
    marks: list[Mark] = field(default_factory=list)
    z_unit_m: float | None = None  # where the file states it


def read_control(path: Path, crs: str | None, warn: Callable[[str], None]) -> ControlList:
    """`crs` is what the coordinates are in if the file does not say."""
    if not path.is_file():
        raise InputError(path, "is a folder" if path.is_dir() else "does not exist", "Name the control list.")
    if path.stat().st_size > MOST_BYTES:
        raise InputError(path, f"is larger than {MOST_BYTES:,} bytes", "Name the control list.")
    notes: list[str] = []
    content = path.read_bytes()
    text = "" if content.startswith(b"PK") else decode_text(path, content, notes)
    lines = [(n, line.strip(" \t;,")) for n, line in enumerate(re.split(r"\r\n|\r|\n", text), 1)]
    named, start = next(
        ((c, i + 1) for i, (_, line) in enumerate(lines[:20]) if (c := _crs_of(line))), (None, 0)
    )
    rows = [(n, _fields(line)) for n, line in lines[start:] if line and not line.startswith(("#", "//"))]
    if named and crs and parse_crs(crs) != named:
        warn(f"{path.name} names its own CRS, {named.name}, so --crs {crs} is not used.")
    known = named or (parse_crs(crs) if crs else None)
    marked = [(n, fields) for n, fields in rows if len(_leading_numbers(fields)) >= 5 and len(fields) > 5]
    if any(_PHOTO.fullmatch(" ".join(fields[5:])) for _, fields in marked):
        control = _marked(
            path, [row for row in rows if row[0] >= marked[0][0] or _leading_numbers(row[1])], known
        )
    elif points := _bare_points([fields for _, fields in rows]):
        names = [name or str(number) for number, (name, _) in enumerate(points, 1)]
        xyz = np.array([xyz for _, xyz in points])
        control = ControlList(path, _required(path, known), names, xyz, _checks(names))
    else:
        notes = []
        control = _tabled(path, known, notes)
    for note in notes:
        warn(note)
    if not control.names:
        raise InputError(path, "lists no points", "Add a row for each point.")
    if len(control.names) > MOST_POINTS or len(control.marks) > MOST_MARKS:
        raise InputError(path, f"has over {MOST_POINTS} points or {MOST_MARKS:,} marks", "List one flight's.")
    for name, xyz in zip(control.names, control.xyz, strict=True):
        if not (np.abs(xyz) < 1e9).all():
            raise InputError(
                path, f"gives no x, y and height for {name}", "Complete that point, or remove it."
            )
    return control


def _crs_of(line: str) -> CRS | None:
    line = line.lstrip("#/ ").strip('"')
    if utm := re.fullmatch(r"WGS ?84\W+UTM\W+(?:zone )?(\d\d?) ?([NS])", line, re.I):
        line = f"EPSG:{(32600 if utm[2].upper() == 'N' else 32700) + int(utm[1])}"
    elif re.fullmatch(r"WGS ?84", line, re.I):
        line = "EPSG:4326"
    if not re.match(r"(epsg|esri) ?:|\+proj=|\+init=|\w+(CS|CRS)\[", line, re.I):
        return None
    try:
        crs = CRS.from_user_input(re.sub(r"^\+init=(\S+)$", r"\1", line))
    except ProjError:
        return None
    return crs if crs.is_projected or crs.is_geographic else None


def _required(path: Path, crs: CRS | None) -> CRS:
    if crs is None:
        cure = "Put it on the first line, as in EPSG:32633 or WGS84 UTM 33N, or give --crs EPSG:N."
        raise InputError(path, "names no known coordinate system", cure)
    return crs


def _fields(line: str) -> list[str]:
    """Commas part the fields, unless spaces, tabs or semicolons do and they are decimal marks."""
    decimal = ";" in line or len(re.findall(r"\d[ \t]+[-+]?\d", line)) >= 2
    return [part.strip('"') for part in re.split(r"[\s;]+" if decimal else r"[\s,]+", line)]


def _leading_numbers(fields: list[str]) -> list[float]:
    count = next((i for i, text in enumerate(fields) if not re.fullmatch(_NUMBER, text, re.I)), len(fields))
    return [float(text.replace(",", ".")) for text in fields[:count]]


def _bare_points(rows: list[list[str]]) -> list[tuple[str, list[float]]]:
    """Lines of `name x y z`, or of `x y z name`; none if they are neither."""
    named_first = [(fields[0], _leading_numbers(fields[1:])) for fields in rows]
    named_last = [(" ".join(fields[3:]), _leading_numbers(fields[:3])) for fields in rows]
    numbered = not any(re.fullmatch(r"-?\d+[.,]\d+|\d{6,}", name) for name, _ in named_first)
    for points in (named_first if numbered else [], named_last):
        if points and all(len(xyz) == 3 for _, xyz in points) and all(len(fields) <= 5 for fields in rows):
            return points
    return []


def _checks(names: list[str], roles: list[str] | None = None) -> np.ndarray:
    words = zip(names, roles or names, strict=True)
    return np.array([bool(_CHECK.match(name) or _CHECK.match(role)) for name, role in words], bool)


def _marked(path: Path, rows: list[tuple[int, list[str]]], crs: CRS | None) -> ControlList:
    points: dict[tuple[str, ...], int] = {}
    names: list[str] = []
    xyz, roles, marks = [], [], []
    for number, fields in rows:
        numbers, named = _leading_numbers(fields[:5]), _PHOTO.fullmatch(" ".join(fields[5:]))
        if len(numbers) < 5 or not named or not np.isfinite(numbers[3:]).all():
            if not re.search(r"\d", "".join(fields[:2])):  # a repeated header, or a remark
                continue
            raise InputError(path, f"line {number} is not a mark: '{' '.join(fields):.80}'", _LAYOUT)
        extras = (named[2] or "").split()
        # A point is known by its coordinates, as in OpenDroneMap: labels may be absent or repeat.
        point = points.setdefault(tuple(map(str, numbers[:3])), len(points))
        if point == len(names):
            name = " ".join(extras[: 2 if len(extras) == 2 and not _leading_numbers(extras) else 1])
            name = name or f"point {point + 1}"
            names.append(f"{name} (line {number})" if name in names else name)
            roles.append(extras[-1] if extras else "")
            xyz.append(numbers[:3])
        marks.append(Mark(point, named[1], (numbers[3], numbers[4])))
    return ControlList(
        path, _required(path, crs), names, np.array(xyz), _checks(names, roles), list(dict.fromkeys(marks))
    )


def _tabled(path: Path, crs: CRS | None, notes: list[str]) -> ControlList:
    try:
        table = read_table(path, _FIELDS, required=["z"])
    except InputError as error:
        if "--column" not in error.cure:
            raise
        cure = "Give an OpenDroneMap list, or a table with one column each for name, x, y and z."
        raise InputError(path, error.cause, cure) from None
    notes += table.warnings
    in_degrees = table.has("lat") and table.has("lon")
    if in_degrees and not (crs and table.has("x") and table.has("y") and crs.is_projected):
        crs, plan = (
            crs if crs and crs.is_geographic else CRS(4326),
            [table.numbers("lon"), table.numbers("lat")],
        )
    else:
        crs, plan = _required(path, crs), [table.numbers("x"), table.numbers("y")]
        if crs.is_projected:  # a column that states its unit has been read as metres
            unit_m = crs.axis_info[0].unit_conversion_factor
            plan = [
                v / LENGTH_M[u] * _ratio(u, unit_m) if (u := table.unit(n)) else v
                for n, v in zip("xy", plan, strict=True)
            ]
    names = [without_point(name) or str(number) for number, name in enumerate(table.texts("name"), 1)]
    if twice := next((name for index, name in enumerate(names[:MOST_POINTS]) if name in names[:index]), None):
        raise InputError(path, f"lists the point {twice} twice", "Keep one row for each point.")
    xyz = np.column_stack([*plan, table.numbers("z")])
    z_unit_m = 1.0 if table.unit("z") else None
    return ControlList(path, crs, names, xyz, _checks(names, table.texts("role")), z_unit_m=z_unit_m)


def _ratio(unit: str, crs_unit_m: float) -> float:
    """Units of the CRS in one of a column's. Its "ft" is the CRS's foot: the other is metres off."""
    ratio = LENGTH_M[unit] / crs_unit_m
    return 1.0 if abs(ratio - 1) < 1e-4 else ratio
