"""The tie points of a walk: made from matches, fitted, and weeded."""

from dataclasses import dataclass, replace

import numpy as np

from stemwalk_station.geometry.cameras import Poses
from stemwalk_station.photogrammetry.matching.features import FEATURE_PX, Features
from stemwalk_station.photogrammetry.matching.matches import Tracks, build_tracks
from stemwalk_station.photogrammetry.pole.adjust import Adjusted, adjust, triangulate
from stemwalk_station.photogrammetry.pole.adjust_kernels import Sightings
from stemwalk_station.photogrammetry.pole.model import PoleModel, Walk

_FARTHEST_M = 60.0


@dataclass(frozen=True)
class Ties:
    walk: Walk
    tracks: Tracks
    seen: Sightings
    fit: Adjusted

    @property
    def model(self) -> PoleModel:
        return self.fit.model

    @property
    def has_depth(self) -> np.ndarray:
        """For each point, whether it was seen from more than one station."""
        station, first = self.walk.station[self.seen.shot], self.seen.start[:-1]
        return np.minimum.reduceat(station, first) < np.maximum.reduceat(station, first)

    def adjusted(self, soft: float, steps: int, antenna_se_m: np.ndarray | None = None) -> "Ties":
        return replace(self, fit=adjust(self.walk, self.fit, self.seen, soft, steps, antenna_se_m))

    def weeded(self, worst: float) -> "Ties":
        """Without the sightings that miss by more than `worst` standard errors, and points behind."""
        keep = (self.fit.miss < worst) & (self.fit.points[self.tracks.track, 6] > -0.01)
        return self.only(keep) if keep.sum() > 1 else self

    def only(self, keep: np.ndarray) -> "Ties":
        track = self.tracks.track
        standing = np.bincount(track, keep, len(self.fit.points)) >= 2
        keep = keep & standing[track]
        tracks = self.tracks.only(keep)
        seen = Sightings(tracks.start, *(column[keep] for column in self.seen[1:]))
        return Ties(
            self.walk, tracks, seen, Adjusted(self.model, self.fit.points[standing], self.fit.miss[keep])
        )

    def reweighted(self) -> "Ties":
        """With standard errors as large as the misses show them to be."""
        # A point's three unknowns take up part of its misses.
        freedom = np.sqrt(1 - 1.5 * len(self.fit.points) / len(self.fit.miss))
        factor = max(float(np.median(self.fit.miss)) / 1.18 / freedom, 0.3)
        seen = self.seen._replace(se_px=self.seen.se_px * factor)
        return replace(self, seen=seen, fit=replace(self.fit, miss=self.fit.miss / factor))

    def poses(self, names: list[str]) -> Poses:
        """All the photos, placed or not."""
        points, track = self.fit.points, self.tracks.track
        near = self.has_depth & (points[:, 6] > 1 / _FARTHEST_M)
        xyz_m = points[near, :3] + points[near, 3:6] / points[near, 6:]
        sightings = np.column_stack([self.tracks.photo, np.cumsum(near)[track] - 1])[near[track]]
        miss_px = float(np.mean(self.fit.miss * self.seen.se_px))
        turns, centres_m = self.model.cameras(self.walk)
        return Poses(
            names, self.model.mounts.lenses, self.walk.camera_of, turns, centres_m, xyz_m, sightings, miss_px
        )


def make_ties(
    walk: Walk,
    model: PoleModel,
    features: list[Features],
    matches: dict[tuple[int, int], np.ndarray],
    soft: float,
    most: int | None = None,
) -> Ties:
    """Join matches into tie points. With `most`, only about that many of the longest for each photo."""
    strongest_first = dict(sorted(matches.items(), key=lambda item: -len(item[1])))
    tracks = build_tracks(strongest_first, np.cumsum([0, *(len(f.pixels) for f in features)]))
    if most is not None:
        track = tracks.track
        order = np.lexsort((-np.diff(tracks.start)[track], tracks.photo))
        rank = np.arange(len(order)) - np.searchsorted(tracks.photo[order], tracks.photo[order])
        tracks = tracks.only(np.isin(track, track[order[rank < most]]))
    pixel = np.concatenate([f.pixels for f in features])[tracks.feature].astype(float)
    size_px = np.concatenate([f.size_px for f in features])[tracks.feature]
    camera = walk.camera_of[tracks.photo]
    coarseness = np.array([max(lens.size_px) / FEATURE_PX for lens in model.mounts.lenses])[camera]
    se_px = np.hypot(0.2 * coarseness, 0.1 * size_px).astype(float)
    seen = Sightings(tracks.start, walk.shot_of[tracks.photo], camera, pixel, se_px)
    middle = (tracks.start[:-1] + tracks.start[1:] - 1) // 2
    rays = np.empty((len(middle), 3))
    for index, lens in enumerate(model.mounts.lenses):
        rays[camera[middle] == index] = lens.rays(pixel[middle[camera[middle] == index]])
    turns, centres_m = (values[tracks.photo[middle]] for values in model.cameras(walk))
    points = np.column_stack([centres_m, np.einsum("nij,nj->ni", turns, rays), np.full(len(rays), 0.08)])
    return Ties(walk, tracks, seen, triangulate(model, seen, points, soft))
