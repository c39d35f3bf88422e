"""The open plot. All that it knows comes from the survey's own files, so it can resume after any crash."""

from dataclasses import dataclass, replace
from pathlib import Path

from stemwalk_device.capture.route import plan_route
from stemwalk_device.faults import Refusal
from stemwalk_shared.survey import VIEWS, Attitude, Gnss, Note, Shot
from stemwalk_shared.survey_reader import read_header, read_notes, read_shots
from stemwalk_shared.survey_writer import SurveyWriter

MARKS = ("corner", "centre", "point")

_MISCOUNT = 5  # stations


@dataclass(frozen=True)
class Progress:
    """The plot at one moment. It is replaced whole, so other threads may read it at any time."""

    station: int  # of the next shot
    view: str
    shots: dict[tuple[int, str], Shot]
    notes: dict[int, Note]  # by line
    last: Shot | None = None  # what a retake would replace
    again: bool = False  # the next shot replaces `last`
    mark: Note | None = None  # waits for the station's first photo, without which it would mean nothing

    def marks(self) -> list[Note]:
        stored = [note for note in self.notes.values() if note.kind in MARKS]
        return [*stored, self.mark] if self.mark else stored

    def trees(self) -> list[Note]:
        return [note for note in self.notes.values() if note.kind == "tree"]


class Walk:
    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.header = read_header(folder)
        self.route = plan_route(self.header.shape, self.header.size_m)
        self._writer = SurveyWriter(folder)
        shots, notes = read_shots(folder, []), read_notes(folder, [])
        discarded = {note.station for note in notes.values() if note.kind == "discard"}
        # The pole may stand anywhere by now, so a half-shot station is not continued.
        self._highest = max([0, *(shot.station for shot in shots), *(n.station for n in notes.values())])
        standing = {(shot.station, shot.view): shot for shot in shots if shot.station not in discarded}
        self.progress = Progress(self._highest + 1, VIEWS[0], standing, notes)

    def stops(self, progress: Progress) -> dict[int, int]:
        """Which stop of the route each whole station stands at, and the next shot's station too.

        Steps are not metres, so a corner that is marked a little early or late puts the count right.
        """
        whole = sorted(station for station, view in progress.shots if view == VIEWS[-1])
        marks = {mark.station: mark.kind for mark in progress.marks() if mark.kind != "point"}
        stops, index, last_marked = {}, 0, -1
        for station in [*(station for station in whole if station < progress.station), progress.station]:
            if station in marks:
                near = range(
                    max(last_marked + 1, index - _MISCOUNT), min(len(self.route), index + _MISCOUNT + 1)
                )
                if fitting := [i for i in near if self.route[i].mark == marks[station]]:
                    last_marked = index = index if index in fitting else fitting[0]
            stops[station], index = index, index + 1
        return stops

    def add_shot(
        self, time: str, jpegs: dict[str, bytes], gnss: Gnss | None, attitude: Attitude | None, *, poor: bool
    ) -> bool:
        """Store the next shot, unless it is a retake that lacks a camera which the first take has.

        A poor one is asked for once more, and then accepted, so that nobody is stuck.
        """
        now = self.progress
        key = (now.station, now.view)
        if key in now.shots and set(now.shots[key].images) - set(jpegs):
            self._advance(now)
            return False
        shot = self._writer.add_shot(*key, time, jpegs, gnss, attitude)
        self._highest = max(self._highest, now.station)
        self.progress = now = replace(now, shots=now.shots | {key: shot}, last=shot)
        if now.mark and now.mark.station == shot.station:
            self._add_note(now.mark)
            self.progress = now = replace(self.progress, mark=None)
        if poor and not now.again:
            self.progress = replace(now, again=True)
        else:
            self._advance(now)
        return True

    def retake(self) -> None:
        now = self.progress
        if not now.last:
            raise Refusal("There is no shot to retake.")
        if any((tree.station, tree.view) == (now.last.station, now.last.view) for tree in now.trees()):
            raise Refusal("A tree is noted on that photo. Undo the note first.")
        self.progress = replace(now, station=now.last.station, view=now.last.view, again=True)

    def leave_station(self) -> None:
        """The pole may be carried off, so the next shot must not count as taken from the same spot."""
        self.progress = replace(
            self.progress, station=self._highest + 1, view=VIEWS[0], last=None, again=False
        )

    def discard(self) -> int:
        """Drop the newest station with its marks, and return its number. Its photos stay on the card."""
        if not self.progress.shots:
            raise Refusal("There is no station to discard.")
        station = max(self.progress.shots)[0]
        for line, note in self.progress.notes.items():
            if note.station == station and note.kind != "discard":
                self._undo(line)
        self._add_note(Note(station=station, kind="discard"))
        shots = {key: shot for key, shot in self.progress.shots.items() if key[0] != station}
        self.progress = Progress(self._highest + 1, VIEWS[0], shots, self.progress.notes)
        return station

    def mark(self, kind: str, name: str | None) -> None:
        """Mark the station of the next shot."""
        now = self.progress
        if any((mark.station, mark.kind, mark.name) == (now.station, kind, name) for mark in now.marks()):
            return
        size_m = self.header.size_m
        radius_m = size_m[0] if size_m and (kind, self.header.shape) == ("centre", "circle") else None
        note = Note(station=now.station, kind=kind, name=name, radius_m=radius_m)
        if (now.station, VIEWS[0]) in now.shots:
            self._add_note(note)
        else:
            self.progress = replace(now, mark=note)

    def note_tree(self, note: Note) -> None:
        shot = self.progress.shots.get((note.station, note.view or ""))
        if not shot or "lower" not in shot.images:
            raise Refusal("That photo is no longer in the plot. Tap the stem in another.")
        self._add_note(note)
        if self.progress.again and shot is self.progress.last:
            self._advance(self.progress)  # a retake would move the stem away from its pixel

    def undo(self) -> Note:
        """Take back the newest mark or tree note, and return it."""
        now = self.progress
        if now.mark:
            self.progress = replace(now, mark=None)
            return now.mark
        lines = [line for line, note in now.notes.items() if note.kind != "discard"]
        if not lines:
            raise Refusal("There is no note to undo.")
        self._undo(lines[-1])
        return now.notes[lines[-1]]

    def _advance(self, now: Progress) -> None:
        following = VIEWS.index(now.view) + 1
        if following < len(VIEWS):
            self.progress = replace(now, view=VIEWS[following], again=False)
        else:
            self.progress = replace(now, station=self._highest + 1, view=VIEWS[0], again=False)

    def _add_note(self, note: Note) -> None:
        line = self._writer.add_note(note)
        self.progress = replace(self.progress, notes=self.progress.notes | {line: note})

    def _undo(self, line: int) -> None:
        notes = dict(self.progress.notes)
        self._writer.add_note(Note(station=notes.pop(line).station, kind="undo", line=line))
        self.progress = replace(self.progress, notes=notes)
