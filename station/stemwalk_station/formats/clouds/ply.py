"""The vertices of a PLY file, binary or text. Use them through `clouds`."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path

import numpy as np

from stemwalk_shared.errors import InputError
from stemwalk_station.formats.clouds.records import Cloud, StoredCloud, cut_short

MOST_HEADER_LINES = 10_000
_TYPES = {
    "char": "i1", "uchar": "u1", "short": "i2", "ushort": "u2", "int": "i4", "uint": "u4",
    "float": "f4", "double": "f8", "int8": "i1", "uint8": "u1", "int16": "i2", "uint16": "u2",
    "int32": "i4", "uint32": "u4", "int64": "i8", "uint64": "u8", "float32": "f4", "float64": "f8",
}  # fmt: skip
_BYTE_ORDERS = {"ascii": "", "binary_little_endian": "<", "binary_big_endian": ">"}
_COLOURS = [("red", "green", "blue"), ("diffuse_red", "diffuse_green", "diffuse_blue"), ("r", "g", "b")]
_EXPORT_AGAIN = "Export the points again, as PLY or LAZ."


@dataclass
class _Element:
    name: str
    count: int
    names: list[str] = field(default_factory=list)
    types: list[str] = field(default_factory=list)
    has_list: bool = False

    def record(self, order: str) -> np.dtype:
        return np.dtype([(f"f{i}", order + kind) for i, kind in enumerate(self.types)])


def open_ply(path: Path) -> StoredCloud:
    order, elements, start = _header(path)
    at = next((i for i, element in enumerate(elements) if element.name == "vertex"), None)
    if at is None or not {"x", "y", "z"} <= set(elements[at].names):
        raise InputError(path, "has no vertices with x, y and z", _EXPORT_AGAIN)
    vertices, earlier = elements[at], [element for element in elements[:at] if element.count]
    if vertices.has_list or (order and any(element.has_list for element in earlier)):
        raise InputError(path, "has lists of varying length in or before its vertices", _EXPORT_AGAIN)
    if order:
        start += sum(element.count * element.record(order).itemsize for element in earlier)
        held = (path.stat().st_size - start) // vertices.record(order).itemsize
        if held < vertices.count:
            raise cut_short(path, max(held, 0), vertices.count)

    offset = _offset(path)

    def chunks(size: int) -> Iterator[Cloud]:
        with path.open("rb") as file:
            file.seek(start)
            lines = islice(filter(bytes.strip, file), sum(element.count for element in earlier), None)
            for done in range(0, vertices.count, size):
                wanted = min(size, vertices.count - done)
                if order:
                    rows = np.fromfile(file, vertices.record(order), wanted)
                    yield _cloud(vertices, [rows[name] for name in rows.dtype.names or ()], offset)
                    continue
                text = list(islice(lines, wanted))
                if len(text) < wanted or len(text[-1].split()) < len(vertices.names):
                    raise cut_short(path, done + max(len(text) - 1, 0), vertices.count)
                try:
                    table = np.loadtxt(text, ndmin=2, usecols=range(len(vertices.names)))
                except ValueError:
                    raise InputError(path, "has a vertex that is not all numbers", _EXPORT_AGAIN) from None
                yield _cloud(vertices, list(table.T), offset)

    return StoredCloud(chunks=chunks, count=vertices.count)


def _header(path: Path) -> tuple[str, list[_Element], int]:
    order = None
    elements: list[_Element] = []
    with path.open("rb") as file:
        for _ in range(MOST_HEADER_LINES):
            match file.readline(4096).decode("latin-1").lower().split():
                case ["format", name, *_] if name in _BYTE_ORDERS:
                    order = _BYTE_ORDERS[name]
                case ["element", name, count] if count.isdecimal():
                    elements.append(_Element(name, int(count)))
                case ["property", "list", *_] if elements:
                    elements[-1].has_list = True
                case ["property", kind, name, *_] if elements and kind in _TYPES:
                    elements[-1].names.append(name)
                    elements[-1].types.append(_TYPES[kind])
                case ["property" | "element", *_]:
                    break
                case ["end_header"] if order is not None:
                    return order, elements, file.tell()
    raise InputError(path, "has a PLY header that is cut short or damaged", _EXPORT_AGAIN)


def _offset(path: Path) -> np.ndarray:
    """What Pix4D took from the coordinates, so that they fit single precision, and wrote beside the cloud."""
    beside = path.with_name(f"{path.stem}_ply_offset.xyz")
    if not beside.is_file():
        return np.zeros(3)
    try:
        with beside.open(encoding="utf-8-sig") as file:
            return np.array(file.read(200).split(), float).reshape(3)
    except (OSError, ValueError):
        raise InputError(beside, "is not an offset of three numbers", "Mend it, or move it away.") from None


def _cloud(vertices: _Element, columns: list[np.ndarray], offset: np.ndarray) -> Cloud:
    named = dict(zip(vertices.names, columns, strict=True))
    with np.errstate(invalid="ignore"):  # scanners write NaN for no return
        xyz = np.column_stack([named[axis].astype(float) for axis in "xyz"]) + offset
    bands = next((bands for bands in _COLOURS if set(bands) <= set(named)), None)
    return Cloud(xyz, np.column_stack([named[band] for band in bands]) if bands else None)
