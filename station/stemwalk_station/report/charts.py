"""Charts, maps and pictures as inline SVG, for `page.figure`. NaN is left out everywhere.

Chart("DBH (cm)", "Height (m)").points(dbh, height, label="measured").line(d, h).svg()
bars(["10", "15"], {"pine": [40, 90]}, "DBH class (cm)", "Stems per hectare")
Map(bounds).shapes([boundary], label="boundary").points(xy, radius_m=r).labels(xy, ids).svg()
"""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Self

import numpy as np
from markupsafe import Markup
from numpy.typing import ArrayLike

from stemwalk_station.report import drawing
from stemwalk_station.report.drawing import AMBER, BLUE, GREEN, GREY, INK, PALETTE, RED
from stemwalk_station.report.maps import Map

__all__ = ["AMBER", "BLUE", "GREEN", "GREY", "INK", "PALETTE", "RED", "Chart", "Map", "bars", "picture"]

_WIDTH, _HEIGHT = 420, 300
_LEFT, _RIGHT, _TOP, _BOTTOM = 56, 406, 10, 254
_GRID = "#e7eae3"
_LETTER_PX = 7.5


class Chart:
    """Points, lines and bands on two axes that fit themselves to the data."""

    def __init__(self, x_label: str, y_label: str, *, from_zero: bool = False) -> None:
        self._labels = x_label, y_label
        self._data = [np.zeros((int(from_zero), 2))]
        self._marks: list[tuple[np.ndarray, Callable[[np.ndarray], str]]] = []
        self._guides: list[tuple[float, float, str]] = []
        self._keys: list[Markup] = []

    def points(self, x: ArrayLike, y: ArrayLike, *, colour: str = GREEN, label: str = "") -> Self:
        radius, opacity = (3, 0.8) if np.size(x) < 500 else (1.5, 0.6)
        return self._add(x, y, lambda px: drawing.dots(px, colour, radius, opacity), label, colour, "dot")

    def line(
        self, x: ArrayLike, y: ArrayLike, *, colour: str = INK, label: str = "", dashed: bool = False
    ) -> Self:
        def draw(px: np.ndarray) -> str:
            return drawing.stroke(drawing.path_data(px), colour, 1.8, dashed)

        return self._add(x, y, draw, label, colour, "dashed" if dashed else "line")

    def band(
        self, x: ArrayLike, low: ArrayLike, high: ArrayLike, *, colour: str = GREY, label: str = ""
    ) -> Self:
        """The area between two curves, such as an envelope."""

        def draw(px: np.ndarray) -> str:
            outline = drawing.path_data(px[np.isfinite(px).all(axis=1)], closed=True)
            return f'<path d="{outline}" fill="{colour}" opacity=".3"/>'

        return self._add(np.append(x, np.flip(x)), np.append(low, np.flip(high)), draw, label, colour, "area")

    def guide(self, slope: float, intercept: float, *, colour: str = GREY, label: str = "") -> Self:
        """A dashed straight line across the chart: (1, 0) is the 1:1 line, and (0, 0) is zero."""
        self._guides.append((slope, intercept, colour))
        self._keys += [drawing.key(label, colour, "dashed")] * bool(label)
        return self

    def svg(self) -> Markup:
        data = np.concatenate(self._data)
        data = data[np.isfinite(data).all(axis=1)]
        on_guides = [slope * data[:, 0] + intercept for slope, intercept, _ in self._guides]
        x_ticks, y_ticks = _ticks(data[:, 0]), _ticks(np.concatenate([data[:, 1], *on_guides]))
        low, high = np.array([x_ticks[0], y_ticks[0]]), np.array([x_ticks[-1], y_ticks[-1]])

        def to_px(xy: np.ndarray) -> np.ndarray:
            return (_LEFT, _BOTTOM) + (xy - low) / (high - low) * (_RIGHT - _LEFT, _TOP - _BOTTOM)

        parts = _axes(y_ticks, *self._labels)
        for x, tick in zip(np.linspace(_LEFT, _RIGHT, len(x_ticks)), x_ticks, strict=True):
            parts.append(drawing.stroke(f"M{x:.1f} {_TOP}V{_BOTTOM}", _GRID, 1))
            parts.append(_x_tick(x, _tick_text(tick)))
        for slope, intercept, colour in self._guides:
            x = np.linspace(low[0], high[0], 200)
            y = slope * x + intercept
            inside = np.column_stack([x, y])[(y >= low[1]) & (y <= high[1])]
            ends = to_px(np.concatenate([inside[:1], inside[-1:]]))
            parts.append(drawing.stroke(drawing.path_data(ends), colour, dashed=True))
        parts += [draw(to_px(xy)) for xy, draw in self._marks]
        return drawing.svg(
            "chart", (_WIDTH, _HEIGHT), parts, " against ".join(self._labels[::-1]), self._keys
        )

    def _add(
        self,
        x: ArrayLike,
        y: ArrayLike,
        draw: Callable[[np.ndarray], str],
        label: str,
        colour: str,
        mark: str,
    ) -> Self:
        xy = np.column_stack([np.asarray(x, float), np.asarray(y, float)])
        self._data.append(xy)
        self._marks.append((xy, draw))
        if label and np.isfinite(xy).all(axis=1).any():
            self._keys.append(drawing.key(label, colour, mark))
        return self


def bars(
    classes: Sequence[str], values: ArrayLike | Mapping[str, ArrayLike], x_label: str, y_label: str
) -> Markup:
    """A bar for each class. Named series are stacked, and get a legend."""
    series = values if isinstance(values, Mapping) else {"": values}
    heights = np.nan_to_num(np.array(list(series.values()), float).reshape(len(series), len(classes)))
    ticks = _ticks(np.append(heights.sum(axis=0), 0.0))
    parts, keys = _axes(ticks, x_label, y_label), []
    slot = (_RIGHT - _LEFT) / max(1, len(classes))
    width = min(0.82 * slot, 56)
    middles = _LEFT + slot * (np.arange(len(classes)) + 0.5)
    tops = np.full(len(classes), float(_BOTTOM))
    for index, (name, row) in enumerate(zip(series, heights / ticks[-1] * (_BOTTOM - _TOP), strict=True)):
        colour = PALETTE[index % len(PALETTE)]
        tops = tops - row
        boxes = (
            f"M{x - width / 2:.1f} {top:.1f}h{width:.1f}v{tall:.1f}h{-width:.1f}Z"
            for x, top, tall in zip(middles, tops, row, strict=True)
            if tall > 0
        )
        parts.append(f'<path d="{"".join(boxes)}" fill="{colour}"/>')
        keys += [drawing.key(name, colour, "area")] * bool(name)
    every = math.ceil((max(map(len, classes), default=0) * _LETTER_PX + 6) / slot)
    parts += [_x_tick(middles[i], classes[i]) for i in range(0, len(classes), every)]
    return drawing.svg("chart", (_WIDTH, _HEIGHT), parts, f"{y_label} by {x_label}", keys)


def picture(pixels: np.ndarray, description: str = "") -> Markup:
    """8-bit grey, RGB or RGBA pixels, embedded in the page."""
    return Markup('<img src="{}" alt="{}">').format(drawing.data_url(pixels), description)


def _ticks(values: np.ndarray) -> np.ndarray:
    low, high = (float(values.min()), float(values.max())) if len(values) else (0.0, 1.0)
    if high - low <= 1e-9 * max(1.0, abs(high)):
        low, high = (low - 1, high + 1) if low else (0.0, 1.0)
    step = drawing.round_step((high - low) / 6)
    return step * np.arange(math.floor(low / step + 1e-9), math.ceil(high / step - 1e-9) + 1)


def _tick_text(value: float) -> str:
    if abs(value) >= 100_000:
        return f"{value / 1e6:g}M" if abs(value) >= 1e6 else f"{value / 1e3:g}k"
    return f"{value:zg}"


def _x_tick(x: float, label: str) -> str:
    """Centred on `x`, or as near as keeps it within the chart."""
    return drawing.text(min(x, _WIDTH - len(label) * _LETTER_PX / 2 - 1), _BOTTOM + 17, label)


def _axes(y_ticks: np.ndarray, x_label: str, y_label: str) -> list[str]:
    parts = []
    for y, tick in zip(np.linspace(_BOTTOM, _TOP, len(y_ticks)), y_ticks, strict=True):
        parts.append(drawing.stroke(f"M{_LEFT} {y:.1f}H{_RIGHT}", GREY if tick == 0 else _GRID, 1))
        parts.append(drawing.text(_LEFT - 6, y + 4, _tick_text(tick), "end"))
    upright = drawing.text(-(_TOP + _BOTTOM) / 2, 12, y_label)
    across = drawing.text((_LEFT + _RIGHT) / 2, _HEIGHT - 7, x_label)
    return [*parts, across, f'<g transform="rotate(-90)">{upright}</g>']
