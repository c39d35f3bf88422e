"""What the panoramas show along the outline of one shape."""

from typing import NamedTuple

import numba
import numpy as np

from stemwalk_station.stems.photos.panorama import (
    BARK,
    LEFT,
    LOWEST_SLOPE,
    PX_PER_RADIAN,
    RIGHT,
    ROW_SLOPE,
    ROWS,
    SHADE,
    Panoramas,
    column_of,
    row_of,
)
from stemwalk_station.stems.photos.shape import LEAN_X, LEAN_Y, MIDDLE_M, RADIUS, X, Y, Z, disc_at

RISES_M = np.arange(0.4, 4.7, 0.25)
_MOST_VIEWS, _FARTHEST_M = 30, 35.0
_FAINTEST = 8.0  # of 255
CLEAR, HIDDEN, UNSEEN = 0, 1, 2


class Sighted(NamedTuple):
    """What each panorama shows at each of RISES_M: (views, rises), and a last axis for the two sides."""

    panorama: np.ndarray
    state: np.ndarray  # (.., 2) CLEAR, HIDDEN behind a known stem, or UNSEEN
    borrowed: np.ndarray  # (.., 2) a known stem has an edge there
    edge: np.ndarray  # (.., 2) 0 to 1, less the farther it is from the outline
    miss_px: np.ndarray  # (.., 2) to the right of the outline
    beside: np.ndarray  # (.., 2) the bark just outside
    sight_m: np.ndarray  # (.., 2) east and north from the camera
    row: np.ndarray
    column: np.ndarray
    half_px: np.ndarray
    bark: np.ndarray
    split: np.ndarray  # the strongest edge within
    shade: np.ndarray

    def by_view(self, rises: np.ndarray | slice = slice(None)) -> np.ndarray:
        """The weaker side's own edge in each panorama; NaN where too little of a side shows."""
        clear = self.state[:, rises] == CLEAR
        counts = clear.sum(axis=1)
        edges = (self.edge[:, rises] * (clear & ~self.borrowed[:, rises])).sum(axis=1) / np.maximum(counts, 4)
        return np.where(counts.min(axis=1) >= 3, edges.min(axis=1), np.nan)

    @property
    def best_outline(self) -> float:
        """The same along its best half, as a bank or a shrub may hide the rest, in the best third of them."""
        by_view = self.by_view(
            np.argsort(-self.edge.sum(axis=0).min(axis=1), kind="stable")[: len(RISES_M) // 2]
        )
        by_view = np.sort(by_view[np.isfinite(by_view)])
        count = len(by_view) // 3 + 2  # a few agree by chance, so they count for less
        return float(by_view[-count:].sum() / count)


def views_of(views: Panoramas, shape: np.ndarray) -> np.ndarray:
    """The nearer panoramas that look at it, spread over the places they were taken from."""
    sights = (shape[:2] - views.centre_m[:, :2]) @ [1, 1j]
    range_m = np.abs(sights)
    chosen = np.flatnonzero((range_m > 1.2 * shape[RADIUS] + 0.2) & (range_m < _FARTHEST_M))
    chosen = chosen[views.look_at(chosen, shape[:2])]
    if len(chosen) > _MOST_VIEWS:
        nearest_m = np.sort(range_m[chosen])
        chosen = chosen[range_m[chosen] <= max(nearest_m[_MOST_VIEWS], 1.5 * nearest_m[0] + 4)]
        order = np.lexsort((range_m[chosen], np.floor(8 * np.angle(sights[chosen]))))
        chosen = np.sort(chosen[order[np.arange(_MOST_VIEWS) * len(order) // _MOST_VIEWS]])
    return chosen


def sight(views: Panoramas, chosen: np.ndarray, shape: np.ndarray, known: np.ndarray, gate: float) -> Sighted:
    """The edges within about `gate` radii of the outline, in the `chosen` panoramas."""
    size, sides = (len(chosen), len(RISES_M)), (len(chosen), len(RISES_M), 2)
    seen = Sighted._make(
        [
            chosen,
            np.full(sides, UNSEEN, np.uint8),
            np.zeros(sides, bool),
            *np.zeros((4, *sides)),
            np.zeros(size, int),
            *np.zeros((5, *size)),
        ]
    )
    _look(views, shape, gate, seen)
    if len(known):
        _allow_for(views.centre_m, shape, known, seen)
    return seen


@numba.njit(cache=True, nogil=True, fastmath=True)
def _look(views: Panoramas, shape: np.ndarray, gate: float, seen: Sighted) -> None:
    """Find the best edge about each side of the outline: the strongest, less for its distance."""
    marks = views.marks
    for i in range(len(seen.panorama)):
        view = seen.panorama[i]
        first, last = views.start[view], views.start[view + 1] - 1
        for k in range(len(RISES_M)):
            x, y, radius_m = disc_at(shape, RISES_M[k] - MIDDLE_M)
            x, y = x - views.centre_m[view, 0], y - views.centre_m[view, 1]
            range_m = max(np.sqrt(x * x + y * y), 1.1 * radius_m)
            seen.sight_m[i, k, 0], seen.sight_m[i, k, 1] = x, y
            seen.row[i, k] = row = row_of(shape[Z] + RISES_M[k] - MIDDLE_M - views.centre_m[view, 2], range_m)
            seen.half_px[i, k] = half_px = PX_PER_RADIAN * np.arcsin(radius_m / range_m)
            if not 0 <= row < ROWS:
                continue
            seen.column[i, k] = first + column_of(views.first_azimuth[view], x, y)
            gate_px = 1.2 + gate * (half_px + 4)
            for side in range(2):
                at, kind = seen.column[i, k] + (2 * side - 1) * half_px, LEFT + side
                if not first < at < last or marks[kind, row, int(at)] == 0:
                    continue
                best, miss_px = _FAINTEST, 0.0
                for j in range(max(int(at - 2 * gate_px), first + 1), min(int(at + 2 * gate_px) + 2, last)):
                    here = float(marks[kind, row, j])
                    if here > best:
                        before, after = float(marks[kind, row, j - 1]), float(marks[kind, row, j + 1])
                        if here > before > 0 and here >= after > 0:
                            off_px = j + (after - before) / (2 * (2 * here - before - after)) - at
                            strength = here * np.exp(-0.5 * (off_px / gate_px) ** 2)
                            if strength > best:
                                best, miss_px = strength, off_px
                seen.state[i, k, side], seen.miss_px[i, k, side] = CLEAR, miss_px
                seen.edge[i, k, side] = (best > _FAINTEST) * best / 255


@numba.njit(cache=True, nogil=True, fastmath=True)
def look_within(marks: np.ndarray, seen: Sighted) -> None:
    """Fill in what lies between the edges, and just beside them."""
    for i in range(len(seen.panorama)):
        for k in range(len(RISES_M)):
            if seen.state[i, k, 0] == UNSEEN or seen.state[i, k, 1] == UNSEEN:
                continue
            row, inner_px = seen.row[i, k], max(0.7 * seen.half_px[i, k] - 1.5, 0.0)
            count = min(int(inner_px) + 1, 25)
            for j in range(count):
                at = int(seen.column[i, k] + inner_px * ((2 * j + 1) / count - 1) + 0.5)
                seen.bark[i, k] += marks[BARK, row, at] / (255 * count)
                seen.shade[i, k] += marks[SHADE, row, at] / (255 * count)
                if inner_px > 0:
                    seen.split[i, k] = max(
                        seen.split[i, k], max(marks[LEFT, row, at], marks[RIGHT, row, at]) / 255
                    )
            for side in range(2):
                at = int(seen.column[i, k] + (2 * side - 1) * (1.2 * seen.half_px[i, k] + 3) + 0.5)
                seen.beside[i, k, side] = marks[BARK, row, min(max(at, 0), marks.shape[2] - 1)] / 255


@numba.njit(cache=True, nogil=True, fastmath=True)
def _allow_for(eyes_m: np.ndarray, shape: np.ndarray, known: np.ndarray, seen: Sighted) -> None:
    """Mark the edges that known stems hide, or have as their own."""
    for i in range(len(seen.panorama)):
        eye_m = eyes_m[seen.panorama[i]]
        for n in range(len(known)):
            other = known[n]
            if not _in_line(eye_m, shape, other):
                continue
            for k in range(len(RISES_M)):
                x, y = seen.sight_m[i, k, 0], seen.sight_m[i, k, 1]
                slope = LOWEST_SLOPE + ROW_SLOPE * seen.row[i, k]
                up_m = eye_m[2] + slope * np.hypot(other[X] - eye_m[0], other[Y] - eye_m[1]) - other[Z]
                a, b, radius_m = disc_at(other, min(up_m, 4.0))
                a, b = a - eye_m[0], b - eye_m[1]
                range_m = max(np.hypot(a, b), 1.1 * radius_m)
                middle_px = PX_PER_RADIAN * np.arctan2(a * y - b * x, a * x + b * y)
                half_px = PX_PER_RADIAN * np.arcsin(radius_m / range_m)
                slack_px = 1.5 + 0.1 * half_px
                for side in range(2):
                    sign = 2 * side - 1
                    off_px = sign * seen.half_px[i, k] - middle_px
                    if seen.state[i, k, side] != CLEAR or up_m < -MIDDLE_M:
                        continue
                    if range_m < np.hypot(x, y) and abs(off_px) < half_px + slack_px:
                        seen.state[i, k, side] = HIDDEN
                    elif abs(off_px + seen.miss_px[i, k, side] - sign * half_px) < slack_px:
                        seen.borrowed[i, k, side] = True


@numba.njit(cache=True, nogil=True, fastmath=True)
def _in_line(eye_m: np.ndarray, one: np.ndarray, other: np.ndarray) -> bool:
    """Whether two stems may overlap as seen from a camera."""
    x, y, a, b = one[X] - eye_m[0], one[Y] - eye_m[1], other[X] - eye_m[0], other[Y] - eye_m[1]
    range_m = np.sqrt(x * x + y * y)
    along_m, aside_m = (a * x + b * y) / range_m, abs(a * y - b * x) / range_m
    own_m = one[RADIUS] + 3 * (abs(one[LEAN_X]) + abs(one[LEAN_Y])) + 0.1
    theirs_m = other[RADIUS] + 3 * (abs(other[LEAN_X]) + abs(other[LEAN_Y])) + 0.1
    return along_m > 0 and aside_m < theirs_m + own_m * along_m / range_m
