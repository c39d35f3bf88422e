"""Let the photos vote for a stem's centre and radius.

Each edge is a ray that grazes the stem. Bark, leaves and the stems behind make edges too, but only the
true outline grazes one circle from every side.
"""

from dataclasses import dataclass

import numba
import numpy as np
from scipy import ndimage

from stemwalk_station.stems.columns import HIGH_M, LOW_M, MIDDLE_M, Column
from stemwalk_station.stems.cuts import Bands, Cuts
from stemwalk_station.stems.edges import Profiles
from stemwalk_station.stems.spine import Spine

SMALLEST_RADIUS_M = 0.015
_SLABS = 4
_LEAST_VIEWS = 3
_WIDE_M, _SURE_VOTE = 0.65, 0.17


@dataclass(frozen=True)
class Lock:
    spine: Spine
    vote: float  # the mean salience of its outline over that of chance


def column_bands(column: Column) -> Bands:
    rise_m = np.arange(LOW_M, HIGH_M - 0.01, (HIGH_M - LOW_M) / (2 * _SLABS))
    band_m = np.full(len(rise_m), rise_m[1] - rise_m[0])
    spine = Spine.straight(
        column.centre_m[2] - MIDDLE_M, column.centre_m, column.lean, min(column.width_m / 3, 0.3)
    )
    reach_m = np.full(len(rise_m), max(column.width_m, _WIDE_M) + 0.2)
    return Bands(spine, rise_m + band_m / 2, band_m, reach_m, np.full(len(rise_m), 4))


def lock_on(column: Column, spine: Spine, cuts: Cuts, profiles: Profiles) -> Lock | None:
    """The stem that the photos show in a column, whose cuts were laid about `spine`."""
    if len(np.unique(cuts.photo)) < _LEAST_VIEWS:
        return None
    lock = _search(column, column.width_m, spine, cuts, profiles)
    if lock.vote > _SURE_VOTE or column.width_m > _WIDE_M:
        return lock
    # The cloud may hold only a strip of a thick stem.
    wide = _search(column, _WIDE_M, spine, cuts, profiles)
    return wide if wide.vote > lock.vote + 0.04 else lock


def _search(column: Column, width_m: float, spine: Spine, cuts: Cuts, profiles: Profiles) -> Lock:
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
                spine.centres(rise_m[k : k + 1])[0],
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
    xy_m = spine.centres(rise_m)[:, :2] + np.column_stack([shifts_m[x], shifts_m[y]])
    return Lock(
        Spine(spine.ground_z_m, rise_m, xy_m, radii_m[r]), float(votes[np.arange(_SLABS), x, y, r].mean())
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


def _on_the_bark(offsets_m: np.ndarray, shifts_m: np.ndarray, radii_m: np.ndarray) -> np.ndarray:
    """A small vote by the cloud, for circles on which its points lie."""
    x, y = offsets_m[:: len(offsets_m) // 60 + 1].T.astype(np.float32)
    apart_m = np.hypot(shifts_m[:, None, None] - x, shifts_m[None, :, None] - y).astype(np.float32)
    shares = [
        np.mean(1 / (1 + ((apart_m - radius_m) / 0.05) ** 2), axis=2)
        for radius_m in radii_m.astype(np.float32)
    ]
    return 0.15 * np.stack(shares, axis=-1)


@numba.njit(cache=True, nogil=True, fastmath=True)
def _vote(
    cuts: Cuts, salience: np.ndarray, offsets_m: np.ndarray, shifts_m: np.ndarray, radii_m: np.ndarray
) -> np.ndarray:
    votes = np.zeros((len(shifts_m), len(shifts_m), len(radii_m)), np.float32)
    slack_m = 2 * (shifts_m[1] - shifts_m[0])
    for i in range(len(cuts.photo)):
        steps, step_m = cuts.steps[i], cuts.step_m[i]
        # Widened by the grid's coarseness, and less its mean, so that a busy photo gains nothing.
        wide = np.zeros(steps + 2, np.float32)
        spread = max(slack_m / step_m, 1.5)
        for j in range(steps):
            for k in range(max(j - int(spread), 0), min(j + int(spread) + 1, steps)):
                wide[j + 1] = max(wide[j + 1], salience[cuts.start[i] + k] * (1 - ((k - j) / spread) ** 2))
        wide[1:-1] -= wide[1:-1].mean()
        across, away, gain = cuts.across[i], cuts.away[i], cuts.distance_m[i] / step_m
        for a in range(len(shifts_m)):
            for b in range(len(shifts_m)):
                x, y = offsets_m[i, 0] + shifts_m[a], offsets_m[i, 1] + shifts_m[b]
                aside, depth = x * across[0] + y * across[1], cuts.distance_m[i] + x * away[0] + y * away[1]
                if depth < 1.1 * radii_m[0]:
                    continue
                middle, spread = (steps + 2) / 2 + gain * aside / depth, gain / depth
                for k in range(len(radii_m)):
                    ratio = min(radii_m[k] / depth, 0.8) ** 2
                    half = spread * radii_m[k] * (1 + ratio * (0.5 + 0.5 * ratio))
                    votes[a, b, k] += wide[int(min(max(middle - half, 0), steps + 1))]
                    votes[a, b, k] += wide[int(min(max(middle + half, 0), steps + 1))]
    return votes
