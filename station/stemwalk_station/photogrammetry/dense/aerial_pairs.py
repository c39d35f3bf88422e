"""The few pairs of a flight's photos that are worth matching densely."""

import heapq
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from stemwalk_station.geometry.cameras import Poses
from stemwalk_station.geometry.grid import Grid

_BEST_BASE = 0.22  # over the range: wider pairs fail in the crowns, and narrower ones give rough heights
_WORTH = 0.55  # of one more pair over a place, against the one before
_LEAST_GAIN = 0.05  # of a photo's footprint
_CANDIDATES = 20
_REACH = 1.5  # from the nadir, in ranges: more oblique views add little


@dataclass(frozen=True)
class Coverage:
    """A rough grid over the flight."""

    grid: Grid
    photos: np.ndarray  # that see each cell
    pairs: list[tuple[int, int]]


def ranges_m(poses: Poses) -> np.ndarray:
    """The median depth of each photo's tie points."""
    photo, point = poses.sightings[np.argsort(poses.sightings[:, 0], kind="stable")].T
    depth_m = np.sum(
        (poses.tie_points_m[point] - poses.centre_m[photo]) * poses.world_from_camera[photo, :, 2], 1
    )
    parts = np.split(depth_m, np.searchsorted(photo, np.arange(1, len(poses.names))))
    return np.array([np.median(part if len(part) else depth_m) for part in parts])


def choose_pairs(poses: Poses) -> Coverage:
    """Greedily cover the ground four or five times, however high the overlap was."""
    range_m, centres = ranges_m(poses), poses.centre_m
    reach_m = _REACH * range_m[:, None]
    low, high = (centres[:, :2] - reach_m).min(axis=0), (centres[:, :2] + reach_m).max(axis=0)
    widths = [max(lens.size_px) / lens.focal_px[0] for lens in poses.lenses]
    cell_m = max(
        float(np.median(range_m * np.take(widths, poses.lens_of))) / 30, float(np.max(high - low)) / 2000
    )
    grid = Grid.covering((low[0], low[1], high[0], high[1]), cell_m)
    xy_m = grid.centres(*np.indices(grid.shape)).reshape(-1, 2)
    nearest = KDTree(poses.tie_points_m[:, :2]).query(xy_m, 5)[1]
    ground_m = np.column_stack([xy_m, np.median(poses.tie_points_m[nearest, 2], axis=1)])
    cells = KDTree(xy_m)
    footprints = []
    for photo, centre in enumerate(centres):
        near = np.sort(np.array(cells.query_ball_point(centre[:2], reach_m[photo, 0]), int))
        footprints.append(near[np.isfinite(poses.project(photo, ground_m[near])[:, 0])])

    neighbours = KDTree(centres).query(centres, min(len(centres), _CANDIDATES))[1]
    worth, offers, shared = np.ones(len(xy_m)), [], {}
    for a, b in {(min(a, int(b)), max(a, int(b))) for a, row in enumerate(neighbours) for b in row if a != b}:
        both = np.intersect1d(footprints[a], footprints[b], assume_unique=True)
        if len(both) and (quality := _quality(poses, a, b, range_m)) > 0.1:
            sight = (centres[a] + centres[b]) / 2 - ground_m[both]
            steep = sight[:, 2] ** 2 / (sight**2).sum(axis=1)  # views from straight above reach into the gaps
            shared[a, b] = both, quality * steep / min(len(footprints[a]), len(footprints[b]))
            offers.append((-float(shared[a, b][1].sum()), (a, b)))
    heapq.heapify(offers)
    pairs = []
    while offers:
        pair = heapq.heappop(offers)[1]
        both, value = shared[pair]
        gain = float(worth[both] @ value)
        if offers and gain < -offers[0][0]:
            heapq.heappush(offers, (-gain, pair))
        elif gain > _LEAST_GAIN:
            pairs.append(pair)
            worth[both] *= _WORTH
    seen = np.bincount(np.concatenate(footprints), minlength=len(xy_m)).reshape(grid.shape)
    return Coverage(grid, seen, sorted(pairs))


def _quality(poses: Poses, a: int, b: int, range_m: np.ndarray) -> float:
    base = poses.centre_m[b] - poses.centre_m[a]
    views, length_m = poses.world_from_camera[[a, b], :, 2], float(np.linalg.norm(base))
    # A base along the view puts the epipole near the photo, where rows cannot be made to match.
    if views[0] @ views[1] < 0.75 or abs(views.mean(axis=0) @ base) >= 0.6 * length_m:
        return 0.0
    ratio = length_m / range_m[[a, b]].mean()
    return float(np.exp(-(np.log(ratio / _BEST_BASE) ** 2) / 1.2 - 4 * np.log(range_m[a] / range_m[b]) ** 2))
