"""Append to a survey folder, so that a power cut loses nothing that a call had returned from."""

import hashlib
import json
import os
from contextlib import suppress
from dataclasses import asdict
from os import PathLike
from pathlib import Path
from typing import Any

from stemwalk_shared.durable import sync_folder, write_durably
from stemwalk_shared.errors import InputError
from stemwalk_shared.survey import FORMAT, VIEWS, Attitude, Gnss, Header, Image, Note, Shot
from stemwalk_shared.survey_reader import journal_lines


class SurveyWriter:
    """Starts a survey in `folder` when given a `header`; without one, resumes the survey there."""

    def __init__(self, folder: str | PathLike[str], header: Header | None = None) -> None:
        self.folder = Path(folder)
        path = self.folder / "survey.json"
        if header is None and not path.is_file():
            raise InputError(folder, "holds no survey to resume", "Name a survey's folder.")
        if header is not None:
            if path.exists():
                raise InputError(folder, "already holds a survey", "Name a new folder.")
            stored = {"format": FORMAT} | _without_unset(header)
            write_durably(path, json.dumps(stored, indent=1).encode() + b"\n")
            sync_folder(self.folder.absolute().parent)

    def add_shot(
        self,
        station: int,
        view: str,
        time: str,
        jpegs: dict[str, bytes],
        gnss: Gnss | None = None,
        attitude: Attitude | None = None,
        *,
        action: str | None = None,
    ) -> Shot:
        """Store each camera's JPEG, then the line that confirms them. A retake gets new paths."""
        if view not in VIEWS or not all(camera.isalnum() for camera in jpegs):
            raise ValueError(f"not a view and cameras of a survey: {view!r}, {list(jpegs)!r}")
        images = {}
        for camera, jpeg in jpegs.items():
            path, take = f"images/{camera}/{station:04d}_{view}.jpg", 1
            while (self.folder / path).exists():
                take += 1
                path = f"images/{camera}/{station:04d}_{view}_{take}.jpg"
            write_durably(self.folder / path, jpeg)
            images[camera] = Image(path=path, sha256=hashlib.sha256(jpeg).hexdigest())
        if images:
            sync_folder(self.folder / "images")  # a camera's folder may be new, and so may this one
            sync_folder(self.folder)
        shot = Shot(station=station, view=view, time=time, images=images, gnss=gnss, attitude=attitude)
        self._append("shots.jsonl", asdict(shot), action)
        return shot

    def add_note(self, note: Note, *, action: str | None = None) -> int:
        """Store a note and return its line number, which an `undo` names.

        `action` is the id of the request, by which a repeat of it is known even after a power cut.
        """
        self._append("notes.jsonl", _without_unset(note), action)
        return len(journal_lines(self.folder / "notes.jsonl")) - 1

    def _append(self, name: str, record: dict[str, Any], action: str | None) -> None:
        line = json.dumps(record | ({"action": action} if action else {}), allow_nan=False).encode() + b"\n"
        with (self.folder / name).open("a+b", buffering=0) as journal:
            if size := journal.seek(0, os.SEEK_END):
                journal.seek(-1, os.SEEK_END)
                if journal.read(1) != b"\n":  # torn by a power cut
                    line = b"\n" + line
            try:
                while line:
                    line = line[journal.write(line) :]
                os.fsync(journal.fileno())
                sync_folder(self.folder)
            except OSError:
                # The operator is told that it failed and does it again, so it must not stand.
                with suppress(OSError):
                    journal.truncate(size)
                raise


def _without_unset(record: Header | Note) -> dict[str, Any]:
    return asdict(record, dict_factory=lambda items: {k: v for k, v in items if v is not None})
