"""`stemwalk-pole calibrate`: lead the operator through the attitude sensor's calibration."""

import time
from collections.abc import Callable

from stemwalk_device.attitude.calibration import Calibration, fit_calibration
from stemwalk_device.attitude.chips import Sample
from stemwalk_device.attitude.sensor import AttitudeSensor
from stemwalk_device.faults import Fault
from stemwalk_device.settings import AttitudeSettings

UPRIGHT_S = 5.0
TUMBLE_S = 60.0


def calibrate(sensor: AttitudeSensor, settings: AttitudeSettings, ask: Callable[[str], None]) -> Calibration:
    """`ask` shows a step, and returns when the operator is ready for it."""
    _record(sensor, 0.5)
    ask(f"Away from steel, prop the pole up plumb by its bubble level. Keep it still for {UPRIGHT_S:.0f} s.")
    upright = _record(sensor, UPRIGHT_S)
    ask(
        f"For {TUMBLE_S:.0f} s, turn it slowly every way: a full turn upright, full rolls lying north-south "
        "and east-west, and a full turn upside down."
    )
    return fit_calibration(upright, _record(sensor, TUMBLE_S), settings)


def _record(sensor: AttitudeSensor, seconds: float) -> list[Sample]:
    start = time.monotonic()
    while time.monotonic() < start + seconds:
        time.sleep(0.05)
        if sensor.fault:
            raise Fault(sensor.fault)
    return sensor.since(start)
