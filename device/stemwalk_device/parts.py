"""The pole's parts, real or simulated, started and stopped together."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from stemwalk_device.attitude.calibration import Calibration, read_calibration
from stemwalk_device.attitude.chips import Bus, open_bus
from stemwalk_device.attitude.sensor import AttitudeSensor
from stemwalk_device.cameras.pair import CameraPair, Driver
from stemwalk_device.cameras.pi import PiCameras
from stemwalk_device.cameras.usb import UsbCameras
from stemwalk_device.card import Card
from stemwalk_device.clock import Clock
from stemwalk_device.gnss.ntrip import NtripClient
from stemwalk_device.gnss.receiver import Receiver
from stemwalk_device.power import power_fault, power_off
from stemwalk_device.rig_file import DESIGN_RIG
from stemwalk_device.settings import Settings
from stemwalk_device.signals import Signals
from stemwalk_shared.survey import Rig


@dataclass(frozen=True, kw_only=True)
class Hardware:
    """What differs between a real pole and a simulated one. Everything above it is the same code."""

    settings: Settings
    rig: Rig  # until a calibrated one is uploaded
    calibration: Calibration
    open_cameras: Callable[[], Driver]
    open_bus: Callable[[], Bus]
    power_fault: Callable[[], str | None]
    power_off: Callable[[], None]
    pin_factory: Any = None
    simulated: bool = False


@dataclass(frozen=True)
class Parts:
    hardware: Hardware
    card: Card
    cameras: CameraPair
    receiver: Receiver
    caster: NtripClient | None
    sensor: AttitudeSensor
    signals: Signals
    clock: Clock = field(default_factory=Clock)

    def faults(self) -> dict[str, str]:
        """What is wrong now, by part."""
        found = {
            "cameras": self.cameras.fault,
            "card": self.card.fault(),
            "power": self.hardware.power_fault(),
            "gnss": self.receiver.fault,
            "corrections": self.caster.fault if self.caster else None,
            "attitude": self.sensor.fault,
            "signals": self.signals.fault,
            "clock": self.clock.fault(),
        }
        return {part: fault for part, fault in found.items() if fault}


def real_hardware(card: Card, settings: Settings) -> Hardware:
    driver = PiCameras if settings.cameras.driver == "picamera2" else UsbCameras
    return Hardware(
        settings=settings,
        rig=DESIGN_RIG,
        calibration=read_calibration(card.data, settings.attitude),
        open_cameras=lambda: driver(settings.cameras),
        open_bus=partial(open_bus, settings.attitude.bus),
        power_fault=power_fault,
        power_off=power_off,
    )


@contextmanager
def started_parts(card: Card, hardware: Hardware) -> Iterator[Parts]:
    """A part that is absent does not stop the others. It has a fault, and is tried again."""
    settings = hardware.settings
    with ExitStack() as stack:
        start = stack.enter_context
        receiver = start(Receiver(settings.gnss))

        def gga() -> bytes | None:
            heard = receiver.latest()
            return heard.epoch.sentence if heard and heard.epoch.gnss else None

        yield Parts(
            hardware,
            card,
            start(CameraPair(hardware.open_cameras, settings.cameras.timeout_s)),
            receiver,
            start(NtripClient(settings.ntrip, receiver.send, gga)) if settings.ntrip.host else None,
            start(AttitudeSensor(hardware.open_bus, settings.attitude, hardware.calibration)),
            start(Signals(settings.pins, hardware.pin_factory)),
        )
