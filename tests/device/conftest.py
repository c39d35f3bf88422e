"""A simulated pole that needs nothing of the station."""

import http.client
import io
import json
import time
import uuid
from contextlib import ExitStack
from types import SimpleNamespace

import numpy as np
import pytest
from PIL import Image

from stemwalk_device.capture.pole import Pole
from stemwalk_device.capture.watch import Watch
from stemwalk_device.card import Card
from stemwalk_device.parts import started_parts
from stemwalk_device.settings import GnssSettings, Settings
from stemwalk_device.simulated.hardware import simulation
from stemwalk_device.web.server import serving
from stemwalk_shared.survey import Rig, RigCamera

CODE = "48203917"
RIG = Rig(
    antenna_m=(0.0, 0.0, 2.0),
    cameras={
        "lower": RigCamera(position_m=(0.0, 0.1, 1.4), pitch_deg=0, focal_px=66),
        "upper": RigCamera(position_m=(0.0, 0.1, 1.8), pitch_deg=30, focal_px=66),
    },
)


def _speckles(seed=0):
    return np.random.default_rng(seed).integers(30, 220, (64, 96, 3), np.uint8)


class Meadow:
    """A scene with no trees, whose photos are sharp noise unless `photo` is set."""

    origin = (60.2, 24.9, 50.0)  # where the declination is over 10 degrees
    rig = RIG
    forest = SimpleNamespace(clearance_m=lambda xy: np.full(len(xy), 9.0))

    def __init__(self, **_):
        self.photo = None

    def ground_z(self, east, north):
        return 0.0

    def render(self, foot_enu, heading_deg, pitch_deg, roll_deg):
        photo = _speckles(int(heading_deg * 100)) if self.photo is None else self.photo
        return {"lower": photo, "upper": photo[::-1]}


def _until(condition, seconds=30):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.01)
    return result


def _jpeg(pixels=None, **options):
    file = io.BytesIO()
    Image.fromarray(_speckles() if pixels is None else pixels).save(file, "JPEG", **{"quality": 90} | options)
    return file.getvalue()


@pytest.fixture(scope="session")
def until():
    """Wait for a condition that another thread brings about, and return its value."""
    return _until


@pytest.fixture(scope="session")
def jpeg():
    return _jpeg


@pytest.fixture(scope="session")
def rig():
    return RIG


@pytest.fixture(scope="session")
def meadow():
    return Meadow


class Bench:
    """A running simulated pole, with its server on loopback."""

    def __init__(self, data):
        self.data = data
        self.start()

    def start(self):
        self._stack = ExitStack()
        enter = self._stack.enter_context
        self.powered_off, self.signals = [], []
        settings = Settings(gnss=GnssSettings(average_s=1.0))
        self.simulation = enter(simulation(settings, Meadow, lambda: self.powered_off.append(True)))
        self.parts = enter(started_parts(Card(self.data), self.simulation.hardware))
        play = self.parts.signals.play
        self.parts.signals.play = lambda signal: (self.signals.append(signal), play(signal))
        self.pole = Pole(self.parts)
        self.pole.on_change = self.simulation.operator.follow
        self.watch = enter(Watch(self.pole))
        self.port = enter(serving(self.pole, self.watch, CODE, "127.0.0.1", 0))
        _until(
            lambda: (
                self.watch.stance and self.watch.stance.attitude.heading_deg and self.parts.receiver.set_up
            )
        )

    def stop(self):
        self._stack.close()

    def ask(self, method, path, body=None, code=CODE, **headers):
        """The status, and the JSON or the bytes."""
        connection = http.client.HTTPConnection("127.0.0.1", self.port, timeout=30)
        content = body if body is None or isinstance(body, bytes) else json.dumps(body)
        headers = {name.replace("_", "-"): value for name, value in headers.items()}
        connection.request(
            method, path, content, headers | ({"Authorization": f"Bearer {code}"} if code else {})
        )
        response = connection.getresponse()
        content = response.read()
        connection.close()
        is_json = response.getheader("Content-Type") == "application/json"
        return response.status, json.loads(content) if is_json else content

    def act(self, action, form=()):
        """As a page does that shows the pole as it is now."""
        state = self.ask("GET", "/page/state")[1]
        walk = state["walk"] or {}
        named = {"survey": walk.get("survey"), "station": walk.get("station"), "shot": walk.get("next_shot")}
        now = {"id": uuid.uuid4().hex, "run": state["run"], "clock_s": state["clock_s"]}
        return self.ask("POST", f"/page/{action}", named | now | dict(form))


@pytest.fixture
def bench(tmp_path):
    running = Bench(tmp_path / "pôle data")
    yield running
    running.stop()
