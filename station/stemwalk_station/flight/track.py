"""Where a drone was when, as a flight log tells it."""

from dataclasses import dataclass, field

import numpy as np

from stemwalk_shared.frames import enu_from_geodetic

_LONGEST_GAP_S = 5.0


@dataclass(frozen=True)
class Series:
    """Rows in the order of their times, which are Unix seconds."""

    time_s: np.ndarray = field(default_factory=lambda: np.empty(0))
    values: np.ndarray = field(default_factory=lambda: np.empty((0, 3)))

    def __len__(self) -> int:
        return len(self.time_s)

    def covers(self, time_s: np.ndarray) -> np.ndarray:
        """False before, after and in the gaps: a stale position is worse than none."""
        if not len(self):
            return np.zeros(time_s.shape, bool)
        gaps_s = np.diff(self.time_s)
        longest_s = float(np.clip(3 * np.median(gaps_s), _LONGEST_GAP_S, 30)) if len(gaps_s) else 0
        before = np.searchsorted(self.time_s, time_s, "right")
        on_a_row = np.abs(self.time_s[np.maximum(before - 1, 0)] - time_s) < 1e-3
        return on_a_row | np.concatenate([[False], gaps_s <= longest_s, [False]])[before]

    def at(self, time_s: np.ndarray) -> np.ndarray:
        """Interpolated rows of which the first two columns are angles in degrees; NaN where not covered."""
        if not len(self):
            return np.full((len(time_s), 3), np.nan)
        columns = [*np.unwrap(self.values[:, :2].T, period=360), self.values[:, 2]]
        rows = np.column_stack([np.interp(time_s, self.time_s, column) for column in columns])
        rows[:, :2] = (rows[:, :2] + 180) % 360 - 180
        return np.where(self.covers(time_s)[:, None], rows, np.nan)


@dataclass(frozen=True, kw_only=True)
class FlightLog:
    kind: str
    height_datum: str  # "sea level" or "ellipsoid"
    track: Series  # lat, lon, height
    attitude: Series = Series()  # the aircraft's heading, roll and pitch
    events: Series = Series()  # of the camera: lat, lon, height, number, sigma in plan and in height
    warnings: list[str] = field(default_factory=list)


def east_north_m(lat_lon: np.ndarray) -> np.ndarray:
    """Positions as complex metres from the first that is known."""
    level = np.column_stack([lat_lon[:, :2], np.zeros(len(lat_lon))])
    enu_m = enu_from_geodetic(level, level[np.isfinite(level).all(axis=1).argmax()])
    return enu_m[:, 0] + 1j * enu_m[:, 1]
