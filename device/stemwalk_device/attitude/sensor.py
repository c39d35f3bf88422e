"""Tilt, heading and stillness. At a stop, gravity and the field say it all, so there is no filter."""

import math
import threading
import time
from collections import deque
from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass
from datetime import datetime

import numpy as np
from pygeomag import GeoMag

from stemwalk_device.attitude.calibration import Calibration
from stemwalk_device.attitude.chips import Bus, Chips, Sample
from stemwalk_device.faults import Fault
from stemwalk_device.settings import AttitudeSettings
from stemwalk_device.worker import Worker
from stemwalk_shared.frames import enu_from_pole
from stemwalk_shared.survey import Attitude

WINDOW_S = 0.35
STILL_DPS = 3.0
STILL_G = 0.04
DISTURBED = 0.10  # the share by which the field's strength may differ from the calibrated one

_EVERY_S = 0.02
_SILENT_S = 1.0
_CARRIED_G = 0.12


@dataclass(frozen=True)
class Stance:
    """How the pole stands, over the last `WINDOW_S`."""

    attitude: Attitude
    lean_deg: float
    still: bool
    disturbed: bool  # iron nearby, so there is no heading
    moment: float


def stance_of(samples: list[Sample], calibration: Calibration, declination_deg: float | None) -> Stance:
    """The heading needs a calibrated compass, an undisturbed field and a known declination."""
    accelerations_g = calibration.level(np.array([sample.acceleration_g for sample in samples]))
    rates_dps = np.array([sample.rate_dps for sample in samples]) - calibration.gyro_bias_dps
    x, y, z = accelerations_g.mean(axis=0).tolist()
    pitch_deg, roll_deg = math.degrees(math.atan2(y, math.hypot(x, z))), math.degrees(math.atan2(-x, z))
    still = (
        np.linalg.norm(rates_dps, axis=1).max() < STILL_DPS and accelerations_g.std(axis=0).max() < STILL_G
    )

    heading_deg, disturbed = None, False
    fields_ut = [sample.field_ut for sample in samples if sample.field_ut is not None]
    if fields_ut and calibration.field_ut:
        field_ut = calibration.field(np.mean(fields_ut, axis=0))
        disturbed = bool(abs(np.linalg.norm(field_ut) / calibration.field_ut - 1) > DISTURBED)
        if not disturbed and declination_deg is not None:
            right, forward, _ = enu_from_pole(0, pitch_deg, roll_deg) @ field_ut
            heading_deg = round(math.degrees(math.atan2(-right, forward)) + declination_deg, 2) % 360
    return Stance(
        Attitude(heading_deg=heading_deg, pitch_deg=round(pitch_deg, 2), roll_deg=round(roll_deg, 2)),
        lean_deg=math.degrees(math.atan2(math.hypot(x, y), z)),
        still=bool(still) and len(samples) >= 3,
        disturbed=disturbed,
        moment=samples[-1].moment,
    )


def declination_at(lat: float, lon: float, utc: datetime) -> float:
    """Degrees from true to magnetic north, by the World Magnetic Model, extended past its five years."""
    year = utc.year + utc.timetuple().tm_yday / 366
    return float(GeoMag().calculate(lat, lon, 0, year, allow_date_outside_lifespan=True).d)


class AttitudeSensor(Worker):
    def __init__(self, open_bus: Callable[[], Bus], settings: AttitudeSettings, calibration: Calibration):
        super().__init__()
        self.calibration = calibration
        self.declination_deg = settings.declination_deg
        self.turned_deg = 0.0  # clockwise since the start, by the gyro alone
        self.carried_at = -math.inf  # when the pole was last lifted or set down
        self._open_bus, self._settings = open_bus, settings
        self._samples: deque[Sample] = deque(maxlen=6000)
        self._lock = threading.Lock()

    def since(self, moment: float) -> list[Sample]:
        recent = []
        with self._lock:
            for sample in reversed(self._samples):
                if sample.moment < moment:
                    break
                recent.append(sample)
        return recent[::-1]

    def stance(self) -> Stance | None:
        """None when the sensor has given nothing lately."""
        samples = self.since(time.monotonic() - WINDOW_S)
        return stance_of(samples, self.calibration, self.declination_deg) if samples else None

    def wait_until_still(self, patience_s: float) -> Stance | None:
        """The first still stance that was measured after this call, or the last moving one."""
        called = time.monotonic()
        while True:
            stance = self.stance()
            settled = stance and stance.still and stance.moment > called
            if settled or self.fault or time.monotonic() > called + patience_s:
                return stance
            time.sleep(_EVERY_S)

    def _serve(self) -> None:
        try:
            with closing(self._open_bus()) as bus:
                self._poll(Chips(bus, self._settings.motion_axes, self._settings.compass_axes))
        except OSError:
            raise Fault("The attitude sensor is unplugged. Check its four wires.") from None

    def _poll(self, chips: Chips) -> None:
        last_motion = last_field = time.monotonic()
        while not self._closing.wait(_EVERY_S):
            sample = chips.read()
            now = sample.moment if sample else time.monotonic()
            if sample:
                self.turned_deg -= (sample.rate_dps[2] - self.calibration.gyro_bias_dps[2]) * (
                    now - last_motion
                )
                if abs(math.hypot(*sample.acceleration_g) - 1) > _CARRIED_G:
                    self.carried_at = now
                with self._lock:
                    self._samples.append(sample)
                last_motion = now
                if sample.field_ut is not None:
                    last_field, self.fault = now, None
            if now - last_field > _SILENT_S:
                raise Fault("The attitude sensor has stopped measuring. Check its power wire.")
