"""Calibrate one camera, or two on a rig, from chessboard corners (Zhang 2000)."""

from dataclasses import dataclass, replace

import cv2
import numpy as np
from scipy.spatial.transform import Rotation

from stemwalk_station.geometry.cameras import Lens
from stemwalk_station.geometry.projection import LENS_TERMS, slopes_by_lens, slopes_by_point, to_pixel
from stemwalk_station.photogrammetry.damping import Damping, Step, descend
from stemwalk_station.photogrammetry.targets.chessboard import Board

FEWEST_VIEWS = 3
_BAD_VIEW_TIMES_MEDIAN, _NEVER_BAD_PX = 3.0, 0.5
_SAME_TURN_DEG, _SAME_SHIFT = 3.0, 0.03  # two pairs give the same rig; the shift is of the board's distance
_COVERAGE_CELLS = (8, 6)
_DAMPING = Damping(factor=100, least_retry=1e-6, slack=1e-6)  # OpenCV's first fit needs next to none
_MOST_STEPS = 30
_RIG = slice(2 * LENS_TERMS, None)  # of the shared unknowns: each lens's terms, then the second camera's pose

Views = dict[int, np.ndarray]  # a photo's number: corners (n, 2), or their residuals


class CalibrationError(ValueError):
    """The views do not fix the lens or the rig."""


@dataclass(frozen=True, kw_only=True)
class CameraFit:
    lens: Lens
    corners: Views  # of the views that were used
    residuals: Views  # found minus fitted
    board_poses: Views  # rotation vector and translation, camera from board
    rejected: dict[int, float]  # a view's RMS in pixels when it was left out
    focal_se_px: float

    @property
    def rms_px(self) -> float:
        return rms(np.concatenate(list(self.residuals.values())))

    @property
    def coverage(self) -> float:
        """The share of the frame's 8 x 6 cells that hold a corner."""
        x, y = np.concatenate(list(self.corners.values())).T
        counts = np.histogram2d(x, y, _COVERAGE_CELLS, [(0, side) for side in self.lens.size_px])[0]
        return float(np.mean(counts > 0))

    @property
    def tilt_range_deg(self) -> float:
        """The widest angle between two boards. Parallel boards cannot tell focal length from distance."""
        normals = Rotation.from_rotvec([pose[:3] for pose in self.board_poses.values()]).apply([0, 0, 1])
        return float(np.degrees(np.arccos(min(1.0, np.abs(normals @ normals.T).min()))))


@dataclass(frozen=True, kw_only=True)
class RigFit:
    cameras: list[CameraFit]
    first_from_second: np.ndarray  # (3, 3)
    second_centre_m: np.ndarray  # in the first camera's frame
    baseline_se_m: float
    pairs: list[tuple[int, int]]  # that were used

    @property
    def baseline_m(self) -> float:
        return float(np.linalg.norm(self.second_centre_m))


def rms(residuals: np.ndarray) -> float:
    return float(np.sqrt(np.mean(np.sum(residuals**2, axis=1))))


def fit_camera(corners: Views, size_px: tuple[int, int], board: Board) -> CameraFit:
    """Fit focal lengths, centre, k1, k2, p1 and p2, leaving out views that fit far worse than the rest."""
    used, rejected = dict(corners), {}
    while True:
        lens, poses = _first_fit(used, size_px, board)
        errors = {v: rms(used[v] - _project(board, lens, poses[v])) for v in used}
        limit = max(_NEVER_BAD_PX, _BAD_VIEW_TIMES_MEDIAN * float(np.median(list(errors.values()))))
        worst = max(errors, key=errors.__getitem__)
        if errors[worst] <= limit or len(used) == FEWEST_VIEWS:
            break
        rejected[worst] = errors[worst]
        del used[worst]
    boards = [_Sighted(poses[view], {0: (view, used[view])}) for view in used]
    shared, boards, without_each = _adjust(board, lens, boards)
    return _camera_fit(0, size_px, rejected, board, shared, without_each, boards)


def fit_rig(first: CameraFit, second: CameraFit, pairs: list[tuple[int, int]], board: Board) -> RigFit:
    """Adjust both lenses and their relative pose together.

    `pairs` are views taken at one moment. A pair that gives another rig than most do (the board moved,
    or the photos are not a pair) serves as two single views, as does a view that one camera missed.
    """
    pairs = [(a, b) for a, b in pairs if a in first.corners and b in second.corners]
    agreed, relative = _agreeing_pairs(first, second, pairs, board)
    boards = []
    for view, corners in first.corners.items():
        seen = {0: (view, corners)}
        if view in agreed:
            seen[1] = agreed[view]
        boards.append(_Sighted(first.board_poses[view], seen))
    paired = {view for view, _ in agreed.values()}
    for view in sorted(second.corners.keys() - paired):
        pose = _compose(_inverse(relative), second.board_poses[view])[0]
        boards.append(_Sighted(pose, {1: (view, second.corners[view])}))
    start = np.concatenate([first.lens.terms, second.lens.terms, relative])
    shared, boards, without_each = _adjust(board, start, boards)
    back = _inverse(shared[_RIG])
    return RigFit(
        cameras=[
            _camera_fit(index, fit.lens.size_px, fit.rejected, board, shared, without_each, boards)
            for index, fit in enumerate((first, second))
        ],
        first_from_second=Rotation.from_rotvec(back[:3]).as_matrix(),
        second_centre_m=back[3:],
        baseline_se_m=_jackknife(np.linalg.norm(without_each[:, -3:], axis=1)),
        pairs=[(view, other) for view, (other, _) in agreed.items()],
    )


@dataclass(frozen=True)
class _Sighted:
    """The board at one moment."""

    pose: np.ndarray  # in the first camera
    seen: dict[int, tuple[int, np.ndarray]]  # by camera: the view and its corners


_Unknowns = tuple[np.ndarray, list[_Sighted]]  # those that all boards share, and the boards


def _first_fit(corners: Views, size_px: tuple[int, int], board: Board) -> tuple[np.ndarray, Views]:
    points = [board.points_m.astype(np.float32)] * len(corners)
    pixels = [view.astype(np.float32) for view in corners.values()]
    flags = cv2.CALIB_FIX_K3 | cv2.CALIB_USE_LU
    try:
        _, k, distortion, turns, shifts = cv2.calibrateCamera(
            points, pixels, size_px, None, None, flags=flags
        )  # type: ignore[call-overload]
    except cv2.error:
        raise CalibrationError("the board's poses are too alike to fix the lens") from None
    lens = np.array([k[0, 0], k[1, 1], k[0, 2], k[1, 2], *distortion.ravel()[:4]])
    return lens, {v: np.append(r, t) for v, r, t in zip(corners, turns, shifts, strict=True)}


def _agreeing_pairs(
    first: CameraFit, second: CameraFit, pairs: list[tuple[int, int]], board: Board
) -> tuple[dict[int, tuple[int, np.ndarray]], np.ndarray]:
    candidates, relatives = [], []
    for a, b in pairs:
        for order in board.turns:
            corners = second.corners[b][order]
            lens = second.lens
            _, turn, shift = cv2.solvePnP(board.points_m, corners, lens.matrix, np.array(lens.distortion))
            relatives.append(_compose(np.append(turn, shift), _inverse(first.board_poses[a]))[0])
            candidates.append((a, b, corners))
    if len(pairs) < FEWEST_VIEWS:
        raise CalibrationError(f"only {len(pairs)} pairs show the whole board to both cameras")
    poses = np.array(relatives)
    turns = Rotation.from_rotvec(poses[:, :3])
    reach_m = _SAME_SHIFT * np.median([np.linalg.norm(first.board_poses[a][3:]) for a, _ in pairs])
    near = np.array([(turns * turns[i].inv()).magnitude() for i in range(len(poses))])
    near = near < np.radians(_SAME_TURN_DEG)
    near &= np.linalg.norm(poses[:, None, 3:] - poses[:, 3:], axis=2) < reach_m
    members = np.flatnonzero(near[near.sum(axis=1).argmax()])
    if len(members) < max(FEWEST_VIEWS, len(pairs) / 3):
        raise CalibrationError(f"only {len(members)} of {len(pairs)} pairs agree on where the cameras are")
    relative = np.append(turns[members].mean().as_rotvec(), np.median(poses[members, 3:], axis=0))
    # A board that slid by millimetres between the two shutters passes the test above, but not this one.
    errors = [
        rms(corners - _project(board, second.lens.terms, _compose(relative, first.board_poses[a])[0]))
        for a, _, corners in (candidates[i] for i in members)
    ]
    limit = max(
        2 * _NEVER_BAD_PX, _BAD_VIEW_TIMES_MEDIAN * np.median(errors), sorted(errors)[FEWEST_VIEWS - 1]
    )
    kept = [candidates[i] for i, error in zip(members, errors, strict=True) if error <= limit]
    return {a: (b, corners) for a, b, corners in kept}, relative


def _adjust(
    board: Board, shared: np.ndarray, boards: list[_Sighted]
) -> tuple[np.ndarray, list[_Sighted], np.ndarray]:
    """The lenses and the rig, the boards in their new poses, and the first without each board in turn.

    Corners of one view err together, so their scatter alone would give errors several times too small.
    """

    def linearise(at: _Unknowns, cost: float) -> Step[_Unknowns]:
        normals, followers = _reduced(board, *at)

        def step(damping: float) -> tuple[_Unknowns, float]:
            change = _solve(normals.sum(axis=0), damping)
            moved = at[0] + change
            if not np.isfinite(moved).all() or moved[:2].min() <= 0:
                raise CalibrationError("the board's poses are too alike to fix the lens")
            shifts = followers @ np.append(1, -change)
            posed = [replace(one, pose=one.pose + shift) for one, shift in zip(at[1], shifts, strict=True)]
            return (moved, posed), _cost(board, moved, posed)

        return step

    shared, boards = descend((shared, boards), _cost(board, shared, boards), linearise, _MOST_STEPS, _DAMPING)
    normals, _ = _reduced(board, shared, boards)
    whole = normals.sum(axis=0)
    return shared, boards, shared + np.array([_solve(whole - own) for own in normals]) - _solve(whole)


def _cost(board: Board, shared: np.ndarray, boards: list[_Sighted]) -> float:
    return sum(
        float(np.sum((corners - _project(board, shared[_lens(camera)], _pose(shared, one, camera)[0])) ** 2))
        for one in boards
        for camera, (_, corners) in one.seen.items()
    )


def _reduced(board: Board, shared: np.ndarray, boards: list[_Sighted]) -> tuple[np.ndarray, np.ndarray]:
    """Each board's normal equations with its pose eliminated, and how that pose follows the shared unknowns.

    The first column of both is the right-hand side.
    """
    normals, followers = [], []
    for sighted in boards:
        rows = [_linearise(board, shared, sighted, camera) for camera in sighted.seen]
        residual, by_shared, by_pose = (np.concatenate(part) for part in zip(*rows, strict=True))
        both = np.column_stack([residual, by_shared])
        followers.append(np.linalg.lstsq(by_pose, both, rcond=None)[0])
        left = both - by_pose @ followers[-1]
        normals.append(left[:, 1:].T @ left)
    return np.array(normals), np.array(followers)


def _solve(equations: np.ndarray, damping: float = 0.0) -> np.ndarray:
    gradient, normal = equations[:, 0], equations[:, 1:]
    scale = np.sqrt(np.maximum(np.diag(normal), 1e-30))
    damped = normal / np.outer(scale, scale) + damping * np.eye(len(scale))
    return np.linalg.lstsq(damped, gradient / scale, rcond=1e-12)[0] / scale


def _linearise(
    board: Board, shared: np.ndarray, sighted: _Sighted, camera: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """One view's residuals, and the slopes of its pixels by the shared unknowns and by the board's pose."""
    lens, (pose, by_board, by_rig) = shared[_lens(camera)], _pose(shared, sighted, camera)
    x, y, depth = _in_camera(board, pose)
    by_seen = np.transpose(slopes_by_point(x, y, depth, lens), (2, 0, 1))
    seen_by_turn = np.einsum("kij,nj->nik", cv2.Rodrigues(pose[:3])[1].reshape(3, 3, 3), board.points_m)
    by_pose = np.concatenate([by_seen @ seen_by_turn, by_seen], axis=2).reshape(-1, 6)
    by_shared = np.zeros((len(by_pose), len(shared)))
    by_shared[:, _lens(camera)] = np.transpose(slopes_by_lens(x, y, lens), (2, 0, 1)).reshape(-1, LENS_TERMS)
    if camera:
        by_shared[:, _RIG] = by_pose @ by_rig
    residual = sighted.seen[camera][1] - np.column_stack(to_pixel(x, y, lens))
    return residual.ravel(), by_shared, by_pose @ by_board


def _camera_fit(
    camera: int,
    size_px: tuple[int, int],
    rejected: dict[int, float],
    board: Board,
    shared: np.ndarray,
    without_each: np.ndarray,
    boards: list[_Sighted],
) -> CameraFit:
    terms = shared[_lens(camera)]
    corners = dict(b.seen[camera] for b in boards if camera in b.seen)
    poses = {b.seen[camera][0]: _pose(shared, b, camera)[0] for b in boards if camera in b.seen}
    return CameraFit(
        lens=Lens.of_terms(size_px, terms),
        corners=corners,
        residuals={view: corners[view] - _project(board, terms, poses[view]) for view in corners},
        board_poses=poses,
        rejected=rejected,
        focal_se_px=_jackknife(without_each[:, _lens(camera)][:, :2].mean(axis=1)),
    )


def _jackknife(values: np.ndarray) -> float:
    return float(np.sqrt((len(values) - 1) * np.var(values)))


def _lens(camera: int) -> slice:
    return slice(LENS_TERMS * camera, LENS_TERMS * (camera + 1))


def _pose(shared: np.ndarray, sighted: _Sighted, camera: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The board's pose in one camera, and its slopes by that in the first camera and by the rig."""
    return _compose(shared[_RIG] if camera else np.zeros(6), sighted.pose)


def _in_camera(board: Board, pose: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The corners' x and y over their depth, and that depth."""
    right, down, depth = cv2.Rodrigues(pose[:3])[0] @ board.points_m.T + pose[3:, None]
    return right / depth, down / depth, depth


def _project(board: Board, lens: np.ndarray, pose: np.ndarray) -> np.ndarray:
    x, y, _ = _in_camera(board, pose)
    return np.column_stack(to_pixel(x, y, lens))


def _compose(outer: np.ndarray, inner: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The pose `outer` after `inner`, and its derivatives by `inner` and by `outer`."""
    turn, shift, *d = cv2.composeRT(inner[:3], inner[3:], outer[:3], outer[3:])
    return np.append(turn, shift), np.block([d[0:2], d[4:6]]), np.block([d[2:4], d[6:8]])


def _inverse(pose: np.ndarray) -> np.ndarray:
    return np.append(-pose[:3], -Rotation.from_rotvec(-pose[:3]).apply(pose[3:]))
