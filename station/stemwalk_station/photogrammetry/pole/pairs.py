"""Which photos of a walk are worth matching."""

from itertools import combinations, product

import numpy as np
from scipy.spatial import KDTree

from stemwalk_station.geometry.cameras import Poses
from stemwalk_station.photogrammetry.matching.features import Features
from stemwalk_station.photogrammetry.matching.matches import match_features
from stemwalk_station.photogrammetry.pole.model import Walk

Pair = tuple[int, int]

_LOOP_PAIRS = 3  # for each photo
_LOOP_REACH_M = 12.0
_MOST_CANDIDATES = 500
_ALIKE = np.cos(np.radians(28))  # a feature is seldom recognised from farther round


def neighbour_pairs(walk: Walk, gap: int, stations: np.ndarray | None = None) -> list[Pair]:
    """Photos `gap` stations apart that face much the same way. With `stations`, all pairs after those."""
    station = walk.station[walk.shot_of]
    photos = [np.flatnonzero(station == s).tolist() for s in range(walk.station.max() + 1)]
    heading_deg, turn_deg = walk.heading_deg[walk.shot_of], walk.turn_deg[walk.shot_of]
    camera = walk.camera_of

    def apart_deg(a: int, b: int) -> float:
        difference = heading_deg[a] - heading_deg[b] if gap else np.nan
        return abs(((turn_deg[a] - turn_deg[b] if np.isnan(difference) else difference) + 180) % 360 - 180)

    pairs = []
    for s in range(len(photos) - gap) if stations is None else stations[stations < len(photos) - gap]:
        if gap == 0:
            alike = [(a, b, apart_deg(a, b)) for a, b in combinations(photos[s], 2)]
            pairs += [(a, b) for a, b, deg in alike if deg < (45 if camera[a] == camera[b] else 15)]
            continue
        alike = [(a, b, apart_deg(a, b)) for a, b in product(photos[s], photos[s + gap])]
        alike = sorted((item for item in alike if camera[item[0]] == camera[item[1]]), key=lambda i: i[2])
        for rank, (a, b, deg) in enumerate(alike):
            widest_deg = 48 if gap == 1 and camera[a] == 0 else 20
            if stations is not None or deg < widest_deg or (rank < 5 and deg < 70):
                pairs.append((min(a, b), max(a, b)))
    return pairs


def recognised_pairs(features: list[Features], lost: np.ndarray, others: np.ndarray) -> list[Pair]:
    """For a few of the photos `lost`, those of `others` that look most alike, by their coarsest features."""
    coarse = {p: features[p].descriptors[np.argsort(-features[p].size_px)[:300]] for p in (*lost, *others)}
    pairs = []
    for a in np.unique(lost[np.linspace(0, len(lost) - 1, 15).astype(int)]):
        counts = np.array([len(match_features(coarse[a], coarse[b])) for b in others])
        pairs += [(int(min(a, b)), int(max(a, b))) for b in others[np.argsort(-counts)[:4]]]
    return pairs


def loop_pairs(poses: Poses, station: np.ndarray) -> list[Pair]:
    """Photos from different parts of the walk that see the same tie points from much the same side."""
    shown = np.split(
        poses.sightings[np.argsort(poses.sightings[:, 0], kind="stable"), 1],
        np.cumsum(np.bincount(poses.sightings[:, 0], minlength=len(station)))[:-1],
    )
    half_view = np.array([np.divide(lens.size_px, lens.focal_px) / 2 for lens in poses.lenses])[poses.lens_of]
    tree = KDTree(poses.centre_m)
    pairs = set()
    for a, points in enumerate(shown):
        if len(points) < 30:
            continue
        near = np.atleast_1d(
            tree.query(poses.centre_m[a], _MOST_CANDIDATES, distance_upper_bound=_LOOP_REACH_M)[1]
        )
        near = near[near < len(station)]
        facing = poses.world_from_camera[near, :, 2] @ poses.world_from_camera[a, :, 2]
        near = near[(np.abs(station[near] - station[a]) > 3) & (facing > 0.3)]
        xyz_m = poses.tie_points_m[points[:: len(points) // 60 + 1]]
        own, other = xyz_m - poses.centre_m[a], xyz_m - poses.centre_m[near, None]
        own_m, other_m = np.linalg.norm(own, axis=1), np.linalg.norm(other, axis=2)
        local = other @ poses.world_from_camera[near]
        seen = np.all(np.abs(local[..., :2]) < half_view[near, None] * local[..., 2:], axis=2)
        likeness = np.clip(((own * other).sum(axis=2) / own_m / other_m - _ALIKE) / (1 - _ALIKE), 0, 1)
        likeness *= np.clip(1 - np.abs(np.log(other_m / own_m)) / 0.8, 0, 1)
        # Near points hold a position; far ones, which every photo shares, only a direction.
        score = (seen * likeness * np.minimum(1, 12 / own_m)).mean(axis=1)
        for _ in range(_LOOP_PAIRS):
            if not len(near) or score.max() < 0.03:
                break
            b = int(near[np.argmax(score)])
            pairs.add((min(a, b), max(a, b)))
            score[np.abs(station[near] - station[b]) < 4] *= 0.4  # prefer another part of the walk next
            score[station[near] == station[b]] = 0
    return sorted(pairs)
