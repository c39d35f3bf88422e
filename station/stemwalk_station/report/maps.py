"""A map as inline SVG, with a north arrow, a scale bar and a legend."""

import math
from collections.abc import Iterable, Sequence
from typing import Any, Self

import numpy as np
from markupsafe import Markup
from numpy.typing import ArrayLike

from stemwalk_station.report import drawing
from stemwalk_station.report.drawing import GREEN, INK

MOST_LABELS = 400
MOST_SHAPES = 5000
_MOST_CIRCLES = 3000
_WIDTH, _MOST_HEIGHT, _MARGIN, _FOOT = 640, 640, 28, 44
_FOOT_M = 0.3048

Bounds = tuple[float, float, float, float]  # least x, least y, greatest x, greatest y


class Map:
    """Layers are drawn in the order they are added; one with a `label` gets a place in the legend.

    `north_deg` is clockwise from the y axis, and None where north is unknown. `unit` is that of
    the scale bar: "m", "ft", "px", or None for no bar. Coordinates are metres (or pixels), y up.
    """

    def __init__(self, bounds: Bounds, *, north_deg: float | None = 0.0, unit: str | None = "m") -> None:
        low, high = np.array(bounds[:2], float), np.array(bounds[2:], float)
        span = np.maximum(high - low, max(0.3 * (high - low).max(), 1e-6 if (high > low).any() else 2.0))
        self.px_per_m = float(min((_WIDTH - 2 * _MARGIN) / span[0], (_MOST_HEIGHT - 2 * _MARGIN) / span[1]))
        self._height = round(span[1] * self.px_per_m) + 2 * _MARGIN
        self._middle = (low + high) / 2
        self._north_deg, self._unit = north_deg, unit
        self._parts: list[str] = []
        self._keys: list[Markup] = []

    @classmethod
    def around(cls, *xy_m: ArrayLike, north_deg: float | None = 0.0, unit: str | None = "m") -> Self:
        """A map that holds all the given sets of points."""
        points = np.concatenate([np.empty((0, 2)), *map(_points, xy_m)])
        points = points[np.isfinite(points).all(axis=1)]
        points = points if len(points) else np.zeros((1, 2))
        (x0, y0), (x1, y1) = points.min(axis=0), points.max(axis=0)
        return cls((x0, y0, x1, y1), north_deg=north_deg, unit=unit)

    def to_px(self, xy_m: ArrayLike) -> np.ndarray:
        return (_points(xy_m) - self._middle) * (self.px_per_m, -self.px_per_m) + (
            _WIDTH / 2,
            self._height / 2,
        )

    def image(self, pixels: np.ndarray, bounds: Bounds, *, opacity: float = 1.0) -> Self:
        """8-bit grey, RGB or RGBA pixels whose first row is the northern one."""
        (left, bottom), (right, top) = self.to_px([bounds[:2], bounds[2:]])
        box = f'x="{left:.1f}" y="{top:.1f}" width="{right - left:.1f}" height="{bottom - top:.1f}"'
        look = f'preserveAspectRatio="none" opacity="{opacity:g}"'
        self._parts.append(f'<image {box} {look} href="{drawing.data_url(pixels)}"/>')
        return self

    def raster(
        self, values: np.ndarray, bounds: Bounds, *, label: str, limits: tuple[float, float] | None = None
    ) -> Self:
        """A grid of values in colour, first row north; NaN is clear."""
        every = math.ceil(max(values.shape) / 1400)
        values = values[::every, ::every]
        known = values[np.isfinite(values)]
        if not known.size:
            return self
        low, high = limits or np.percentile(known, [0.5, 99.5])
        decimals = 0 if high - low >= 10 else 1 if high - low >= 1 else 2
        self._keys.append(drawing.ramp_key(label, f"{low:z.{decimals}f}", f"{high:z.{decimals}f}"))
        return self.image(drawing.coloured(values, low, high), bounds)

    def shapes(
        self,
        polygons: Iterable[Any],
        *,
        colour: str = INK,
        fill: float = 0.0,
        width: float = 1.5,
        dashed: bool = False,
        label: str = "",
    ) -> Self:
        """Shapely polygons; `fill` is the opacity inside. Past `MOST_SHAPES`, each is a dot."""
        import shapely

        parts = shapely.get_parts(np.array(list(polygons), object))
        if len(parts) > MOST_SHAPES:
            return self.points(shapely.get_coordinates(shapely.centroid(parts)), colour=colour, label=label)
        rings = shapely.get_rings(shapely.simplify(parts, 0.3 / self.px_per_m))
        data = "".join(drawing.path_data(self.to_px(shapely.get_coordinates(r)), True) for r in rings)
        if fill:
            self._parts.append(f'<path d="{data}" fill="{colour}" opacity="{fill:g}" fill-rule="evenodd"/>')
        self._parts.append(drawing.stroke(data, colour, width, dashed))
        shade = f"{colour}{round(255 * max(fill, 0.25)):02x}" if fill else colour
        return self._key(label * bool(data), shade, "area" if fill else "dashed" if dashed else "line")

    def line(
        self, xy_m: ArrayLike, *, colour: str = INK, width: float = 1.5, dashed: bool = False, label: str = ""
    ) -> Self:
        """A row of NaN breaks the line, so one call can draw many."""
        data = drawing.path_data(self.to_px(xy_m))
        self._parts.append(drawing.stroke(data, colour, width, dashed))
        return self._key(label * bool(data), colour, "dashed" if dashed else "line")

    def points(
        self,
        xy_m: ArrayLike,
        *,
        radius_m: ArrayLike | None = None,
        radius_px: float = 3.5,
        colour: str = GREEN,
        hollow: bool = False,
        label: str = "",
    ) -> Self:
        """Circles of `radius_m` on the ground; of `radius_px` where that is absent or NaN."""
        px = self.to_px(xy_m)
        if len(px) > _MOST_CIRCLES:
            self._parts.append(drawing.dots(px, colour, 1.4 if len(px) < 20_000 else 0.8))
            return self._key(label, colour, "dot")
        radii = np.broadcast_to(np.nan if radius_m is None else np.asarray(radius_m, float), len(px))
        radii = np.maximum(np.nan_to_num(radii * self.px_per_m, nan=radius_px), 1.5)
        circles = "".join(
            f'<circle cx="{x:.1f}" cy="{y:.1f}" r="{r:.1f}"/>'
            for (x, y), r in zip(px.tolist(), radii.tolist(), strict=True)
            if math.isfinite(x + y)
        )
        look = f'fill="none" stroke="{colour}" stroke-width="1.6"' if hollow else f'fill="{colour}"'
        self._parts.append(f"<g {look}>{circles}</g>")
        return self._key(label * bool(circles), colour, "ring" if hollow else "dot")

    def labels(
        self, xy_m: ArrayLike, texts: Sequence[Any] | np.ndarray, *, radius_m: ArrayLike = 0.0
    ) -> Self:
        """Text beside each point, clear of `radius_m` and of its neighbours. None past `MOST_LABELS`."""
        px = self.to_px(xy_m)
        if len(px) > MOST_LABELS:
            return self
        crowded = len(px) > 60
        letter = np.array([8.0, 12.0] if crowded else [11.0, 16.0])
        radii = np.maximum(np.nan_to_num(np.broadcast_to(radius_m, len(px)) * self.px_per_m), 3.5)
        taken, halves = px, np.column_stack([radii, radii])
        sides = np.array(
            [[1, 0], [-1, 0], [0, -1], [0, 1], [0.8, -0.8], [-0.8, -0.8], [0.8, 0.8], [-0.8, 0.8]]
        )
        words = []
        for place, radius, word in zip(px, radii, map(str, texts), strict=True):
            if not np.isfinite(place).all():
                continue
            half = letter * (len(word), 1) / 2
            options = place + sides * (half + radius + 1)
            overlap = np.clip(half + halves - np.abs(options[:, None] - taken), 0, None).prod(axis=2)
            outside = ((options < half) | (options > (_WIDTH, self._height) - half)).any(axis=1)
            best = options[np.argmin(np.nansum(overlap, axis=1) + 1e4 * outside)]
            taken, halves = np.vstack([taken, best]), np.vstack([halves, half])
            words.append(drawing.text(best[0], best[1] + 5, word))
        self._parts.append(f'<g class="{"crowded" if crowded else "labels"}">{"".join(words)}</g>')
        return self

    def svg(self, title: str = "Map") -> Markup:
        ground = f'<rect width="{_WIDTH}" height="{self._height}" rx="6" fill="#f7f8f3"/>'
        clipped = f'<svg width="{_WIDTH}" height="{self._height}">{ground}{"".join(self._parts)}</svg>'
        parts = [clipped, *self._scale_bar(), *self._north_arrow()]
        return drawing.svg("map", (_WIDTH, self._height + _FOOT), parts, title, self._keys)

    def _key(self, label: str, colour: str, mark: str) -> Self:
        self._keys += [drawing.key(label, colour, mark)] * bool(label)
        return self

    def _scale_bar(self) -> list[str]:
        if self._unit is None:
            return []
        px_per_unit = self.px_per_m * (_FOOT_M if self._unit == "ft" else 1)
        length = drawing.round_step(80 / px_per_unit)
        bar_px, y = length * px_per_unit, self._height + 24
        bar = drawing.stroke(f"M2 {y - 6}v6h{bar_px:.1f}v-6", INK)
        return [bar, drawing.text(bar_px + 10, y + 2, f"{length:g} {self._unit}", "start")]

    def _north_arrow(self) -> list[str]:
        y = self._height + 22
        if self._unit == "px":
            return []
        if self._north_deg is None:
            return [drawing.text(_WIDTH - 2, y + 4, "north unknown", "end")]
        turn = f"translate({_WIDTH - 16} {y}) rotate({self._north_deg:.1f})"
        arrow = f'<path d="M0 -15L7 13L0 7L-7 13Z" fill="{INK}" transform="{turn}"/>'
        return [arrow, drawing.text(_WIDTH - 34, y + 5, "N", "end")]


def _points(xy_m: ArrayLike) -> np.ndarray:
    points = np.asarray(xy_m, float)
    return np.atleast_2d(points)[:, :2] if points.size else np.empty((0, 2))
