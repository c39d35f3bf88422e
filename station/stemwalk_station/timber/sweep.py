"""How far a log bends. Lean is not sweep."""

from typing import NamedTuple

import numpy as np

_LEAST_SEEN = 0.75  # of a log's length; an arc's sweep is then understated by at most a quarter


class Centres(NamedTuple):
    """The measured centre line of one stem, from the foot up."""

    along_m: np.ndarray
    xyz_m: np.ndarray  # (sections, 3)


class Sweep(NamedTuple):
    cm_m: np.ndarray  # NaN where too little of the log was seen
    least_cm_m: np.ndarray  # what the part that was seen already shows


def sweep_of(centres: Centres, start_m: np.ndarray, length_m: float) -> Sweep:
    """The greatest distance of the centre line from the chord between each log's ends, per metre."""
    along_m, xyz_m = centres.along_m, centres.xyz_m - centres.xyz_m[0]
    low_m, high_m = (np.clip(end_m, along_m[0], along_m[-1]) for end_m in (start_m, start_m + length_m))
    butt_m, top_m = (
        np.column_stack([np.interp(end_m, along_m, axis) for axis in xyz_m.T]) for end_m in (low_m, high_m)
    )
    chord = top_m - butt_m
    chord /= np.maximum(np.linalg.norm(chord, axis=1, keepdims=True), 1e-9)
    off_m = np.linalg.norm(np.cross(xyz_m - butt_m[:, None], chord[:, None]), axis=2)
    within = (along_m > low_m[:, None]) & (along_m < high_m[:, None])
    bend_cm, seen_m = 100 * np.where(within, off_m, 0).max(axis=1), high_m - low_m
    is_seen = (seen_m >= _LEAST_SEEN * length_m) & within.any(axis=1)
    cm_m = bend_cm / np.where(is_seen, seen_m, np.nan)
    return Sweep(cm_m, np.where(is_seen, cm_m, bend_cm / length_m))
