"""Find a chessboard's inner corners in a photo."""

from dataclasses import dataclass

import cv2
import numpy as np

_SEARCH_PX = (1400, 2800)  # the search is surest when squares are tens of pixels, so it starts small


@dataclass(frozen=True)
class Board:
    columns: int  # inner corners
    rows: int
    square_m: float

    @property
    def points_m(self) -> np.ndarray:
        row, column = np.indices((self.rows, self.columns)).reshape(2, -1)
        return np.column_stack([column, row, np.zeros(len(row))]) * self.square_m

    @property
    def turns(self) -> list[np.ndarray]:
        """The orders in which the corners of the same board can be found, since it looks alike turned."""
        grid = np.arange(self.rows * self.columns).reshape(self.rows, self.columns)
        return [np.rot90(grid, k).ravel() for k in range(0, 4, 1 if self.rows == self.columns else 2)]


def find_corners(grey: np.ndarray, board: Board) -> np.ndarray | None:
    """Pixels (n, 2) in the order of `board.points_m` or of one of its turns; None unless all are seen."""
    flags = cv2.CALIB_CB_ADAPTIVE_THRESH | cv2.CALIB_CB_NORMALIZE_IMAGE | cv2.CALIB_CB_FAST_CHECK
    for shrink in sorted({min(1.0, longest / max(grey.shape)) for longest in _SEARCH_PX}):
        size_px = (round(grey.shape[1] * shrink), round(grey.shape[0] * shrink))
        if min(size_px) < 32:
            continue
        small = cv2.resize(grey, size_px, interpolation=cv2.INTER_AREA)
        found, corners = cv2.findChessboardCorners(small, (board.columns, board.rows), flags=flags)
        if found:
            return _refine(grey, (corners[:, 0] + 0.5) * np.divide(grey.shape[::-1], size_px) - 0.5, board)
    return None


def _refine(grey: np.ndarray, corners: np.ndarray, board: Board) -> np.ndarray:
    grid = corners.reshape(board.rows, board.columns, 2)
    pitch_px = min(np.linalg.norm(np.diff(grid, axis=axis), axis=2).min() for axis in (0, 1))
    # A window that reaches the next corner, or the edge of a thin outer square, pulls the corner away.
    half = int(np.clip(pitch_px / 4, 2, 25))
    stop = (cv2.TERM_CRITERIA_COUNT | cv2.TERM_CRITERIA_EPS, 40, 0.005)
    start = np.clip(corners, 0, np.subtract(grey.shape[::-1], 1)).astype(np.float32, order="C")
    return cv2.cornerSubPix(grey, start.reshape(-1, 1, 2), (half, half), (-1, -1), stop)[:, 0].astype(float)
