"""How one photo was taken from another, by the matches that agree on it."""

from dataclasses import dataclass

import numpy as np
import pycolmap

from stemwalk_station.geometry.cameras import Lens
from stemwalk_station.photogrammetry.matching.features import FEATURE_PX, Features
from stemwalk_station.photogrammetry.matching.matches import match_features

_LEAST_MATCHES = 16
_LEAST_SHARE = 0.3  # chance alone lets about a fifth of a few dozen matches agree
_ERROR_PX = 2.5  # at FEATURE_PX; wide enough for a lens that is not yet calibrated


@dataclass(frozen=True)
class TwoView:
    matches: np.ndarray  # (n, 2) feature indices
    first_from_second: np.ndarray  # (3, 3)
    direction: np.ndarray  # unit vector to the second camera, in the frame of the first


def relate(first: Features, first_lens: Lens, second: Features, second_lens: Lens) -> TwoView | None:
    """None where the photos share too little."""
    matches = match_features(first.descriptors, second.descriptors)
    if len(matches) < _LEAST_MATCHES:
        return None
    camera = pycolmap.Camera(model="SIMPLE_PINHOLE", width=1, height=1, params=[1, 0, 0])
    flat = []
    for features, lens, chosen in ((first, first_lens, matches[:, 0]), (second, second_lens, matches[:, 1])):
        rays = lens.rays(features.pixels[chosen])
        flat.append(rays[:, :2] / rays[:, 2:])
    error = _ERROR_PX * max(first_lens.size_px) / FEATURE_PX / first_lens.focal_px[0]
    options = pycolmap.RANSACOptions(max_error=error, min_num_trials=20, max_num_trials=400, random_seed=0)
    found = pycolmap.estimate_relative_pose(camera, flat[0], camera, flat[1], options)
    if found is None or found["num_inliers"] < max(_LEAST_MATCHES, _LEAST_SHARE * len(matches)):
        return None
    pose = found["cam2_from_cam1"].inverse()
    direction = pose.translation / max(float(np.linalg.norm(pose.translation)), 1e-12)
    return TwoView(matches[found["inlier_mask"]], pose.rotation.matrix(), direction)
