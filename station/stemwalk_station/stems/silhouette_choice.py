"""Decide which columns are stems. A ghost borrows the edges of real stems, but not all that a stem has."""

from dataclasses import dataclass

import numpy as np

from stemwalk_station.stems.columns import MIDDLE_M, Column
from stemwalk_station.stems.silhouette_breast import LowerStem
from stemwalk_station.stems.silhouette_trace import Trace
from stemwalk_station.stems.silhouette_votes import Lock
from stemwalk_station.stems.spine import Spine

_LEAST_VOTE = 0.05
_CHECK_RISES_M = np.array([1.3, MIDDLE_M, 2.6])


@dataclass(frozen=True)
class Candidate:
    column: Column
    lock: Lock


def distinct(candidates: list[Candidate], known: list[Spine]) -> list[Candidate]:
    """Those with a fair vote, the best first, that overlap neither a better one nor a known stem."""
    chosen: list[Candidate] = []
    taken = [_discs(spine) for spine in known]
    for candidate in sorted(
        candidates, key=lambda one: -one.lock.vote - 0.01 * np.log(len(one.column.offsets_m))
    ):
        discs, others = _discs(candidate.lock.spine), np.array(taken).reshape(-1, len(_CHECK_RISES_M), 3)
        apart = np.linalg.norm(others[..., :2] - discs[:, :2], axis=2) / (others[..., 2] + discs[:, 2])
        if candidate.lock.vote > _LEAST_VOTE and not (apart.mean(axis=1) < 0.85).any():
            chosen.append(candidate)
            taken.append(discs)
    return chosen


def unexplained(xyz_m: np.ndarray, near: list[np.ndarray], spines: list[Spine]) -> np.ndarray:
    """Which points lie on none of the stems. `near` has the indices of the points about each."""
    free = np.ones(len(xyz_m), bool)
    for rows, spine in zip(near, spines, strict=True):
        free[rows[spine.outside_m(xyz_m[rows]) < 0.05]] = False
    return free


def real_stems(candidates: list[Candidate], lowers: list[LowerStem], traces: list[Trace]) -> list[int]:
    """Indices of those that have about two of three: a clear outline, a way upward, and bark in the cloud."""
    points = np.array([len(candidate.column.offsets_m) for candidate in candidates])
    real: list[int] = []
    for i in np.argsort(-points, kind="stable").tolist():
        column, spine = candidates[i].column, traces[i].spine
        outline, upward = (lowers[i].agreement - 0.2) / 0.2, len(traces[i].sections) / 3
        bark = column.filled * np.log10(points[i] / 30)
        near = [j for j in real if np.hypot(*(traces[j].spine.xy_m[0] - spine.xy_m[0])) < 2]
        gaps_m = [(_gaps_m(spine, traces[j].spine), points[i] / points[j]) for j in near]
        # Stray points trail along the line of sight from a real stem, whose edges then fit them too.
        stray = column.filled < 0.8 and any(gap_m[0] < 0.6 and share < 0.15 for gap_m, share in gaps_m)
        merges = any(np.mean(gap_m < -spine.radius_m.mean()) > 0.3 for gap_m, _ in gaps_m)
        if not (stray or merges) and np.clip([outline, upward, bark], 0, [1.5, 1, 1]).sum() >= 1.7:
            real.append(i)
    return sorted(real)


def _gaps_m(spine: Spine, other: Spine) -> np.ndarray:
    """From bark to bark, at each of the spine's centres from a metre up."""
    rise_m = spine.rise_m[spine.rise_m >= min(1.0, spine.rise_m[-1])]
    return other.outside_m(spine.centres(rise_m)) - spine.radii(rise_m)


def _discs(spine: Spine) -> np.ndarray:
    return np.column_stack([spine.centres(_CHECK_RISES_M)[:, :2], spine.radii(_CHECK_RISES_M)])
