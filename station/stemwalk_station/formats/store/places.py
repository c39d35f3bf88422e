"""Results go to clients, so they never say where on the computer a file is. Yet some must be found again."""

import os
import re
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from stemwalk_station.formats.store.archive import load_record, save_record

_PLACES = Path(".cache", "places.npz")  # full paths, for results that move without their inputs
_ROOT = re.compile(r"""(?<![^\s'"(=])(?:[A-Za-z]:[\\/]|\\\\[^\\]+\\|/(?![\\/]))""")
_SEPARATOR = re.compile(r"[\\/]")


def ways_to(files: Sequence[Path], folder: Path) -> list[str]:
    """What the results in `folder` may store of where `files` are. The full paths go to their cache."""
    places = [file.resolve() for file in files]
    ways = [_way(folder.resolve(), place) for place in places]
    if ways:
        save_record(folder / _PLACES, repr(ways), [str(place) for place in places])
    return ways


def files_at(ways: Sequence[str], folder: Path, were: Sequence[str] = ()) -> list[Path]:
    """Each file if it has moved along with the results, which are now in `folder`; else where it was."""
    were = were or load_record(folder / _PLACES, repr(list(ways))) or ways
    return [folder / (way if (folder / way).is_file() else was) for way, was in zip(ways, were, strict=True)]


def without_folders(value: Any) -> Any:
    """Text, or lists and dicts of it, with each full path of this computer cut to its file's name."""
    if isinstance(value, dict):
        return {key: without_folders(item) for key, item in value.items()}
    if isinstance(value, list):
        return [without_folders(item) for item in value]
    at = 0
    while isinstance(value, str) and (root := _ROOT.search(value, at)):
        # A folder's name may hold spaces and stops, so only the disk can tell where a path ends.
        start = end = at = root.start()
        for separator in _SEPARATOR.finditer(value, root.end()):
            if not _is_folder(value[start : separator.start()]):
                break
            end = separator.end()
        value, at = value[:start] + value[end:], at + 1
    return value


def _is_folder(text: str) -> bool:
    """A share on the network is taken at its word: a message must not make us call another computer."""
    if text.startswith("\\\\"):
        return ":" not in text
    return os.path.isdir(text)  # noqa: PTH112 (Path.is_dir raises on a name that is too long)


def _way(folder: Path, file: Path) -> str:
    """Only the file's name, where the way would spell out its whole path or the user's name."""
    with suppress(ValueError):  # on another drive
        shared = Path(os.path.commonpath([folder, file]))
        if shared != shared.parent and shared not in Path.home().parents:
            return Path(os.path.relpath(file, folder)).as_posix()
    return file.name
