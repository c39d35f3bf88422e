"""Bundle adjustment of loose photos, with what pycolmap's lacks: weighted control and priors on the lens.

Levenberg-Marquardt on the Schur complement, with a Cauchy loss (Triggs et al. 2000).
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import splu
from scipy.spatial.transform import Rotation

from stemwalk_station.geometry.cameras import Lens, Poses
from stemwalk_station.geometry.projection import slopes_by_lens, slopes_by_point, to_pixel
from stemwalk_station.photogrammetry.damping import Damping, Step, descend
from stemwalk_station.photogrammetry.loose.block import Block, LensPrior, in_cameras, lens_table, sum_by

_LOSS_SE, _PLACE_LOSS_SE = 2.0, 3.0  # where the Cauchy loss bends, in standard errors
_DAMPING = Damping(factor=8, least_retry=1e-8, slack=0.3)  # the slack is under one sighting's noise
_SHORT_STEP_TIMES, _SHORT_STEP_LEAST = 100, 1e-5  # the damping of a step that mends a long one
_MOST_DENSE = 1500  # unknowns; beyond this a sparse factorisation is quicker
_CHUNK = 200_000  # sightings linearised at once, which bounds memory


@dataclass(frozen=True)
class Places:
    """Known positions of some camera centres or points."""

    index: np.ndarray
    xyz_m: np.ndarray  # (n, 3)
    se_m: np.ndarray  # (n, 3); infinite for what is unknown


NO_PLACES = Places(np.empty(0, int), np.empty((0, 3)), np.empty((0, 3)))


@dataclass(frozen=True)
class _Normal:
    """The normal equations. A camera's 6 unknowns are its turn and shift; a lens has two rows of 6."""

    cameras: sparse.bsr_array
    camera_pull: np.ndarray
    points: np.ndarray  # (m, 3, 3)
    point_pull: np.ndarray
    between: sparse.bsr_array


def adjust_block(
    block: Block,
    lenses: list[LensPrior],
    cameras: Places = NO_PLACES,
    control: Places = NO_PLACES,
    steps: int = 12,
) -> Block:
    """The poses, lenses and points that fit the sightings and the priors best."""
    priors = lenses, cameras, control

    def linearise(at: Block, cost: float) -> Step[Block]:
        normal = _linearise(at, *priors)

        def step(damping: float) -> tuple[Block, float]:
            trial = _advanced(at, normal, damping)
            if (trial_cost := _cost(trial, *priors)) < cost + _DAMPING.slack:
                return trial, trial_cost
            # A dome is undone along a curved valley, which a long step leaves and a short one regains.
            short = max(_SHORT_STEP_TIMES * damping, _SHORT_STEP_LEAST)
            trial = _advanced(trial, _linearise(trial, *priors), short)
            return trial, _cost(trial, *priors)

        return step

    block = descend(block, _cost(block, *priors), linearise, steps, _DAMPING)
    error_px = float(np.sqrt(np.mean(np.minimum(block.misses(), 4 * block.se_px) ** 2)))
    return replace(block, poses=replace(block.poses, reprojection_px=error_px))


def control_covariance(block: Block, lenses: list[LensPrior], cameras: Places, control: Places) -> np.ndarray:
    """The covariance (n, 3, 3) of each control point in an adjusted block."""
    solve, inverse, carried = _reduce(_linearise(block, lenses, cameras, control), 1e-12)
    columns = (3 * control.index[:, None] + np.arange(3)).ravel()
    chosen = sparse.csr_array(
        (np.ones(len(columns)), (columns, np.arange(len(columns)))), shape=(carried.shape[1], len(columns))
    )
    reach = (carried.tocsr() @ chosen).toarray()
    shape = (len(reach), -1, 3)
    return inverse[control.index] + np.einsum(
        "kni,knj->nij", reach.reshape(shape), solve(reach).reshape(shape)
    )


def _lens_misses(poses: Poses, priors: list[LensPrior]) -> tuple[np.ndarray, np.ndarray]:
    """Each lens against its prior, and the standard errors, as 12 values of which the last 5 are unused."""
    table, start = lens_table(poses.lenses), lens_table([prior.lens for prior in priors])
    misses, se = np.zeros((len(priors), 12)), np.ones((len(priors), 12))
    misses[:, 0], misses[:, 1:7] = np.log(table[:, 0] / start[:, 0]), table[:, 2:] - start[:, 2:]
    for row, prior in zip(se, priors, strict=True):
        centre_px = max(prior.lens.size_px) * (0.001 if prior.calibrated else 0.005)
        distortion = (0.005, 0.005, 3e-4, 3e-4) if prior.calibrated else (0.2, 0.1, 0.002, 0.002)
        row[:7] = prior.focal_se, centre_px, centre_px, *distortion
    return misses, se


def _cost(block: Block, lenses: list[LensPrior], cameras: Places, control: Places) -> float:
    poses = block.poses
    cost = _LOSS_SE**2 * np.log1p(np.minimum(block.misses() / block.se_px / _LOSS_SE, 1e3) ** 2).sum()
    off = (poses.centre_m[cameras.index] - cameras.xyz_m) / cameras.se_m
    cost += _PLACE_LOSS_SE**2 * np.log1p((off**2).sum(axis=1) / _PLACE_LOSS_SE**2).sum()
    cost += (((poses.tie_points_m[control.index] - control.xyz_m) / control.se_m) ** 2).sum()
    return float(cost + (np.divide(*_lens_misses(poses, lenses)) ** 2).sum())


def _jacobians(block: Block, rows: slice) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Weighted misses (k, 2), and their slopes by camera and lens (k, 2, 13) and by point (k, 2, 3)."""
    poses, (photo, point) = block.poses, block.poses.sightings[rows].T
    seen, (x, y), lens = in_cameras(poses, photo, poses.tie_points_m[point])
    depth = seen[:, 2]
    by_seen = np.transpose(slopes_by_point(x, y, np.maximum(depth, 1e-9), lens), (2, 0, 1))
    by_point = by_seen @ poses.world_from_camera[photo].transpose(0, 2, 1)
    by_lens = np.transpose(slopes_by_lens(x, y, lens), (2, 0, 1))
    by_camera = np.empty((len(photo), 2, 13))
    by_camera[..., :3], by_camera[..., 3:6] = np.cross(by_seen, seen[:, None]), -by_point
    # One unknown, the log of the focal length, moves both fx and fy.
    by_camera[..., 6] = by_lens[..., 0] * lens[0, :, None] + by_lens[..., 1] * lens[1, :, None]
    by_camera[..., 7:] = by_lens[..., 2:]
    off, se = block.pixels[rows] - np.column_stack(to_pixel(x, y, lens)), block.se_px[rows]
    weight = (depth > 0) / np.sqrt(se**2 + (off**2).sum(axis=1) / _LOSS_SE**2)
    return off * weight[:, None], by_camera * weight[:, None, None], by_point * weight[:, None, None]


def _linearise(block: Block, lenses: list[LensPrior], cameras: Places, control: Places) -> _Normal:
    poses = block.poses
    photos, count, size = len(poses.names), len(poses.tie_points_m), len(poses.names) + 2 * len(lenses)
    own, pull = np.zeros((photos, 18, 18)), np.zeros((photos, 18))
    points, point_pull = np.zeros((count, 3, 3)), np.zeros((count, 3))
    between = sparse.bsr_array((6 * size, 3 * count), blocksize=(6, 3))
    rows_of = np.column_stack([np.arange(photos), photos + 2 * poses.lens_of, photos + 2 * poses.lens_of + 1])
    for first in range(0, len(poses.sightings), _CHUNK):
        photo, point = poses.sightings[first : first + _CHUNK].T
        off, by_camera, by_point = _jacobians(block, slice(first, first + _CHUNK))
        order = np.argsort(photo, kind="stable")
        for mine in np.split(order, np.flatnonzero(np.diff(photo[order])) + 1):
            slopes = by_camera[mine].reshape(-1, 13)
            own[photo[mine[0]], :13, :13] += slopes.T @ slopes
            pull[photo[mine[0]], :13] += off[mine].ravel() @ slopes
        points += sum_by(point, by_point.transpose(0, 2, 1) @ by_point, count)
        point_pull += sum_by(point, np.einsum("nki,nk->ni", by_point, off), count)
        mixed = np.zeros((len(photo), 18, 3))
        mixed[:, :13] = by_camera.transpose(0, 2, 1) @ by_point
        between += _blocks(
            mixed.reshape(-1, 6, 3), rows_of[photo].ravel(), np.repeat(point, 3), (size, count)
        )

    off = (cameras.xyz_m - poses.centre_m[cameras.index]) / cameras.se_m
    weight = 1 / (1 + (off**2).sum(axis=1, keepdims=True) / _PLACE_LOSS_SE**2)
    diagonal, camera_pull = np.zeros((size, 6)), sum_by(rows_of.ravel(), pull.reshape(-1, 6), size)
    diagonal[cameras.index, 3:] = weight / cameras.se_m**2
    camera_pull[cameras.index, 3:] += weight * off / cameras.se_m
    misses, se = _lens_misses(poses, lenses)
    diagonal[photos:] = se.reshape(-1, 6) ** -2.0
    camera_pull[photos:] -= (misses / se**2).reshape(-1, 6)
    points[control.index] += np.eye(3) / control.se_m[:, None] ** 2
    point_pull[control.index] += (control.xyz_m - poses.tie_points_m[control.index]) / control.se_m**2

    parts = own.reshape(photos, 3, 6, 3, 6).transpose(0, 1, 3, 2, 4).reshape(-1, 6, 6)
    matrix = _blocks(parts, np.repeat(rows_of, 3, axis=1).ravel(), np.tile(rows_of, 3).ravel(), (size, size))
    matrix += _diagonal(np.eye(6) * diagonal[:, None])
    return _Normal(matrix, camera_pull.ravel(), points, point_pull, between)


def _blocks(
    values: np.ndarray, row: np.ndarray, column: np.ndarray, shape: tuple[int, int]
) -> sparse.bsr_array:
    """A block matrix in which blocks at one place are added."""
    places, which = np.unique(row.astype(np.int64) * shape[1] + column, return_inverse=True)
    adder = sparse.csc_array((np.ones(len(which)), which, np.arange(len(which) + 1)))
    summed = (adder @ values.reshape(len(values), -1)).reshape(-1, *values.shape[1:])
    starts = np.searchsorted(places, np.arange(shape[0] + 1) * shape[1])
    return sparse.bsr_array(
        (summed, places % shape[1], starts), shape=tuple(np.multiply(shape, values.shape[1:]))
    )


def _diagonal(values: np.ndarray) -> sparse.bsr_array:
    return sparse.bsr_array((values, np.arange(len(values)), np.arange(len(values) + 1)))


def _reduce(
    normal: _Normal, damping: float
) -> tuple[Callable[[np.ndarray], np.ndarray], np.ndarray, sparse.bsr_array]:
    """A solver for the cameras with the points eliminated, the points' inverses, and what links the two."""
    trace = np.trace(normal.points, axis1=1, axis2=2)[:, None, None]
    inverse = np.linalg.inv(normal.points + np.eye(3) * (max(damping, 1e-9) * trace / 3 + 1e-12))
    carried = normal.between @ _diagonal(inverse)
    unit = 1 / np.sqrt(normal.cameras.diagonal() + 1e-9)
    scaling = sparse.diags_array(unit)
    reduced = scaling @ (normal.cameras - carried @ normal.between.T).tocsr() @ scaling
    reduced = reduced + damping * sparse.eye_array(len(unit))
    if len(unit) <= _MOST_DENSE:
        factors = linalg.lu_factor(reduced.toarray())
        return lambda pull: scaling @ linalg.lu_solve(factors, scaling @ pull), inverse, carried
    factor = splu(reduced.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
    return lambda pull: scaling @ factor.solve(scaling @ pull), inverse, carried


def _advanced(block: Block, normal: _Normal, damping: float) -> Block:
    solve, inverse, carried = _reduce(normal, damping)
    camera_step = solve(normal.camera_pull - carried @ normal.point_pull.ravel())
    rest = normal.point_pull - (normal.between.T @ camera_step).reshape(-1, 3)
    return replace(block, poses=_stepped(block.poses, camera_step, (inverse @ rest[..., None])[..., 0]))


def _stepped(poses: Poses, camera_step: np.ndarray, point_step: np.ndarray) -> Poses:
    step, lens_step = np.split(camera_step.reshape(-1, 6), [len(poses.names)])
    table, lens_step = lens_table(poses.lenses), lens_step.reshape(-1, 12)
    table[:, :2] *= np.exp(lens_step[:, :1].clip(-1, 1))
    table[:, 2:] += lens_step[:, 1:7]
    return replace(
        poses,
        lenses=[Lens.of_terms(lens.size_px, terms) for lens, terms in zip(poses.lenses, table, strict=True)],
        world_from_camera=poses.world_from_camera @ Rotation.from_rotvec(step[:, :3]).as_matrix(),
        centre_m=poses.centre_m + step[:, 3:],
        tie_points_m=poses.tie_points_m + point_step,
    )
