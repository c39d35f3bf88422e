"""Know the stems of one run again in the next, which may have moved, lost or gained some.

Unlike two field lists, which `geometry/alignment.py` fits, two runs agree closely but may differ in scale.
"""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import cKDTree

PAIR_M = 0.5
_DBH_SLACK_CM, _DBH_SLACK = 3.0, 0.15
_SURE_SHARE, _SURE_PAIRS = 0.7, 6  # of the shorter map's stems must agree in place and diameter


@dataclass(frozen=True)
class StemMap:
    """The stems that one run measured, in the coordinates of its results."""

    plot: str  # "survey:" and its id, or "sha256:" and a hash of the input
    input: str  # the input's name, for people
    ids: list[int]
    xyd: np.ndarray  # (n, 3): x and y in metres, and DBH in cm or NaN


@dataclass(frozen=True)
class Overlay:
    """An old stem map laid on a new one. As complex numbers, new = turn * old + shift."""

    index_of: dict[int, int]  # an old tree_id: its row in the new map
    turn: complex = 1
    shift_m: complex = 0

    def moved(self, xy_m: np.ndarray) -> np.ndarray:
        moved = self.turn * complex(*xy_m) + self.shift_m
        return np.array([moved.real, moved.imag])


def different_walks(one: str, other: str) -> bool:
    """Whether two `StemMap.plot` alone show two plots. A second walk of one plot is another measurement."""
    return one != other and "survey" in (one.partition(":")[0], other.partition(":")[0])


def place(old: StemMap, new: StemMap) -> Overlay | None:
    """None if the maps are of different plots."""
    if different_walks(old.plot, new.plot):
        return None
    same_input, fewest = old.plot == new.plot, min(len(old.ids), len(new.ids))
    if not fewest:
        return Overlay({}) if same_input else None
    agreeing, best = _lay(old, new, 1, 0)
    if agreeing < _SURE_SHARE * fewest:
        for turn, shift_m in _other_frames(old, new, same_input):
            count, placement = _lay(old, new, turn, shift_m)
            if count >= _SURE_SHARE * fewest and count > agreeing:
                agreeing, best = count, placement
    # A few stems agree by chance, unless they also stand where they stood.
    enough = agreeing >= _SURE_PAIRS or (best.shift_m == 0 and (agreeing >= 3 or old.input == new.input))
    return best if same_input or (enough and agreeing >= _SURE_SHARE * fewest) else None


def _other_frames(old: StemMap, new: StemMap, same_input: bool) -> list[tuple[complex, complex]]:
    """Guesses for a rerun with another CRS, scale or fix: two thick stems laid on any two like them."""
    scale = 1.0
    if same_input and np.isfinite(old.xyd[:, 2]).any() and np.isfinite(new.xyd[:, 2]).any():
        scale = float(np.nanmedian(new.xyd[:, 2]) / np.nanmedian(old.xyd[:, 2]))
    old_m, new_m = _complex(old), _complex(new)
    guesses: list[tuple[complex, complex]] = [(scale, new_m.mean() - scale * old_m.mean())]
    thickest = np.argsort(-np.nan_to_num(old.xyd[:, 2]))[:6]
    alike = [np.argsort(np.abs(new.xyd[:, 2] - scale * old.xyd[i, 2]))[:12] for i in thickest]
    for first, second in zip(*np.triu_indices(len(thickest), 1), strict=True):
        span_m = old_m[thickest[second]] - old_m[thickest[first]]
        spans_m = new_m[alike[second]] - new_m[alike[first], None]
        fits = np.abs(np.abs(spans_m) - scale * abs(span_m)) < 0.2 + 0.05 * scale * abs(span_m)
        for row, column in np.argwhere(fits & (np.abs(spans_m) > PAIR_M) & (abs(span_m) > 0)):
            turn = spans_m[row, column] / span_m
            guesses.append((turn, new_m[alike[first][row]] - turn * old_m[thickest[first]]))
    return guesses


def _lay(old: StemMap, new: StemMap, turn: complex, shift_m: complex) -> tuple[int, Overlay]:
    """Pair the stems one to one, the best pairs first. Also counts the pairs whose diameters agree."""
    moved_m = turn * _complex(old) + shift_m
    near = cKDTree(np.column_stack([moved_m.real, moved_m.imag])).sparse_distance_matrix(
        cKDTree(new.xyd[:, :2]), PAIR_M, output_type="ndarray"
    )
    new_cm = new.xyd[near["j"], 2]
    slack_cm = np.fmax(_DBH_SLACK_CM, _DBH_SLACK * new_cm)
    misfit = np.nan_to_num(np.abs(abs(turn) * old.xyd[near["i"], 2] - new_cm) / slack_cm, nan=0.5)
    index_of: dict[int, int] = {}
    taken, agreeing = set(), 0
    for pair in np.argsort(near["v"] + 0.1 * np.minimum(misfit, 2), kind="stable"):
        tree_id, index = old.ids[near["i"][pair]], int(near["j"][pair])
        # A stem of quite another size is the same one only if it stands on the very spot.
        same_stem = misfit[pair] <= 3 or near["v"][pair] <= max(0.15, new_cm[pair] / 200)
        if same_stem and tree_id not in index_of and index not in taken:
            index_of[tree_id] = index
            taken.add(index)
            agreeing += bool(misfit[pair] <= 1)
    return agreeing, Overlay(index_of, turn, shift_m)


def _complex(stems: StemMap) -> np.ndarray:
    return stems.xyd[:, 0] + 1j * stems.xyd[:, 1]
