"""All that the search for stems looks at: the marked panoramas, the tie points, the cloud and the ground."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from stemwalk_station.stems.centreline import Centreline
from stemwalk_station.stems.photos.panorama import Panoramas
from stemwalk_station.stems.photos.pixels import Photos
from stemwalk_station.terrain.model import Terrain

_LOWEST_M, _HIGHEST_M = 0.2, 5.0  # of the points that are kept


class LowCloud:
    """The points about the lower stems."""

    def __init__(self, xyz_m: np.ndarray, ground: Terrain) -> None:
        above_m = xyz_m[:, 2] - ground.height_at(xyz_m)
        low = np.flatnonzero((above_m > _LOWEST_M) & (above_m < _HIGHEST_M))
        low = low[np.argsort(xyz_m[low, 0], kind="stable")]
        self.xyz_m, self.above_m = xyz_m[low], above_m[low]
        self._east_m, self._north_m = self.xyz_m[:, :2].T.copy()

    def near(self, line: Centreline) -> np.ndarray:
        """The indices of the points on and about a stem."""
        ends_m, reach_m = line.centres(np.array([0, _HIGHEST_M / 2, _HIGHEST_M])), line.radius_m.max() + 0.2
        low_m, high_m = ends_m.min(axis=0) - reach_m, ends_m.max(axis=0) + reach_m
        first, last = np.searchsorted(self._east_m, [low_m[0], high_m[0]])
        north_m = self._north_m[first:last]
        return first + np.flatnonzero((north_m > low_m[1]) & (north_m < high_m[1]))

    def about(self, line: Centreline) -> np.ndarray:
        """Those points (n, 3)."""
        return self.xyz_m[self.near(line)]


@dataclass(frozen=True)
class Scene:
    photos: Photos
    views: Panoramas
    cloud: LowCloud
    ground: Terrain

    @cached_property
    def ties_m(self) -> list[np.ndarray]:
        """For each panorama, the tie points (n, 3) that its photo shows."""
        poses = self.photos.poses
        photo, point = poses.sightings[np.argsort(poses.sightings[:, 0], kind="stable")].T
        starts, ends = (np.searchsorted(photo, self.views.photo, side) for side in ("left", "right"))
        return [poses.tie_points_m[point[a:b]] for a, b in zip(starts, ends, strict=True)]
