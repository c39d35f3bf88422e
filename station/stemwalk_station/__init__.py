"""Forest inventory from a walk with a camera pole, a phone or a scanner: one function a command."""

import logging
import zlib  # noqa: F401  (before pycolmap: loaded after it, zlib binds to the wheel's own copy and crashes)
from importlib import import_module
from typing import Any

from stemwalk_shared.errors import InputError, StemwalkError

# Public name: its module under `stages`, loaded on first use. No name may be that of a subpackage.
_STAGES = {
    "plot": "plot",
    "describe_stand": "stand",
    "compare": "compare",
    "run_campaign": "campaign",
    "join": "join",
    "sync_surveys": "sync",
    "import_cards": "import_cards",
    "calibrate": "calibrate",
    "write_targets": "targets",
    "simulate_survey": "simulate",
    "plan_flight": "plan_flight",
    "geotag": "geotag",
    "map_flight": "map_flight",
    "measure_reflectance": "reflectance",
    "measure_canopy": "canopy",
    "classify_crowns": "classify",
    "correct_heights": "correct",
    "map_carbon": "carbon",
}

__all__ = ["InputError", "StemwalkError"]
__all__ += list(_STAGES)

logging.getLogger("stemwalk").addHandler(logging.NullHandler())


def __getattr__(name: str) -> Any:
    if name not in _STAGES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.stages.{_STAGES[name]}"), name)


def __dir__() -> list[str]:
    return sorted(__all__)
