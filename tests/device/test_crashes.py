import hashlib
import os
import random
import shutil
import signal
import time
from datetime import UTC, datetime
from types import SimpleNamespace

import pytest

from stemwalk_device.cameras.pair import Exposure
from stemwalk_device.capture.pole import Pole
from stemwalk_device.capture.walk import Walk
from stemwalk_device.card import Card
from stemwalk_device.settings import Settings
from stemwalk_shared import read_survey
from stemwalk_shared.survey import Header


def capture_for_ever(data, rig, photo, confirmations):
    """The real capture on instant parts. A shot counts as confirmed when the buzzer is told of it."""

    def play(_):
        if (pole.guide and (shot := pole.guide.progress.last)) and pole.message[1].endswith("stored."):
            hashes = " ".join(f"{image.path} {image.sha256}" for image in shot.images.values())
            os.write(
                confirmations, f"{pole.guide.walk.folder.name} {shot.station} {shot.view} {hashes}\n".encode()
            )

    pole = SimpleNamespace(guide=None)
    exposure = Exposure({"lower": photo, "upper": photo})
    parts = SimpleNamespace(
        card=Card(data),
        hardware=SimpleNamespace(rig=rig, simulated=True, settings=Settings()),
        cameras=SimpleNamespace(prepare=lambda: None, expose=lambda: exposure),
        receiver=SimpleNamespace(fix_after=lambda moment: None),
        sensor=SimpleNamespace(wait_until_still=lambda patience_s: None, turned_deg=0),
        signals=SimpleNamespace(play=play),
        clock=SimpleNamespace(utc=lambda moment=None: datetime.now(UTC)),
    )
    pole = Pole(parts)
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
