"""Write the results of a command whose `-o` names a file, and which puts others beside it."""

import os
from collections.abc import Iterable, Mapping
from contextlib import ExitStack
from pathlib import Path

from stemwalk_shared.durable import replacing, sync_folder
from stemwalk_station.formats.store.lock import locked_beside


def write_together(out: Path, files: Mapping[Path, bytes], stale: Iterable[Path] = ()) -> None:
    """Replace `files`, of which `out` is one, and remove `stale`.

    Wherever it stops, old and new files never stand side by side, and `out` is there only with all the rest.
    """
    paths = sorted(files, key=lambda path: path != out)
    with locked_beside(out), ExitStack() as renames:  # which are made last to first
        for path in paths:
            with renames.enter_context(replacing(path)).open("wb") as file:
                file.write(files[path])
                file.flush()
                os.fsync(file.fileno())
        for path in (*paths, *stale):
            path.unlink(missing_ok=True)
    sync_folder(out.parent)
