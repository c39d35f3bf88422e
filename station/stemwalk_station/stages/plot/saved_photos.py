"""Find a saved plot's photos again, though no result says where on the computer they are."""

import os
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from stemwalk_station.formats.store.archive import load_record, save_record
from stemwalk_station.treelist.plot import SavedPlot

_PLACES = Path(".cache", "photo places.npz")  # for results that move without their photos


def with_photos(saved: SavedPlot, photos: Sequence[Path], folder: Path) -> SavedPlot:
    """The plot with the ways from its results in `folder` to its photos. The full paths go to the cache."""
    if not photos:
        return replace(saved, first_folder="")
    places = [photo.resolve() for photo in photos]
    save_record(folder / _PLACES, saved.run, [str(place) for place in places])
    return replace(saved, photo_paths=[_way(folder.resolve(), place) for place in places], first_folder="")


def find_photos(saved: SavedPlot, folder: Path) -> list[Path]:
    """Where each is if it has moved along with the results, which are now in `folder`; else where it was."""
    if not saved.first_folder:
        ways, places = saved.photo_paths, load_record(folder / _PLACES, saved.run) or saved.photo_paths
    else:
        # Format 1 holds full paths, which may have been made on Windows, or have come from elsewhere to it.
        first, *ways = (text.replace("\\", "/") for text in (saved.first_folder, *saved.photo_paths))
        places = saved.photo_paths
        with suppress(ValueError):  # on another drive
            ways = [os.path.relpath(way, first) for way in ways]
    pairs = ((folder / way, folder / place) for way, place in zip(ways, places, strict=True))
    return [moved if moved.is_file() else was for moved, was in pairs]


def _way(folder: Path, photo: Path) -> str:
    """Only the photo's name, where the way would spell out its whole path or the user's name."""
    with suppress(ValueError):  # on another drive
        shared = Path(os.path.commonpath([folder, photo]))
        if shared != shared.parent and shared not in Path.home().parents:
            return Path(os.path.relpath(photo, folder)).as_posix()
    return photo.name
