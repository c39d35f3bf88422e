"""The ground and the trunks that a few shots from one station show between them."""

from dataclasses import dataclass

import numpy as np

from stemwalk_station.stems.one_shot.trunks import RangeErrors, Trunk, farthest_m, find_trunks
from stemwalk_station.stems.one_shot.view import ShotView
from stemwalk_station.stems.records import Stem
from stemwalk_station.terrain.ground import find_ground
from stemwalk_station.terrain.model import Terrain, level_ground

_LOWEST_CAMERA_M = 0.3
_SAME_BEARING, _SAME_RANGE = 0.03, 0.25  # for two shots' sights of one trunk: radians, and a share


@dataclass(frozen=True)
class StationStems:
    terrain: Terrain | None
    stems: list[Stem]
    stem_of: np.ndarray  # for the points of all the views in turn


def measure_station(
    views: list[ShotView], foot_m: np.ndarray, breast_height_m: float, errors: RangeErrors
) -> StationStems:
    """Each trunk once, from the shot that measures it best: the shots share their errors."""
    terrain = _ground(views)
    ground = terrain or level_ground(float(foot_m[2]))
    starts = np.cumsum([0, *(len(view.xyz_m) for view in views)])
    trunks = [
        Trunk(trunk.stem, start + trunk.points)
        for view, start in zip(views, starts, strict=False)
        for trunk in find_trunks(view, ground, breast_height_m, errors)
    ]
    stems: list[Stem] = []
    stem_of = np.full(starts[-1], -1)
    for trunk in sorted(trunks, key=lambda trunk: _size_and_error(trunk.stem)[1]):
        index = next((i for i, stem in enumerate(stems) if _same(stem, trunk.stem, foot_m)), len(stems))
        stems += [trunk.stem] * (index == len(stems))
        stem_of[trunk.points] = index
    return StationStems(terrain, stems, stem_of)


def _ground(views: list[ShotView]) -> Terrain | None:
    """None where the two cameras share no view of it, as when one of them looks up."""
    low = []
    for view in views:
        below = view.xyz_m[:, 2] < view.poses.centre_m[0, 2]
        low.append(view.xyz_m[below & (view.sight.range_m < 1.2 * farthest_m(view.baseline_m))])
    xyz_m, camera_m = np.concatenate(low), views[0].poses.centre_m[:1]
    terrain = find_ground(xyz_m[:: 1 + len(xyz_m) // 20_000])
    return terrain if terrain and camera_m[0, 2] - terrain.height_at(camera_m)[0] > _LOWEST_CAMERA_M else None


def _size_and_error(stem: Stem) -> tuple[float, float]:
    """The radius in metres, and its relative error."""
    assert stem.breast
    return stem.breast.diameter_cm / 200, stem.breast.se_cm / stem.breast.diameter_cm


def _same(one: Stem, other: Stem, foot_m: np.ndarray) -> bool:
    first, second = (complex(*(stem.centre_m - foot_m)[:2]) for stem in (one, other))
    apart = np.log(second / first)
    half_width = max(_size_and_error(stem)[0] for stem in (one, other)) / abs(first)
    return bool(abs(apart.imag) < half_width + _SAME_BEARING and abs(apart.real) < _SAME_RANGE)
