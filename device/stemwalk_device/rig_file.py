"""`rig.json`: where the cameras and the antenna sit on this pole."""

import json
from dataclasses import asdict
from pathlib import Path
from typing import Any

from stemwalk_device.cameras.pair import CAMERAS
from stemwalk_device.settings import read_small_text
from stemwalk_shared.durable import write_durably
from stemwalk_shared.errors import InputError
from stemwalk_shared.survey import Rig, RigCamera
from stemwalk_shared.survey_reader import check_rig, parse_record

FORMAT = 1
MAX_RIG_BYTES = 5_000_000

# The pole of hardware/, with two Camera Module 3 Wide. A test keeps it in step with the mounts.
DESIGN_RIG = Rig(
    antenna_m=(0.0, 0.0, 2.05),
    cameras={
        "lower": RigCamera(position_m=(0.0, 0.08, 1.4), pitch_deg=0.0, focal_px=1964.0, size_px=(4608, 2592)),
        "upper": RigCamera(
            position_m=(0.0, 0.08, 1.8), pitch_deg=30.0, focal_px=1964.0, size_px=(4608, 2592)
        ),
    },
    baseline_sigma_m=0.002,
)


def parse_rig(stored: object) -> Rig:
    """The rig of a rig file's JSON, under its key "rig" or bare. Raises ValueError."""
    if not isinstance(stored, dict):
        raise ValueError("it is not a JSON object")
    if stored.get("format", FORMAT) != FORMAT:
        raise ValueError(f"its format is {stored['format']!r:.20}, and this pole reads format {FORMAT}")
    if "focal_px" in stored and "rig" not in stored:
        raise ValueError("it is of one camera, not of the rig")
    rig: Rig = parse_record(Rig, stored.get("rig", stored), "rig")
    check_rig(rig)
    if set(rig.cameras) != set(CAMERAS):
        raise ValueError("its cameras are not 'lower' and 'upper'")
    if not 0.01 < rig.cameras["upper"].position_m[2] - rig.cameras["lower"].position_m[2] < 5:
        raise ValueError("its upper camera is not between 0.01 and 5 m above the lower one")
    if max(map(abs, [*rig.antenna_m, *rig.cameras["lower"].position_m])) > 20:
        raise ValueError("its positions are not in metres from the pole's foot")
    return rig


def rig_record(rig: Rig) -> dict[str, Any]:
    return {"rig": asdict(rig, dict_factory=lambda items: {k: v for k, v in items if v is not None})}


def read_rig(data: Path, nominal: Rig) -> Rig:
    """The calibrated rig, or `nominal` if the pole has been given none."""
    path = data / "rig.json"
    if not path.exists():
        return nominal
    try:
        return parse_rig(json.loads(read_small_text(path, MAX_RIG_BYTES)))
    except (ValueError, RecursionError) as error:
        cure = "Replace it with the file that 'stemwalk calibrate' writes for two cameras."
        raise InputError(path, f"is not a rig file: {error}", cure) from None


def write_rig(data: Path, rig: Rig) -> None:
    stored = {"format": FORMAT} | rig_record(rig)
    write_durably(data / "rig.json", json.dumps(stored, indent=1).encode() + b"\n")
