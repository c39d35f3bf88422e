"""The Pi's supply and temperature. A USB power bank does not tell its charge."""

import subprocess
from pathlib import Path

from stemwalk_device.faults import Refusal

HOT_C = 80


def power_fault(classes: Path = Path("/sys/class")) -> str | None:
    for monitor in classes.glob("hwmon/hwmon*"):
        if _read(monitor / "name") == "rpi_volt" and _read(monitor / "in0_lcrit_alarm") == "1":
            return "The supply voltage is low. Shut down, and change the power bank or its cable."
    millidegrees = _read(classes / "thermal/thermal_zone0/temp")
    if millidegrees.isdigit() and int(millidegrees) >= 1000 * HOT_C:
        return f"The Pi is at {int(millidegrees) // 1000} °C. Shade it, and clear its vents."
    return None


def power_off() -> None:
    """deploy/install.sh lets the service's user do this."""
    try:
        subprocess.run(["systemctl", "poweroff"], check=True, capture_output=True, timeout=20)
    except (OSError, subprocess.SubprocessError):
        raise Refusal("The pole may not shut itself down. Press the Pi's own power button.") from None


def _read(path: Path) -> str:
    try:
        return path.read_text().strip()
    except OSError:
        return ""
