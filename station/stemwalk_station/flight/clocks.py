"""Pair two records of the same moments that were kept by different clocks."""

from collections.abc import Callable
from dataclasses import dataclass
from datetime import datetime

import numpy as np

_TOLERANCE_S = 1.2  # two clocks that show whole seconds differ by up to one
_CANDIDATES, _PROBES = 8, 150
TIE, _NEAR_TIE = 0.6, 3.0  # in pairs
_NEW_OUTING_S = 900.0
_MOST_OFFSETS = 400_000


@dataclass(frozen=True)
class Pairing:
    offset_s: float  # the first clock minus the second
    pairs: np.ndarray  # (n, 2) indices, rising in both columns
    scatter_s: float
    score: float


def stamp_s(taken: datetime) -> float:
    """A camera's stamp as Unix seconds, as if its clock showed UTC."""
    return (taken - datetime(1970, 1, 1)).total_seconds()


def pair_times(first_s: np.ndarray, second_s: np.ndarray, offset_s: float | None = None) -> list[Pairing]:
    """The best pairing of two sorted series, each of which may miss some moments, and any nearly as good.

    The rhythm of the shots is the only evidence, so an even rhythm also fits when slipped by a shot.
    """
    if offset_s is not None:
        return [_chain(first_s, second_s, offset_s)]
    probes = first_s[np.unique(np.linspace(0, len(first_s) - 1, _PROBES).astype(int))]
    differences = np.sort((probes[:, None] - second_s).ravel())
    ends = np.searchsorted(differences, differences + 1.05)
    votes = ends - np.arange(len(differences))
    found: list[Pairing] = []
    for _ in range(_CANDIDATES):
        start = int(votes.argmax())
        if votes[start] <= 0:
            break
        guess_s = float(differences[start : ends[start]].mean())
        found.append(_chain(first_s, second_s, _chain(first_s, second_s, guess_s).offset_s))
        votes[np.abs(differences - differences[start]) < 0.7] = 0
    distinct = {pairing.pairs.tobytes(): pairing for pairing in sorted(found, key=lambda p: p.score)}
    ranked = sorted(distinct.values(), key=lambda pairing: -pairing.score)
    return [pairing for pairing in ranked if pairing.score > ranked[0].score - _NEAR_TIE]


def _chain(first_s: np.ndarray, second_s: np.ndarray, offset_s: float) -> Pairing:
    """The heaviest set of close pairs that keeps both series in order."""
    shifted_s = first_s - offset_s
    lows, highs = (np.searchsorted(second_s, shifted_s + side * _TOLERANCE_S) for side in (-1, 1))
    best = np.zeros(len(second_s) + 1)  # the heaviest chain within the first j of the second series
    last = np.full(len(second_s) + 1, -1)
    links: list[tuple[int, int, int]] = []
    for i, (low, high) in enumerate(zip(lows.tolist(), highs.tolist(), strict=True)):
        for j in reversed(range(low, min(high, low + 30))):
            weight = best[j] + 1 - 0.5 * ((shifted_s[i] - second_s[j]) / _TOLERANCE_S) ** 2
            beaten = slice(j + 1, int(np.searchsorted(best, weight)))
            links.append((i, j, last[j]))
            best[beaten], last[beaten] = weight, len(links) - 1
    chain, link = [], last[-1]
    while link >= 0:
        chain.append(links[link][:2])
        link = links[link][2]
    pairs = np.array(chain[::-1], int).reshape(-1, 2)
    apart_s = first_s[pairs[:, 0]] - second_s[pairs[:, 1]] if chain else np.array([offset_s])
    return Pairing(float(apart_s.mean()), pairs, float(apart_s.std()), float(best[-1]))


def overlapping_offsets(photo_s: np.ndarray, log_s: np.ndarray, step_s: float) -> np.ndarray:
    """Every offset (camera minus log), a step apart, at which some photos fall within the log."""

    def outings(time_s: np.ndarray) -> list[np.ndarray]:
        parts = np.split(time_s, np.flatnonzero(np.diff(time_s) > _NEW_OUTING_S) + 1)
        return sorted(parts, key=len)[-8:]

    spans = [(a[0] - b[-1], a[-1] - b[0]) for a in outings(photo_s) for b in outings(log_s)]
    step_s = max(step_s, sum(high - low for low, high in spans) / _MOST_OFFSETS)
    steps = [np.arange(np.floor(low / step_s), np.ceil(high / step_s) + 1) for low, high in spans]
    return np.unique(np.concatenate(steps)) * step_s


def off_zone_s(offset_s: np.ndarray) -> np.ndarray:
    """How far each offset is from that of a right clock in some time zone."""
    zone_s = np.clip(np.round(offset_s / 900) * 900, -12 * 3600, 14 * 3600)
    return np.abs(offset_s - zone_s)


def only_zone_s(covers: Callable[[np.ndarray], np.ndarray], photo_s: np.ndarray) -> float | None:
    """The one time zone in which a right clock puts most photos within a log, if there is just one."""
    zones_s = np.arange(-12 * 4, 14 * 4 + 1) * 900.0
    covered = covers(photo_s - zones_s[:, None]).mean(axis=1)
    best_s = zones_s[covered == covered.max()]
    best_s = best_s[best_s % 3600 == 0] if len(best_s) > 1 else best_s
    return float(best_s[0]) if covered.max() >= 0.5 and len(best_s) == 1 else None


def nearest(time_s: np.ndarray, wanted_s: np.ndarray) -> np.ndarray:
    """The index in a sorted series that is nearest to each wanted time."""
    return np.searchsorted((time_s[1:] + time_s[:-1]) / 2, wanted_s)
