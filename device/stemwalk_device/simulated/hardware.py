"""Put the simulated pole together."""

import io
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from importlib import metadata
from typing import Any

import numpy as np
from gpiozero.pins.mock import MockFactory
from PIL import Image

from stemwalk_device.attitude.calibration import Calibration
from stemwalk_device.attitude.sensor import declination_at
from stemwalk_device.cameras.pair import Exposure
from stemwalk_device.faults import Fault
from stemwalk_device.parts import Hardware
from stemwalk_device.settings import AttitudeSettings, NtripSettings, Settings
from stemwalk_device.simulated.chips import Motion, RegisterBus
from stemwalk_device.simulated.operator import Operator
from stemwalk_device.simulated.receiver import SimulatedReceiver

_FIELD_UT, _DIP_DEG = 49.0, 65.0
_AVERAGE_S = 3.0
_RENDER_S = 120.0  # the first picture compiles the renderer


@dataclass(frozen=True)
class Simulation:
    hardware: Hardware
    operator: Operator
    receiver: SimulatedReceiver
    bus: RegisterBus


class SceneCameras:
    def __init__(self, operator: Operator) -> None:
        self._operator = operator

    def expose(self) -> Exposure:
        pose, exposure = self._operator.pose(), Exposure()
        photos = self._operator.scene.render(
            pose.foot_enu, pose.heading_deg % 360, pose.pitch_deg, pose.roll_deg
        )
        for camera, photo in photos.items():
            file = io.BytesIO()
            Image.fromarray(photo).save(file, "JPEG", quality=90)
            exposure.jpegs[camera] = file.getvalue()
        return exposure

    def close(self) -> None:
        pass


def installed_scene() -> Any:
    """The station registers its forest, so that this package need not import the station."""
    try:
        return next(iter(metadata.entry_points(group="stemwalk.scene"))).load()
    except (StopIteration, ImportError):
        cure = "Run it on a laptop with the whole of stemwalk installed."
        raise Fault(f"--simulate needs the station's simulator, which is not installed. {cure}") from None


@contextmanager
def simulation(settings: Settings, scene_class: Any, power_off: Callable[[], None]) -> Iterator[Simulation]:
    """Of the settings for real parts, none is used: no port, bus or caster is opened."""
    seed, width_px = settings.simulation.seed, settings.simulation.width_px
    operator = Operator(lambda side_m: scene_class(seed=seed, side_m=side_m, width_px=width_px), seed)
    lat, lon, _ = operator.scene.origin
    declination = np.radians(declination_at(lat, lon, datetime.now(UTC)))
    level, down = np.cos(np.radians(_DIP_DEG)), np.sin(np.radians(_DIP_DEG))
    field_ut = _FIELD_UT * np.array([level * np.sin(declination), level * np.cos(declination), -down])
    bus = RegisterBus(Motion(operator, field_ut))
    with SimulatedReceiver(operator, seed) as receiver:
        simulated_settings = replace(
            settings,
            cameras=replace(settings.cameras, timeout_s=_RENDER_S),
            gnss=replace(
                settings.gnss, port=receiver.url, average_s=min(settings.gnss.average_s, _AVERAGE_S)
            ),
            ntrip=NtripSettings(),
            attitude=AttitudeSettings(upright_deg=settings.attitude.upright_deg),
        )
        hardware = Hardware(
            settings=simulated_settings,
            rig=operator.rig,
            calibration=Calibration(field_ut=_FIELD_UT),
            open_cameras=lambda: SceneCameras(operator),
            open_bus=lambda: bus,
            power_fault=lambda: None,
            power_off=power_off,
            pin_factory=MockFactory(revision="c04170"),
            simulated=True,
        )
        yield Simulation(hardware, operator, receiver, bus)
