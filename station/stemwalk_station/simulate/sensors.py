"""What a GNSS receiver and a compass report under a canopy."""

import numpy as np

from stemwalk_shared.frames import geodetic_from_enu
from stemwalk_shared.survey import Attitude, Gnss
from stemwalk_station.simulate.truth import ORIGIN

_STATES = {"fixed": 0.45, "wrong fix": 0.05, "float": 0.36, "standalone": 0.04, "none": 0.10}
_STAYS = 0.55  # chance that the receiver is not shaken out of its state by the next station
_UP = np.array([1.0, 1.0, 1.8])
# The quality that the receiver claims, the sigma that it claims, and the size of its lasting error.
_CLAIMS = {
    "fixed": ("fixed", 0.014, 0.012),
    "wrong fix": ("fixed", 0.014, 0.25),
    "float": ("float", 0.2, 0.28),
    "standalone": ("standalone", 1.5, 2.0),
}


class Receiver:
    """Its errors last from station to station, so that they do not average out as noise would."""

    def __init__(self, rng: np.random.Generator, kind: str) -> None:
        self._rng, self._kind = rng, kind
        self._state = "fixed" if kind == "mixed" else kind
        self._drift = rng.normal(size=3)

    def move_on(self) -> None:
        self._drift = 0.8 * self._drift + 0.6 * self._rng.normal(size=3)
        if self._kind == "mixed" and self._rng.random() > _STAYS:
            self._state = str(self._rng.choice(list(_STATES), p=list(_STATES.values())))

    def read(self, antenna_m: np.ndarray) -> Gnss | None:
        if self._state == "none":
            return None
        quality, sigma_m, lasting_m = _CLAIMS[self._state]
        error_m = _UP * (lasting_m * self._drift + self._rng.normal(0, 0.006 + 0.1 * sigma_m, 3))
        lat, lon, height_m = geodetic_from_enu(antenna_m + error_m, ORIGIN).tolist()
        claimed_m = tuple((sigma_m * _UP).round(3).tolist())
        return Gnss(lat=lat, lon=lon, ellipsoid_height_m=height_m, quality=quality, sigma_m=claimed_m)


class Compass:
    """A heading with a bias and a hard-iron swing; a tilt with a small offset."""

    def __init__(self, rng: np.random.Generator) -> None:
        self._rng = rng
        self._bias_deg = rng.normal(0, [3.0, 0.2, 0.2])
        self._swing = rng.uniform(0, 2 * np.pi)

    def read(self, heading_deg: float, pitch_deg: float, roll_deg: float) -> Attitude:
        error_deg = self._bias_deg + self._rng.normal(0, [2.0, 0.4, 0.4])
        error_deg[0] += 2 * np.sin(np.radians(heading_deg) + self._swing)
        heading, pitch, roll = (error_deg + np.array([heading_deg, pitch_deg, roll_deg])).round(3).tolist()
        return Attitude(heading_deg=heading % 360, pitch_deg=pitch, roll_deg=roll)
