"""Write files by rename, so that a reader sees the whole of a file or none of it."""

import errno
import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from stemwalk_shared.errors import InputError, StemwalkError

NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
_PROBE_BYTES = 2**20


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a hidden path with the same suffix; it becomes `path` if the block ends without an error."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{path.stem}.partial{path.suffix}")
    partial.unlink(missing_ok=True)
    try:
        with naming_a_full_disk(path, probe=partial):
            yield partial
        with naming_an_open_file(path):
            partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


@contextmanager
def scratch_folder(folder: Path, result: Path) -> Iterator[Path]:
    """An empty folder in which `result` is gathered. What a killed run left in it goes, so hold a lock."""
    shutil.rmtree(folder, ignore_errors=True)
    try:
        with naming_a_full_disk(result, probe=folder / ".probe"):
            folder.mkdir(parents=True, exist_ok=True)
            yield folder
    finally:
        shutil.rmtree(folder, ignore_errors=True)


@contextmanager
def naming_a_full_disk(path: Path, probe: Path | None = None) -> Iterator[None]:
    """Turn an error that came of a lack of room into an OSError that says so, and names `path`.

    GDAL, SQLite and the LAZ coder each have their own words for it, so after an error with no number
    the system is asked whether the scratch file `probe` can still grow.
    """
    try:
        yield
    except StemwalkError:
        raise
    except Exception as error:
        number = getattr(error, "errno", None)
        if probe and number in (None, errno.EIO):
            number = _refusal_to_grow(probe)
        if number in NO_ROOM:
            raise OSError(number, os.strerror(number), str(path)) from error
        raise


@contextmanager
def naming_an_open_file(path: Path) -> Iterator[None]:
    """Turn a refused rename into an error that says which file to close."""
    try:
        yield
    except PermissionError:
        cause = "cannot be replaced, as it is open in another program or is read-only"
        raise InputError(path, cause, "Close it, and run the command again. Nothing was changed.") from None


def not_written(path: Path, error: Exception | str) -> OSError:
    """For a library that clears away its own file when it fails, so that the disk no longer looks full."""
    return OSError(errno.EIO, f"could not be written; the disk may be full ({error!s:.120})", str(path))


def _refusal_to_grow(probe: Path) -> int | None:
    try:
        with probe.open("ab") as file:
            file.write(bytes(_PROBE_BYTES))
    except OSError as error:
        return error.errno
    finally:
        with suppress(OSError):
            probe.unlink()
    return None


def write_durably(path: Path, content: bytes) -> None:
    """Replace `path`, and return only when the content is on the disk."""
    with replacing(path) as partial, partial.open("wb") as file:
        file.write(content)
        file.flush()
        os.fsync(file.fileno())
    sync_folder(path.parent)


def sync_folder(folder: Path) -> None:
    """Put a folder's new names on the disk. Windows has no such call, and needs none."""
    if os.name == "posix":
        handle = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(handle)
        finally:
            os.close(handle)
