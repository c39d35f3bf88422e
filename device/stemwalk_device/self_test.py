"""`stemwalk-pole self-test`: what a program can try of the bring-up checklist, as a file to send.

The file holds no position, password, pairing code, caster or network name, and no photo.
"""

import io
import os
import platform
import subprocess
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import partial
from importlib import metadata
from pathlib import Path

from PIL import Image, ImageStat

from stemwalk_device.cameras.pair import CAMERAS, Exposure
from stemwalk_device.check import Finding, check_pole, findings_of
from stemwalk_device.faults import Fault
from stemwalk_device.gpio import chip_labels
from stemwalk_device.parts import Parts
from stemwalk_shared.durable import write_durably

Ask = Callable[[str], None]

FILE_NAME = "self-test.txt"
BUTTON_PATIENCE_S = 5.0

_SYNC_PATIENCE_S = 20.0  # the cameras fall in step after 100 frames
_IN_STEP_MS = 1.0
_COVERED = 0.5  # of the contrast before; automatic exposure brings the brightness back, but no detail
_LISTEN_S = 2.0
_LEAST_RATE_HZ = 4.0  # of the five that the receiver is set to
_PACKAGES = ("stemwalk", "picamera2", "gpiozero", "lgpio", "numpy", "pillow", "gphoto2")
# What is wrong unless a command prints this.
_INSTALLED = {
    "Wi-Fi is off.": ("nmcli radio wifi", "enabled"),
    "There is no hotspot.": ("nmcli -g 802-11-wireless.mode connection show stemwalk-hotspot", "ap"),
    "The phone's hotspot is not looked for.": ("systemctl is-active stemwalk-wifi.timer", "active"),
    "The pole does not start at boot.": ("systemctl is-enabled stemwalk-pole.service", "enabled"),
    "The cameras' route is not set.": ("systemctl is-active stemwalk-multicast.service", "active"),
}


def self_test(parts: Parts, ask: Ask | None) -> Iterator[Finding]:
    """All of `check`, and more. Without `ask`, what needs a hand is noted as not tried."""
    yield from check_pole(parts)
    yield from findings_of(
        parts,
        {
            "system": _system,
            "installed": _installed,
            "gpio": _gpio,
            "epochs": _epochs,
            "shutters": _shutters,
            "order": partial(_camera_order, ask=ask),
            "button": partial(_button, ask=ask),
        },
    )


def write_self_test(parts: Parts, findings: Iterable[Finding]) -> Path:
    """The file to send, in the data folder."""
    lines = [f"stemwalk self-test of a {'simulated' if parts.hardware.simulated else 'real'} pole"]
    for finding in findings:
        # A caster's or a port's address tells where the pole is, and errors quote it in many forms.
        private = finding.verdict == "FAULT" and finding.part in ("corrections", "gnss")
        text = "The cause was shown on the console only." if private else finding.text
        lines.append(replace(finding, text=text.replace(f"{parts.card.data}{os.sep}", "")).line)
    path = parts.card.data / FILE_NAME
    write_durably(path, "\n".join([*lines, ""]).encode())
    return path


def _system(parts: Parts) -> tuple[str, str]:
    found = [f"{platform.system()} {platform.release()}", f"Python {platform.python_version()}"]
    if (model := Path("/proc/device-tree/model")).exists():
        found[:0] = [model.read_text().strip("\0"), platform.freedesktop_os_release()["PRETTY_NAME"]]
    for name in _PACKAGES:
        try:
            found.append(f"{name} {metadata.version(name)}")
        except metadata.PackageNotFoundError:
            found.append(f"no {name}")
    return "ok", f"{', '.join(found)}."


def _installed(parts: Parts) -> tuple[str, str]:
    if parts.hardware.simulated:
        return "note", "Not tried on a simulated pole."

    def holds(command: str, wanted: str) -> bool:
        try:
            done = subprocess.run(command.split(), capture_output=True, text=True, timeout=10)
        except (OSError, subprocess.TimeoutExpired):
            return False
        return done.stdout.strip() == wanted

    if wrong := [fault for fault, probe in _INSTALLED.items() if not holds(*probe)]:
        raise Fault(f"{' '.join(wrong)} Run deploy/install.sh, and reboot.")
    return "ok", "Wi-Fi is on, and the hotspot and the services are set up."


def _gpio(parts: Parts) -> tuple[str, str]:
    if parts.hardware.simulated:
        return "note", "Not tried on a simulated pole."
    try:
        labels = chip_labels()
    except (ImportError, OSError) as error:
        raise Fault(f"lgpio cannot be loaded ({error}). Run deploy/install.sh.") from None
    if not labels:
        raise Fault("No GPIO chip can be opened. Put this user in the group gpio.")
    return "ok", f"The chips are {', '.join(f'{number} {label}' for number, label in labels.items())}."


def _epochs(parts: Parts) -> tuple[str, str]:
    start = time.monotonic()
    time.sleep(_LISTEN_S)
    heard = parts.receiver.since(start)
    fixes = [one.epoch for one in heard if one.epoch.gnss]
    if len(fixes) < 2:
        return "note", "Not tried, for want of a fix."
    rate_hz = (len(heard) - 1) / max(heard[-1].moment - heard[0].moment, 0.01)
    decimals = len(fixes[0].sentence.split(b",")[2].partition(b".")[2])
    has_gst = any(epoch.gnss and epoch.gnss.sigma_m for epoch in fixes)
    found = f"{rate_hz:.1f} a second, {decimals} decimals of a minute, {'with' if has_gst else 'no'} GST."
    if rate_hz < _LEAST_RATE_HZ or decimals < 7 or not has_gst:
        return "note", f"{found} A ZED-F9P that took its settings gives 5 a second, 7 decimals and GST."
    return "ok", found


def _shutters(parts: Parts) -> tuple[str, str]:
    deadline = time.monotonic() + _SYNC_PATIENCE_S
    while True:
        start = time.monotonic()
        exposure = _both_photos(parts)
        end = time.monotonic()
        if exposure.gap_ms is None or exposure.gap_ms < _IN_STEP_MS or end > deadline:
            break
    megabytes = sum(map(len, exposure.jpegs.values())) / 1e6
    found = f"Two photos took {end - start:.1f} s and {megabytes:.1f} MB."
    if exposure.gap_ms is None:
        return "note", f"{found} These cameras do not say how far apart their shutters were."
    found += f" The shutters were {exposure.gap_ms:.3f} ms apart."
    if exposure.gap_ms >= _IN_STEP_MS:
        return "note", f"{found} They are not in step, so hold the pole quite still."
    return "ok", found


def _camera_order(parts: Parts, ask: Ask | None) -> tuple[str, str]:
    if not ask:
        return "note", "Not tried: it needs a real pole and a terminal."
    before = _contrasts(_both_photos(parts))
    ask("Cover the LOWER lens with your palm.")
    after = _contrasts(_both_photos(parts))
    covered = [camera for camera in CAMERAS if after[camera] < _COVERED * before[camera]]
    if covered == ["upper"]:
        raise Fault("The cameras are swapped. Exchange their cables, or set [cameras] lower and upper.")
    if covered != ["lower"]:
        return "note", "It is unclear which lens was covered. Try again in daylight."
    return "ok", "The lower lens gives the lower photo."


def _button(parts: Parts, ask: Ask | None) -> tuple[str, str]:
    if not ask:
        return "note", "Not tried: it needs a real pole and a terminal."
    pressed = threading.Event()
    parts.signals.on_button = lambda action: pressed.set()
    ask("Press the pole's button once.")
    if not pressed.wait(BUTTON_PATIENCE_S):
        raise Fault("No press came. Check the button's wires, and [pins] button.")
    return "ok", "The press came."


def _both_photos(parts: Parts) -> Exposure:
    exposure = parts.cameras.expose()
    if exposure.faults:
        raise Fault(parts.cameras.fault)
    return exposure


def _contrasts(exposure: Exposure) -> dict[str, float]:
    """Of small copies, in which a covered sensor's noise has averaged out."""
    contrasts = {}
    for camera, jpeg in exposure.jpegs.items():
        try:
            small = Image.open(io.BytesIO(jpeg)).convert("L").resize((64, 36), Image.Resampling.BOX)
        except OSError:
            raise Fault(f"The {camera} camera gave a damaged photo. Reseat its cable.") from None
        contrasts[camera] = ImageStat.Stat(small).stddev[0]
    return contrasts
