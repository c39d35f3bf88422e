"""A plot's outline, in the coordinates of the results."""

from dataclasses import dataclass

import numpy as np
import shapely
from numpy.typing import ArrayLike

ON_LINE_M = 1e-6  # closer than this is on the line: decimal coordinates are not exact in binary


@dataclass(frozen=True)
class Boundary:
    """Make one with `rectangle`, `circle`, `hull` or `Boundary(polygon)`."""

    polygon: shapely.Polygon | shapely.MultiPolygon  # of a circle, a close likeness for drawing
    radius_m: float | None = None  # set for a circle

    @classmethod
    def rectangle(cls, x0: float, y0: float, x1: float, y1: float) -> "Boundary":
        return cls(shapely.box(min(x0, x1), min(y0, y1), max(x0, x1), max(y0, y1)))

    @classmethod
    def circle(cls, x: float, y: float, radius_m: float) -> "Boundary":
        return cls(shapely.Point(x, y).buffer(radius_m, quad_segs=45), float(radius_m))

    @classmethod
    def hull(cls, xy_m: ArrayLike) -> "Boundary | None":
        """The convex hull of points (n, 2), such as a plot's corners; None if they enclose nothing."""
        hull = shapely.multipoints(np.asarray(xy_m, float).reshape(-1, 2)).convex_hull
        return cls(hull) if hull.area > ON_LINE_M else None

    @property
    def area_m2(self) -> float:
        """On the grid; see `Site.grid_scale` for the ground."""
        return self.polygon.area if self.radius_m is None else np.pi * self.radius_m**2

    @property
    def perimeter_m(self) -> float:
        return self.polygon.length if self.radius_m is None else 2 * np.pi * self.radius_m

    @property
    def centre_m(self) -> np.ndarray:
        if self.radius_m is not None:
            return np.reshape(self.polygon.bounds, (2, 2)).mean(axis=0).round(7)
        return shapely.get_coordinates(self.polygon.centroid)[0]

    @property
    def is_rectangle(self) -> bool:
        """At any turn."""
        return self.radius_m is None and self.area_m2 > 0.999 * shapely.oriented_envelope(self.polygon).area

    @property
    def rings(self) -> list[np.ndarray]:
        """Every closed line of the outline, (n, 2) each."""
        return [shapely.get_coordinates(ring) for ring in shapely.get_rings(shapely.get_parts(self.polygon))]

    @property
    def text(self) -> str:
        """As `--boundary` takes it."""
        if self.radius_m is not None:
            return "circle:" + ",".join(f"{value:z.14g}" for value in (*self.centre_m, self.radius_m))
        if self._is_box:
            return "rect:" + ",".join(f"{value:z.14g}" for value in self.polygon.bounds)
        return shapely.to_wkt(self.polygon, rounding_precision=6)

    def simplified(self) -> "Boundary":
        """With fewer corners, and within a five-hundredth of its width: for a million random points."""
        if self.radius_m is not None:
            return self
        return Boundary(self.polygon.simplify(self.area_m2 / self.perimeter_m / 125))

    def depth_m(self, xy_m: np.ndarray) -> np.ndarray:
        """How far points (n, 2) are inside the line; negative outside, NaN for a point that is NaN."""
        x, y = np.asarray(xy_m, float)[:, :2].T
        if self.radius_m is not None:
            centre = self.centre_m
            return self.radius_m - np.hypot(x - centre[0], y - centre[1])
        if self._is_box:
            x0, y0, x1, y1 = self.polygon.bounds
            in_x, in_y = np.minimum(x - x0, x1 - x), np.minimum(y - y0, y1 - y)
            return np.where((in_x < 0) & (in_y < 0), -np.hypot(in_x, in_y), np.minimum(in_x, in_y))
        depth = np.full(len(x), np.nan)
        known = np.isfinite(x + y)
        line = self.polygon.boundary
        shapely.prepare([line, self.polygon])
        distance = shapely.distance(line, shapely.points(x[known], y[known]))
        depth[known] = np.where(shapely.contains_xy(self.polygon, x[known], y[known]), distance, -distance)
        return depth

    def contains(self, xy_m: np.ndarray) -> np.ndarray:
        """A point on the line is inside."""
        return self.depth_m(xy_m) >= -ON_LINE_M

    def shrunk_area_m2(self, by_m: np.ndarray) -> np.ndarray:
        """The area that is left more than each of `by_m` inside the line."""
        if self.radius_m is not None:
            return np.pi * np.maximum(self.radius_m - by_m, 0) ** 2
        if self._is_box:
            x0, y0, x1, y1 = self.polygon.bounds
            return np.maximum(x1 - x0 - 2 * by_m, 0) * np.maximum(y1 - y0 - 2 * by_m, 0)
        steps_m = np.linspace(0, np.max(by_m, initial=0), 64)
        return np.interp(by_m, steps_m, np.sqrt(shapely.area(shapely.buffer(self.polygon, -steps_m)))) ** 2

    def random_points(self, count: int, random: np.random.Generator) -> np.ndarray:
        """Points (count, 2) spread at random over the plot."""
        if self.radius_m is not None:
            reach, angle = self.radius_m * np.sqrt(random.random(count)), random.uniform(0, 2 * np.pi, count)
            return self.centre_m + np.column_stack([reach * np.cos(angle), reach * np.sin(angle)])
        # By triangles, since a thin or scattered outline fills too little of its box to sample that.
        triangles = shapely.get_parts(shapely.constrained_delaunay_triangles(self.polygon))
        corners = shapely.get_coordinates(triangles).reshape(-1, 4, 2)
        areas = shapely.area(triangles)
        a, b, c, _ = corners[random.choice(len(areas), count, p=areas / areas.sum())].transpose(1, 0, 2)
        shares = random.random((count, 2))
        shares = np.where(shares.sum(axis=1, keepdims=True) > 1, 1 - shares, shares)
        return a + shares[:, :1] * (b - a) + shares[:, 1:] * (c - a)

    @property
    def _is_box(self) -> bool:
        return bool(self.polygon.equals(self.polygon.envelope))
