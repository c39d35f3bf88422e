"""A lock that the system releases when its process dies."""

import errno
import os
import sys
import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from pathlib import Path

from stemwalk_shared.errors import InputError

# The system's lock belongs to the process, so its threads are kept apart here.
_held: set[Path] = set()
_guard = threading.Lock()


class InUseError(InputError):
    """Another run holds the lock."""


@contextmanager
def locked(path: Path, result: Path) -> Iterator[None]:
    """Hold the lock file `path`, or refuse `result` as in use."""
    cure = "Wait for it to end, or write elsewhere."
    busy = InUseError(result, "is in use by another run of stemwalk", cure)
    key, created = path.resolve(), [folder for folder in path.parents if not folder.exists()]
    with _guard:
        if key in _held:
            raise busy
        _held.add(key)
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with path.open("ab") as file:
            if not (_take(file.fileno()) and _still_there(path, file.fileno())):
                raise busy
            try:
                yield
            finally:
                with suppress(OSError):
                    path.unlink()
    finally:
        _held.discard(key)
        # A refused run leaves no empty folders behind.
        for folder in created:
            with suppress(OSError):
                folder.rmdir()


def locked_beside(result: Path) -> AbstractContextManager[None]:
    """For a file or a folder that appears by rename, and so cannot hold its own lock."""
    return locked(result.with_name(f".{result.name}.lock"), result)


def _take(handle: int) -> bool:
    try:
        if sys.platform == "win32":
            import msvcrt

            msvcrt.locking(handle, msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            # Unlike flock, this is not inherited by workers that might outlive a killed run.
            fcntl.lockf(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        # Some network drives have no locks; refusing those would help nobody.
        return error.errno not in (errno.EACCES, errno.EAGAIN)
    return True


def _still_there(path: Path, handle: int) -> bool:
    """False if the run that held the lock removed its file after we had opened it."""
    try:
        return os.path.samestat(path.stat(), os.fstat(handle))
    except FileNotFoundError:
        return False
