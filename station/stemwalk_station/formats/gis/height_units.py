"""The unit of an input's heights, where the user has to say it: --z-unit."""

from stemwalk_shared.errors import InputError

FOOT_M = 0.3048
SAY_UNIT = "Say which unit the heights are in, with --z-unit m or --z-unit ft."


def given_unit_m(z_unit: str | None) -> float | None:
    """Metres in the unit that --z-unit names; None if it was not given."""
    if z_unit is None:
        return None
    unit_m = {"m": 1.0, "ft": FOOT_M}.get(z_unit.strip().lower())
    if unit_m is None:
        raise InputError(f"--z-unit {z_unit}", "is not known", "Give m or ft.")
    return unit_m
