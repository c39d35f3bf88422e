"""One flight as its waypoints, before it is written for any ground station."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, kw_only=True)
class Mission:
    home: tuple[float, float, float]  # lat, lon, elevation
    waypoints: np.ndarray  # (n, 3) lat, lon, metres above home; the first and last are over home
    runs: list[tuple[int, int]]  # the first and last waypoint of each line of photos
    shot_m: float
    speeds_m_s: list[float]  # on the leg that leaves each waypoint
    speed_m_s: float  # on level lines
    transit_m_s: float
    failsafe_m: float  # above home
    length_m: float
    seconds: float
    camera: str
