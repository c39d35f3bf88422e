"""The real gpiozero on a stand-in for lgpio, with the chips that a Pi's kernels have had."""

import sys
from types import SimpleNamespace

import pytest

from stemwalk_device.settings import PinSettings
from stemwalk_device.signals import Signals

OTHER = "gpio-brcmstb@107d508500"
PI_5, PI_4 = 0xC04170, 0xC03111
OUTPUT = 2  # a bit of a line's mode


class ChipError(Exception):
    pass


@pytest.fixture
def board(monkeypatch, tmp_path):
    """Fit chips, by number. One whose label is None is there but may not be opened."""
    seen = SimpleNamespace(labels={}, handles=[], modes={}, lit=set())

    def gpiochip_open(number):
        if not seen.labels.get(number):
            raise ChipError("can not open gpiochip")
        seen.handles.append(number << 16)
        return number << 16

    lgpio = SimpleNamespace(
        error=ChipError,
        gpiochip_open=gpiochip_open,
        gpiochip_close=seen.handles.remove,
        gpio_get_chip_info=lambda handle: [0, 54, f"gpiochip{handle >> 16}", seen.labels[handle >> 16]],
        gpio_claim_input=lambda handle, line, flags=0: seen.modes.update({(handle, line): flags}),
        gpio_claim_output=lambda handle, line: seen.modes.update({(handle, line): OUTPUT}),
        gpio_get_mode=lambda handle, line: seen.modes[handle, line],
        gpio_write=lambda handle, line, level: level and seen.lit.add((handle >> 16, line)),
        gpio_read=lambda handle, line: 1,
        callback=lambda *_: SimpleNamespace(cancel=lambda: None),
        **dict.fromkeys(["gpio_free", "gpio_claim_alert", "gpio_set_debounce_micros"], lambda *_: 0),
        **{"RISING_EDGE": 1, "FALLING_EDGE": 2, "BOTH_EDGES": 3},
        **{"SET_PULL_UP": 32, "SET_PULL_DOWN": 64, "SET_PULL_NONE": 128},
    )

    def fit(revision, labels):
        seen.labels = labels
        monkeypatch.setattr("gpiozero.pins.local.get_pi_revision", lambda: revision)
        for number in labels:
            (tmp_path / f"gpiochip{number}").touch()
        return seen

    monkeypatch.setitem(sys.modules, "lgpio", lgpio)
    monkeypatch.setattr("stemwalk_device.gpio.DEVICES", tmp_path)
    yield fit
    sys.modules.pop("gpiozero.pins.lgpio", None)  # it holds this stand-in


@pytest.mark.parametrize(
    ("revision", "labels", "header"),
    [
        (PI_5, {0: OTHER, 1: OTHER, 4: "pinctrl-rp1"}, 4),
        (PI_5, {0: "pinctrl-rp1", 10: OTHER}, 0),
        (PI_5, {10: None, 11: OTHER, 15: "pinctrl-rp1"}, 15),
        (PI_5, {0: OTHER, 4: OTHER, 15: "pinctrl-rp1"}, 15),
        (PI_4, {0: "pinctrl-bcm2711", 1: "raspberrypi-exp-gpio"}, 0),
    ],
)
def test_the_led_is_lit_on_the_headers_chip_whatever_its_number(board, until, revision, labels, header):
    seen = board(revision, labels)
    with Signals(PinSettings()) as signals:
        signals.light = "ready"
        until(lambda: seen.lit or signals.fault)
    assert (signals.fault, seen.lit, seen.handles) == (None, {(header, PinSettings().led)}, [])


def test_no_other_chip_is_driven_when_the_headers_is_out_of_reach(board, until):
    seen = board(PI_5, {0: OTHER, 4: OTHER, 15: None})
    with Signals(PinSettings()) as signals:
        fault = until(lambda: signals.fault)
    assert "pinctrl-rp1" in fault and "group gpio" in fault and not seen.modes
