"""Know an input again under another name, and notice when it has changed."""

import hashlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from stemwalk_station.formats.store.hashes import file_sha256
from stemwalk_station.formats.tables.table import Table

_MOST_HASHED_BYTES = 1_000_000  # a season's photos and clouds are too many to read on every run


def digest(value: Any) -> str:
    return hashlib.sha256(ascii(value).encode()).hexdigest()


def fingerprint_of_files(path: Path) -> str:
    """The same for a copy of a file or a folder, whatever its name and date."""
    if path.is_dir():
        return digest(sorted((file.stat().st_size, _hash_if_small(file)) for file in _files(path)))
    with path.open("rb") as file:
        start, size = file.read(_MOST_HASHED_BYTES), file.seek(0, 2)
        file.seek(max(0, size - _MOST_HASHED_BYTES))
        return digest((size, hashlib.sha256(start + file.read()).hexdigest()))


def fingerprint_of_rows(table: Table) -> str:
    """The same for one plot's rows, whatever their order and the plot's name."""
    name_at = table.columns["plot"].index if table.has("plot") else None
    rows = ([cell for at, cell in enumerate(cells) if at != name_at] for _, cells in table.rows)
    return digest(sorted(map(ascii, rows)))


def state_of_files(path: Path) -> list[tuple[str, Any]]:
    """Changes with any change. Where only a large file's time has, the plot's cache still spares the work."""
    return [
        (file.relative_to(path).as_posix(), _hash_if_small(file) or (status.st_size, status.st_mtime_ns))
        for file in _files(path)
        for status in [file.stat()]
    ]


def _files(path: Path) -> Iterator[Path]:
    for file in sorted(path.rglob("*")) if path.is_dir() else [path]:
        if file.is_file() and not any(part.startswith(".") for part in file.relative_to(path).parts):
            yield file


def _hash_if_small(file: Path) -> str:
    is_small = file.stat().st_size < _MOST_HASHED_BYTES and file.suffix.lower() not in (".jpg", ".jpeg")
    return file_sha256(file) if is_small else ""
