"""What the pole's sensors and its build say about the unknowns, beside the photos."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.spatial.transform import Rotation

from stemwalk_station.photogrammetry.pole.adjust_kernels import CAMERA, SHOT
from stemwalk_station.photogrammetry.pole.model import Mounts, PoleModel, Walk

_TILT_SE, _UPRIGHT_SE = np.radians(0.7), np.radians(5)  # with an attitude sensor, and without
_PIVOT_SE_M = 0.04  # the foot stays put while the pole is turned
_MOUNT_SE, _MOUNT_SE_M = np.radians(2), 0.005
_SOFT = 2.0  # standard errors, beyond which a reading counts for less and less


@dataclass(frozen=True)
class Priors:
    """Weighted misses and their slopes by the unknowns: the shots', then the cameras'."""

    misses: np.ndarray
    slopes: sparse.csr_array
    cost: float


def lens_rows(mounts: Mounts) -> np.ndarray:
    """Each lens's unknowns: its terms without fy."""
    return np.delete([lens.terms for lens in mounts.lenses], 1, axis=1)


def priors(walk: Walk, model: PoleModel, antenna_se_m: np.ndarray | None) -> Priors:
    """GNSS counts only where `antenna_se_m` is given, once the model stands in its frame."""
    shots = np.arange(len(walk.station))
    turn, shift = SHOT * shots[:, None] + [0, 1, 2], SHOT * shots[:, None] + [3, 4, 5]
    known = np.isfinite(walk.up[:, :1])
    up = np.einsum("nij,nj->ni", model.world_from_pole, np.where(known, walk.up, [0, 0, 1]))
    same = np.flatnonzero(walk.station[1:] == walk.station[:-1])
    both = np.hstack([-np.eye(3), np.eye(3)])
    # Each term: misses (n, k), their standard errors, slopes (n, k, m) by the unknowns (n, m), robust or not.
    terms = [
        (up[:, :2], np.where(known, _TILT_SE, _UPRIGHT_SE), _by_turn(up)[:, :2], turn, True),
        (
            np.diff(model.foot_m, axis=0)[same],
            _PIVOT_SE_M,
            both,
            np.hstack([shift[same], shift[same + 1]]),
            True,
        ),
        *_rig_terms(walk, model.mounts, SHOT * len(shots)),
    ]
    if antenna_se_m is not None:
        read = np.isfinite(antenna_se_m[:, 0])
        lever_m = model.world_from_pole[read] @ walk.antenna_m
        slopes = np.concatenate([_by_turn(lever_m), np.broadcast_to(np.eye(3), (len(lever_m), 3, 3))], axis=2)
        misses = model.foot_m[read] + lever_m - walk.antenna_enu_m[read]
        terms.append((misses, antenna_se_m[read], slopes, np.hstack([turn, shift])[read], True))
    unknowns = SHOT * len(shots) + CAMERA * len(model.mounts.lenses)
    weighted, matrices, cost = [], [], 0.0
    for misses, se, slopes, columns, robust in terms:
        squares = ((misses / se) ** 2).sum(axis=1, keepdims=True)
        cost += float((_SOFT**2 * np.log1p(squares / _SOFT**2) if robust else squares).sum())
        weights = np.ones(misses.shape) / se / (np.sqrt(1 + squares / _SOFT**2) if robust else 1)
        values = slopes * weights[..., None]
        rows = np.repeat(np.arange(misses.size), values.shape[2])
        where = (rows, np.broadcast_to(columns[:, None], values.shape).ravel())
        matrices.append(sparse.csr_array((values.ravel(), where), shape=(misses.size, unknowns)))
        weighted.append((misses * weights).ravel())
    return Priors(np.concatenate(weighted), sparse.vstack(matrices, format="csr"), cost)


def _rig_terms(walk: Walk, mounts: Mounts, first: int) -> list[tuple]:
    stated, cameras = walk.mounts, len(mounts.lenses)
    turned = Rotation.from_matrix(mounts.pole_from_camera @ stated.pole_from_camera.transpose(0, 2, 1))
    misses = np.hstack(
        [turned.as_rotvec(), mounts.position_m - stated.position_m, lens_rows(mounts) - lens_rows(stated)]
    )
    se = np.empty((cameras, CAMERA))
    se[:, :3], se[:, 3:6] = _MOUNT_SE, _MOUNT_SE_M
    se[:, 6:9] = lens_rows(stated)[:, :1] * [0.1, 0.03, 0.03]
    se[:, 9:] = [0.3, 0.2, 0.002, 0.002]
    se[0, 2:6] = 1e-5  # the lowest camera defines the pole's heading and origin
    columns = first + np.arange(cameras * CAMERA).reshape(cameras, CAMERA)
    terms: list[tuple] = [(misses, se, np.eye(CAMERA), columns, False)]
    if stated.baseline_m > 0:
        along = (mounts.position_m[-1] - mounts.position_m[0]) / mounts.baseline_m
        longer_m = np.array([[mounts.baseline_m - stated.baseline_m]])
        terms.append((longer_m, walk.baseline_se_m, along[None], columns[-1:, 3:6], False))
    return terms


def _by_turn(vectors: np.ndarray) -> np.ndarray:
    """The slopes (n, 3, 3) of turned vectors by the turn."""
    return np.cross(vectors[:, None, :], np.eye(3))
