"""Choose where ground control goes. Metres east and north."""

import numpy as np
import shapely
from shapely.geometry.base import BaseGeometry

_CONTROL_PER_HA, _FEWEST_CONTROL, _MOST_CONTROL = 0.2, 5, 20


def suggest_control(area: BaseGeometry) -> tuple[np.ndarray, np.ndarray]:
    """Positions (n, 2) for control, at the corners and spread between them, and for check points."""
    controls = int(np.clip(round(area.area / 1e4 * _CONTROL_PER_HA) + 4, _FEWEST_CONTROL, _MOST_CONTROL))
    inner = area.buffer(-min(10.0, area.area / area.length / 4))  # a target on the edge is in few photos
    inner = area if inner.is_empty else inner
    west, south, east, north = inner.bounds
    x, y = (axis.ravel() for axis in np.meshgrid(np.linspace(west, east, 60), np.linspace(south, north, 60)))
    middle = shapely.get_coordinates(inner.point_on_surface())
    inside = np.vstack([middle, np.column_stack([x, y])[shapely.contains_xy(inner, x, y)]])
    # Beyond its control a map is extrapolated, so the corners come first.
    to_corners = shapely.shortest_line(
        inner, shapely.points(shapely.get_coordinates(inner.oriented_envelope)[:4])
    )
    chosen = [*middle, *np.unique(shapely.get_coordinates(to_corners)[::2], axis=0)]
    for places, total in (
        (np.vstack([shapely.get_coordinates(inner), inside]), controls),
        (inside, controls + max(3, controls // 3)),
    ):
        while len(chosen) < total:
            nearest_m = np.linalg.norm(places[:, None] - np.array(chosen), axis=2).min(axis=1)
            chosen.append(places[nearest_m.argmax()])
    return np.array(chosen[:controls]), np.array(chosen[controls:])
