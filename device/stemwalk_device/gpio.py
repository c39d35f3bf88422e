"""The GPIO chip of the Pi's 40-pin header. Its number changes with the kernel, and its label does not."""

from contextlib import suppress
from pathlib import Path
from typing import Any

DEVICES = Path("/dev")

_HEADER_LABELS = ("pinctrl-rp1", "pinctrl-bcm2711", "pinctrl-bcm2835")  # Pi 5, Pi 4, and those before


def chip_labels() -> dict[int, str]:
    """The label of each chip that this user may open, by its number."""
    import lgpio

    labels = {}
    for number in sorted(int(path.name.removeprefix("gpiochip")) for path in DEVICES.glob("gpiochip[0-9]*")):
        with suppress(lgpio.error):
            handle = lgpio.gpiochip_open(number)
            try:
                _status, _lines, _name, labels[number] = lgpio.gpio_get_chip_info(handle)
            finally:
                lgpio.gpiochip_close(handle)
    return labels


def open_header() -> Any:
    """gpiozero's pin factory for the header. Left to itself, gpiozero opens chip 4 or 0, whatever that is."""
    from gpiozero.pins.lgpio import LGPIOFactory

    for number, label in chip_labels().items():
        if label in _HEADER_LABELS:
            return LGPIOFactory(chip=number)  # gpiozero 2.0.1 ignores `chip`, hence the later release
    raise LookupError(f"no GPIO chip that this user may open is labelled {_HEADER_LABELS[0]}")
