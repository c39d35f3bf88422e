"""From placed ground photos, in metres with z up, to their cloud, ground, stems and heights."""

import hashlib
from dataclasses import replace
from pathlib import Path

import numpy as np

from stemwalk_station.geometry.cameras import Poses
from stemwalk_station.photogrammetry.dense.stereo import Points
from stemwalk_station.stages.engine.run import Run
from stemwalk_station.stages.plot.measured import MeasureSettings, Stand
from stemwalk_station.stages.plot.photo_cloud import dense_cloud
from stemwalk_station.stages.plot.photo_edges import EdgeReader
from stemwalk_station.stages.plot.photo_stems import find_short_pieces, find_stems
from stemwalk_station.stages.plot.photo_tips import find_skylines
from stemwalk_station.stems.crowns import label_points
from stemwalk_station.stems.heights.estimate import estimate_heights, without_borrowed_tips
from stemwalk_station.stems.heights.tips import crown_reach
from stemwalk_station.stems.photos.stem_record import make_stem, with_scale_error, with_top
from stemwalk_station.stems.rules import LEAST_DIAMETER_M, with_forks
from stemwalk_station.terrain.ground import find_ground, ground_points
from stemwalk_station.terrain.model import level_ground

_LOWEST_CAMERA_M = 0.45
_CLOSE_UP_M = 3.0


def stand_from_photos(
    poses: Poses, paths: list[Path], settings: MeasureSettings, run: Run, scale_se: float
) -> Stand:
    """`scale_se` is relative, and goes into every diameter's standard error."""
    cloud = run.cached(
        "cloud", hashlib.sha256(poses.centre_m.tobytes()).hexdigest(), lambda: dense_cloud(poses, paths, run)
    )
    stand = run.cached(
        "stems", settings.breast_height_m, lambda: _measure(cloud, EdgeReader(poses, paths, run), settings)
    )
    return replace(stand, stems=[with_scale_error(stem, scale_se) for stem in stand.stems])


def _measure(cloud: Points, reader: EdgeReader, settings: MeasureSettings) -> Stand:
    xyz_m, breast_height_m = cloud.xyz_m, settings.breast_height_m
    cameras_m = reader.poses.centre_m
    terrain = find_ground(xyz_m)
    if terrain and np.median(cameras_m[:, 2] - terrain.height_at(cameras_m)) < _LOWEST_CAMERA_M:
        terrain = None  # the foot of a close-up of bark, not ground
    footing = terrain or level_ground(float(np.median(cameras_m[:, 2])) - breast_height_m)
    found = find_stems(xyz_m, footing, reader, breast_height_m)
    if not found and reader.poses.usual_range_m < _CLOSE_UP_M:
        found = find_short_pieces(xyz_m, footing, reader, breast_height_m)
    found = [one for one in found if 2 * one.lower.centreline.radii(breast_height_m) >= LEAST_DIAMETER_M]
    centrelines = [one.trace.centreline for one in found]
    stems = [make_stem(one.lower, one.trace, one.points_m, terrain, breast_height_m) for one in found]
    if terrain is not None:
        skylines, crowns_m = find_skylines(centrelines, reader), crown_reach(centrelines, reader.poses)
        stems = without_borrowed_tips(list(map(with_top, stems, centrelines, skylines, crowns_m)))
    above_m = xyz_m[:, 2] - footing.height_at(xyz_m)
    is_ground = ground_points(above_m) & (terrain is not None)
    return Stand(
        xyz_m=xyz_m,
        colours=cloud.colours,
        is_ground=is_ground,
        stem_of=np.where(is_ground, -1, label_points(xyz_m, above_m, centrelines)),
        terrain=terrain,
        stems=estimate_heights(with_forks(stems, centrelines)),
    )
