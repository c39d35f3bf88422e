"""Our own JSON files, each of which has a `format` number."""

import json
import math
import os
from collections.abc import Mapping
from dataclasses import asdict, is_dataclass
from pathlib import Path
from typing import Any

from stemwalk_shared.errors import InputError

MAX_JSON_BYTES = 256 * 2**20


class NewerFormatError(InputError):
    """A later stemwalk wrote the file. Unlike a damaged one, it is never passed over or replaced."""


def read_versioned(path: Path, newest: int, cure: str) -> dict[str, Any]:
    """The content of a file whose `format` is at most `newest`."""
    _check_size(path, path.stat().st_size, cure)
    return parse_versioned(path, path.read_bytes(), newest, cure)


def parse_versioned(path: Path, content: bytes, newest: int, cure: str) -> dict[str, Any]:
    _check_size(path, len(content), cure)
    try:
        stored = json.loads(content)
    except (ValueError, RecursionError) as error:
        raise InputError(path, f"is not valid JSON ({error})", cure) from None
    found = stored.get("format") if isinstance(stored, dict) else None
    if type(found) is not int or found < 1:
        raise InputError(path, "has no valid 'format'", cure)
    if found > newest:
        raise NewerFormatError(path, f"has format {found}, newer than format {newest}", "Upgrade stemwalk.")
    return stored


def plain(value: Any) -> Any:
    """`value` as JSON can hold it."""
    if is_dataclass(value) and not isinstance(value, type):
        return plain(asdict(value))
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if hasattr(value, "tolist"):
        return plain(value.tolist())
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def _check_size(path: Path, size: int, cure: str) -> None:
    if size > MAX_JSON_BYTES:
        raise InputError(path, f"is larger than {MAX_JSON_BYTES // 2**20} MB", cure)
