"""Settle a guess at the lowest few metres of a stem on the edges that the panoramas mark."""

from typing import NamedTuple

import numba
import numpy as np

from stemwalk_station.stems.photos.panorama import (
    PX_PER_RADIAN,
    Panoramas,
)
from stemwalk_station.stems.photos.shape import (
    BEND_X,
    BEND_Y,
    LEAN_X,
    LEAN_Y,
    MIDDLE_M,
    NO_STEMS,
    RADIUS,
    TAPER,
    USUAL_TAPER,
    X,
    Y,
    Z,
)
from stemwalk_station.stems.photos.sighting import CLEAR, RISES_M, Sighted, look_within, sight, views_of

_USUAL_SPREAD = np.array([3, 3, 1, 0.08, 0.08, 0.02, 0.012, 0.012])  # of each unknown
_YIELDS = np.array([0, 0, 0, 0.5, 0.5, 0, 0.5, 0.5])
FAINT_OUTLINE = 0.24  # in its best photos: such a guess is given up
_GATES = (0.5, 0.35, 0.25, 0.15, 0.1, 0.07)  # how far an edge is sought in each round, in radii
_POINT_GATES = (0.6, 0.4, 0.3, 0.2, 0.1, 0.05)
_POINT_SE_M, _POINTS_COUNT = 0.015, 25
_NO_POINTS = np.empty((0, 3))


class Outline(NamedTuple):
    shape: np.ndarray
    sighted: Sighted
    covariance: np.ndarray  # of x, y and radius
    points_m: np.ndarray  # that it was settled on too


def settle(views: Panoramas, shape: np.ndarray, points_m: np.ndarray = _NO_POINTS) -> Outline:
    """From a rough guess. Dense `points_m` about it pull too, and place it before any edge is sought."""
    for gate in _POINT_GATES * bool(len(points_m)):
        shape = _stepped(shape, *_on_points(shape, points_m, gate))[0]
    return _settled(views, shape, points_m, NO_STEMS, _GATES[2 * bool(len(points_m)) :])


def settle_again(views: Panoramas, outline: Outline, known: np.ndarray) -> Outline:
    """Without the edges that the shapes `known` hide, or have as their own."""
    return _settled(views, outline.shape, outline.points_m, known, _GATES[-2:])


def _settled(
    views: Panoramas, shape: np.ndarray, points_m: np.ndarray, known: np.ndarray, gates: tuple[float, ...]
) -> Outline:
    chosen = views_of(views, shape)
    for gate in gates:
        sighted = sight(views, chosen, shape, known, gate)
        normal, pull = _on_edges(shape, sighted)
        if len(points_m):
            more = _on_points(shape, points_m, _POINT_GATES[-1])
            normal, pull = normal + more[0], pull + more[1]
        shape, normal = _stepped(shape, normal, pull)
        if gate == _GATES[0] and sighted.best_outline < FAINT_OUTLINE:
            break
    else:
        sighted = sight(views, chosen, shape, known, _GATES[-1])
    look_within(views.marks, sighted)
    return Outline(shape, sighted, np.linalg.inv(normal)[:3, :3], points_m)


def _stepped(shape: np.ndarray, normal: np.ndarray, pull: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The shape after one step of least squares, and the normal equations with what is usual added."""
    usual = np.array([shape[X], shape[Y], shape[RADIUS], 0, 0, USUAL_TAPER, 0, 0])
    # Most stems stand upright, but one that plainly leans is not to be held back.
    prior = np.diag(1 / (_USUAL_SPREAD**2 + _YIELDS * (shape[:Z] - usual) ** 2))
    normal, shape = normal + prior, shape.copy()
    shape[:Z] += np.linalg.solve(normal, pull + prior @ (usual - shape[:Z]))
    shape[RADIUS] = max(shape[RADIUS], 0.01)
    return shape, normal


def _on_points(shape: np.ndarray, points_m: np.ndarray, gate: float) -> tuple[np.ndarray, np.ndarray]:
    """The normal equations of points that lie on the bark. They share their errors, so they count as few."""
    up_m = points_m[:, 2:] - shape[Z]
    out_m = points_m[:, :2] - shape[:2] - up_m * (shape[LEAN_X:TAPER] + up_m * shape[BEND_X:Z])
    reach_m = np.hypot(out_m[:, :1], out_m[:, 1:]) + 1e-9
    misses_m, way = (reach_m - shape[RADIUS] * (1 - shape[TAPER] * up_m))[:, 0], out_m / reach_m
    terms = np.hstack([way, np.ones_like(up_m), up_m * way, -up_m * shape[RADIUS], up_m**2 * way])
    weights = (
        _POINTS_COUNT
        / len(points_m)
        / _POINT_SE_M**2
        / (1 + (misses_m / (_POINT_SE_M + gate * shape[RADIUS])) ** 2) ** 2
    )
    normal = terms.T * weights @ terms
    normal[RADIUS, RADIUS] += (0.3 * shape[RADIUS]) ** -2  # a strip of bark alone would swell without end
    return normal, terms.T @ (weights * misses_m)


@numba.njit(cache=True, nogil=True, fastmath=True)
def _on_edges(shape: np.ndarray, seen: Sighted) -> tuple[np.ndarray, np.ndarray]:
    """The normal equations of the edges that were sighted."""
    normal, pull, terms = np.zeros((8, 8)), np.zeros(8), np.empty(8)
    for i in range(len(seen.panorama)):
        for k in range(len(RISES_M)):
            up_m, x, y = RISES_M[k] - MIDDLE_M, seen.sight_m[i, k, 0], seen.sight_m[i, k, 1]
            range2, half = x * x + y * y, seen.half_px[i, k] / PX_PER_RADIAN
            for side in range(2):
                if seen.state[i, k, side] != CLEAR or seen.borrowed[i, k, side] or not seen.edge[i, k, side]:
                    continue
                wider = (2 * side - 1) * np.tan(half)
                terms[X], terms[Y] = (y - wider * x) / range2, (-x - wider * y) / range2
                terms[RADIUS], terms[TAPER] = wider / shape[RADIUS], -wider * up_m
                terms[LEAN_X], terms[LEAN_Y] = up_m * terms[X], up_m * terms[Y]
                terms[BEND_X], terms[BEND_Y] = up_m * terms[LEAN_X], up_m * terms[LEAN_Y]
                # The rises of one photo share its pose and the stem's lumps, so they count as a few.
                weight = 0.25 * seen.edge[i, k, side] ** 2 / ((0.7 / PX_PER_RADIAN) ** 2 + (0.04 * half) ** 2)
                weight /= 1 + (max(up_m, 0) / 2) ** 2
                for a in range(8):
                    pull[a] += weight * terms[a] * seen.miss_px[i, k, side] / PX_PER_RADIAN
                    for b in range(8):
                        normal[a, b] += weight * terms[a] * terms[b]
    return normal, pull
