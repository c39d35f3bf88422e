"""The button, the LED and the buzzer. An active buzzer has one pitch, so the signals are rhythms."""

import queue
import threading
import time
from collections.abc import Callable
from contextlib import closing, nullcontext
from typing import Any

from stemwalk_device.faults import Fault
from stemwalk_device.gpio import open_header
from stemwalk_device.settings import PinSettings
from stemwalk_device.worker import Worker

# "." is a pip, "-" a long tone and "'" a click. docs/field-guide.md has the same table.
RHYTHMS = {
    "turn": ".",  # stored: turn to the next view
    "step": "..",  # the station is done: step ahead
    "left": "-.",  # ... and the route turns left
    "right": "-..",
    "mark": "-.-",  # the next station is a corner or the centre
    "ready": "...",  # started, resumed, marked or recovered
    "again": "--",  # a poor photo, or a press that could not be obeyed
    "fault": "''''''''",
    "end": "---",  # the route is walked, or the plot is paused or finished
    "click": "'",
}
# How long the button is held, in seconds, for each action. It clicks as each is reached.
HOLDS = {"press": 0.0, "retake": 1.0, "mark": 2.5, "pause": 4.0, "finish": 6.0, "shutdown": 9.0}
# Seconds on and off.
LIGHTS = {
    "ready": (1.0, 0.0),
    "wait": (0.0, 1.0),
    "idle": (0.1, 1.9),
    "mark": (0.5, 0.5),
    "fault": (0.1, 0.1),
}

_TONE_S = {".": 0.08, "-": 0.35, "'": 0.025}
_GAP_S = 0.08


def held_action(seconds: float) -> str:
    return [action for action, least_s in HOLDS.items() if seconds >= least_s][-1]


class Signals(Worker):
    """`play` and `light` never block. `on_button` is called with one of `HOLDS`, on a thread of its own."""

    def __init__(self, pins: PinSettings, pin_factory: Any = None) -> None:
        super().__init__()
        self.on_button: Callable[[str], None] = lambda action: None
        self.light = "idle"
        self.played: tuple[int, str] = (0, "")  # how many so far, and the last
        self._pins, self._pin_factory = pins, pin_factory
        self._queue: queue.SimpleQueue[str] = queue.SimpleQueue()
        self._pressed_at: float | None = None

    def play(self, signal: str) -> None:
        self.played = (self.played[0] + 1, signal)
        if not self.fault:
            self._queue.put(RHYTHMS[signal])

    def _serve(self) -> None:
        import gpiozero

        try:
            with (
                nullcontext(self._pin_factory) if self._pin_factory else closing(open_header()) as factory,
                gpiozero.LED(self._pins.led, pin_factory=factory) as led,
                gpiozero.Buzzer(self._pins.buzzer, pin_factory=factory) as buzzer,
                gpiozero.Button(self._pins.button, bounce_time=0.02, pin_factory=factory) as button,
            ):
                button.when_pressed, button.when_released = self._pressed, self._released
                self.fault = None
                self._drive(led, buzzer)
        except Exception as error:  # each pin library has errors of its own
            self.retry_s = 30
            cure = "Install python3-lgpio, put this user in the group gpio, and check [pins]."
            raise Fault(f"The button, LED and buzzer cannot be opened ({error}). {cure}") from None

    def _drive(self, led: Any, buzzer: Any) -> None:
        reached = "press"
        while not self._closing.is_set():
            on_s, off_s = LIGHTS[self.light]
            led.value = time.monotonic() % (on_s + off_s) < on_s
            pressed_at = self._pressed_at
            action = held_action(time.monotonic() - pressed_at) if pressed_at else "press"
            if action not in (reached, "press"):
                self._queue.put(RHYTHMS["click"])
            reached = action
            try:
                rhythm = self._queue.get(timeout=0.05)
            except queue.Empty:
                continue
            for tone in rhythm:
                buzzer.on()
                self._closing.wait(_TONE_S[tone])
                buzzer.off()
                self._closing.wait(_GAP_S)
            self._closing.wait(2 * _GAP_S)

    def _pressed(self) -> None:
        self._pressed_at = time.monotonic()

    def _released(self) -> None:
        if (pressed_at := self._pressed_at) is not None:
            self._pressed_at = None
            action = held_action(time.monotonic() - pressed_at)
            threading.Thread(target=self.on_button, args=(action,), daemon=True).start()
