"""The picture of a stem's cross-section with its fit."""

import numpy as np
from markupsafe import Markup

from stemwalk_station.report import drawing
from stemwalk_station.report.drawing import AMBER, BLUE, GREEN, INK
from stemwalk_station.stems.records import Section

_SIDE_PX = 180
_MOST_POINTS, _MOST_TANGENTS = 500, 120
_INCH_M = 0.0254


def section_legend(from_photos: bool, any_given: bool) -> Markup:
    keys = [("fitted outline", AMBER, "line"), ("points", GREEN, "dot")]
    keys += [("edges in photos", BLUE, "line")] * from_photos
    keys += [("DBH as typed or taped", INK, "line")] * any_given
    return Markup('<div class="legend">{}</div>').format(Markup().join(drawing.key(*key) for key in keys))


def section_picture(
    section: Section | None, *, inches: bool = False, given_cm: float | None = None
) -> Markup:
    """Each has its own scale, and a bar to say which. `given_cm` is a DBH that replaces the fit."""
    parts = [f'<rect width="{_SIDE_PX}" height="{_SIDE_PX}" rx="6" fill="#f7f8f3"/>']
    if section is None:
        parts.append(drawing.text(_SIDE_PX / 2, _SIDE_PX / 2 + 4, "no fit" if given_cm else "not measured"))
        return drawing.svg("cut", (_SIDE_PX, _SIDE_PX), parts, "No cross-section", [])
    radius_m = max(section.diameter_cm, given_cm or 0) / 200
    px_per_m = _SIDE_PX / 2 / max(1.5 * radius_m, radius_m + 0.03)

    def to_px(xy_m: np.ndarray) -> np.ndarray:
        return xy_m * (px_per_m, -px_per_m) + _SIDE_PX / 2

    turns = np.linspace(0, 2 * np.pi, 48, endpoint=False)
    ring_m = np.column_stack([np.cos(turns), np.sin(turns)]) / 200  # for a diameter of 1 cm
    outline_m = section.outline_m if len(section.outline_m) else section.diameter_cm * ring_m
    outline = drawing.path_data(to_px(outline_m), closed=True)
    parts.append(drawing.stroke(outline, AMBER, 1.8, extra='opacity=".35"' if given_cm else ""))
    if given_cm:
        parts.append(drawing.stroke(drawing.path_data(to_px(given_cm * ring_m), closed=True), INK, 1.8))
    points = to_px(_some(section.points_m, _MOST_POINTS))
    parts.append(drawing.dots(points[((points > 0) & (points < _SIDE_PX)).all(axis=1)], GREEN, 1.1, 0.75))
    feet_m = _some(section.tangents_m, _MOST_TANGENTS)
    along_m = feet_m[:, ::-1] * (-0.3, 0.3)
    rays_m = np.stack([feet_m - along_m, feet_m + along_m, feet_m * np.nan], axis=1).reshape(-1, 2)
    parts.append(drawing.stroke(drawing.path_data(to_px(rays_m)), BLUE, 0.7, extra='opacity=".6"'))
    unit, unit_m = ("in", _INCH_M) if inches else ("cm", 0.01)
    length = drawing.round_step(22 / (px_per_m * unit_m))
    bar_px = length * unit_m * px_per_m
    parts.append(drawing.stroke(f"M8 {_SIDE_PX - 10}h{bar_px:.1f}", INK))
    parts.append(drawing.text(bar_px + 13, _SIDE_PX - 6, f"{length:g} {unit}", "start"))
    return drawing.svg("cut", (_SIDE_PX, _SIDE_PX), parts, "Cross-section with its fit", [])


def _some(rows: np.ndarray, most: int) -> np.ndarray:
    return rows[np.linspace(0, len(rows) - 1, min(most, len(rows))).astype(int)]
