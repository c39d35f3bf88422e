"""One flight as its waypoints, before it is written for any ground station."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, kw_only=True)
class Mission:
    home: tuple[float, float, float]  # lat, lon, elevation
    waypoints: np.ndarray  # (n, 3) lat, lon, metres above home; the first and last are over home
    runs: list[tuple[int, int]]  # the first and last waypoint of each line of photos
    shot_m: float
    speed_m_s: float
    transit_m_s: float
    failsafe_m: float  # above home
    length_m: float
    seconds: float
    camera: str

    def speed_from(self, index: int) -> float:
        """On the leg that leaves a waypoint."""
        return self.speed_m_s if self.runs[0][0] <= index < self.runs[-1][1] else self.transit_m_s
