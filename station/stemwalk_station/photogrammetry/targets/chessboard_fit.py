"""Calibrate one camera, or two on a rig, from chessboard corners (Zhang 2000)."""

from dataclasses import dataclass

import cv2
import numpy as np
from scipy.spatial.transform import Rotation

from stemwalk_station.geometry.cameras import Lens
from stemwalk_station.photogrammetry.targets.chessboard import Board

FEWEST_VIEWS = 3
_BAD_VIEW_TIMES_MEDIAN, _NEVER_BAD_PX = 3.0, 0.5
_SAME_TURN_DEG, _SAME_SHIFT = 3.0, 0.03  # two pairs give the same rig; the shift is of the board's distance
_COVERAGE_CELLS = (8, 6)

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
        errors = {v: rms(used[v] - _project(board, lens, poses[v])[0]) for v in used}
        limit = max(_NEVER_BAD_PX, _BAD_VIEW_TIMES_MEDIAN * float(np.median(list(errors.values()))))
        worst = max(errors, key=errors.__getitem__)
        if errors[worst] <= limit or len(used) == FEWEST_VIEWS:
            break
        rejected[worst] = errors[worst]
        del used[worst]
    boards = [_Sighted(poses[view], {0: (view, used[view])}) for view in used]
    shared, without_each = _adjust(board, lens, boards)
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
    start = np.concatenate([_as_vector(first.lens), _as_vector(second.lens), relative])
    shared, without_each = _adjust(board, start, boards)
    back = _inverse(shared[16:])
    return RigFit(
        cameras=[
            _camera_fit(index, fit.lens.size_px, fit.rejected, board, shared, without_each, boards)
            for index, fit in enumerate((first, second))
        ],
        first_from_second=Rotation.from_rotvec(back[:3]).as_matrix(),
        second_centre_m=back[3:],
        baseline_se_m=_jackknife(np.linalg.norm(without_each[:, 19:], axis=1)),
        pairs=[(view, other) for view, (other, _) in agreed.items()],
    )


@dataclass
class _Sighted:
    """The board at one moment."""

    pose: np.ndarray  # in the first camera
    seen: dict[int, tuple[int, np.ndarray]]  # by camera: the view and its corners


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
    lens_vector = _as_vector(second.lens)
    errors = []
    for a, _, corners in (candidates[i] for i in members):
        errors.append(
            rms(corners - _project(board, lens_vector, _compose(relative, first.board_poses[a])[0])[0])
        )
    limit = max(
        2 * _NEVER_BAD_PX, _BAD_VIEW_TIMES_MEDIAN * np.median(errors), sorted(errors)[FEWEST_VIEWS - 1]
    )
    kept = [candidates[i] for i, error in zip(members, errors, strict=True) if error <= limit]
    return {a: (b, corners) for a, b, corners in kept}, relative


def _adjust(board: Board, shared: np.ndarray, boards: list[_Sighted]) -> tuple[np.ndarray, np.ndarray]:
    """Gauss-Newton on the lenses (8 each) and the rig (6), with each board's pose eliminated.

    Updates the boards' poses. Also returns the solution without each board in turn: corners of one
    view err together, so their scatter alone would give errors several times too small.
    """
    for _ in range(30):
        normals, gradients, followers = [], [], []
        for sighted in boards:
            rows = [_linearise(board, shared, sighted, camera) for camera in sighted.seen]
            residual, by_shared, by_pose = (np.concatenate(part) for part in zip(*rows, strict=True))
            both = np.column_stack([residual, by_shared])
            followers.append(np.linalg.lstsq(by_pose, both, rcond=None)[0])
            left = both - by_pose @ followers[-1]
            normals.append(left[:, 1:].T @ left[:, 1:])
            gradients.append(left[:, 1:].T @ left[:, 0])
        normal, gradient = np.sum(normals, axis=0), np.sum(gradients, axis=0)
        step = _solve(normal, gradient)
        shared = shared + step
        for sighted, follower in zip(boards, followers, strict=True):
            sighted.pose = sighted.pose + follower[:, 0] - follower[:, 1:] @ step
        if not np.isfinite(shared).all() or shared[:2].min() <= 0:
            raise CalibrationError("the board's poses are too alike to fix the lens")
        if step @ gradient < 1e-6:
            break
    others = [_solve(normal - n, gradient - g) - step for n, g in zip(normals, gradients, strict=True)]
    return shared, shared + np.array(others)


def _solve(normal: np.ndarray, gradient: np.ndarray) -> np.ndarray:
    scale = np.sqrt(np.maximum(np.diag(normal), 1e-30))
    return np.linalg.lstsq(normal / np.outer(scale, scale), gradient / scale, rcond=1e-12)[0] / scale


def _linearise(
    board: Board, shared: np.ndarray, sighted: _Sighted, camera: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    lens = slice(8 * camera, 8 * camera + 8)
    pose, by_board, by_rig = _compose(shared[16:] if camera else np.zeros(6), sighted.pose)
    pixels, jacobian = _project(board, shared[lens], pose)
    by_shared = np.zeros((len(jacobian), len(shared)))
    by_shared[:, lens] = jacobian[:, 6:14]
    if camera:
        by_shared[:, 16:] = jacobian[:, :6] @ by_rig
    return (sighted.seen[camera][1] - pixels).ravel(), by_shared, jacobian[:, :6] @ by_board


def _camera_fit(
    camera: int,
    size_px: tuple[int, int],
    rejected: dict[int, float],
    board: Board,
    shared: np.ndarray,
    without_each: np.ndarray,
    boards: list[_Sighted],
) -> CameraFit:
    vector = shared[8 * camera : 8 * camera + 8]
    fx, fy, cx, cy, k1, k2, p1, p2 = vector.tolist()
    relative = shared[16:] if camera else np.zeros(6)
    corners = dict(b.seen[camera] for b in boards if camera in b.seen)
    poses = {b.seen[camera][0]: _compose(relative, b.pose)[0] for b in boards if camera in b.seen}
    return CameraFit(
        lens=Lens(size_px, (fx, fy), (cx, cy), (k1, k2, p1, p2)),
        corners=corners,
        residuals={view: corners[view] - _project(board, vector, poses[view])[0] for view in corners},
        board_poses=poses,
        rejected=rejected,
        focal_se_px=_jackknife(without_each[:, 8 * camera : 8 * camera + 2].mean(axis=1)),
    )


def _jackknife(values: np.ndarray) -> float:
    return float(np.sqrt((len(values) - 1) * np.var(values)))


def _as_vector(lens: Lens) -> np.ndarray:
    return np.array([*lens.focal_px, *lens.principal_px, *lens.distortion])


def _project(board: Board, lens: np.ndarray, pose: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    matrix = np.array([[lens[0], 0, lens[2]], [0, lens[1], lens[3]], [0, 0, 1]])
    pixels, jacobian = cv2.projectPoints(board.points_m, pose[:3], pose[3:], matrix, lens[4:])
    return pixels[:, 0], jacobian


def _compose(outer: np.ndarray, inner: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The pose `outer` after `inner`, and its derivatives by `inner` and by `outer`."""
    turn, shift, *d = cv2.composeRT(inner[:3], inner[3:], outer[:3], outer[3:])
    return np.append(turn, shift), np.block([d[0:2], d[4:6]]), np.block([d[2:4], d[6:8]])


def _inverse(pose: np.ndarray) -> np.ndarray:
    return np.append(-pose[:3], -Rotation.from_rotvec(-pose[:3]).apply(pose[3:]))
