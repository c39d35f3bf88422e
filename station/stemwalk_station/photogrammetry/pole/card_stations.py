"""Recover a walk's stations and views, and its place in a GNSS log, from photos that carry only times."""

from dataclasses import dataclass
from itertools import product

import numpy as np

from stemwalk_station.flight.clocks import nearest, off_zone_s, overlapping_offsets

_VIEW_DEG = 30.0
_MOVED_M = 0.5  # half of the step between stations
# Costs, as log-odds against a station of three views taken in order.
_SKIPPED_VIEW, _RETAKE, _WRONG_TURN, _WRONG_PACE, _WRONG_PLACE = 3.0, 5.0, 8.0, 2.0, 5.0
_STEP_S = 0.25
# Costs from 0 to 1 of the way between two shots: one without fixes, and the most that the mean may be.
_NO_FIX, _MISSED_STEPS, _RESTLESS = 0.6, 0.15, 0.5


@dataclass(frozen=True)
class LogOffset:
    seconds: float  # the camera's clock minus UTC
    rival_s: float | None  # another offset that fits about as well


def find_stations(
    time_s: np.ndarray, turn_deg: np.ndarray, moved_m: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each shot's station, from 1, and view (0 left, 1 ahead, 2 right), by the likeliest whole sequence.

    `turn_deg` and `moved_m` lead from each shot to the next, and are NaN where unknown.
    """
    pause = _pauses(np.diff(time_s))
    moved = np.nan_to_num(np.clip(2 * moved_m / _MOVED_M - 2, -1, 1))
    if np.sum(moved > 0) > 0.6 * len(moved) > np.sum(np.abs(turn_deg) < _VIEW_DEG / 2):
        moved[:] = 0  # the positions wander by more than a step
    stay = _WRONG_PACE * pause + _WRONG_PLACE * moved  # the cost of staying over that of walking on
    # Where most neighbours match, two that do not are likely to face far apart.
    unmatched = 0.15 * (np.isfinite(turn_deg).sum() > len(turn_deg) / 2)
    cost, back = _SKIPPED_VIEW * np.arange(3.0), []
    for turn, stay_cost in zip(turn_deg, stay, strict=True):
        options: list[list[tuple[float, int, bool]]] = [[], [], []]
        for last, view in product(range(3), repeat=2):
            if np.isnan(turn):
                wrong = unmatched * (abs(view - last) < 2)
            else:
                wrong = min(1.0, ((turn / _VIEW_DEG - (view - last)) / 0.8) ** 2)
            walked = _SKIPPED_VIEW * (2 - last + view) + _WRONG_TURN * wrong / 2  # the route turns too
            options[view].append((cost[last] + walked + max(0, -stay_cost), last, True))
            if view >= last:
                stayed = (_SKIPPED_VIEW * (view - last - 1) if view > last else _RETAKE) + _WRONG_TURN * wrong
                options[view].append((cost[last] + stayed + max(0, stay_cost), last, False))
        back.append([min(choices) for choices in options])
        cost = np.array([choice[0] for choice in back[-1]])
    views, walks = [int((cost + _SKIPPED_VIEW * np.array([2, 1, 0])).argmin())], []
    for choices in reversed(back):
        _, last, walks_on = choices[views[-1]]
        views.append(last)
        walks.append(walks_on)
    return np.cumsum([1, *walks[::-1]]), np.array(views[::-1])


def _pauses(gaps_s: np.ndarray) -> np.ndarray:
    """From -1 for the time of a turn to 1 for the time of a step; 0 if the rhythm is even."""
    if len(gaps_s) < 2:
        return np.zeros(len(gaps_s))
    gaps = np.log(gaps_s + 0.5)
    short, long = np.percentile(gaps, [33, 85])
    return np.clip((2 * gaps - short - long) / (long - short), -1, 1) if long - short > 0.25 else 0 * gaps


def epochs_at(fix_s: np.ndarray, time_s: np.ndarray) -> np.ndarray:
    """The index of the fix at each time, or -1 if there is none within a second."""
    index = nearest(fix_s, time_s)
    return np.where(np.abs(fix_s[index] - time_s) <= 1.0, index, -1)


def find_log_offset(
    time_s: np.ndarray, stations: np.ndarray, fix_s: np.ndarray, fix_m: np.ndarray
) -> LogOffset | None:
    """The offset at which the antenna (`fix_m`, complex) rests within stations and moves between them."""
    walks = np.diff(stations) > 0

    def costs(offsets_s: np.ndarray) -> np.ndarray:
        epochs = epochs_at(fix_s, time_s - offsets_s[:, None])
        moved = np.minimum(abs(np.diff(fix_m[epochs])) / _MOVED_M, 1)
        return np.where(
            (epochs[:, 1:] < 0) | (epochs[:, :-1] < 0), _NO_FIX, np.where(walks, 1 - moved, moved)
        )

    offsets_s = overlapping_offsets(time_s, fix_s, _STEP_S)
    parts = np.array_split(offsets_s, 1 + len(offsets_s) * len(time_s) // 1_000_000)
    total = np.concatenate([costs(part).sum(axis=1) for part in parts])
    best = int(total.argmin())
    own = costs(offsets_s[[best]])[0]
    steps, rests = own[walks & (own != _NO_FIX)], own[~walks & (own != _NO_FIX)]
    if not len(steps) or not len(rests) or steps.mean() > _MISSED_STEPS or rests.mean() > _RESTLESS:
        return None
    # What the noise of the fixes alone could do to the total.
    noise = 0.5 + 2 * np.sqrt(len(own)) * np.median(rests)
    likely = np.flatnonzero(total <= total[best] + noise)
    peaks = np.split(likely, np.flatnonzero(np.diff(offsets_s[likely]) > 1) + 1)
    # The pole rests for longer than its shots take, so a peak is flat, and its middle is the safest.
    middles_s = [float(np.median(offsets_s[p][total[p] <= total[p].min() + noise / 2])) for p in peaks]
    ranks = [(off_zone_s(offsets_s[peak]).min() > 1, total[peak].min()) for peak in peaks]
    order = sorted(range(len(peaks)), key=ranks.__getitem__)
    return LogOffset(middles_s[order[0]], middles_s[order[1]] if len(order) > 1 else None)
