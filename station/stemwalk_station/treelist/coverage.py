"""Which ground of a plot was seen too poorly to find and measure a stem on it. All in the local frame."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import shapely
from scipy import ndimage

from stemwalk_station.stems.records import Stem
from stemwalk_station.terrain.model import Terrain

if TYPE_CHECKING:
    from stemwalk_station.geometry.cameras import Poses

OUTSIDE, UNSEEN, POOR, GOOD = range(4)
RANGE_M = 10.0  # farther than this, a stem's edges are too coarse to measure
GOOD_SPREAD_DEG = 60.0
GOOD_PLACES = 3
_LEAST_SPREAD_DEG = 10.0  # less gives no depth
_SECTORS = 72
_GOOD_POINTS_M2 = 10.0
_LOW_M = 3.0  # a cloud's points above this say nothing about stems at breast height
_CELL_M, _MOST_CELLS = 0.5, 250_000
_MOST_POINTS = 1_000_000
_LEAST_GAP_M2 = 1.0


@dataclass(frozen=True)
class Gap:
    """A patch of ground that was seen poorly or not at all."""

    centre_m: np.ndarray  # (2,) a point inside it
    area_m2: float
    unseen_m2: float


@dataclass(frozen=True)
class Coverage:
    """Cell [row, column] has its corner at `origin_m + cell_m * (column, row)`."""

    origin_m: np.ndarray
    cell_m: float
    grade: np.ndarray  # OUTSIDE, UNSEEN, POOR or GOOD

    @property
    def area_m2(self) -> float:
        return float((self.grade != OUTSIDE).sum() * self.cell_m**2)

    def share(self, grade: int) -> float:
        return float((self.grade == grade).sum() / max(1, (self.grade != OUTSIDE).sum()))

    def gaps(self) -> list[Gap]:
        """The largest first."""
        patches, _ = ndimage.label(np.isin(self.grade, (UNSEEN, POOR)), np.ones((3, 3)))
        gaps = []
        for number, window in enumerate(ndimage.find_objects(patches), 1):
            cells = np.argwhere(patches[window] == number) + [part.start for part in window]
            if len(cells) * self.cell_m**2 >= _LEAST_GAP_M2:
                middle = cells[np.argmin(np.linalg.norm(cells - cells.mean(axis=0), axis=1))]
                unseen = int((self.grade[tuple(cells.T)] == UNSEEN).sum())
                centre_m = self.origin_m + (middle[::-1] + 0.5) * self.cell_m
                gaps.append(Gap(centre_m, len(cells) * self.cell_m**2, unseen * self.cell_m**2))
        return sorted(gaps, key=lambda gap: -gap.area_m2)

    def outline(self, grade: int) -> shapely.Geometry:
        """The cells of one grade as polygons."""
        steps = np.diff(np.pad(self.grade == grade, ((0, 0), (1, 1))).astype(int), axis=1)
        (rows, starts), ends = np.nonzero(steps > 0), np.nonzero(steps < 0)[1]
        runs = shapely.union_all(shapely.box(starts, rows, ends, rows + 1))
        return shapely.transform(runs, lambda cells: self.origin_m + cells * self.cell_m)


def photo_coverage(
    area: shapely.Geometry, poses: "Poses", stems: list[Stem], terrain: Terrain | None, breast_m: float
) -> Coverage:
    """Grade each cell by the directions from which photos show breast height there, past the stems."""
    coverage, xy_m = _grid(area)
    z_m = terrain.height_at(xy_m) + breast_m if terrain else np.full(len(xy_m), poses.centre_m[:, 2].mean())
    xyz_m = np.column_stack([xy_m, z_m])
    discs = np.array([(*s.centre_m[:2], s.breast.diameter_cm / 200) for s in stems if s.breast]).reshape(
        -1, 3
    )
    seen_from = np.zeros((len(xy_m), _SECTORS), bool)
    for photo, eye_m in enumerate(poses.centre_m):
        cells = np.flatnonzero(((xy_m - eye_m[:2]) ** 2).sum(axis=1) <= RANGE_M**2)
        cells = cells[np.isfinite(poses.project(photo, xyz_m[cells])[:, 0])]
        sight_m = xy_m[cells] - eye_m[:2]
        clear = ~_hidden(sight_m, discs[:, :2] - eye_m[:2], discs[:, 2])
        turns = np.arctan2(sight_m[clear, 1], sight_m[clear, 0]) / (2 * np.pi)
        seen_from[cells[clear], np.floor(turns * _SECTORS).astype(int) % _SECTORS] = True
    spread_deg = _spread_deg(seen_from)
    good = (spread_deg >= GOOD_SPREAD_DEG) & (seen_from.sum(axis=1) >= GOOD_PLACES)
    grades = np.select([good, spread_deg >= _LEAST_SPREAD_DEG], [GOOD, POOR], UNSEEN)
    coverage.grade[coverage.grade != OUTSIDE] = grades
    return coverage


def cloud_coverage(area: shapely.Geometry, xyz_m: np.ndarray, terrain: Terrain | None) -> Coverage:
    """Grade each cell by the points near the ground in it and in the cells around it."""
    coverage, _ = _grid(area)
    every = max(1, len(xyz_m) // _MOST_POINTS)
    points = xyz_m[::every]
    if terrain:
        points = points[points[:, 2] - terrain.height_at(points) < _LOW_M]
    rows, columns = coverage.grade.shape
    cells = np.floor((points[:, :2] - coverage.origin_m) / coverage.cell_m).astype(int) + 1
    cells = cells[((cells >= 0) & (cells < (columns + 2, rows + 2))).all(axis=1)]
    counts = np.bincount(cells[:, 1] * (columns + 2) + cells[:, 0], minlength=(rows + 2) * (columns + 2))
    around = ndimage.correlate(counts.reshape(rows + 2, -1), np.ones((3, 3), int))[1:-1, 1:-1]
    per_m2 = every * around / (3 * coverage.cell_m) ** 2
    inside = coverage.grade != OUTSIDE
    coverage.grade[inside] = np.select([per_m2 >= _GOOD_POINTS_M2, around > 0], [GOOD, POOR], UNSEEN)[inside]
    return coverage


def bearing_and_distance(from_m: np.ndarray, to_m: np.ndarray) -> tuple[float, float]:
    """Degrees clockwise from the y axis, and metres on the level."""
    east_m, north_m = to_m[:2] - from_m[:2]
    return float(np.degrees(np.arctan2(east_m, north_m)) % 360), float(np.hypot(east_m, north_m))


def _grid(area: shapely.Geometry) -> tuple[Coverage, np.ndarray]:
    """A grid over `area`, and the centres of the cells inside it."""
    low, high = np.reshape(area.bounds, (2, 2))
    cell_m = max(_CELL_M, float(np.sqrt(np.prod(high - low) / _MOST_CELLS)), max(high - low) / 5000)
    columns, rows = np.maximum(1, np.ceil((high - low) / cell_m)).astype(int)
    x, y = np.meshgrid(*(low[i] + (np.arange(n) + 0.5) * cell_m for i, n in enumerate((columns, rows))))
    inside = shapely.intersects_xy(area, x, y)
    grade = np.where(inside, UNSEEN, OUTSIDE).astype(np.uint8)
    return Coverage(low, cell_m, grade), np.column_stack([x[inside], y[inside]])


def _hidden(sight_m: np.ndarray, centres_m: np.ndarray, radii_m: np.ndarray) -> np.ndarray:
    """Whether a stem stands between the eye, at the origin, and the end of each line of sight."""
    near = np.linalg.norm(centres_m, axis=1) < RANGE_M
    centres_m, radii_m = centres_m[near], radii_m[near]
    length_m = np.maximum(np.linalg.norm(sight_m, axis=1, keepdims=True), 1e-6)
    along_m = sight_m / length_m @ centres_m.T
    off_m2 = (centres_m**2).sum(axis=1) - along_m**2
    return ((off_m2 < radii_m**2) & (along_m > 0) & (along_m < length_m - radii_m)).any(axis=1)


def _spread_deg(seen_from: np.ndarray) -> np.ndarray:
    """The narrowest fan that holds all the directions of each row."""
    blind = widest = np.zeros(len(seen_from), int)
    for sector in range(2 * _SECTORS):
        blind = np.where(seen_from[:, sector % _SECTORS], 0, blind + 1)
        widest = np.maximum(widest, blind)
    return np.maximum(_SECTORS - 1 - widest, 0) * 360 / _SECTORS
