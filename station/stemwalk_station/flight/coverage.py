"""How many photos of a planned flight show each tree top, on the true slope."""

import math

import numpy as np
import shapely
from scipy.spatial import KDTree
from shapely.geometry.base import BaseGeometry

from stemwalk_station.flight.clearance import Ground
from stemwalk_station.flight.route import Flight
from stemwalk_station.flight.spacing import SurveyCamera

_POINTS, _NEAREST_PHOTOS = 4000, 60


def fewest_views(
    area: BaseGeometry, flight: Flight, ground: Ground, canopy_m: float, camera: SurveyCamera, shot_m: float
) -> int:
    """The least over the outline and a grid inside it."""
    west, south, east, north = area.bounds
    side = math.isqrt(_POINTS)
    x, y = (
        axis.ravel() for axis in np.meshgrid(np.linspace(west, east, side), np.linspace(south, north, side))
    )
    edge_m = shapely.get_coordinates(area.segmentize(area.length / _POINTS))
    xy_m = np.vstack(
        [
            edge_m[:: 1 + len(edge_m) // (4 * _POINTS)],
            np.column_stack([x, y])[shapely.contains_xy(area, x, y)],
        ]
    )
    top_m = ground.under(xy_m)[0] + canopy_m
    photos_m, ways = flight.photos_m(shot_m)
    near = KDTree(photos_m[:, :2]).query(xy_m, range(1, min(_NEAREST_PHOTOS, len(photos_m)) + 1))[1]
    aside = ((xy_m[:, None] - photos_m[near, :2]) @ np.array([1, 1j])) / ways[near]
    below_m = photos_m[near, 2] - top_m[:, None]
    across, along = np.divide(camera.size_px, camera.focal_px) / 2
    seen = (np.abs(aside.real) < along * below_m) & (np.abs(aside.imag) < across * below_m)
    return int(seen.sum(axis=1)[np.isfinite(top_m)].min(initial=_NEAREST_PHOTOS))
