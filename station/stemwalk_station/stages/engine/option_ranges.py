"""Refuse a number that an option cannot take."""

from stemwalk_shared.errors import InputError


def check_range(option: str, value: float | None, least: float, most: float, unit: str = "") -> None:
    """None is an option that was not given."""
    if value is not None and not least <= value <= most:
        cure = f"Give {least:g} to {most:g} {unit}".rstrip()
        raise InputError(f"{option} {value:g}", "is out of range", f"{cure}.")
