"""The dense cloud of placed ground photos."""

from functools import lru_cache
from pathlib import Path

import numpy as np

from stemwalk_station.formats.photos.images import read_image
from stemwalk_station.geometry.cameras import Poses
from stemwalk_station.photogrammetry.dense.fusion import fuse
from stemwalk_station.photogrammetry.dense.stereo import (
    PX_PER_RADIAN,
    Points,
    StereoPair,
    match_densely,
    stereo_pairs,
)
from stemwalk_station.stages.engine.run import Run

_CELL_M = 0.03
_WORST_SE_M, _WORST_SE_PER_M_UP = 0.07, 0.025  # crowns are far away, and need less precision
_LOOKS_UP = np.sin(np.radians(18))


def dense_cloud(poses: Poses, paths: list[Path], run: Run) -> Points:
    @lru_cache(maxsize=24)
    def photo(index: int) -> np.ndarray:
        lens = poses.lens(index)
        return read_image(paths[index], round(max(lens.size_px) * 1.1 * PX_PER_RADIAN / lens.focal_px[0]))

    def match(pair: StereoPair) -> Points:
        # Photos of the crowns do not find stems, so they get less time.
        detail = 0.65 if poses.world_from_camera[pair.first, 2, 2] > _LOOKS_UP else 1.0
        points = match_densely(poses, pair, photo(pair.first), photo(pair.second), detail * PX_PER_RADIAN)
        above_m = np.maximum(points.xyz_m[:, 2] - poses.centre_m[pair.first, 2] - 1.5, 0)
        keep = points.se_m < _WORST_SE_M + _WORST_SE_PER_M_UP * above_m
        return points.only(keep)

    # Close-ups of one trunk hold finer detail than a walk does.
    cell_m = float(np.clip(poses.usual_range_m / 100, 0.001, _CELL_M))
    return fuse(run.each(match, stereo_pairs(poses)), cell_m)
