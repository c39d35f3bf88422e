"""Bundle adjustment of a pole's walk.

pycolmap's adjuster cannot weigh the antenna's lever arm, the attitude or the rig's baseline, and those
hold a walk under canopy. This one is Levenberg-Marquardt with a Cauchy loss. A walk only ties shots that
are near each other, so its reduced equations are a band, whose cost grows with the walk's length.
"""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.spatial.transform import Rotation

from stemwalk_station.geometry.cameras import Lens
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


@dataclass(frozen=True)
class Adjusted:
    model: PoleModel
    points: np.ndarray  # (m, 7), as `adjust_kernels` describes
    miss: np.ndarray  # of each sighting, in its standard errors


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
    best, cost = _settled(start.model, seen, start.points, soft, 1)
    prior = priors(walk, best.model, antenna_se_m)
    cost += prior.cost
    damping = 1e-6
    for _ in range(steps):
        band, border = _equations(best, seen, soft, prior, slot, width)
        while damping < 10:
            step = _solve(band, border, damping)
            if step is not None:
                model = _stepped(best.model, step, slot)
                trial, trial_cost = _settled(model, seen, carried(best, seen, model), soft, 3)
                trial_prior = priors(walk, trial.model, antenna_se_m)
                if (gain := cost - trial_cost - trial_prior.cost) > 0:
                    break
            damping = max(damping * 30, 1e-6)
        else:
            break
        best, prior, cost, damping = trial, trial_prior, cost - gain, max(damping / 30, 1e-11)
        if gain < 1e-4 * cost and damping < 1e-8:
            break
    return best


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
        lens_rows(mounts),
    )
    return Geometry(*(np.ascontiguousarray(array, float) for array in arrays))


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
    damped[:, 0] += damping * damped[:, 0] + 0.05  # the constant holds what nothing else does: origin, north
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
    rows = (lens_rows(model.mounts) + cameras[:, 6:]).tolist()
    lenses: list[Lens] = [
        replace(lens, focal_px=(f, f), principal_px=(cx, cy), distortion=(k1, k2, p1, p2))
        for lens, (f, cx, cy, k1, k2, p1, p2) in zip(model.mounts.lenses, rows, strict=True)
    ]
    turned = Rotation.from_rotvec(cameras[:, :3]).as_matrix() @ model.mounts.pole_from_camera
    mounts = Mounts(turned, model.mounts.position_m + cameras[:, 3:6], lenses)
    poles = Rotation.from_rotvec(shots[:, :3]).as_matrix() @ model.world_from_pole
    return PoleModel(poles, model.foot_m + shots[:, 3:], mounts)
