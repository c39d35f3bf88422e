"""Judge and average positions."""

import math
from dataclasses import replace

import numpy as np

from stemwalk_device.cameras.geotag import offset_enu
from stemwalk_shared.frames import enu_from_geodetic, geodetic_from_enu
from stemwalk_shared.survey import QUALITIES, Attitude, Gnss

GOOD_SIGMA_M = 0.3
WANTED_FIXES = 5
_MIN_SPREAD_M = 1.0
_USUAL_SIGMA_M = {"fixed": 0.03, "float": 0.5, "differential": 1.0, "standalone": 3.0}


def geodetic(gnss: Gnss) -> tuple[float, float, float]:
    return gnss.lat, gnss.lon, gnss.ellipsoid_height_m


def horizontal_sigma_m(gnss: Gnss) -> float:
    return math.hypot(*gnss.sigma_m[:2]) if gnss.sigma_m else _USUAL_SIGMA_M[gnss.quality]


def is_good(gnss: Gnss | None) -> bool:
    return (
        gnss is not None and gnss.quality in ("fixed", "float") and horizontal_sigma_m(gnss) <= GOOD_SIGMA_M
    )


def can_georeference(good: list[Gnss]) -> bool:
    """Enough good fixes, and not along one line, about which the plot could still roll."""
    if len(good) < WANTED_FIXES:
        return False
    east_north_m = enu_from_geodetic([geodetic(fix) for fix in good], geodetic(good[0]))[:, :2]
    return bool(np.linalg.eigvalsh(np.cov(east_north_m.T))[0] >= _MIN_SPREAD_M**2)


class FixAverage:
    """The position of the pole's foot, over a time in which its top may sway."""

    def __init__(self, antenna_m: tuple[float, ...]) -> None:
        self._antenna_m = np.array(antenna_m)
        self._fixes: list[tuple[Gnss, np.ndarray]] = []

    def add(self, gnss: Gnss, attitude: Attitude | None) -> None:
        self._fixes.append((gnss, offset_enu(self._antenna_m, attitude)))

    def improve(self, fresh: Gnss | None, attitude: Attitude | None) -> Gnss | None:
        """The antenna's averaged position, or `fresh` if that is better or shows that the pole has moved."""
        if fresh is None or len(self._fixes) < 3:
            return fresh
        best = min((fix.quality for fix, _ in self._fixes), key=QUALITIES.index)
        if QUALITIES.index(fresh.quality) < QUALITIES.index(best):
            return fresh
        fixes, levers_m = zip(*(pair for pair in self._fixes if pair[0].quality == best), strict=True)
        feet_m = enu_from_geodetic([geodetic(fix) for fix in fixes], geodetic(fresh)) - levers_m
        antenna_m = np.median(feet_m, axis=0) + offset_enu(self._antenna_m, attitude)
        if math.hypot(*antenna_m[:2]) > max(0.1, 3 * horizontal_sigma_m(fresh)):
            return fresh
        # Errors under canopy last for minutes, so averaging does not shrink sigma by the root of the count.
        stated_m = [fix.sigma_m for fix in fixes if fix.sigma_m]
        sigma_m = np.maximum(np.median(stated_m, axis=0), feet_m.std(axis=0)) if stated_m else None
        lat, lon, height_m = geodetic_from_enu(antenna_m, geodetic(fresh)).tolist()
        return replace(
            fixes[-1],
            lat=round(lat, 11),
            lon=round(lon, 11),
            ellipsoid_height_m=round(height_m, 4),
            sigma_m=None if sigma_m is None else tuple(np.round(sigma_m, 4).tolist()),
        )
