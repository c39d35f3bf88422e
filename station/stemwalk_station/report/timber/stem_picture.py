"""The picture of a whole stem from the side: its measured sections, and the model beyond them."""

from collections.abc import Iterator

import numpy as np
from markupsafe import Markup

from stemwalk_station.report import drawing, page
from stemwalk_station.report.drawing import AMBER, GREEN, GREY, INK
from stemwalk_station.report.units import Units
from stemwalk_station.stand.records import Inventory
from stemwalk_station.timber.profile import Profile, StemCurve

_WIDTH_PX, _HEIGHT_PX = 180, 220
_MIDDLE_PX, _GROUND_PX, _TOP_PX = 108, 190, 10
_BUTT_PX, _ROOM_PX = 34, 66  # to either side of the middle
_MODEL_POINTS, _MOST_STEMS = 40, 500


def stem_gallery(inventory: Inventory, units: Units) -> Iterator[Markup]:
    """The stems that have a measured curve, those in the plot first."""
    trees = inventory.trees
    rows = [row for row in np.argsort(~trees.in_plot, kind="stable") if trees.curve[row]]
    if not rows:
        return
    yield page.paragraph(
        "Each stem from the side that shows its bend, with its lean left out. Widths and bends are enlarged.",
        soft=True,
    )
    keys = [("measured section", GREEN, "line"), ("two standard errors", AMBER, "line")]
    keys += [("modelled", GREY, "dashed")]
    yield Markup('<div class="legend">{}</div>').format(Markup().join(drawing.key(*key) for key in keys))
    stems = ((trees.tree_id[row], trees.curve[row], inventory.profiles.of(row)) for row in rows[:_MOST_STEMS])
    yield page.gallery(
        page.figure(
            stem_picture(curve, profile, units),
            Markup("<b>Tree {}</b><br>{}").format(tree_id, stem_caption(curve, profile, units)),
        )
        for tree_id, curve, profile in stems
    )
    if len(rows) > _MOST_STEMS:
        yield page.paragraph(f"These are {_MOST_STEMS} of {len(rows)} curves. stem_curves.csv has them all.")


def stem_caption(curve: StemCurve, profile: Profile | None, units: Units) -> str:
    share = f": {profile.measured_share:.0%} of the volume" if profile else ""
    return f"Measured up to {units.length.text(curve.along_m[-1])} {units.length.label}{share}."


def stem_picture(curve: StemCurve, profile: Profile | None, units: Units) -> Markup:
    """Widths and bends are to one scale and heights to another. Lean is left out."""
    parts = [f'<rect width="{_WIDTH_PX}" height="{_HEIGHT_PX}" rx="6" fill="#f7f8f3"/>']
    size_px, whole = (_WIDTH_PX, _HEIGHT_PX), profile or curve
    along_m = whole.along_m
    diameter_cm = whole.over_bark_cm if isinstance(whole, Profile) else whole.diameter_cm
    bend_cm = np.interp(along_m, curve.along_m, _bend_cm(curve))
    px_per_cm = min(2 * _BUTT_PX / diameter_cm.max(), _ROOM_PX / (np.abs(bend_cm) + diameter_cm / 2).max())
    px_per_m = (_GROUND_PX - _TOP_PX) / along_m[-1]

    def to_px(aside_cm: np.ndarray, up_m: np.ndarray) -> np.ndarray:
        x_px = _MIDDLE_PX + px_per_cm * (aside_cm + np.interp(up_m, along_m, bend_cm))
        return np.column_stack([x_px, _GROUND_PX - px_per_m * up_m])

    def bars(from_cm: np.ndarray, to_cm: np.ndarray, up_m: np.ndarray) -> str:
        ends_px = [to_px(aside_cm, up_m) for aside_cm in (from_cm, to_cm, to_cm * np.nan)]
        return drawing.path_data(np.stack(ends_px, axis=1).reshape(-1, 2))

    if profile:
        up_m = along_m[-1] * np.linspace(0, 1, _MODEL_POINTS) ** 2  # closest at the butt, which curves most
        radius_cm = np.interp(up_m, along_m, diameter_cm) / 2
        outline_px = to_px(np.r_[-radius_cm, radius_cm[::-1]], np.r_[up_m, up_m[::-1]])
        parts.append(drawing.stroke(drawing.path_data(outline_px), GREY, 1, dashed=True))
    radius_cm, se_cm = curve.diameter_cm / 2, np.nan_to_num(curve.se_cm)
    parts.append(drawing.stroke(bars(-radius_cm, radius_cm, curve.along_m), GREEN, 1.4))
    for edge_cm in (-radius_cm, radius_cm):
        parts.append(drawing.stroke(bars(edge_cm - se_cm, edge_cm + se_cm, curve.along_m), AMBER, 2.4))
    parts += _scales(px_per_cm, px_per_m, units)
    return drawing.svg("cut", size_px, parts, "The stem from the side", [])


def _bend_cm(curve: StemCurve) -> np.ndarray:
    """How far each centre lies from the line between the end ones, seen from where that shows most."""
    if curve.xyz_m is None or not np.isfinite(curve.xyz_m).all():
        return np.zeros(len(curve.along_m))
    plan_m = curve.xyz_m[:, 0] + 1j * curve.xyz_m[:, 1]
    off_m = plan_m - np.interp(curve.along_m, curve.along_m[[0, -1]], plan_m[[0, -1]])
    return 100 * (off_m * np.exp(-1j * np.angle(off_m[np.abs(off_m).argmax()]))).real


def _scales(px_per_cm: float, px_per_m: float, units: Units) -> list[str]:
    px_per_height, px_per_width = px_per_m / units.length.per_metric, px_per_cm / units.dbh.per_metric
    step, width = drawing.round_step(30 / px_per_height), drawing.round_step(22 / px_per_width)
    parts = [
        drawing.text(6, _GROUND_PX - px_per_height * up + 4, f"{up:g} {units.length.label}", "start")
        for up in np.arange(0, (_GROUND_PX - _TOP_PX) / px_per_height, step)
    ]
    bar_px = width * px_per_width
    parts.append(drawing.stroke(f"M{_MIDDLE_PX - bar_px:.1f} {_HEIGHT_PX - 12}h{bar_px:.1f}", INK))
    return [*parts, drawing.text(_MIDDLE_PX + 5, _HEIGHT_PX - 8, f"{width:g} {units.dbh.label}", "start")]
