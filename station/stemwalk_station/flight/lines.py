"""Lay parallel flight lines over an area. Metres east and north."""

import math

import numpy as np
import shapely
from shapely.affinity import affine_transform
from shapely.geometry.base import BaseGeometry

SHORTEST_LINE_M = 2.0


def lay_lines(
    area: BaseGeometry, direction_deg: float, line_m: float, shot_m: float, within_hull: bool = False
) -> np.ndarray:
    """Lines (n, 2 ends, 2), such that no point of the area is more than half of `line_m` beside one.

    They run half a shot past the edge. `within_hull` cuts them back to the area's convex hull instead.
    """
    sin, cos = math.sin(math.radians(direction_deg)), math.cos(math.radians(direction_deg))
    turned = affine_transform(area, [sin, cos, -cos, sin, 0, 0])  # x along the lines
    west, south, east, north = turned.bounds
    count = max(1, math.ceil((north - south) / line_m - 1e-9))
    hull, lines = turned.convex_hull, []
    for y in (south + north) / 2 + (np.arange(count) - (count - 1) / 2) * line_m:
        strip = turned.intersection(shapely.box(west - 1, y - line_m / 2, east + 1, y + line_m / 2))
        spans = sorted(part.bounds[::2] for part in shapely.get_parts(strip) if part.area > 0)
        merged: list[list[float]] = []
        for start, end in spans:
            if merged and start - merged[-1][1] < 2 * shot_m:  # such a gap would save no photo
                merged[-1][1] = max(merged[-1][1], end)
            else:
                merged.append([start, end])
        for start, end in merged:
            if within_hull:
                inside = hull.intersection(shapely.LineString([(start, y), (end, y)]))
                if inside.length == 0:
                    continue
                start, end = inside.bounds[::2]
            beyond_m = max(0 if within_hull else shot_m, SHORTEST_LINE_M - (end - start)) / 2
            lines.append([(start - beyond_m, y), (end + beyond_m, y)])
    return np.reshape(lines, (-1, 2, 2)) @ np.array([[sin, cos], [-cos, sin]])


def order_lines(lines: np.ndarray, start: np.ndarray | None) -> np.ndarray:
    """The lines in flying order, each from its first end to its second.

    Always going to the nearest end finishes one arm of a concave area before the next. The tour is
    tried from each end of the two outermost lines.
    """
    ends, tours = lines.reshape(-1, 2), []
    for first in dict.fromkeys([0, 1, len(ends) - 2, len(ends) - 1]):
        free, order, end = np.ones(len(ends), bool), [], first
        while free.any():
            order += [end, end ^ 1]
            free[[end, end ^ 1]] = False
            end = int(np.where(free, np.hypot(*(ends - ends[end ^ 1]).T), np.inf).argmin())
        tours.append(ends[order])

    def length_m(tour: np.ndarray) -> float:
        home = tour[0] if start is None else start
        # The way out counts a little more, so that of two equal tours the one that starts nearer wins.
        return np.hypot(*np.diff([home, *tour, home], axis=0).T).sum() + 0.01 * math.dist(home, tour[0])

    return min(tours, key=length_m).reshape(-1, 2, 2)


def likely_directions(area: BaseGeometry) -> list[float]:
    """Every 15 degrees, and along the hull's longest sides."""
    sides = np.diff(shapely.get_coordinates(area.convex_hull), axis=0)
    longest = sides[np.argsort(-np.hypot(*sides.T), kind="stable")[:4]]
    along = np.degrees(np.arctan2(*longest.T)) % 180
    return list(dict.fromkeys([*along.round(2).tolist(), *map(float, range(0, 180, 15))]))
