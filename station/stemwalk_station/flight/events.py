"""Which of a log's camera events each photo is."""

import math
from collections.abc import Callable

import numpy as np

from stemwalk_station.flight.clock_offset import ClockOffset, Evidence, Scorer, find_offset
from stemwalk_station.flight.clocks import TIE, Pairing, off_zone_s, pair_times
from stemwalk_station.flight.track import FlightLog, Series

_MOST = 0.7
_PER_PAIR = 4.0  # the log-odds against a photo that has no event, or an event that has no photo
_SAME_MOMENT_S = 1.2


def pair_events(
    time_s: np.ndarray,
    by_number: np.ndarray,
    flight: FlightLog,
    given_s: float | None,
    evidence: Callable[[], Evidence],
) -> tuple[np.ndarray, ClockOffset] | None:
    """Pairs (n, 2) of photo and event, or None if the photos do not keep time with the events.

    `by_number` is the event that each photo's name suggests, or -1. `evidence` is slow, and is called
    only when the rhythm of the shots leaves a choice.
    """
    events, named = flight.events, np.flatnonzero(by_number >= 0)
    fewest = _MOST * min(len(time_s), len(events))
    apart_s = time_s[named] - events.time_s[by_number[named]]
    if (
        len(named) >= fewest
        and (agree := np.abs(apart_s - np.median(apart_s)) < _SAME_MOMENT_S).sum() >= fewest
    ):
        pairs = np.column_stack([named, by_number[named]])[agree]
        return pairs, _offset(
            Pairing(float(apart_s[agree].mean()), pairs, float(apart_s[agree].std()), 0), None
        )

    def fitting(pairings: list[Pairing]) -> list[Pairing]:
        """Among events that come every second or two, any photo finds one: few may go unused."""
        full = [pairing for pairing in pairings if len(pairing.pairs) >= max(fewest, 1)]
        return [p for p in full if len(p.pairs) >= _MOST * (np.ptp(p.pairs[:, 1]) + 1) or given_s is not None]

    ties = fitting(pair_times(time_s, events.time_s, given_s))
    if len(ties) <= 1:
        return (ties[0].pairs, _offset(ties[0], None)) if ties else None
    track = flight.track or Series(events.time_s, events.values[:, :3])
    if seen := find_offset(evidence(), track):
        ties += fitting(pair_times(time_s, events.time_s, seen.seconds))
    ties = list({tie.pairs.tobytes(): tie for tie in ties}.values())
    offsets_s, scorer = np.array([tie.offset_s for tie in ties]), Scorer(evidence(), track)
    merit = (off_zone_s(offsets_s) < 1) + _PER_PAIR * np.array([tie.score for tie in ties])
    merit += scorer.gain(offsets_s) if scorer.methods else 0
    best, second = np.argsort(-merit, kind="stable")[:2]
    rival_s = ties[second].offset_s if merit[best] - merit[second] < _PER_PAIR * TIE else None
    return ties[best].pairs, _offset(ties[best], rival_s)


def _offset(pairing: Pairing, rival_s: float | None) -> ClockOffset:
    within_s = 0.01 + 2 * pairing.scatter_s / math.sqrt(len(pairing.pairs))
    return ClockOffset(pairing.offset_s, within_s, "the camera events", rival_s)
