"""Change several files as one. Windows refuses to replace a file that Excel or QGIS has open."""

import os
import shutil
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from tempfile import mkdtemp

from stemwalk_shared.durable import naming_an_open_file


class Swap:
    """Renames that can be taken back. Made by `swapping`."""

    def __init__(self, spares: Path) -> None:
        self._spares = spares
        self.undo: list[Callable[[], object]] = []

    def remove(self, path: Path) -> None:
        if path.is_file():
            self.rename(path, self._spare())

    def rename(self, path: Path, free_name: Path) -> None:
        with naming_an_open_file(path):
            path.replace(free_name)
        self.undo.append(lambda: free_name.replace(path))

    def put(self, new: Path, path: Path) -> None:
        """Where the disk has hard links, `path` is never absent, not even if the run is killed."""
        try:
            os.link(path, self._spare())
        except OSError:
            self.remove(path)
        spare = self._spare()
        with naming_an_open_file(path):
            new.replace(path)
        self.undo.append(lambda: spare.replace(path) if spare.exists() else path.unlink())

    def _spare(self) -> Path:
        return self._spares / str(len(self.undo))


@contextmanager
def swapping(beside: Path) -> Iterator[Swap]:
    """If the block fails, its changes are taken back, the last first. `beside` is a folder on that disk."""
    spares = Path(mkdtemp(prefix=".old-", dir=beside))
    swap = Swap(spares)
    try:
        yield swap
    except BaseException:
        with suppress(OSError):  # which ends it, so that a summary never returns without its files
            for step in reversed(swap.undo):
                step()
        raise
    finally:
        shutil.rmtree(spares, ignore_errors=True)
