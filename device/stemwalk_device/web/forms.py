"""What the operator types on the phone, checked before anything is stored."""

import re
from typing import Any

from stemwalk_device.faults import Refusal

MAX_TEXT = 80


def text(form: dict[str, Any], key: str) -> str | None:
    typed = form.get(key)
    if typed is None:
        return None
    if not isinstance(typed, str) or len(typed) > MAX_TEXT:
        raise Refusal(f"The {key} must be text of at most {MAX_TEXT} letters.")
    return " ".join(re.sub(r"[\x00-\x1f\x7f\ud800-\udfff]", " ", typed).split()) or None


def choice(form: dict[str, Any], key: str, choices: tuple[str, ...]) -> str:
    if form.get(key) not in choices:
        raise Refusal(f"The {key} must be one of: {', '.join(choices)}.")
    return str(form[key])


def number(form: dict[str, Any], key: str, label: str, low: float, high: float) -> float | None:
    """None if it was left empty. A phone's keypad may give a decimal comma."""
    typed = str(form.get(key) if form.get(key) is not None else "").strip()
    if not typed:
        return None
    if not re.fullmatch(r"\d*[.,]?\d+|\d+[.,]", typed) or not low <= float(typed.replace(",", ".")) <= high:
        raise Refusal(f"{label} must be a number from {low:g} to {high:g}.")
    return float(typed.replace(",", "."))


def needed(form: dict[str, Any], key: str, label: str, low: float, high: float) -> float:
    value = number(form, key, label, low, high)
    if value is None:
        raise Refusal(f"{label} is missing.")
    return value


def count(form: dict[str, Any], key: str) -> int:
    """The number of a station or a line."""
    if type(form.get(key)) is not int or form[key] < 1:
        raise Refusal(f"The {key} is not named.")
    return int(form[key])
