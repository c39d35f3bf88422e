"""`stemwalk-pole check`: try each part before a walk."""

import time
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass

from stemwalk_device.capture.shooting import take_shot
from stemwalk_device.faults import Fault
from stemwalk_device.parts import Parts
from stemwalk_device.rig_file import read_rig
from stemwalk_shared.errors import InputError

PATIENCE_S = 6.0
_MAX_CLOCK_ERROR_S = 60


@dataclass(frozen=True)
class Finding:
    part: str
    verdict: str  # "ok"; "note" if a walk is possible all the same; "FAULT"
    text: str

    @property
    def line(self) -> str:
        return f"{self.verdict:5} {self.part:11} {self.text}"


def check_pole(parts: Parts) -> Iterator[Finding]:
    checks = {
        "card": _card,
        "power": _power,
        "rig": _rig,
        "attitude": _attitude,
        "gnss": _gnss,
        "corrections": _corrections,
        "clock": _clock,
        "cameras": _cameras,
        "signals": _signals,
    }
    return findings_of(parts, checks)


def findings_of(parts: Parts, checks: Mapping[str, Callable[[Parts], tuple[str, str]]]) -> Iterator[Finding]:
    """Each check gives its verdict and text, or raises its fault."""
    for part, check in checks.items():
        try:
            yield Finding(part, *check(parts))
        except (Fault, InputError) as fault:
            yield Finding(part, "FAULT", str(fault))


def _wait(until: Callable[[], object], patience_s: float = PATIENCE_S) -> None:
    deadline = time.monotonic() + patience_s
    while not until() and time.monotonic() < deadline:
        time.sleep(0.05)


def _card(parts: Parts) -> tuple[str, str]:
    fault = parts.card.fault()
    if not parts.card.free_bytes():
        raise Fault(fault)
    return ("note", fault) if fault else ("ok", f"{parts.card.free_bytes() / 1e9:.0f} GB are free.")


def _power(parts: Parts) -> tuple[str, str]:
    if fault := parts.hardware.power_fault():
        raise Fault(fault)
    return "ok", "No low voltage or overheating is reported. Read the charge on the power bank."


def _rig(parts: Parts) -> tuple[str, str]:
    if read_rig(parts.card.data, parts.hardware.rig) is parts.hardware.rig:
        cure = "A baseline 4 mm off is 1% of every diameter: run 'stemwalk calibrate', and send its rig file."
        return "note", f"The rig is the design's, not measured. {cure}"
    return "ok", "The pole has its own rig file."


def _attitude(parts: Parts) -> tuple[str, str]:
    sensor = parts.sensor
    _wait(lambda: sensor.fault or sensor.stance())
    if sensor.fault or not (stance := sensor.wait_until_still(1.0)):
        raise Fault(sensor.fault or "The attitude sensor gives no readings. Check its four wires.")
    if sensor.calibration.field_ut is None:
        raise Fault("The attitude sensor is not calibrated for its axes. Run: stemwalk-pole calibrate")
    if stance.disturbed:
        return "note", "The magnetic field is disturbed. Move away from steel; if it stays, calibrate again."
    return "ok", f"The pole leans {stance.lean_deg:.1f} degrees."


def _gnss(parts: Parts) -> tuple[str, str]:
    receiver = parts.receiver
    _wait(lambda: receiver.fault or receiver.latest())
    if receiver.fault or not (heard := receiver.latest()):
        raise Fault(receiver.fault or "The GNSS receiver sends nothing. Check its cable and [gnss] baud.")
    _wait(lambda: receiver.set_up, 2.5)
    if not heard.epoch.gnss:
        return "note", "There is no fix yet. Check the antenna's cable, and wait under open sky."
    found = f"The position is {heard.epoch.gnss.quality}, from {heard.epoch.satellites} satellites."
    if not receiver.set_up:
        cure = "Unless it is another make, check its receive wire. Turn on GGA, RMC and GST yourself."
        return "note", f"{found} The receiver did not take the ZED-F9P's settings. {cure}"
    return "ok", found


def _corrections(parts: Parts) -> tuple[str, str]:
    if not (caster := parts.caster):
        return "note", "No caster is set. Without [ntrip] or a base radio, positions are good to metres only."
    _wait(lambda: caster.fault or caster.delivered_bytes, 4 * PATIENCE_S)
    if caster.fault or not caster.delivered_bytes:
        raise Fault(caster.fault or "The caster sends nothing. Check [ntrip] and the internet.")
    return "ok", "Corrections are coming in."


def _clock(parts: Parts) -> tuple[str, str]:
    heard = parts.receiver.latest()
    if not (heard and heard.epoch.gnss and heard.epoch.time):
        return "note", f"No GNSS time yet. Check that it is {parts.clock.utc():%Y-%m-%d %H:%M} UTC."
    error_s = abs((parts.clock.utc(heard.moment) - heard.epoch.time).total_seconds())
    if error_s > _MAX_CLOCK_ERROR_S:
        return "note", f"The Pi's clock is {error_s:.0f} s off; shots use GNSS time. Fit a clock battery."
    return "ok", "It agrees with GNSS."


def _cameras(parts: Parts) -> tuple[str, str]:
    try:
        rig = read_rig(parts.card.data, parts.hardware.rig)
    except InputError:
        rig = parts.hardware.rig  # the rig's own check has named it
    take = take_shot(parts, rig, "test shot with both cameras", None)
    if fault := parts.cameras.fault or take.wrong_size:
        raise Fault(fault)
    if take.flaws:
        return "note", f"{' '.join(take.flaws)} Stand the pole still in daylight, and clean the lenses."
    return "ok", f"{take.circumstances.description.capitalize()}."


def _signals(parts: Parts) -> tuple[str, str]:
    _wait(lambda: parts.signals.fault, 0.3)
    if parts.signals.fault:
        raise Fault(parts.signals.fault)
    parts.signals.light = "ready"
    parts.signals.play("ready")
    time.sleep(0.6)
    return "ok", "The LED lit and the buzzer gave three pips; if not, check their wires."
