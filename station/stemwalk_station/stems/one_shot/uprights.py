"""Where a shot's stereo points stand one above another."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

_LEANS = np.tan(np.radians([0, -4, 4, -8, 8, -12, 12, -17, 17]))  # sideways, as the camera sees it
_BEARING_CELL, _LOG_RANGE_CELL, _LAYER_M = 0.008, 0.04, 0.05
_LEAST_LAYERS = 4
_MOST_UPRIGHTS = 150
_WIDEST_M = 1.8


@dataclass(frozen=True)
class Sight:
    """Points as the first camera sees them, about the vertical through it."""

    bearing: np.ndarray  # radians to the right of its view
    slope: np.ndarray  # rise over range
    range_m: np.ndarray  # level

    @classmethod
    def of(cls, offset_m: np.ndarray, heading: float) -> "Sight":
        range_m = np.hypot(offset_m[:, 0], offset_m[:, 1])
        bearing = np.angle((offset_m[:, 1] + 1j * offset_m[:, 0]) * np.exp(-1j * heading))
        return cls(bearing, offset_m[:, 2] / range_m, range_m)

    def only(self, chosen: np.ndarray) -> "Sight":
        return Sight(self.bearing[chosen], self.slope[chosen], self.range_m[chosen])


@dataclass(frozen=True)
class Upright:
    """A band whose middle lies at `bearing + lean * slope`."""

    bearing: float
    lean: float
    half_width: float  # radians
    range_m: float  # to its face

    def aside(self, sight: Sight) -> np.ndarray:
        return sight.bearing - self.bearing - self.lean * sight.slope

    def holds(self, sight: Sight) -> np.ndarray:
        return (np.abs(self.aside(sight)) < self.half_width) & (self.depth_of(sight) == 0)

    def depth_of(self, sight: Sight) -> np.ndarray:
        """-1 for points in front of it, 0 for those at its range, and 1 for those behind."""
        slack_m = 0.05 + 0.05 * self.range_m  # its lean towards the camera, and stereo's noise
        beyond_m = sight.range_m - self.range_m
        bulge_m = (
            self.half_width * self.range_m / 2
        )  # all but the rim of a circle; a hedge may be just behind
        return (beyond_m > slack_m + bulge_m).astype(int) - (beyond_m < -slack_m)


def uprights(sight: Sight, standing: np.ndarray) -> Iterator[Upright]:
    """Each band of `standing` points that is no wider than a trunk, the tallest first."""
    near = sight.only(standing)
    if not len(near.range_m):
        return
    ring = np.floor(np.log(near.range_m) / _LOG_RANGE_CELL).astype(int)
    layer = np.floor(near.slope * near.range_m / _LAYER_M).astype(int)
    column = np.floor((near.bearing - _LEANS[:, None] * near.slope) / _BEARING_CELL).astype(int)
    first_column, first_ring = column.min(), ring.min()
    layers = np.zeros((len(_LEANS), np.ptp(column) + 1, np.ptp(ring) + 2), np.float32)
    for votes, columns in zip(layers, column - first_column, strict=True):
        filled = np.zeros((*votes.shape, np.ptp(layer) + 1), bool)
        for spill in (0, 1):  # so that a face between two rings fills one of them
            filled[columns, ring - first_ring + spill, layer - layer.min()] = True
        votes[:] = ndimage.uniform_filter1d(filled.sum(axis=2, dtype=np.float32), 3, axis=0)
    layers *= 1 - 0.5 * np.abs(_LEANS)[:, None, None]  # a short piece fits any lean
    lean_of, best = layers.argmax(axis=0), layers.max(axis=0)
    for _ in range(_MOST_UPRIGHTS):
        at, depth = np.unravel_index(best.argmax(), best.shape)
        if best[at, depth] < _LEAST_LAYERS:
            return
        bearing, range_m = (at + first_column + 0.5) * _BEARING_CELL, (depth + first_ring) * _LOG_RANGE_CELL
        band = _widened(Upright(bearing, _LEANS[lean_of[at, depth]], 0.02, np.exp(range_m)), sight)
        ends = (band.bearing + np.array([-1, 1]) * band.half_width) / _BEARING_CELL - first_column
        low, high = int(min(ends[0], at)) - 2, int(max(ends[1], at)) + 3
        best[max(low, 0) : high, max(depth - 3, 0) : depth + 4] = 0
        if 2 * band.half_width * band.range_m < _WIDEST_M:
            yield band


def _widened(seed: Upright, sight: Sight) -> Upright:
    """The band about a seed in which points at its range outnumber those behind, at its sharpest lean."""
    cell = _BEARING_CELL / 2
    reach = int(min(_WIDEST_M / seed.range_m, 0.8) / cell)
    sight = sight.only(np.abs(seed.aside(sight)) < reach * cell)
    band = seed
    for _ in range(2):  # the second time with the depth that so wide a trunk has
        depth, options = band.depth_of(sight), []
        pivot = np.median(sight.slope[depth == 0]) if (depth == 0).any() else 0.0
        for turn in np.radians([0, -2, 2, -4, 4, -7, 7]):
            column = ((seed.aside(sight) - turn * (sight.slope - pivot)) / cell + reach).astype(int)
            on, behind = (np.bincount(column.clip(0, 2 * reach), depth == d, 2 * reach + 1) for d in (0, 1))
            gain = on - behind - 0.25 * on[reach - 3 : reach + 3].max()
            left, right = np.cumsum(gain[reach - 1 :: -1]), np.cumsum(gain[reach:])
            options.append((left.max() + right.max(), turn, left.argmax() + 1, right.argmax() + 1))
        _, turn, before, after = max(options, key=lambda option: option[0])
        bearing = seed.bearing - turn * pivot + (after - before) * cell / 2
        band = Upright(bearing, seed.lean + turn, (before + after) * cell / 2, seed.range_m)
    return band
