"""The data folder: a folder for each survey, and the pole's own small files beside them."""

import hashlib
import json
import os
import re
import shutil
import unicodedata
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from stemwalk_device.faults import Refusal
from stemwalk_shared.durable import sync_folder, write_durably
from stemwalk_shared.errors import InputError
from stemwalk_shared.survey import Header
from stemwalk_shared.survey_reader import read_shots
from stemwalk_shared.survey_writer import SurveyWriter

RESERVE_BYTES = 100_000_000  # kept free for the system and the journals
LOW_BYTES = 5_000_000_000  # about one plot of 20 x 20 m
FULL = "The card is full. Sync the surveys and delete them from the pole; then go on with this plot."

_OPEN = "open-survey"
_WINDOWS_NAMES = re.compile(r"con|prn|aux|nul|com\d|lpt\d")


class NotHere(Refusal):
    """No such survey or file."""


@dataclass(frozen=True)
class StoredFile:
    path: str
    size: int
    sha256: str


class Card:
    def __init__(self, data: Path) -> None:
        self.data = data
        data.mkdir(parents=True, exist_ok=True)

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Keep a second program from the same pole. The system frees the lock if this one dies."""
        with (self.data / ".lock").open("a") as file:
            if os.name == "posix":
                import fcntl

                try:
                    fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
                except BlockingIOError:
                    cure = "Stop it first; on the Pi: sudo systemctl stop stemwalk-pole"
                    raise InputError(self.data, "is in use by a running pole", cure) from None
            for leftover in self.data.glob(".partial-*"):
                shutil.rmtree(leftover, ignore_errors=True)
            yield

    def free_bytes(self) -> int:
        """What is left for photos."""
        return max(0, shutil.disk_usage(self.data).free - RESERVE_BYTES)

    def fault(self) -> str | None:
        free = self.free_bytes()
        low = (
            f"The card has under {LOW_BYTES // 10**9} GB left. Sync and delete surveys before the next plot."
        )
        return FULL if not free else low if free < LOW_BYTES else None

    def names(self) -> list[str]:
        folders = [
            folder for folder in self.data.iterdir() if folder.name[0] != "." and not folder.is_symlink()
        ]
        return sorted(folder.name for folder in folders if os.access(folder / "survey.json", os.F_OK))

    def folder(self, name: str) -> Path:
        """A name from outside is only ever compared with the names that are here."""
        if name not in self.names():
            raise NotHere(f"The pole has no survey named {name!r:.80}.")
        return self.data / name

    def file(self, name: str, path: str) -> Path:
        file = self.folder(name)
        for part in path.split("/"):
            plain = part and part[0] != "." and not re.search(r"[\\:\0]", part) and len(part.encode()) < 256
            file = file / part
            if not plain or file.is_symlink():
                break
        else:
            if file.is_file():
                return file
        raise NotHere(f"The survey {name} has no file {path!r:.80}.")

    def create(self, header: Header) -> Path:
        ascii_name = unicodedata.normalize("NFKD", header.plot).encode("ascii", "ignore").decode()
        stem = re.sub(r"[^a-z0-9]+", "-", ascii_name.lower())[:40].strip("-") or "plot"
        stem = f"plot-{stem}" if _WINDOWS_NAMES.fullmatch(stem) else stem
        folder, count = self.data / stem, 1
        while folder.exists() or folder.name in (_OPEN, "pairing-code"):
            count += 1
            folder = self.data / f"{stem}-{count}"
        # Made under a hidden name, so that a power cut cannot leave a survey with no header.
        SurveyWriter(self.data / f".partial-{uuid.uuid4().hex}", header).folder.rename(folder)
        sync_folder(self.data)
        return folder

    def facts(self, name: str) -> dict[str, Any]:
        """The texts of a survey's header. A damaged one has none, and can still be synced."""
        stored = {}
        with suppress(OSError, ValueError, TypeError, RecursionError):
            stored = dict(json.loads((self.data / name / "survey.json").read_bytes()))
        keys = ("id", "plot", "started", "species")
        return {key: stored[key] if isinstance(stored.get(key), str) else None for key in keys}

    def remember_open(self, name: str | None) -> None:
        if name:
            write_durably(self.data / _OPEN, name.encode())
        else:
            (self.data / _OPEN).unlink(missing_ok=True)
            sync_folder(self.data)

    def left_open(self) -> str | None:
        try:
            name = (self.data / _OPEN).read_text(errors="replace")
        except FileNotFoundError:
            return None
        return name if name in self.names() else None

    def sizes(self, name: str) -> dict[str, int]:
        folder, sizes = self.folder(name), {}
        for parent, subfolders, files in os.walk(folder):
            subfolders[:] = [subfolder for subfolder in subfolders if subfolder[0] != "."]
            for path in (Path(parent, file) for file in files if file[0] != "."):
                if not path.is_symlink() and path.is_file():
                    sizes[path.relative_to(folder).as_posix()] = path.stat().st_size
        return sizes

    def files(self, name: str) -> list[StoredFile]:
        """Each file with the hash of its first `size` bytes. A photo's is the one recorded at its shot."""
        folder = self.folder(name)
        # The journals are measured before the photos are listed, so they name no photo that is not.
        journals = {path: size for path, size in self.sizes(name).items() if path.endswith(".jsonl")}
        shots = read_shots(folder, [])
        recorded = {image.path: image.sha256 for shot in shots for image in shot.images.values()}
        return [
            StoredFile(path, size, recorded.get(path) or _sha256(folder / path, size))
            for path, size in sorted((self.sizes(name) | journals).items())
        ]

    def delete(self, name: str, verified: dict[str, Any]) -> None:
        """Delete a survey, but only if `verified` has the right hash for each of its files."""
        unproved = [file.path for file in self.files(name) if verified.get(file.path) != file.sha256]
        if unproved:
            raise Refusal(f"No verified copy of {unproved[0]} ({len(unproved)} files in all). Sync again.")
        doomed = self.folder(name).rename(self.data / f".partial-{uuid.uuid4().hex}")
        sync_folder(self.data)
        shutil.rmtree(doomed)


def _sha256(path: Path, size: int) -> str:
    digest = hashlib.sha256()
    with path.open("rb") as file:
        while size and (block := file.read(min(size, 1 << 20))):
            digest.update(block)
            size -= len(block)
    return digest.hexdigest()
