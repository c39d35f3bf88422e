"""The user's labels for `drone classify`: points or polygons on the map, or boxes in an image's pixels."""

import unicodedata
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import shapely

from stemwalk_shared.errors import InputError
from stemwalk_station.formats.gis import vectors
from stemwalk_station.formats.tables import tree_table
from stemwalk_station.formats.tables.fields import match_headers, parse_choices
from stemwalk_station.formats.tables.numbers import BLANKS
from stemwalk_station.formats.tables.table import Field, Table, read_table
from stemwalk_station.formats.tables.tree_fields import POSITION_FIELDS
from stemwalk_station.formats.tables.tree_positions import read_positions

TARGETS = ("species", "status")
BOX_SIDES = ("xmin", "ymin", "xmax", "ymax")

_PIXELS = dict.fromkeys(("px", "pixel", "pixels"), 1.0)
_SIDE_SPELLINGS = ("left minx x0", "top miny y0", "right maxx", "bottom maxy")
_NAMES = [
    *(field for field in tree_table.FIELDS if field.name in (*TARGETS, "dbh", "height")),
    Field("label", "class classname category health"),
]
_BOXES = [Field(side, words, _PIXELS) for side, words in zip(BOX_SIDES, _SIDE_SPELLINGS, strict=True)]
_STATUS_WORDS = ("dead", "live", "alive", "healthy")


@dataclass(frozen=True)
class Labels:
    shapes: np.ndarray  # a box in pixels has x to the right and y the negative of its row
    names: dict[str, np.ndarray]  # by target; "" where a shape has none
    size: np.ndarray  # height or DBH, to tell which of several stems a crown belongs to; else NaN
    in_pixels: bool


def read_labels(path: Path, crs: str | None, columns: Sequence[str], warn: Callable[[str], None]) -> Labels:
    """Labels from a vector file or a table. Those on the map come out in `crs`."""
    in_pixels = False
    if path.suffix.lower() in vectors.SUFFIXES:
        layer = vectors.read_layer(path).to_crs(crs)
        headers = list(layer.fields)
        found = match_headers(headers, _NAMES, parse_choices(columns, _NAMES))
        stored = {name: layer.fields[headers[column.index]] for name, column in found.items()}
        texts = {name: [_text(value) for value in values] for name, values in stored.items()}
        sizes = [
            stored[name] for name in ("height", "dbh") if name in stored and stored[name].dtype.kind in "fiu"
        ]
        shapes = shapely.make_valid(layer.geometries)
    else:
        table = read_table(path, [*_NAMES, *_BOXES, *POSITION_FIELDS], columns=columns)
        notes = list(table.warnings)
        in_pixels = all(map(table.has, BOX_SIDES))
        shapes = _boxes(table) if in_pixels else _points(table, crs, notes)
        for note in notes:
            warn(note if note.startswith(path.name) else f"{path.name}: {note}")
        texts = {field.name: table.texts(field.name) for field in _NAMES if table.has(field.name)}
        sizes = [table.numbers(name) for name in ("height", "dbh") if table.has(name)]
    if "label" in texts:
        is_status = any(word in text.lower() for text in texts["label"] for word in _STATUS_WORDS)
        texts.setdefault("status" if is_status else "species", texts["label"])
    names = {target: _alike(texts[target]) for target in TARGETS if any(texts.get(target, ()))}
    if not names:
        cure = "Add one, or name it with --column species=HEADER or --column status=HEADER."
        raise InputError(path, "has no column of species or of status with anything in it", cure)
    size = max(sizes, key=lambda values: np.isfinite(values).sum(), default=np.full(len(shapes), np.nan))
    return Labels(shapes, names, size.astype(float), in_pixels)


def _boxes(table: Table) -> np.ndarray:
    sides = np.column_stack([table.numbers(side) for side in BOX_SIDES])
    for index, side in np.argwhere(np.isnan(sides))[:1]:
        raise table.bad_cell(index, BOX_SIDES[side], "is empty", "Give each box its four sides, in pixels.")
    for index, axis in np.argwhere(sides[:, 2:] == sides[:, :2])[:1]:
        raise table.bad_cell(index, BOX_SIDES[axis], "equals the opposite side", "Correct the box.")
    return shapely.box(*(sides * [1, -1, 1, -1]).T)


def _points(table: Table, crs: str | None, notes: list[str]) -> np.ndarray:
    positions = read_positions(table, crs, crs, notes)
    xy_m = np.column_stack([positions.columns["x_m"], positions.columns["y_m"]])
    if positions.is_polar or not np.isfinite(xy_m).any():
        cure = "Give x and y, or lat and lon, or xmin, ymin, xmax and ymax in pixels."
        raise InputError(table.path, "gives no positions", cure)
    points = shapely.points(xy_m)
    points[~np.isfinite(xy_m).all(axis=1)] = None
    return points


def _text(value: object) -> str:
    text = "" if value is None else str(value).strip()
    text = text.removesuffix(".0") if isinstance(value, float | np.floating) else text
    return "" if text.lower() in BLANKS else text


def _plain(text: str) -> str:
    return "".join(unicodedata.normalize("NFKC", text).casefold().split()).rstrip(".")


def _alike(texts: Sequence[str]) -> np.ndarray:
    """Names that differ only in case, spacing or a last full stop are one, spelled as they first were."""
    first: dict[str, str] = {}
    return np.array([first.setdefault(_plain(text), text) for text in texts], object)
