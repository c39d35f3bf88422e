"""What the operator can do with the pole, from the button or from the phone."""

import errno
import threading
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from stemwalk_device.capture.fixes import FixAverage
from stemwalk_device.capture.guide import Guide
from stemwalk_device.capture.hands_free import HandsFree
from stemwalk_device.capture.raw_log import RawLog
from stemwalk_device.capture.shooting import take_shot
from stemwalk_device.capture.walk import Walk
from stemwalk_device.card import FULL
from stemwalk_device.clock import iso_time
from stemwalk_device.faults import Fault, Refusal
from stemwalk_device.parts import Parts
from stemwalk_device.rig_file import read_rig
from stemwalk_shared.errors import InputError
from stemwalk_shared.survey import Header, Note
from stemwalk_shared.survey_reader import read_header


@dataclass
class LongFix:
    """The averaging at a marked station. It runs until `ends`, or until the first shot there."""

    station: int
    average: FixAverage
    heard_to: float
    ends: float | None


class Pole:
    """One action runs at a time. The attributes may be read from any thread."""

    def __init__(self, parts: Parts) -> None:
        self.parts = parts
        self.rig = read_rig(parts.card.data, parts.hardware.rig)
        self.guide: Guide | None = None  # of the open plot
        self.paused = False
        self.hands_free = False
        self.long_fix: LongFix | None = None
        self.message: tuple[str, str] = ("", "")  # "good" or "bad", and what the last action came to
        self.faults: dict[str, str] = {}  # those that only a shot can show
        self.revision = 0
        self.on_change: Callable[[Guide | None], None] = lambda guide: None
        self.trigger, self.raw_log = HandsFree(parts.sensor), RawLog(parts.card)
        self._walk: Walk | None = None
        self._acting = threading.Lock()
        parts.receiver.on_bytes, parts.signals.on_button = self.raw_log.add, self.obey
        if name := parts.card.left_open():
            with suppress(Fault, Refusal), self._action():
                self._open(parts.card.folder(name))
                self.paused = True
                self._say("The plot was open when the pole stopped. Resume to go on at a new station.")

    @property
    def busy(self) -> bool:
        return self._acting.locked()

    def obey(self, action: str) -> None:
        """Act on the button. Its press means whatever comes next, so that no phone is needed."""
        with suppress(Fault, Refusal):  # both have been signalled
            if action == "press":
                (self.start_like_last if not self._walk else self.resume if self.paused else self.shoot)()
            elif action == "mark":
                self.mark((self.guide and self.guide.wanted_mark) or "corner")
            else:
                getattr(self, action)()

    def start(
        self, plot: str, shape: str | None, size_m: tuple[float, ...] | None, species: str | None
    ) -> None:
        with self._action():
            self._need_none_open()
            self._need_room()
            now = self.parts.clock.utc()
            header = Header(
                plot=plot or f"plot {now:%Y-%m-%d %H%M}",
                started=iso_time(now),
                rig=self.rig,
                id=str(uuid.uuid4()),
                simulated=self.parts.hardware.simulated,
                datum=self.parts.hardware.settings.gnss.datum or None,
                shape=shape,
                size_m=size_m,
                species=species,
            )
            self._open(self.parts.card.create(header))

    def start_like_last(self) -> None:
        """A plot named by the time, of the shape of the newest one, or else of 20 x 20 m."""
        card = self.parts.card
        shape: tuple[str | None, tuple[float, ...] | None] = ("rectangle", (20.0, 20.0))
        with suppress(InputError, ValueError):
            header = read_header(card.data / max(card.names(), key=lambda n: card.facts(n)["started"] or ""))
            shape = (header.shape, header.size_m)
        self.start("", *shape, None)

    def reopen(self, name: str) -> None:
        with self._action():
            self._need_none_open()
            self._open(self.parts.card.folder(name))

    def shoot(self) -> None:
        with self._action(wait_s=0):  # a second press during a shot must not take the next view
            walk = self._need_walk()
            if self.paused:
                raise Refusal("The plot is paused. Resume it first.")
            self._need_room()
            station, view = walk.progress.station, walk.progress.view
            average = self.long_fix.average if self.long_fix and self.long_fix.station == station else None
            if self.long_fix:
                self.long_fix.ends = None
            take = take_shot(self.parts, walk.header.rig, f"station {station} {view}", average)
            shot = take.circumstances
            if not walk.add_shot(
                iso_time(shot.utc), take.jpegs, shot.gnss, shot.attitude, poor=bool(take.flaws)
            ):
                take.flaws.append("The first take is kept.")
            self.faults = {"rig": take.wrong_size} if take.wrong_size else {}
            self.guide = Guide(walk)
            kept = "Shoot it again." if walk.progress.again else "Going on; retake it if you can do better."
            told = f"{' '.join(take.flaws)} {kept}" if take.flaws else f"Station {station} {view} is stored."
            self._say(told, *self.guide.signals(), good=not take.flaws)

    def retake(self) -> None:
        with self._action():
            self._need_walk().retake()
            self._say("The next shot replaces the last.", "again")

    def discard(self) -> None:
        with self._action():
            self._say(f"Station {self._need_walk().discard()} is discarded. Shoot its place again.", "ready")

    def mark(self, kind: str, name: str | None = None) -> None:
        with self._action():
            walk = self._need_walk()
            station = walk.progress.station
            walk.mark(kind, name or (f"fix {station}" if kind == "point" else None))
            now, average = time.monotonic(), FixAverage(walk.header.rig.antenna_m)
            self.long_fix = LongFix(station, average, now, now + self.parts.hardware.settings.gnss.average_s)
            self._say(
                f"Station {station} is marked: {name or kind}. Keep the pole here for its shots.", "turn"
            )

    def note_tree(self, note: Note) -> None:
        with self._action():
            self._need_walk().note_tree(note)
            self._say(f"Noted: {note.tag or note.species or 'tree'}.", "click")

    def undo(self) -> None:
        with self._action():
            note = self._need_walk().undo()
            self.long_fix = self.long_fix if note.kind == "tree" else None
            self._say(f"The {note.kind} note of station {note.station} is undone.", "click")

    def pause(self) -> None:
        with self._action():
            self._need_walk().leave_station()
            self.paused, self.long_fix = True, None
            self._say("Paused.", "end")

    def resume(self) -> None:
        with self._action():
            self._need_walk()
            self.paused = False
            self._say("Resumed.", "ready")

    def set_hands_free(self, on: bool) -> None:
        with self._action():
            self.hands_free = on
            self._say("It shoots once turned, upright and still." if on else "Press for each shot.", "click")

    def finish(self) -> None:
        with self._action():
            walk = self._need_walk()
            self.parts.card.remember_open(None)
            self.raw_log.follow(None)
            self._walk, self.paused, self.long_fix = None, False, None
            self._say(f"{walk.header.plot} is finished. Shots: {len(walk.progress.shots)}.", "end")

    def shutdown(self) -> None:
        with self._action():
            self.raw_log.flush()
            self._say("Shutting down. Unplug the power when the Pi's light is red.", "end")
            self.parts.hardware.power_off()

    @contextmanager
    def closed_survey(self, name: str) -> Iterator[None]:
        """Keep a survey from being opened while the station deletes it."""
        with self._acting:
            if self._walk and self._walk.folder.name == name:
                raise Refusal(f"The survey {name} is open on the pole. Finish it first.")
            yield
            self.faults = {part: fault for part, fault in self.faults.items() if fault != FULL}
            self.revision += 1

    @contextmanager
    def _action(self, wait_s: float = 10) -> Iterator[None]:
        """Whatever stops an action is signalled, and leaves the pole ready for the next."""
        if not self._acting.acquire(timeout=wait_s):
            raise Refusal("The pole is busy with a shot.")
        place = self._place()
        try:
            try:
                yield
            except InputError as error:
                raise Refusal(str(error)) from None
            except OSError as error:
                broken = f"The card cannot be written ({error.strerror}). Sync what it holds, and replace it."
                self.faults = {"card": FULL if error.errno in (errno.ENOSPC, errno.EDQUOT) else broken}
                raise Fault(self.faults["card"]) from None
        except (Fault, Refusal) as error:
            self._say(str(error), "fault" if isinstance(error, Fault) else "again", good=False)
            raise
        finally:
            try:
                if not (self._walk and self.guide and self.guide.progress is self._walk.progress):
                    self.guide = Guide(self._walk) if self._walk else None
                if place != self._place():
                    self.trigger.reset()
                self.on_change(self.guide)
                self.revision += 1
            finally:
                self._acting.release()

    def _place(self) -> tuple:
        """What hands-free measures its turn from. A note taken between two shots leaves it as it is."""
        now = self._walk and self._walk.progress
        return (now and (now.station, now.view, now.again), self.paused, self.hands_free)

    def _open(self, folder: Path) -> None:
        walk = Walk(folder)
        if walk.header.simulated != self.parts.hardware.simulated:
            raise Refusal("Simulated and real shots cannot share a survey. Start a new plot.")
        self.parts.card.remember_open(folder.name)
        self.raw_log.follow(folder)
        self._walk, self.guide, self.paused = walk, Guide(walk), False
        self._say(f"{walk.header.plot} is open.", "ready", *(["mark"] if self.guide.wanted_mark else []))

    def _need_room(self) -> None:
        if not self.parts.card.free_bytes():
            raise OSError(errno.ENOSPC, FULL)

    def _need_walk(self) -> Walk:
        if not self._walk:
            raise Refusal("No plot is open. Start one first.")
        return self._walk

    def _need_none_open(self) -> None:
        if self._walk:
            raise Refusal(f"{self._walk.header.plot} is still open. Finish it first.")

    def _say(self, text: str, *signals: str, good: bool = True) -> None:
        self.message = ("good" if good else "bad", text)
        for signal in signals:
            self.parts.signals.play(signal)
