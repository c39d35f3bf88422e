"""Pair two records of the same moments that were kept by different clocks."""

from dataclasses import dataclass
from datetime import datetime

import numpy as np

_TOLERANCE_S = 1.2  # two clocks that show whole seconds differ by up to one
_CANDIDATES, _PROBES = 8, 150
_TIE = 0.6  # of a pair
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
    """The best pairing of two sorted series, each of which may miss some moments, and any that tie with it.

    The rhythm of the shots is the only evidence, so an even rhythm with an end missing gives ties.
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
    return [pairing for pairing in ranked if pairing.score > ranked[0].score - _TIE]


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


def nearest(time_s: np.ndarray, wanted_s: np.ndarray) -> np.ndarray:
    """The index in a sorted series that is nearest to each wanted time."""
    return np.searchsorted((time_s[1:] + time_s[:-1]) / 2, wanted_s)
