"""`pole.toml`, the settings of one pole. Every key has a default, and the file may be absent."""

import difflib
import tomllib
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any, get_type_hints

from stemwalk_device.attitude.chips import axes_matrix
from stemwalk_shared.errors import InputError
from stemwalk_shared.survey_reader import parse_record

MAX_SETTINGS_BYTES = 100_000


def _between(default: float | None, low: float, high: float) -> Any:
    return field(default=default, metadata={"range": (low, high)})


def _one_of(*choices: object) -> Any:
    return field(default=choices[0], metadata={"choices": choices})


@dataclass(frozen=True)
class CameraSettings:
    driver: str = _one_of("picamera2", "gphoto2")
    lower: str = ""  # picamera2: part of the camera's Id; gphoto2: its serial number
    upper: str = ""
    focus_m: float = _between(4.0, 0.1, 1000)
    timeout_s: float = _between(8.0, 0.1, 120)


@dataclass(frozen=True)
class GnssSettings:
    port: str = ""  # empty: the u-blox receiver on USB
    baud: int = _between(38400, 1200, 4_000_000)
    datum: str = ""
    average_s: float = _between(20.0, 0, 3600)


@dataclass(frozen=True)
class NtripSettings:
    host: str = ""  # empty: no corrections are fetched
    port: int = _between(2101, 1, 65535)
    mount: str = ""
    user: str = ""
    password: str = field(default="", repr=False)
    version: int = _one_of(2, 1)


@dataclass(frozen=True)
class AttitudeSettings:
    bus: int = _between(1, 0, 255)
    motion_axes: str = "+x+y+z"  # the chip's axes that point right, forward and up
    compass_axes: str = "+x+y+z"
    declination_deg: float | None = _between(None, -180, 180)
    upright_deg: float = _between(3.0, 0.1, 45)


@dataclass(frozen=True)
class PinSettings:
    button: int = _between(17, 4, 27)
    led: int = _between(27, 4, 27)
    buzzer: int = _between(22, 4, 27)


@dataclass(frozen=True)
class SimulationSettings:
    seed: int = _between(0, 0, 2**31)
    width_px: int = _between(1200, 160, 4608)


@dataclass(frozen=True)
class Settings:
    cameras: CameraSettings = CameraSettings()
    gnss: GnssSettings = GnssSettings()
    ntrip: NtripSettings = NtripSettings()
    attitude: AttitudeSettings = AttitudeSettings()
    pins: PinSettings = PinSettings()
    simulation: SimulationSettings = SimulationSettings()


def read_settings(data: Path) -> Settings:
    """The settings in the data folder. Unknown keys and impossible values raise `InputError`."""
    path = data / "pole.toml"
    if not path.exists():
        return Settings()
    try:
        stored = tomllib.loads(read_small_text(path, MAX_SETTINGS_BYTES))
        sections = get_type_hints(Settings)
        _refuse_unknown(stored, sections, "section")
        settings = Settings(**{name: _section(sections[name], name, stored[name]) for name in stored})
        axes_matrix(settings.attitude.motion_axes)
        axes_matrix(settings.attitude.compass_axes)
        if settings.ntrip.host and not settings.ntrip.mount:
            raise ValueError("[ntrip] has a host but no mount")
        if "/" in settings.ntrip.host or settings.ntrip.host.count(":") == 1:
            raise ValueError("[ntrip] host takes the name alone; the port and mount have their own keys")
    except (ValueError, RecursionError) as error:
        raise InputError(path, str(error), "Correct that setting.") from None
    return settings


def read_small_text(path: Path, max_bytes: int) -> str:
    """A file that someone may have edited. Raises ValueError if it is too large, or not UTF-8."""
    with path.open("rb") as file:
        content = file.read(max_bytes + 1)
    if len(content) > max_bytes:
        raise ValueError(f"is larger than {max_bytes} bytes")
    try:
        text = content.decode("utf-8-sig")
    except UnicodeDecodeError:
        raise ValueError("is not UTF-8 text, and must be saved as that") from None
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _section(kind: Any, name: str, stored: object) -> Any:
    if not isinstance(stored, dict):
        raise ValueError(f"'{name}' must be a section, [{name}]")
    _refuse_unknown(stored, get_type_hints(kind), f"key in [{name}]")
    section = parse_record(kind, stored, name)
    for setting in fields(section):
        value = getattr(section, setting.name)
        low, high = setting.metadata.get("range", (None, None))
        if low is not None and value is not None and not low <= value <= high:
            raise ValueError(f"[{name}] {setting.name} must be from {low} to {high}, not {value}")
        choices = setting.metadata.get("choices", (value,))
        if value not in choices:
            raise ValueError(f"[{name}] {setting.name} must be {' or '.join(map(str, choices))}")
    return section


def _refuse_unknown(stored: dict[str, Any], known: dict[str, Any], what: str) -> None:
    for key in stored:
        if key not in known:
            offered = difflib.get_close_matches(key, known, n=1) or known
            raise ValueError(f"'{key}' is not a {what} (try {', '.join(offered)})")
