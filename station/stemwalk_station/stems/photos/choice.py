"""Decide which candidates are stems, the best seen first, so that none lives on another's edges."""

import heapq
from dataclasses import dataclass, replace
from itertools import count

import numpy as np
from scipy.special import logit

from stemwalk_station.stems.photos.evidence import Evidence, weigh
from stemwalk_station.stems.photos.odds import chance_of, weakest_point
from stemwalk_station.stems.photos.outline import Outline, settle_again
from stemwalk_station.stems.photos.proposers import PROPOSERS, forks_of
from stemwalk_station.stems.photos.scene import Scene
from stemwalk_station.stems.photos.shape import LEAN_X, LEAN_Y, MIDDLE_M, NO_STEMS, RADIUS, Z, centreline_of
from stemwalk_station.stems.records import Verdict
from stemwalk_station.stems.rules import LEAST_DIAMETER_M

SURE, POSSIBLE = 0.6, 0.2  # chances from which a candidate is listed, and from which a person is asked
_NEAR_M, _SURE_FROM_AFAR = 8.0, 0.95  # nearly all false stems are far ones, pieced from the wood behind
_LEAST_LENGTH = 0.45  # less may be a post or a cairn, of which the simulated walks have none
_FORKS_WITHIN_M = 5.0
_HOPELESS = 0.01
_SETBACK = 0.7  # in log odds: one that loses more to the stems before it waits for its new turn
_FARTHEST_M = 15.0  # from the nearest photo. Stems beyond only explain edges
_MOST_ERROR = 0.1  # of the radius: a stem that is placed or sized more roughly is only possible


@dataclass(frozen=True)
class Candidate:
    outline: Outline
    proposed_by: str
    evidence: Evidence
    chance: float  # that it is a stem
    rejected_because: str | None = None  # None for a listed stem
    possible: bool = False  # rejected, but a person should look

    @property
    def verdict(self) -> Verdict:
        evidence = {name: float(value) for name, value in self.evidence._asdict().items()}
        line = centreline_of(self.outline.shape)
        return Verdict(line, self.proposed_by, evidence, self.chance, self.rejected_because, self.possible)


def choose_stems(scene: Scene) -> list[Candidate]:
    """Every distinct candidate, with its verdict."""
    numbers = count()  # settle ties by the order of proposal
    waiting = [(-one.chance, next(numbers), one) for one in _proposed(scene)]
    heapq.heapify(waiting)
    judged: list[Candidate] = []
    known = rejected = NO_STEMS
    while waiting:
        _, number, before = heapq.heappop(waiting)
        if _overlaps(before.outline.shape, known):
            continue
        one = before
        if before.chance > _HOPELESS:
            one = _weighed(settle_again(scene.views, before.outline, known), before.proposed_by, scene)
        if logit(one.chance) < logit(before.chance) - _SETBACK or _overlaps(one.outline.shape, known):
            heapq.heappush(waiting, (-one.chance, number, one))
            continue
        if one.chance >= POSSIBLE:
            known = np.vstack([known, one.outline.shape])
        elif _overlaps(one.outline.shape, rejected):
            continue
        else:
            rejected = np.vstack([rejected, one.outline.shape])
        judged.append(_with_verdict(one, scene))
        if one.chance >= SURE and one.proposed_by != "fork" and _range_m(one, scene) < _FORKS_WITHIN_M:
            for outline in forks_of(scene, one.outline.shape):
                fork = _weighed(outline, "fork", scene)
                heapq.heappush(waiting, (-fork.chance, next(numbers), fork))
    return judged


def _proposed(scene: Scene) -> list[Candidate]:
    return [
        _weighed(outline, name, scene) for name, propose in PROPOSERS.items() for outline in propose(scene)
    ]


def _weighed(outline: Outline, proposed_by: str, scene: Scene) -> Candidate:
    evidence = weigh(outline, scene)
    return Candidate(outline, proposed_by, evidence, chance_of(evidence))


def _with_verdict(one: Candidate, scene: Scene) -> Candidate:
    radius_m, range_m = one.outline.shape[RADIUS], _range_m(one, scene)
    if 2 * radius_m < LEAST_DIAMETER_M:
        return replace(one, rejected_because=f"It is thinner than {100 * LEAST_DIAMETER_M:.0f} cm.")
    if range_m > _FARTHEST_M:
        return replace(one, rejected_because=f"It stands over {_FARTHEST_M:.0f} m from every photo.")
    if one.chance < SURE:
        return replace(one, rejected_because=weakest_point(one.evidence), possible=one.chance >= POSSIBLE)
    if one.evidence.length < _LEAST_LENGTH:
        return replace(one, rejected_because="Only a short piece of it shows.", possible=True)
    doubtful = range_m > _NEAR_M and one.chance < _SURE_FROM_AFAR
    if doubtful or np.sqrt(one.outline.covariance[2, 2]) > _MOST_ERROR * radius_m:
        return replace(one, rejected_because="It was seen only from afar or from one line.", possible=True)
    return one


def _range_m(one: Candidate, scene: Scene) -> float:
    return float(np.hypot(*(scene.views.centre_m[:, :2] - one.outline.shape[:2]).T).min())


def _overlaps(shape: np.ndarray, known: np.ndarray) -> bool:
    """Whether a known stem takes up the same room, at breast height and above, where a fork has parted."""
    up_m = shape[Z] + np.array([1.3, 2.6])[:, None] - MIDDLE_M
    lean = slice(LEAN_X, LEAN_Y + 1)
    own_m = shape[:2] + (up_m - shape[Z]) * shape[lean]
    theirs_m = known[:, :2] + (up_m - known[:, Z])[..., None] * known[:, lean]
    apart_m = np.linalg.norm(theirs_m - own_m[:, None], axis=2).mean(axis=0)
    return bool((apart_m < 0.85 * (known[:, RADIUS] + shape[RADIUS])).any())
