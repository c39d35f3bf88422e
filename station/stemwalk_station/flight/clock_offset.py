"""Find how far a camera's clock is from a flight log's, when the log has no camera events.

At the right offset, the track turns and slows where the photos show that it does. Each kind of
evidence gives residuals that are scored as a mixture of good values, of unknown scatter, and outliers.
"""

from dataclasses import dataclass

import numpy as np

from stemwalk_station.flight.clocks import off_zone_s, overlapping_offsets
from stemwalk_station.flight.track import Series, east_north_m

_COARSE_S, _FINE_S = 0.5, 0.05
_SCATTERS = (0.01, 0.03, 0.08, 0.2)  # of residuals that range over about 1
_OUTLIERS = 0.1
_AS_LIKELY = 5.0  # in log-likelihood; looser than theory, since neighbouring residuals share a photo
_FEWEST_RESIDUALS = 6
_SLOWEST_STEP_M = 0.5
_BEND = np.radians(30)
_OWN_WITHIN_M = 30.0
_VALUES_AT_ONCE = 500_000


@dataclass(frozen=True, kw_only=True)
class Evidence:
    time_s: np.ndarray  # (n,) by the camera's clock, sorted
    # (n - 1,) complex, NaN where unknown: the camera's step to the next photo, in the first one's
    # pixels with y up; and what turns and scales the next photo's pixels into the first one's.
    step_px: np.ndarray
    turn: np.ndarray
    own_position: np.ndarray  # (n, 2) lat and lon that the photos have already, or NaN


@dataclass(frozen=True)
class ClockOffset:
    seconds: float  # a photo's stamp minus the log's time
    within_s: float | None  # about 95%; None where it was not measured
    method: str
    rival_s: float | None = None  # another offset that fits about as well


def find_offset(evidence: Evidence, track: Series) -> ClockOffset | None:
    """None if the photos hold no evidence, or fit the track at no offset."""
    scorer = Scorer(evidence, track)
    if not scorer.methods:
        return None
    offsets_s = overlapping_offsets(evidence.time_s, track.time_s, _COARSE_S)
    gain = scorer.gain(offsets_s)
    peaks_s = []
    for _ in range(6):
        peaks_s.append(offsets_s[gain.argmax()])
        gain[np.abs(offsets_s - peaks_s[-1]) <= 5] = -np.inf
    fine_s = np.unique(np.add.outer(np.round(np.divide(peaks_s, _FINE_S)), np.arange(-100, 101))) * _FINE_S
    gain = scorer.gain(fine_s)
    if gain.max() < 2 * _AS_LIKELY:
        return None
    likely = gain > gain.max() - _AS_LIKELY
    # Between equals, a clock that is nearly right is the better guess.
    best = int(np.where(likely, gain + _AS_LIKELY * (off_zone_s(fine_s) < 5), -np.inf).argmax())
    peak = np.cumsum(np.diff(fine_s[likely], prepend=-np.inf) > 2)
    own = peak == peak[np.searchsorted(fine_s[likely], fine_s[best])]
    near_s, others_s = fine_s[likely][own], fine_s[likely][~own]
    seconds = float(np.average(near_s, weights=np.exp((gain[likely][own] - gain.max()) / 2)))
    within_s = float(np.abs(near_s - seconds).max() + _FINE_S)
    if not scorer.confirms(seconds):
        return None
    rival_s = float(others_s[gain[likely][~own].argmax()]) if len(others_s) else None
    return ClockOffset(seconds, within_s, " and ".join(scorer.methods), rival_s)


class Scorer:
    def __init__(self, evidence: Evidence, track: Series) -> None:
        self._time_s, self._track = evidence.time_s, track
        places_m = east_north_m(np.vstack([track.values[:, :2], evidence.own_position]))
        self._track_m, self._own_m = np.split(places_m, [len(track)])
        self._before_px, self._after_px = evidence.step_px[:-1], evidence.step_px[1:] * evidence.turn[:-1]
        self._seen = np.isfinite(self._before_px * self._after_px)
        intervals_s = np.diff(evidence.time_s)
        # A camera on a timer says nothing by its rhythm; one that fires by distance waits in the turns.
        self._waits = intervals_s > 1.5 * np.median(intervals_s if len(intervals_s) else 0) + 1
        self._by_motion = self._seen.sum() >= _FEWEST_RESIDUALS
        self._by_own = np.isfinite(self._own_m).sum() >= _FEWEST_RESIDUALS
        self._by_rhythm = self._waits.sum() >= 2 and len(intervals_s) >= _FEWEST_RESIDUALS
        self.methods = ["the motion between photos"] * bool(self._by_motion)
        self.methods += ["the photos' own positions"] * bool(self._by_own)
        self._by_rhythm &= not self.methods
        self.methods += ["the spacing of the photos"] * bool(self._by_rhythm)

    def gain(self, offsets_s: np.ndarray) -> np.ndarray:
        """The log-likelihood of each offset over that of photos which have nothing to do with the track."""
        parts = np.array_split(offsets_s, 1 + len(offsets_s) * len(self._time_s) // _VALUES_AT_ONCE)
        return np.concatenate([self._gain(part) for part in parts])

    def confirms(self, offset_s: float) -> bool:
        """Whether the track turns where the photos do. Straight lines fit any other flight's as well."""
        xy_m = self._places_m(self._time_s - offset_s)
        step_m, known = np.diff(xy_m), np.isfinite(np.diff(xy_m))
        if self._by_own:
            apart_m = abs(xy_m - self._own_m)
            return bool(np.sum(apart_m < _OWN_WITHIN_M) > np.isfinite(apart_m).sum() / 2)
        if self._by_motion:
            seen = np.angle(self._after_px * self._before_px.conj())
            flown = np.angle(step_m[1:] * step_m[:-1].conj())
            moving = np.minimum(abs(step_m[1:]), abs(step_m[:-1])) > _SLOWEST_STEP_M
            bends = moving & np.isfinite(seen) & (np.maximum(abs(seen), abs(flown)) > _BEND)
            agreeing = np.cos(seen - flown)[bends] > np.cos(_BEND)
            return bool(agreeing.sum() >= max(2, 0.6 * bends.sum()))
        with np.errstate(divide="ignore", invalid="ignore"):
            speeds = abs(step_m) / np.diff(self._time_s)
        waits, runs = speeds[known & self._waits], speeds[known & ~self._waits]
        return bool(len(waits) >= 2 and len(runs) and np.mean(waits < 0.85 * np.median(runs)) >= 0.8)

    def _places_m(self, time_s: np.ndarray) -> np.ndarray:
        return np.where(
            self._track.covers(time_s), np.interp(time_s, self._track.time_s, self._track_m), np.nan
        )

    def _gain(self, offsets_s: np.ndarray) -> np.ndarray:
        xy_m = self._places_m(self._time_s - offsets_s[:, None])
        step_m, residuals = np.diff(xy_m), []
        with np.errstate(invalid="ignore", divide="ignore"):
            if self._by_motion:
                # Only the change from one step to the next is compared: it needs no heading and no scale.
                before_m, after_m = step_m[:, :-1][:, self._seen], step_m[:, 1:][:, self._seen]
                before_px, after_px = self._before_px[self._seen], self._after_px[self._seen]
                both_m, both_px = abs(before_m) + abs(after_m), abs(before_px) + abs(after_px)
                both_m[both_m < _SLOWEST_STEP_M] = np.nan
                bend = np.angle(after_m * before_m.conj() * (after_px * before_px.conj()).conj()) / np.pi
                residuals += [bend + 0 * both_m, 2 * (abs(after_m) / both_m - abs(after_px) / both_px)]
            if self._by_own:
                residuals.append(abs(xy_m - self._own_m) / 100)
            if self._by_rhythm:
                lengths_m = np.sort(abs(step_m), axis=1)  # NaN last
                middle = np.isfinite(lengths_m).sum(axis=1, keepdims=True) // 2
                usual_m = np.take_along_axis(lengths_m, np.minimum(middle, lengths_m.shape[1] - 1), axis=1)
                residuals.append(abs(step_m) / np.where(usual_m > 4 * _SLOWEST_STEP_M, usual_m, np.nan) - 1)
        return np.sum([_mixture_gain(kind.astype(np.float32)) for kind in residuals], axis=0)


def _mixture_gain(residuals: np.ndarray) -> np.ndarray:
    unknown, squares = np.isnan(residuals), residuals**2
    gains = []
    for scatter in _SCATTERS:
        density = 2 / (np.pi * scatter) / (1 + squares / scatter**2)  # Cauchy, over a flat half
        gains.append(np.log(np.where(unknown, 1, _OUTLIERS + (1 - _OUTLIERS) * density)).sum(axis=1))
    return np.max(gains, axis=0)
