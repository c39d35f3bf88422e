import hashlib
import http.client
import json
import os
import random
import shutil
import signal
import time
from collections import Counter, defaultdict
from datetime import UTC, datetime
from pathlib import Path
from types import SimpleNamespace

import pytest

from stemwalk_device.cameras.pair import Exposure
from stemwalk_device.capture.pole import Pole
from stemwalk_device.capture.walk import Walk
from stemwalk_device.card import Card
from stemwalk_device.settings import Settings
from stemwalk_device.web.server import serving
from stemwalk_shared import read_survey
from stemwalk_shared.survey import Header
from stemwalk_shared.survey_reader import read_shots


def instant_parts(data, rig, photo, play=lambda signal: None):
    exposure = Exposure({"lower": photo, "upper": photo})
    return SimpleNamespace(
        card=Card(data),
        hardware=SimpleNamespace(rig=rig, simulated=True, settings=Settings()),
        cameras=SimpleNamespace(prepare=lambda: None, expose=lambda: exposure),
        receiver=SimpleNamespace(fix_after=lambda moment: None, latest=lambda: None),
        sensor=SimpleNamespace(wait_until_still=lambda patience_s: None, turned_deg=0),
        signals=SimpleNamespace(play=play),
        clock=SimpleNamespace(utc=lambda moment=None: datetime.now(UTC)),
    )


def capture_for_ever(data, rig, photo, confirmations):
    """The real capture on instant parts. A shot counts as confirmed when the buzzer is told of it."""

    def play(_):
        if (pole.guide and (shot := pole.guide.progress.last)) and pole.message[1].endswith("stored."):
            hashes = " ".join(f"{image.path} {image.sha256}" for image in shot.images.values())
            os.write(
                confirmations, f"{pole.guide.walk.folder.name} {shot.station} {shot.view} {hashes}\n".encode()
            )

    pole = SimpleNamespace(guide=None)
    pole = Pole(instant_parts(data, rig, photo, play))
    os.write(confirmations, b"\n")
    while True:
        pole.obey("press")  # starts a plot, resumes one, or shoots
        if pole.guide.progress.station > 5:
            pole.finish()
        elif pole.guide.wanted_mark:
            pole.obey("mark")


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_killed_200_times_it_loses_no_confirmed_shot(tmp_path, rig, jpeg):
    rng, photo, confirmed = random.Random(9), jpeg(), []
    for kill in range(200):
        reading, writing = os.pipe()
        if not (child := os.fork()):
            try:
                capture_for_ever(tmp_path, rig, photo, writing)
            finally:
                os._exit(1)
        os.close(writing)
        with os.fdopen(reading) as lines:
            # Counted from the start or from a first shot, so that a slow machine still gets some done.
            told = [lines.readline() for _ in range(1 + kill % 2)]
            time.sleep(rng.uniform(0, 0.015))
            os.kill(child, signal.SIGKILL)
            assert os.waitpid(child, 0)[1] == signal.SIGKILL
            confirmed += [line.split() for line in told + lines.readlines() if line.strip()]
        if name := Card(tmp_path).left_open():
            read_survey(tmp_path / name)

    surveys = {name: read_survey(tmp_path / name) for name in Card(tmp_path).names()}
    assert {path.name for path in tmp_path.iterdir() if path.is_dir() and path.name[0] != "."} == set(surveys)
    shots = {(name, str(s.station), s.view): s for name, survey in surveys.items() for s in survey.shots}
    assert len(confirmed) >= 100
    for name, station, view, *images in confirmed:
        shot = shots[name, station, view]
        assert [part for image in shot.images.values() for part in (image.path, image.sha256)] == images
    for (name, _, _), shot in shots.items():
        for image in shot.images.values():
            assert hashlib.sha256((tmp_path / name / image.path).read_bytes()).hexdigest() == image.sha256


def test_a_walk_resumes_from_a_journal_cut_at_any_byte(tmp_path, rig, monkeypatch):
    monkeypatch.setattr(os, "fsync", lambda handle: None)
    folder = Card(tmp_path).create(Header(plot="a", started="", rig=rig))
    walk = Walk(folder)
    for _ in range(4):
        walk.add_shot("", {"lower": b"old"}, None, None, poor=False)
    whole, journal = read_survey(folder).shots, (folder / "shots.jsonl").read_bytes()
    for cut in range(len(journal) + 1):
        (folder / "shots.jsonl").write_bytes(journal[:cut])
        Walk(folder).add_shot("", {"upper": b"new"}, None, None, poor=False)
        *kept, added = read_survey(folder).shots
        assert kept == whole[: journal[: cut + 1].count(b"\n")]
        assert list(added.images) == ["upper"] and all(added.station > shot.station for shot in kept)
        shutil.rmtree(folder / "images/upper")


class MortalPole:
    """The real server in a process that is killed at a drawn flush, or between requests, and comes back."""

    def __init__(self, data, rig, photo, rng):
        self._parts, self._rng, self.kills = (data, rig, photo), rng, 0
        self._start()

    def _start(self):
        flushes = iter(range(self._rng.randrange(60)))
        reading, writing = os.pipe()
        if not (child := os.fork()):
            try:
                os.fsync = lambda _: next(flushes, None) is None and os.kill(os.getpid(), signal.SIGKILL)
                watch = SimpleNamespace(stance=None, faults={})
                with serving(Pole(instant_parts(*self._parts)), watch, "1", "127.0.0.1", 0) as port:
                    os.write(writing, str(port).encode())
                    time.sleep(120)
            finally:
                os._exit(1)
        os.close(writing)
        self._child, self._port = child, int(os.read(reading, 9) or 0)
        os.close(reading)
        if not self._port:
            self.restart()

    def kill(self):
        os.kill(self._child, signal.SIGKILL)
        assert os.waitpid(self._child, 0)[1] == signal.SIGKILL
        self.kills += 1

    def restart(self):
        self.kill()
        self._start()

    def ask(self, route, form=None):
        """Until it answers, as the page does."""
        while True:
            connection = http.client.HTTPConnection("127.0.0.1", self._port)
            try:
                body = form and json.dumps(form)
                connection.request(
                    "POST" if form else "GET", f"/page/{route}", body, {"Authorization": "Bearer 1"}
                )
                response = connection.getresponse()
                return response.status, json.loads(response.read())
            except ConnectionError:
                self.restart()
            finally:
                connection.close()


def any_tap(rng, state, plot, name):
    """An action and its form, from a page that shows `state` and `plot`; and the note that it names."""
    if not (walk := state["walk"]):
        if plot["surveys"] and rng.random() < 0.6:
            return "reopen", {"name": rng.choice(sorted(one["name"] for one in plot["surveys"]))}, None
        return "start", {"name": name, "shape": "rectangle", "along": 4, "across": 4}, None
    here = {"station": walk["station"]}
    taps = [("resume", {}, None) if state["paused"] else ("shoot", {"shot": walk["next_shot"]}, None)] * 12
    taps += [("keep" if walk["again"] else "retake", {"shot": walk["last_shot"]}, None)] * 2
    taps += [("mark", here | {"kind": kind, "name": name}, None) for kind in ("corner", "centre", "point")]
    taps += [("pause", {}, None), ("finish", {}, None)]
    tree = {"tag": name, "x": 0.5, "y": 0.5}
    taps += [("tree", tree | {"path": photo["paths"]["lower"]}, None) for photo in plot["photos"]] * 2
    taps += [("discard", {"station": photo["station"]}, None) for photo in plot["photos"][:2]]
    for note in rng.sample(plot["notes"], min(3, len(plot["notes"]))):
        taps.append(("remove", {"line": note["line"]}, note))
        if note["kind"] in ("tree", "point"):
            taps += [
                ("tree" if note["kind"] == "tree" else "mark", note | {"tag": name, "name": name}, note)
            ] * 2
    action, form, note = rng.choice(taps)
    return action, form | {"survey": walk["survey"]}, note


class Confirmed:
    """What a survey must hold, going only by what was confirmed."""

    def __init__(self):
        self.takes, self.notes = Counter(), set()

    def add(self, action, form, named):
        if named:
            self.notes.remove((named["station"], named["kind"], named["tag"] or named["name"]))
        if action == "shoot":
            station, view, *replaced = form["shot"].split()
            assert bool(replaced) == bool(self.takes[int(station), view])
            self.takes[int(station), view] += 1
        elif action == "mark":
            self.notes.add((form["station"], form["kind"], form["name"] if form["kind"] == "point" else None))
        elif action == "tree":
            self.notes.add((int(Path(form["path"]).name[:4]), "tree", form["tag"]))
        elif action == "discard":
            assert (form["station"], "discard", None) not in self.notes
            self.notes.add((form["station"], "discard", None))

    def check(self, folder):
        survey, gone = read_survey(folder), {station for station, kind, _ in self.notes if kind == "discard"}
        assert Counter((shot.station, shot.view) for shot in read_shots(folder, [])) == self.takes
        assert {(s.station, s.view) for s in survey.shots} == {
            key for key in self.takes if key[0] not in gone
        }
        stored = Counter((note.station, note.kind, note.tag or note.name) for note in survey.notes)
        assert stored == Counter(note for note in self.notes if note[0] not in gone) and not survey.warnings


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
@pytest.mark.parametrize("seed", range(int(os.environ.get("STEMWALK_WALKS", "2"))))
def test_two_phones_with_kills_and_double_taps_leave_exactly_what_was_confirmed(tmp_path, rig, jpeg, seed):
    rng, surveys, started, answered, done = random.Random(seed), defaultdict(Confirmed), [], [], Counter()
    pole, pages = MortalPole(tmp_path, rig, jpeg(), rng), {}
    try:
        for step in range(300):
            phone = rng.choice("aaab")
            if phone not in pages or rng.random() < 0.7:  # or else it acts on what it saw earlier
                pages[phone] = pole.ask("state")[1], pole.ask("plot")[1]
            state, plot = pages[phone]
            action, form, named = any_tap(rng, state, plot, f"n{step}")
            # The page lets no form be sent twice, but any other tap may come twice, each with its own id.
            for _ in range(1 + (rng.random() < 0.2 and (action not in ("tree", "start") or bool(named)))):
                sent = form | {
                    "id": f"{rng.getrandbits(128):032x}",
                    "run": state["run"],
                    "clock_s": state["clock_s"],
                }
                status, _ = pole.ask(action, sent)
                assert status in (200, 409, 428)
                answered.append((action, sent, status))
                if status == 200:
                    done[action] += 1
                    if action == "start":
                        started.append(form["name"])
                    elif "survey" in form:
                        surveys[form["survey"]].add(action, form, named)
            if rng.random() < 0.05:
                pole.restart()
            if rng.random() < 0.4:  # a copy that the network kept
                action, sent, status = rng.choice(answered[-rng.choice((1, 30)) :])
                before = pole.ask("state")[1]["revision"]
                assert pole.ask(action, sent)[0] == status and pole.ask("state")[1]["revision"] == before
            if "survey" in form:
                surveys[form["survey"]].check(tmp_path / form["survey"])
    finally:
        pole.kill()
    assert Card(tmp_path).names() == sorted(started)
    for name in started:
        surveys[name].check(tmp_path / name)
    assert pole.kills > 20 and {"shoot", "mark", "tree", "remove", "discard", "finish"} <= set(done)
