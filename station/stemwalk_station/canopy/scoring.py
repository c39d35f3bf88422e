"""Score found tops and crowns against a reference, by the rules that published figures use."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import shapely
from scipy import sparse
from scipy.optimize import linear_sum_assignment
from scipy.sparse.csgraph import connected_components, maximum_bipartite_matching
from scipy.spatial import KDTree

WANG_CLASSES = ("matched", "nearly matched", "missed", "merged", "split")

Shapes = Sequence[shapely.Geometry] | np.ndarray

_REACH_M, _REACH_PER_HEIGHT = 2.1, 0.14
_LEAST_OVERLAP = 0.4


@dataclass(frozen=True)
class Matching:
    """One-to-one pairs. A ratio whose divisor is zero is None."""

    pairs: np.ndarray  # (k, 2): the index of ours, and of the reference's
    found: int
    reference: int

    @property
    def precision(self) -> float | None:
        return _ratio(len(self.pairs), self.found)

    @property
    def recall(self) -> float | None:
        return _ratio(len(self.pairs), self.reference)

    @property
    def f_score(self) -> float | None:
        return _ratio(2 * len(self.pairs), self.found + self.reference)


@dataclass(frozen=True)
class CrownClasses:
    """Wang's class of each reference crown. Only a split counts against precision, not a stray crown."""

    classes: list[str]

    @property
    def counts(self) -> dict[str, int]:
        return {name: self.classes.count(name) for name in WANG_CLASSES}

    @property
    def precision(self) -> float | None:
        return _ratio(self._right, self._right + self.classes.count("split"))

    @property
    def recall(self) -> float | None:
        return _ratio(self._right, len(self.classes) - self.classes.count("split"))

    @property
    def f_score(self) -> float | None:
        return _ratio(2 * self._right, self._right + len(self.classes))

    @property
    def _right(self) -> int:
        return self.classes.count("matched") + self.classes.count("nearly matched")


def match_tops(tops_m: np.ndarray, field_m: np.ndarray) -> Matching:
    """The 3D rule (Monnet's lidaRtRee) on (n, 3) x, y and height.

    A pair is nearer than 2.1 m + 0.14 of the field height, and the smallest share of that reach goes
    first. A row with an unknown value is counted but cannot be paired.
    """
    tops_m, field_m = (np.asarray(rows, float).reshape(-1, 3) for rows in (tops_m, field_m))
    ours, theirs = (np.flatnonzero(np.isfinite(rows).all(axis=1)) for rows in (tops_m, field_m))
    reach_m = _REACH_M + _REACH_PER_HEIGHT * field_m[:, 2].clip(0)
    near = KDTree(tops_m[ours]).query_ball_point(field_m[theirs], reach_m[theirs]) if len(theirs) else []
    top = ours[np.array([i for found in near for i in found], int)]
    tree = np.repeat(theirs, [len(found) for found in near])
    share = np.linalg.norm(tops_m[top] - field_m[tree], axis=1) / reach_m[tree]
    top_of: dict[int, int] = {}
    taken = set()
    for k in np.lexsort((top, tree, share)):
        if share[k] < 1 and tree[k] not in top_of and top[k] not in taken:
            top_of[tree[k]] = top[k]
            taken.add(top[k])
    pairs = np.array(sorted((ours, theirs) for theirs, ours in top_of.items()), int).reshape(-1, 2)
    return Matching(pairs, len(tops_m), len(field_m))


def match_boxes(crowns: Shapes, reference: Shapes) -> Matching:
    """The box rule (NeonTreeEvaluation): bounding boxes are assigned for the largest total overlap, and
    a pair counts if its intersection over union exceeds 0.4."""
    boxes, drawn = (shapely.envelope(_shapes(shapes)) for shapes in (crowns, reference))
    ours, theirs, shared = _overlaps(boxes, drawn)
    over_union = shared / (shapely.area(boxes)[ours] + shapely.area(drawn)[theirs] - shared)
    # Assign within each group of touching boxes, so that a whole flight needs no dense matrix.
    nodes = len(boxes) + len(drawn)
    touching = sparse.coo_matrix((shared, (ours, theirs + len(boxes))), (nodes, nodes))
    group = connected_components(touching, directed=False)[1][ours]
    order = np.argsort(group, kind="stable")
    pairs = []
    for links in np.split(order, np.flatnonzero(np.diff(group[order])) + 1):
        rows, row = np.unique(ours[links], return_inverse=True)
        columns, column = np.unique(theirs[links], return_inverse=True)
        overlap, good = np.zeros((len(rows), len(columns))), np.zeros((len(rows), len(columns)), bool)
        overlap[row, column], good[row, column] = shared[links], over_union[links] > _LEAST_OVERLAP
        best = linear_sum_assignment(overlap, maximize=True)
        pairs += [(rows[i], columns[j]) for i, j in zip(*best, strict=True) if good[i, j]]
    return Matching(np.array(sorted(pairs), int).reshape(-1, 2), len(boxes), len(drawn))


def match_tops_in_crowns(tops_m: np.ndarray, reference: Shapes) -> Matching:
    """The top rule: the largest matching of tops (n, 2 or more) with reference crowns that hold them."""
    drawn = _shapes(reference)
    if not len(tops_m) or not len(drawn):
        return Matching(np.empty((0, 2), int), len(tops_m), len(drawn))
    ours, theirs = shapely.STRtree(drawn).query(shapely.points(np.asarray(tops_m)[:, :2]), "intersects")
    inside = sparse.csr_matrix((np.ones(len(ours)), (ours, theirs)), (len(tops_m), len(drawn)))
    crown_of = maximum_bipartite_matching(inside, perm_type="column")
    paired = np.flatnonzero(crown_of >= 0)
    return Matching(np.column_stack([paired, crown_of[paired]]), len(tops_m), len(drawn))


def wang_classes(crowns: Shapes, reference: Shapes) -> CrownClasses:
    """The five classes of Wang et al. 2021, by who covers more than half of whom.

    Merged: one of ours covers most of this and of another reference crown. Split: it covers most of
    two or more of ours. Matched: each covers most of the other. Nearly matched: only one does.
    """
    found, drawn = _shapes(crowns), _shapes(reference)
    ours, theirs, shared = _overlaps(found, drawn)
    most_of_ours = shared > shapely.area(found)[ours] / 2
    most_of_theirs = shared > shapely.area(drawn)[theirs] / 2
    swallows = np.bincount(ours[most_of_theirs], minlength=len(found))
    classes = np.full(len(drawn), "missed", object)
    classes[theirs[most_of_ours | most_of_theirs]] = "nearly matched"
    classes[theirs[most_of_ours & most_of_theirs]] = "matched"
    classes[np.bincount(theirs[most_of_ours], minlength=len(drawn)) > 1] = "split"
    classes[theirs[most_of_theirs & (swallows[ours] > 1)]] = "merged"
    return CrownClasses(classes.tolist())


def _shapes(shapes: Shapes) -> np.ndarray:
    array = np.empty(len(shapes), object)
    array[:] = list(shapes)
    return shapely.make_valid(array)


def _overlaps(found: np.ndarray, drawn: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    ours, theirs = shapely.STRtree(drawn).query(found)
    shared = shapely.area(shapely.intersection(found[ours], drawn[theirs]))
    return ours[shared > 0], theirs[shared > 0], shared[shared > 0]


def _ratio(count: int, total: int) -> float | None:
    return count / total if total else None
