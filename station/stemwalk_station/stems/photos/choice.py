"""Decide which columns are stems. A ghost borrows the edges of real stems, but not all that a stem has."""

from dataclasses import dataclass

import numpy as np

from stemwalk_station.stems.centreline import Centreline
from stemwalk_station.stems.photos.breast import LowerStem, steady_sections
from stemwalk_station.stems.photos.columns import HIGH_M, LOW_M, MIDDLE_M, Column
from stemwalk_station.stems.photos.trace import Trace
from stemwalk_station.stems.photos.votes import Lock

_LEAST_VOTE = 0.05
_MANY_POINTS = 1000  # a dark stem among dark stems gets a poor vote, but much of its bark is in the cloud
_LEAST_OWN = 0.2
_CHANCE_CLARITY = 0.09
_CHANCE_SECTIONS = 3
_CHANCE_GIRDLE, _SURE_GIRDLE = 0.3, 0.5
_CHECK_RISES_M = np.array([1.3, MIDDLE_M, 2.6])


@dataclass(frozen=True)
class Candidate:
    column: Column
    lock: Lock


@dataclass(frozen=True)
class Examined:
    """A candidate, and what its first measuring showed."""

    column: Column
    lower: LowerStem
    trace: Trace
    points_m: np.ndarray  # the cloud about its lower stem


def distinct(candidates: list[Candidate], known: list[Centreline]) -> list[Candidate]:
    """Those with a fair vote, the best first, that overlap neither a better one nor a known stem."""
    chosen: list[Candidate] = []
    taken, votes = [_discs(centreline) for centreline in known], [np.inf] * len(known)
    for candidate in sorted(
        candidates, key=lambda one: -one.lock.vote - 0.01 * np.log(len(one.column.offsets_m))
    ):
        discs, others = _discs(candidate.lock.centreline), np.array(taken).reshape(-1, len(_CHECK_RISES_M), 3)
        apart = np.linalg.norm(others[..., :2] - discs[:, :2], axis=2) / (others[..., 2] + discs[:, 2])
        # A far thicker one that leads only by its points may be the outline of a whole fork.
        may_wrap = (others[..., 2].mean(axis=1) > 1.5 * discs[:, 2].mean()) & (
            np.array(votes) < candidate.lock.vote
        )
        least_vote = _LEAST_VOTE / (1 + (len(candidate.column.offsets_m) > _MANY_POINTS))
        if candidate.lock.vote > least_vote and not ((apart.mean(axis=1) < 0.85) & ~may_wrap).any():
            chosen.append(candidate)
            taken.append(discs)
            votes.append(candidate.lock.vote)
    return chosen


def unexplained(xyz_m: np.ndarray, near: list[np.ndarray], centrelines: list[Centreline]) -> np.ndarray:
    """Which points lie on none of the stems. `near` has the indices of the points about each."""
    free = np.ones(len(xyz_m), bool)
    for rows, centreline in zip(near, centrelines, strict=True):
        beyond_m = np.maximum(xyz_m[rows, 2] - centreline.ground_z_m - centreline.rise_m[-1], 0)
        free[rows[centreline.outside_m(xyz_m[rows]) < 0.05 + 0.07 * beyond_m]] = False
    return free


def real_stems(examined: list[Examined], known: list[Centreline], cameras_m: np.ndarray) -> list[Examined]:
    """Those that have about two of three: a clear outline, a way upward, and bark in the cloud.

    Points all round it, or one diameter all the way up, can stand in. None may borrow from a `known` stem.
    """
    points = np.array([len(one.column.offsets_m) for one in examined])
    girdled = np.array([_girdled(one.lower.centreline, one.points_m) for one in examined])
    merit = np.array([one.lower.clarity for one in examined]) + 0.05 * np.log10(points) + 0.1 * girdled
    real, centrelines = [], list(known)
    for i in np.argsort(-merit, kind="stable").tolist():
        one, centreline = examined[i], examined[i].trace.centreline
        near = [other for other in centrelines if np.hypot(*(other.xy_m[0] - centreline.xy_m[0])) < 7]
        own = _own_share(one.lower, near, cameras_m)
        signs = [
            np.clip((one.lower.clarity * own**0.5 - _CHANCE_CLARITY) / 0.06, -0.5, 2),
            min(len(one.trace.sections) / 7, 1),
            np.clip(one.column.filled * np.log10(points[i] / 30), 0, 1.8),
            max(girdled[i] - _CHANCE_GIRDLE, 0) / 0.25,
            0.6 * own * np.clip(len(steady_sections(one.lower.sections)) - _CHANCE_SECTIONS, 0, 2),
        ]
        merges = any(
            _overlap_share(centreline, other) > 0.3 or _overlap_share(other, centreline) > 0.8
            for other in near
        )
        if (own > _LEAST_OWN or girdled[i] > _SURE_GIRDLE) and not merges and sum(signs) >= 1.6:
            real.append(i)
            centrelines.append(centreline)
    return [examined[i] for i in sorted(real)]


def _girdled(centreline: Centreline, xyz_m: np.ndarray) -> float:
    """The share of the lower stem's surface, in 60 patches, where most points near it lie on it."""
    rise_m = xyz_m[:, 2] - centreline.ground_z_m
    xyz_m, rise_m = (values[(rise_m > LOW_M) & (rise_m < HIGH_M)] for values in (xyz_m, rise_m))
    around, radius_m = (xyz_m - centreline.centres(rise_m))[:, :2] @ [1, 1j], centreline.radii(rise_m)
    layer = ((rise_m - LOW_M) / (HIGH_M - LOW_M) * 5).astype(int)
    patch = 12 * layer + (np.angle(around, deg=True) // 30).astype(int) % 12
    outside_m = np.abs(around) - radius_m
    on_bark = np.abs(outside_m) < 0.025 + 0.05 * radius_m
    on, off = (
        np.bincount(patch[chosen], minlength=60) for chosen in (on_bark, ~on_bark & (outside_m < 0.15))
    )
    return float(np.mean((on >= 2) & (on > off)))


def _own_share(lower: LowerStem, others: list[Centreline], cameras_m: np.ndarray) -> float:
    """The share of its views in which no better-seen stem explains one of its edges.

    Stray points trail along the line of sight from a real stem, whose edges and furrows then fit them too.
    """
    own = []
    for section, photos in zip(lower.sections, lower.photos, strict=True):
        z_m = section.centre_m[2]
        discs = [
            (*o.centres(np.array([z_m - o.ground_z_m]))[0, :2], o.radii(z_m - o.ground_z_m)) for o in others
        ]
        x, y, radius_m = np.array(discs).reshape(-1, 3).T
        cameras, centre = cameras_m[photos, :2] @ [1, 1j], section.centre_m[:2] @ [1, 1j]
        sight, theirs = (centre - cameras)[:, None], x + 1j * y - cameras[:, None]
        half, their_half = section.diameter_cm / 200 / np.abs(sight), radius_m / np.abs(theirs)
        outside = np.abs(np.angle(theirs / sight) + np.array([-1, 1])[:, None, None] * half) - their_half
        within = (outside < 0) & (np.abs(x + 1j * y - centre) < 1.5)
        own += list(~(within | (np.abs(outside) < 0.002 + 0.06 * half)).any(axis=(0, 2)))
    return float(np.mean(own)) if own else 1.0


def _overlap_share(centreline: Centreline, other: Centreline) -> float:
    rise_m = centreline.rise_m[centreline.rise_m >= min(1.0, centreline.rise_m[-1])]
    return float(np.mean(other.outside_m(centreline.centres(rise_m)) < 0))


def _discs(centreline: Centreline) -> np.ndarray:
    return np.column_stack([centreline.centres(_CHECK_RISES_M)[:, :2], centreline.radii(_CHECK_RISES_M)])
