"""Let the photos vote for a stem's centre and radius.

Each edge is a ray that grazes the stem. Bark, leaves and the stems behind make edges too, but only the
true outline grazes one circle from every side.
"""

from dataclasses import dataclass, replace

import numba
import numpy as np
from scipy import ndimage

from stemwalk_station.stems.centreline import Centreline
from stemwalk_station.stems.photos.columns import HIGH_M, LOW_M, MIDDLE_M, Column
from stemwalk_station.stems.photos.cuts import Bands, Cuts
from stemwalk_station.stems.photos.edges import Profiles

SMALLEST_RADIUS_M = 0.015
BEHIND_M = 0.5  # the other stem of a fork lends its outline from this far behind
_SLABS = 4
_LEAST_VIEWS = 3
_WIDE_M, _SURE_VOTE = 0.65, 0.17


@dataclass(frozen=True)
class Lock:
    centreline: Centreline
    vote: float  # the mean salience of its outline over that of chance


def column_bands(column: Column) -> Bands:
    rise_m = np.arange(LOW_M, HIGH_M - 0.01, (HIGH_M - LOW_M) / (2 * _SLABS))
    band_m = np.full(len(rise_m), rise_m[1] - rise_m[0])
    centreline = Centreline.straight(
        column.centre_m[2] - MIDDLE_M, column.centre_m, column.lean, min(column.width_m / 3, 0.3)
    )
    reach_m = np.full(len(rise_m), max(column.width_m, _WIDE_M) + 0.2)
    return Bands(centreline, rise_m + band_m / 2, band_m, reach_m, np.full(len(rise_m), 4))


def fork_bands(column: Column) -> Bands:
    """For a column beside a known stem. Stray points between them widen it, which would cost it views."""
    bands = column_bands(column)
    return replace(
        bands,
        centreline=replace(bands.centreline, radius_m=0.6 * bands.centreline.radius_m),
        behind_m=BEHIND_M,
    )


def lock_on(column: Column, centreline: Centreline, cuts: Cuts, profiles: Profiles) -> Lock | None:
    """The stem that the photos show in a column, whose cuts were laid about `centreline`."""
    if len(np.unique(cuts.photo)) < _LEAST_VIEWS:
        return None
    lock = _search(column, column.width_m, centreline, cuts, profiles)
    if lock.vote > _SURE_VOTE or column.width_m > _WIDE_M:
        return lock
    # The cloud may hold only a strip of a thick stem.
    wide = _search(column, _WIDE_M, centreline, cuts, profiles)
    return wide if wide.vote > lock.vote + 0.04 else lock


def _search(column: Column, width_m: float, centreline: Centreline, cuts: Cuts, profiles: Profiles) -> Lock:
    cell_m = max(0.01, width_m / 32)
    half = int((0.5 * width_m + 0.08) / cell_m)
    shifts_m = np.arange(-half, half + 1) * cell_m
    radii_m = np.arange(SMALLEST_RADIUS_M, 0.7 * width_m + 0.08, cell_m * 0.7)
    slab = ((cuts.rise_m - LOW_M) / (HIGH_M - LOW_M) * _SLABS).astype(int)
    rise_m = LOW_M + (np.arange(_SLABS) + 0.5) * (HIGH_M - LOW_M) / _SLABS
    votes = np.array(
        [
            vote(
                cuts.only(slab == k),
                profiles,
                centreline.centres(rise_m[k : k + 1])[0],
                column.lean,
                shifts_m,
                radii_m,
            )
            for k in range(_SLABS)
        ]
    )
    support = _on_the_bark(column.offsets_m, shifts_m, radii_m)
    # Each slab may stand a little aside from the one below it, and be a little thinner.
    slack = 2 * max(1, round(0.03 / cell_m)) + 1
    window = (slack, slack, 3)
    totals = [votes[0] + support]
    for k in range(1, _SLABS):
        totals.append(votes[k] + support + ndimage.maximum_filter(totals[-1], window))
    path = [np.array(np.unravel_index(totals[-1].argmax(), support.shape))]
    for total in totals[-2::-1]:
        low = np.maximum(path[0] - np.array(window) // 2, 0)
        part = total[tuple(slice(a, b + w // 2 + 1) for a, b, w in zip(low, path[0], window, strict=True))]
        path.insert(0, low + np.unravel_index(part.argmax(), part.shape))
    x, y, r = np.array(path).T
    xy_m = centreline.centres(rise_m)[:, :2] + np.column_stack([shifts_m[x], shifts_m[y]])
    return Lock(
        Centreline(centreline.ground_z_m, rise_m, xy_m, radii_m[r]),
        float(votes[np.arange(_SLABS), x, y, r].mean()),
    )


def vote(
    cuts: Cuts,
    profiles: Profiles,
    centre_m: np.ndarray,
    lean: np.ndarray,
    shifts_m: np.ndarray,
    radii_m: np.ndarray,
) -> np.ndarray:
    """Votes [east, north, radius] for circles shifted from the line through `centre_m`; 0 is chance."""
    offsets_m = centre_m + (cuts.origin_m[:, 2:] - centre_m[2]) * np.append(lean, 1) - cuts.origin_m
    # A few views agree by chance, so they count for less.
    return _vote(cuts, profiles.salience, offsets_m, shifts_m, radii_m) / (2 * len(cuts.photo) + 8)


@numba.njit(cache=True, nogil=True, fastmath=True, error_model="numpy")
def _on_the_bark(offsets_m: np.ndarray, shifts_m: np.ndarray, radii_m: np.ndarray) -> np.ndarray:
    """A small vote by the cloud, for circles on which its points lie."""
    sample_m = offsets_m[:: len(offsets_m) // 60 + 1]
    votes = np.zeros((len(shifts_m), len(shifts_m), len(radii_m)))
    for a in range(len(shifts_m)):
        for b in range(len(shifts_m)):
            for i in range(len(sample_m)):
                apart_m = np.sqrt((shifts_m[a] - sample_m[i, 0]) ** 2 + (shifts_m[b] - sample_m[i, 1]) ** 2)
                for k in range(len(radii_m)):
                    votes[a, b, k] += 1 / (1 + ((apart_m - radii_m[k]) / 0.05) ** 2)
    return votes * (0.15 / len(sample_m))


@numba.njit(cache=True, nogil=True, fastmath=True)
def _vote(
    cuts: Cuts, salience: np.ndarray, offsets_m: np.ndarray, shifts_m: np.ndarray, radii_m: np.ndarray
) -> np.ndarray:
    count, cell_m = len(shifts_m), shifts_m[1] - shifts_m[0]
    votes = np.zeros((count, count, len(radii_m)), np.float32)
    # A photo sees many centres alike: at one bearing and nearly one range. They share a row of votes.
    rows, known = np.empty((2 * count, 8 * count, len(radii_m)), np.float32), np.empty((2 * count, 8 * count))
    for i in range(len(cuts.photo)):
        first, across, away = cuts.start[i], cuts.across[i], cuts.away[i]
        wide = _widened(salience[first : first + cuts.steps[i]], max(2 * cell_m / cuts.step_m[i], 1.5))
        aside_m = offsets_m[i, 0] * across[0] + offsets_m[i, 1] * across[1]
        depth_m = offsets_m[i, 0] * away[0] + offsets_m[i, 1] * away[1] + cuts.distance_m[i]
        gain, per_bearing = cuts.distance_m[i] / cuts.step_m[i], 2 * cuts.distance_m[i] / cell_m
        per_depth = 1 / (cell_m * max(0.7 * depth_m / radii_m[-1], 1))
        known[:] = np.inf
        for a in range(count):
            for b in range(count):
                deeper_m = shifts_m[a] * away[0] + shifts_m[b] * away[1]
                range_m = depth_m + deeper_m
                if range_m < 1.1 * radii_m[0]:
                    continue
                slope = (aside_m + shifts_m[a] * across[0] + shifts_m[b] * across[1]) / range_m
                bearing = np.rint(slope * per_bearing)
                at = int(deeper_m * per_depth + count + 0.5), int(bearing) % (8 * count)
                if known[at] != bearing:
                    known[at], middle = bearing, len(wide) / 2 + gain * bearing / per_bearing
                    _count_both_edges(
                        wide, middle, gain, depth_m + (at[0] - count) / per_depth, radii_m, rows[at]
                    )
                for k in range(len(radii_m)):
                    votes[a, b, k] += rows[at[0], at[1], k]
    return votes


@numba.njit(cache=True, nogil=True, fastmath=True)
def _widened(salience: np.ndarray, spread: float) -> np.ndarray:
    """Spread by the grid's coarseness, less its mean so that a busy photo gains nothing, and padded."""
    wide = np.zeros(len(salience) + 2, np.float32)
    for k in range(len(salience)):
        reach = int(spread) if salience[k] > 0 else 0
        for j in range(max(k - reach, 0), min(k + reach + 1, len(salience))):
            wide[j + 1] = max(wide[j + 1], salience[k] * (1 - ((k - j) / spread) ** 2))
    wide[1:-1] -= wide[1:-1].mean()
    return wide


@numba.njit(cache=True, nogil=True, fastmath=True, inline="always")
def _count_both_edges(
    wide: np.ndarray, middle: float, gain: float, range_m: float, radii_m: np.ndarray, votes: np.ndarray
) -> None:
    last, nearness = len(wide) - 1, 1 / max(range_m, radii_m[0])
    for k in range(len(radii_m)):
        sine = radii_m[k] * nearness
        squared = min(sine, 0.8) ** 2
        half = gain * sine * (1 + squared * (0.5 + 0.5 * squared))
        left, right = min(max(middle - half, 0), last), min(max(middle + half, 0), last)
        votes[k] = wide[np.uint32(left)] + wide[np.uint32(right)]
