"""Store any record in the cache: JSON beside plain arrays, so that loading runs no code.

Classes are stored by name, so only the version that wrote a file can read it. `archive.py` is for what lasts.
"""

import importlib
import json
import zipfile
from dataclasses import fields, is_dataclass
from pathlib import Path
from typing import Any

import numpy as np

from stemwalk_shared.durable import replacing

_SMALL_ARRAY = 64  # up to this size an array is quicker to keep in the JSON than as a file of the archive


def save_record(path: Path, key: str, record: Any) -> None:
    """Save nested dataclasses, lists, tuples, dicts, arrays and plain values under `key`."""
    arrays: dict[str, Any] = {}
    tree = json.dumps(_encode(record, arrays)).encode()
    with replacing(path) as partial:
        np.savez(partial, key=np.array(key), tree=np.frombuffer(tree, np.uint8), **arrays)


def load_record(path: Path, key: str) -> Any:
    """What was saved under `key`; None if the file is missing, damaged or has another key."""
    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as stored:
            if str(stored["key"]) == key:
                return _decode(json.loads(stored["tree"].tobytes()), stored)
    except (
        OSError,
        EOFError,
        ValueError,
        KeyError,
        TypeError,
        AttributeError,
        ImportError,
        zipfile.BadZipFile,
    ):
        pass
    return None


def _encode(value: Any, arrays: dict[str, Any]) -> Any:
    if isinstance(value, np.ndarray):
        if value.size <= _SMALL_ARRAY:
            return ["small", value.ravel().tolist(), value.dtype.str, value.shape]
        name = f"array{len(arrays)}"
        arrays[name] = value
        return ["array", name]
    if is_dataclass(value):
        members = {f.name: _encode(getattr(value, f.name), arrays) for f in fields(value)}
        return ["record", type(value).__module__, type(value).__name__, members]
    if isinstance(value, dict):
        return ["dict", [_encode(item, arrays) for item in value.items()]]
    if isinstance(value, list | tuple):
        return ["list" if isinstance(value, list) else "tuple", [_encode(item, arrays) for item in value]]
    return value.item() if isinstance(value, np.generic) else value


def _decode(node: Any, arrays: Any) -> Any:
    match node:
        case ["small", values, dtype, shape]:
            return np.array(values, dtype).reshape(shape)
        case ["array", name]:
            return arrays[name]
        case ["record", module, name, members]:
            ours = module.split(".")[0] in ("stemwalk_station", "stemwalk_shared")
            kind = getattr(importlib.import_module(module), name) if ours else None
            if not (isinstance(kind, type) and is_dataclass(kind)):
                raise ValueError(f"{module}.{name} is not one of our records")
            return kind(**{key: _decode(member, arrays) for key, member in members.items()})
        case [("dict" | "list" | "tuple") as kind, items]:
            return {"dict": dict, "list": list, "tuple": tuple}[kind](_decode(i, arrays) for i in items)
    return node
