"""Bundle adjustment of a pole's walk.

pycolmap's adjuster cannot weigh the antenna's lever arm, the attitude or the rig's baseline, and those
hold a walk under canopy. This one is Levenberg-Marquardt with a Cauchy loss. A walk only ties shots that
are near each other, so its reduced equations are a band, whose cost grows with the walk's length.
"""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.spatial.transform import Rotation

from stemwalk_station.geometry.cameras import Lens
from stemwalk_station.photogrammetry.damping import Damping, Step, descend
from stemwalk_station.photogrammetry.pole.adjust_kernels import (
    CAMERA,
    SHOT,
    Geometry,
    Sightings,
    reduce_points,
    settle_points,
)
from stemwalk_station.photogrammetry.pole.model import Mounts, PoleModel, Walk
from stemwalk_station.photogrammetry.pole.priors import Priors, lens_rows, priors

_THREADS = 2  # each holds a copy of the equations
_DAMPING = Damping(factor=30, least_retry=1e-6)  # steep, since every retry settles all the points again
_ANCHOR = 0.05  # on the diagonal, to hold what nothing else does: the origin and north


@dataclass(frozen=True)
class Adjusted:
    model: PoleModel
    points: np.ndarray  # (m, 7), as `adjust_kernels` describes
    miss: np.ndarray  # of each sighting, in its standard errors


_WithPriors = tuple[Adjusted, Priors]


def triangulate(model: PoleModel, seen: Sightings, points: np.ndarray, soft: float) -> Adjusted:
    """The points that fit `model`, from a guess of their rays."""
    for widen in (30, 5, 1):
        adjusted, _ = _settled(model, seen, points, soft * widen, 3)
        points = adjusted.points
    return adjusted


def adjust(
    walk: Walk,
    start: Adjusted,
    seen: Sightings,
    soft: float,
    steps: int,
    antenna_se_m: np.ndarray | None = None,
) -> Adjusted:
    """Refine everything. Sightings that miss by more than `soft` standard errors count for little."""
    slot, width = _band_order(walk, seen)

    def weighed(model: PoleModel, points: np.ndarray, point_steps: int) -> tuple[_WithPriors, float]:
        fit, cost = _settled(model, seen, points, soft, point_steps)
        prior = priors(walk, model, antenna_se_m)
        return (fit, prior), cost + prior.cost

    def linearise(at: _WithPriors, cost: float) -> Step[_WithPriors]:
        fit, prior = at
        band, border = _equations(fit, seen, soft, prior, slot, width)

        def step(damping: float) -> tuple[_WithPriors, float]:
            if (change := _solve(band, border, damping)) is None:
                return at, np.inf
            model = _stepped(fit.model, change, slot)
            return weighed(model, carried(fit, seen, model), 3)

        return step

    return descend(*weighed(start.model, start.points, 1), linearise, steps, _DAMPING)[0]


def carried(fit: Adjusted, seen: Sightings, model: PoleModel) -> np.ndarray:
    """The points, each moved with a shot that sees it. Left behind, they would resist any large move."""
    shot = seen.shot[(seen.start[:-1] + seen.start[1:] - 1) // 2]
    turns = (model.world_from_pole @ fit.model.world_from_pole.transpose(0, 2, 1))[shot]
    anchors_m = (
        np.einsum("nij,nj->ni", turns, fit.points[:, :3] - fit.model.foot_m[shot]) + model.foot_m[shot]
    )
    return np.column_stack([anchors_m, np.einsum("nij,nj->ni", turns, fit.points[:, 3:6]), fit.points[:, 6]])


def _geometry(model: PoleModel) -> Geometry:
    mounts = model.mounts
    arrays = (
        model.world_from_pole,
        model.foot_m,
        mounts.pole_from_camera,
        mounts.position_m,
        _terms(lens_rows(mounts)),
    )
    return Geometry(*(np.ascontiguousarray(array, float) for array in arrays))


def _terms(rows: np.ndarray) -> np.ndarray:
    """The lenses' terms from their unknowns, in which one focal length stands for fx and fy."""
    return np.column_stack([rows[:, 0], rows])


def _shares(seen: Sightings) -> list[np.ndarray]:
    return np.split(
        np.arange(len(seen.start) - 1),
        np.searchsorted(seen.start, len(seen.shot) * np.arange(1, _THREADS) / _THREADS),
    )


def _settled(
    model: PoleModel, seen: Sightings, points: np.ndarray, soft: float, steps: int
) -> tuple[Adjusted, float]:
    points, miss = points.copy(), np.empty(len(seen.shot))
    settle = partial(settle_points, _geometry(model), seen, points, float(soft), steps)
    with ThreadPoolExecutor(_THREADS) as pool:
        cost = sum(pool.map(lambda share: settle(share, miss), _shares(seen)))
    return Adjusted(model, points, miss), cost


def _band_order(walk: Walk, seen: Sightings) -> tuple[np.ndarray, int]:
    """Each shot's place in the order that gives the narrowest band, and that band's width in unknowns."""
    count = len(walk.station)
    shown = sparse.csr_array(
        (np.ones(len(seen.shot), np.float32), seen.shot, seen.start), (len(seen.start) - 1, count)
    )
    same = np.flatnonzero(walk.station[1:] == walk.station[:-1])
    pivots = sparse.coo_array((np.ones(len(same)), (same, same + 1)), shape=(count, count))
    linked = sparse.csr_array(shown.T @ shown + pivots + pivots.T)
    first, second = linked.nonzero()
    slots = [np.arange(count), np.argsort(reverse_cuthill_mckee(linked, symmetric_mode=True))]
    spans = [int(np.abs(slot[first] - slot[second]).max()) for slot in slots]
    return slots[int(np.argmin(spans))], SHOT * (min(spans) + 1)


def _equations(
    at: Adjusted, seen: Sightings, soft: float, prior: Priors, slot: np.ndarray, width: int
) -> tuple[np.ndarray, np.ndarray]:
    shots, cameras = SHOT * len(slot), CAMERA * len(at.model.mounts.lenses)

    def reduce(share: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        band, border = np.zeros((shots, width)), np.zeros((shots + cameras, cameras + 1))
        reduce_points(_geometry(at.model), seen, at.points, float(soft), share, slot, band, border)
        return band, border

    with ThreadPoolExecutor(_THREADS) as pool:
        (band, border), *others = pool.map(reduce, _shares(seen))
    for other_band, other_border in others:
        band += other_band
        border += other_border
    order = np.append(
        (SHOT * np.argsort(slot)[:, None] + np.arange(SHOT)).ravel(), shots + np.arange(cameras)
    )
    slopes = prior.slopes[:, order]
    normal = slopes.T @ slopes
    lower = sparse.tril(normal[:shots, :shots]).tocoo()
    band[lower.col, lower.row - lower.col] += lower.data
    border[:, :-1] += normal[:, shots:].toarray()
    border[:, -1] += slopes.T @ prior.misses
    return band, border


def _solve(band: np.ndarray, border: np.ndarray, damping: float) -> np.ndarray | None:
    """The step of the shots, in band order, then of the cameras. None if it needs more damping."""
    shots = len(band)
    damped = band.copy()
    damped[:, 0] += damping * damped[:, 0] + _ANCHOR
    try:
        solved = linalg.solveh_banded(
            damped.T, border[:shots], overwrite_ab=True, lower=True, check_finite=False
        )
        corner = border[shots:] - border[:shots, :-1].T @ solved
        corner[:, :-1] += damping * np.diag(np.diag(corner))
        cameras = linalg.cho_solve(linalg.cho_factor(corner[:, :-1]), corner[:, -1])
    except (linalg.LinAlgError, ValueError):
        return None
    return -np.append(solved[:, -1] - solved[:, :-1] @ cameras, cameras)


def _stepped(model: PoleModel, step: np.ndarray, slot: np.ndarray) -> PoleModel:
    shots, cameras = (
        step[: SHOT * len(slot)].reshape(-1, SHOT)[slot],
        step[SHOT * len(slot) :].reshape(-1, CAMERA),
    )
    table = _terms(lens_rows(model.mounts) + cameras[:, 6:])
    lenses = [
        Lens.of_terms(old.size_px, terms) for old, terms in zip(model.mounts.lenses, table, strict=True)
    ]
    turned = Rotation.from_rotvec(cameras[:, :3]).as_matrix() @ model.mounts.pole_from_camera
    mounts = Mounts(turned, model.mounts.position_m + cameras[:, 3:6], lenses)
    poles = Rotation.from_rotvec(shots[:, :3]).as_matrix() @ model.world_from_pole
    return PoleModel(poles, model.foot_m + shots[:, 3:], mounts)
