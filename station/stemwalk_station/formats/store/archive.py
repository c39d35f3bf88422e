"""A lasting store of records: a zip of `content.json` and its large arrays, with a format number.

Only fields are stored, never the name of a class or a module: the reader knows the kind of each value from
the annotation of the field that holds it. So records may be renamed and moved, and loading runs no code.
"""

import json
import zipfile
import zlib
from collections.abc import Mapping, Sequence
from functools import cache
from itertools import repeat
from pathlib import Path
from types import NoneType, UnionType
from typing import Any, TypeVar, get_args, get_origin, get_type_hints

import numpy as np

from stemwalk_shared.durable import replacing
from stemwalk_shared.errors import InputError
from stemwalk_station.formats.store.versioned import MAX_JSON_BYTES, parse_versioned, plain

T = TypeVar("T")
Fields = Mapping[type, Sequence[str]]  # what is stored of each kind of record

_CONTENT = "content.json"
_SMALL_ARRAY = 64  # up to this size an array is quicker to keep in the JSON than as a file of the archive
_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, LookupError, TypeError, ValueError, AttributeError)

_hints = cache(get_type_hints)


def write_archive(path: Path, record: Any, fields: Fields, number: int) -> None:
    """Store `record` in format `number`."""
    with replacing(path) as partial, zipfile.ZipFile(partial, "w", zipfile.ZIP_DEFLATED, True, 1) as archive:
        content = {"format": number} | _Coder(archive, fields).encode(record, type(record))
        archive.writestr(_CONTENT, json.dumps(content))


def read_archive(path: Path, kind: type[T], fields: Fields, newest: int, cure: str) -> T:
    """A stored field that is not in `fields` is ignored, and one that is not stored takes its default."""
    try:
        with zipfile.ZipFile(path) as archive:
            with archive.open(_CONTENT) as file:
                content = parse_versioned(path, file.read(MAX_JSON_BYTES + 1), newest, cure)
            return _Coder(archive, fields).decode(content, kind)
    except InputError:
        raise
    except _DAMAGE:
        raise InputError(path, "is damaged or cut short", cure) from None


def record_of(stored: Mapping[str, Any], kind: type[T], fields: Fields) -> T:
    """The same from plain JSON, for a record that holds no arrays."""
    return _Coder(None, fields).decode(stored, kind)


class _Coder:
    def __init__(self, archive: Any, fields: Fields) -> None:
        self._archive, self._fields = archive, fields

    def encode(self, value: Any, kind: Any) -> Any:
        kind = _without_none(kind)
        if value is None or kind is Any:
            return plain(value)
        if kind in self._fields:
            hints = _hints(kind)
            return {name: self.encode(getattr(value, name), hints[name]) for name in self._fields[kind]}
        if kind is np.ndarray:
            return self._store(np.asarray(value))
        if get_origin(kind) is dict:
            return {str(key): self.encode(item, get_args(kind)[1]) for key, item in value.items()}
        if get_origin(kind) in (list, tuple):
            return [self.encode(*pair) for pair in zip(value, _item_kinds(kind), strict=False)]
        return value.item() if isinstance(value, np.generic) else value

    def decode(self, stored: Any, kind: Any) -> Any:
        kind = _without_none(kind)
        if stored is None or kind is Any:
            return stored
        if kind in self._fields:
            names = (name for name in self._fields[kind] if name in stored)
            return kind(**{name: self.decode(stored[name], _hints(kind)[name]) for name in names})
        if kind is np.ndarray:
            return self._load(stored)
        origin = get_origin(kind)
        if origin is dict:
            key_kind, item_kind = get_args(kind)
            return {key_kind(key): self.decode(item, item_kind) for key, item in stored.items()}
        if origin in (list, tuple):
            return origin(self.decode(*pair) for pair in zip(stored, _item_kinds(kind), strict=False))
        return stored

    def _store(self, array: np.ndarray) -> dict[str, Any]:
        if array.size <= _SMALL_ARRAY:
            return {"dtype": array.dtype.name, "shape": array.shape, "values": array.ravel().tolist()}
        name = f"{len(self._archive.filelist)}.npy"
        with self._archive.open(name, "w", force_zip64=True) as file:
            np.save(file, array, allow_pickle=False)
        return {"file": name}

    def _load(self, stored: dict[str, Any]) -> np.ndarray:
        if "file" not in stored:
            return np.array(stored["values"], stored["dtype"]).reshape(stored["shape"])
        with self._archive.open(stored["file"]) as file:
            return np.lib.format.read_array(file, allow_pickle=False)


def _without_none(kind: Any) -> Any:
    if isinstance(kind, UnionType):
        (kind,) = set(get_args(kind)) - {NoneType}
    return kind


def _item_kinds(kind: Any) -> Any:
    """Of `list[T]`, `tuple[T, ...]` or `tuple[A, B]`."""
    kinds = get_args(kind)
    return repeat(kinds[0]) if get_origin(kind) is list or kinds[-1] is ... else kinds
