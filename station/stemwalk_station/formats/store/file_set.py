"""Write the results of a command whose `-o` names a file, and which puts others beside it."""

import os
from collections.abc import Iterable, Mapping
from pathlib import Path

from stemwalk_shared.durable import scratch_folder, sync_folder
from stemwalk_station.formats.store.lock import locked_beside
from stemwalk_station.formats.store.swap import swapping


def write_together(out: Path, files: Mapping[Path, bytes], stale: Iterable[Path] = ()) -> None:
    """Replace `files`, of which `out` is one, and remove `stale`.

    Wherever it stops, old and new files never stand side by side, and `out` is there only with all the rest.
    """
    paths = sorted(files, key=lambda path: path != out)
    with locked_beside(out), scratch_folder(out.with_name(f".{out.name}.new"), out) as waiting:
        for number, path in enumerate(paths):
            with (waiting / str(number)).open("wb") as file:
                file.write(files[path])
                file.flush()
                os.fsync(file.fileno())
        with swapping(waiting) as swap:
            for path in (*paths, *stale):
                swap.remove(path)
            for number, path in reversed(list(enumerate(paths))):
                swap.put(waiting / str(number), path)
    sync_folder(out.parent)
