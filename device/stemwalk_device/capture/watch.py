"""What the pole does by itself: signal faults, keep time, average a long fix and shoot hands-free."""

import time
from functools import partial

from stemwalk_device.attitude.sensor import Stance, declination_at
from stemwalk_device.cameras.pair import in_background
from stemwalk_device.capture.pole import Pole
from stemwalk_device.worker import Worker

_EVERY_S = 0.1
_DECLINATION_EVERY_S = 600.0
_SLOW_EVERY_S = 0.5
# The parts without which shooting must stop. The LED flickers for as long as they are at fault.
_VITAL = ("cameras", "power")


class Watch(Worker):
    def __init__(self, pole: Pole) -> None:
        super().__init__()
        self.faults: dict[str, str] = {}
        self.stance: Stance | None = None
        self._pole, self._parts = pole, pole.parts
        self._settings = pole.parts.hardware.settings
        self._next_declination = self._next_slow = 0.0

    @property
    def steady(self) -> bool:
        stance = self.stance
        return bool(stance and stance.still and stance.lean_deg <= self._settings.attitude.upright_deg)

    def _serve(self) -> None:
        pole = self._pole
        try:
            while not self._closing.wait(_EVERY_S):
                self.stance = self._parts.sensor.stance()
                self._follow_receiver()
                if time.monotonic() >= self._next_slow:
                    self._next_slow = time.monotonic() + _SLOW_EVERY_S
                    self._signal_faults()
                    pole.raw_log.flush()
                averaging = self._average()
                guide = pole.guide
                ready = guide is not None and not (pole.paused or pole.busy or averaging)
                self._parts.signals.light = self._light(ready, averaging)
                # At a corner it waits for the mark, or for a press.
                armed = ready and pole.hands_free and guide and not guide.wanted_mark
                if armed and guide and pole.trigger.is_due(guide.progress, self.steady):
                    pole.trigger.reset()
                    in_background(partial(pole.shoot, guide.progress.next_shot))  # it signals its own faults
        finally:
            pole.raw_log.flush()

    def _follow_receiver(self) -> None:
        heard = self._parts.receiver.latest()
        if not (heard and (gnss := heard.epoch.gnss)):
            return
        if heard.epoch.time:
            self._parts.clock.set_from_gnss(heard.moment, heard.epoch.time)
        if self._settings.attitude.declination_deg is None and heard.moment >= self._next_declination:
            self._next_declination = heard.moment + _DECLINATION_EVERY_S
            self._parts.sensor.declination_deg = declination_at(gnss.lat, gnss.lon, self._parts.clock.utc())

    def _signal_faults(self) -> None:
        before, self.faults = self.faults, self._parts.faults() | self._pole.faults
        # A failed shot has given its own signal, and so has the good one that follows it.
        told = {"cameras", *self._pole.faults} if self._pole.message[0] == "bad" else set()
        if self.faults.keys() - before.keys() - told:
            self._parts.signals.play("fault")
        elif (before.keys() - self.faults.keys()) & {"gnss", "corrections", "attitude", "power"}:
            self._parts.signals.play("ready")

    def _average(self) -> bool:
        """Add the newest epochs to the long fix, and say whether it is still running."""
        long_fix = self._pole.long_fix
        if not long_fix or (ends := long_fix.ends) is None:
            return False
        # The newest epoch waits for the next round, since its errors come after its position.
        for heard in self._parts.receiver.since(long_fix.heard_to)[:-1]:
            long_fix.heard_to = heard.moment + 1e-3
            if heard.epoch.gnss and (self.steady or not self.stance):
                long_fix.average.add(heard.epoch.gnss, self.stance.attitude if self.stance else None)
        if time.monotonic() >= ends:
            long_fix.ends = None
            self._pole.trigger.arm()
            self._parts.signals.play("ready")
        return True

    def _light(self, ready: bool, averaging: bool) -> str:
        if any(part in self.faults for part in _VITAL) or "card" in self._pole.faults:
            return "fault"
        if averaging:
            return "mark"
        if not self._pole.guide or self._pole.paused:
            return "idle"
        return "ready" if ready and (self.steady or not self.stance) else "wait"
