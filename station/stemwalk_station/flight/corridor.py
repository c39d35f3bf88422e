"""The way from one flight line to the next, or to home, that keeps over the area. Metres east and north."""

from functools import cached_property

import numpy as np
import shapely
from scipy.sparse.csgraph import dijkstra
from shapely.geometry.base import BaseGeometry

_MOST_CORNERS = 100  # every pair of them is tried
_OUTSIDE_COST = 20.0  # metres of detour that are worth one metre less over other people's ground
_SAMPLE_M = 2.0


class Corridor:
    """An area, and the margin about it that its own flight lines take up."""

    def __init__(self, area: BaseGeometry, margin_m: float) -> None:
        self._area, self._margin_m = area, margin_m
        self._allowed = area.buffer(margin_m).simplify(margin_m / 20)
        shapely.prepare(self._allowed)

    def way(self, start_m: np.ndarray, end_m: np.ndarray) -> np.ndarray:
        """The corners (n, 2) to pass, `end_m` last. What must be crossed is crossed where it is narrowest."""
        ends_m = np.array([start_m, end_m])
        if self._allowed.covers(shapely.LineString(ends_m)):
            return ends_m[1:]
        corners_m, between = self._graph
        away = shapely.points(ends_m[~shapely.intersects_xy(self._allowed, *ends_m.T)])
        own_m = np.vstack([ends_m, shapely.get_coordinates(shapely.shortest_line(self._area, away))[::2]])
        places_m, own = np.vstack([own_m, corners_m]), len(own_m)
        costs = np.pad(between, (own, 0))
        costs[:own] = self._costs(*np.broadcast_arrays(own_m[:, None], places_m))
        before = dijkstra(np.triu(costs), directed=False, indices=0, return_predecessors=True)[1]
        path = [1]
        while before[path[-1]] > 0:
            path.append(before[path[-1]])
        return places_m[path[::-1]]

    @cached_property
    def _graph(self) -> tuple[np.ndarray, np.ndarray]:
        """The outline's main corners, and the cost from each to every later one."""
        tolerance_m = self._margin_m / 4
        rough = self._area.simplify(tolerance_m, preserve_topology=False)
        while shapely.get_num_coordinates(rough) > _MOST_CORNERS:
            tolerance_m *= 1.5
            rough = self._area.simplify(tolerance_m, preserve_topology=False)
        corners_m = np.unique(shapely.get_coordinates(rough), axis=0)
        first, second = np.triu_indices(len(corners_m), 1)
        between = np.zeros((len(corners_m),) * 2)
        between[first, second] = self._costs(corners_m[first], corners_m[second])
        return corners_m, between

    def _costs(self, from_m: np.ndarray, to_m: np.ndarray) -> np.ndarray:
        legs = shapely.linestrings(np.stack([from_m, to_m], axis=-2))
        costs, leaves = shapely.length(legs) + self._margin_m, ~shapely.covers(self._allowed, legs)
        costs[leaves] += _OUTSIDE_COST * shapely.length(shapely.difference(legs[leaves], self._allowed))
        return costs


def farthest_outside_m(area: BaseGeometry, xy_m: np.ndarray) -> float:
    """How far from the area a path through these places gets."""
    places_m = shapely.get_coordinates(shapely.LineString(xy_m).segmentize(_SAMPLE_M))
    shapely.prepare(area)
    outside = shapely.points(places_m[~shapely.intersects_xy(area, *places_m.T)])
    return float(shapely.distance(area, outside).max(initial=0))
