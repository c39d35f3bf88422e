"""Which of a stem's sections, from photos or a scan, are fit to sell timber on."""

from dataclasses import replace

import numpy as np

from stemwalk_station.stems.records import Section

SAME_CUT_M = 0.2  # a section so near to the DBH's gives way to it
_WORST_SE = 0.15  # of the diameter: a taper model does better
# The longer a gap, the more sections it takes beyond it to show that they are of this stem.
_SECTIONS_BEYOND, _LONGEST_GAPS_M = (2, 3, 6), (2.0, 3.0, 5.0)
_FEW = 3
_NEIGHBOURS = 7
_LUMP = 0.025  # of the diameter: how far true sections stand off their neighbours' trend
_BAND_SE = 0.01  # of the diameter: a tape lies on one line, and a section is fitted to a length of stem
_BUTT_SWELL, _BUTT_FADE_M = 0.5, 0.4  # and how much more at the ground
_USUAL_BEND = 0.12  # per metre: so much curvature is believed, so that a crook is kept


def trusted_sections(curve: list[Section], breast: Section | None) -> list[Section]:
    """Those that bear each other out, as far up as they run unbroken, with `breast` among them."""
    sections = [one for one in curve if one.along_m > 0 and one.se_cm < _WORST_SE * one.diameter_cm]
    _, distinct = np.unique([round(one.along_m, 2) for one in sections], return_index=True)
    sections = [sections[i] for i in distinct]
    if breast is not None:
        breast = _in_line(breast, sections)
        sections = [one for one in sections if abs(one.along_m - breast.along_m) >= SAME_CUT_M]
        sections = sorted([*sections, breast], key=lambda one: one.along_m)
    while len(sections) > _FEW:
        off_cm, usual_cm = _off_trend_cm(sections)
        is_open = np.array([one is not breast for one in sections])
        misfit = is_open * off_cm / usual_cm
        if misfit.max() < 3:
            # A fit cannot see its own false edges or twigs, but they show against its neighbours.
            doubt_cm = is_open * np.hypot(off_cm / 2, [_BAND_SE * one.diameter_cm for one in sections])
            se_cm = np.hypot([one.se_cm for one in sections], doubt_cm)
            sections = [replace(one, se_cm=float(cm)) for one, cm in zip(sections, se_cm, strict=True)]
            break
        del sections[misfit.argmax()]
    for i, gap_m in enumerate(np.diff([one.along_m for one in sections]), 1):
        if gap_m > np.interp(len(sections) - i, _SECTIONS_BEYOND, _LONGEST_GAPS_M):
            sections = sections[:i]
            break
    return [
        replace(one, centre_m=at_m) for one, at_m in zip(sections, _smooth_centres(sections), strict=True)
    ]


def _in_line(breast: Section, sections: list[Section]) -> Section:
    """It is fitted in another way than they are, so its own centre would make a kink."""
    if not sections or not sections[0].along_m <= breast.along_m <= sections[-1].along_m:
        return breast
    along_m, *centres_m = np.array([(one.along_m, *one.centre_m) for one in sections]).T
    return replace(
        breast, centre_m=np.array([np.interp(breast.along_m, along_m, axis) for axis in centres_m])
    )


def _off_trend_cm(sections: list[Section]) -> tuple[np.ndarray, np.ndarray]:
    """How far each diameter is off its neighbours' trend, butt swell aside; and how far is usual."""
    along_m, diameter_cm, se_cm = np.array([(s.along_m, s.diameter_cm, s.se_cm) for s in sections]).T
    near = np.argsort(np.abs(along_m[:, None] - along_m), axis=1)[:, 1 : _NEIGHBOURS + 1]
    first, second = (near[:, pick] for pick in np.triu_indices(near.shape[1], 1))
    slopes = (diameter_cm[first] - diameter_cm[second]) / (along_m[first] - along_m[second])
    taper = np.minimum(np.median(slopes, axis=1, keepdims=True), 0)
    trend_cm = np.median(diameter_cm[near] + taper * (along_m[:, None] - along_m[near]), axis=1)
    off_cm = diameter_cm - trend_cm
    off_cm -= off_cm.clip(0, _BUTT_SWELL * np.exp(-along_m / _BUTT_FADE_M) * np.abs(trend_cm))
    # A false section tends to have a large error too, which must not excuse it.
    se_cm = np.minimum(se_cm, np.median(se_cm[near], axis=1))
    return np.abs(off_cm), np.hypot(se_cm, _LUMP * trend_cm)


def _smooth_centres(sections: list[Section]) -> np.ndarray:
    """The centres (n, 3) without their noise, which would pass for sweep."""
    centres_m = np.array([one.centre_m for one in sections]).reshape(-1, 3)
    if len(sections) < 3:
        return centres_m
    along_m, se_cm, arc_deg = np.array([(one.along_m, one.se_cm, one.arc_deg) for one in sections]).T
    # Seen from one side, a stem's range is known far less well than its width.
    se_m = 0.002 + se_cm / 100 * np.interp(arc_deg, [60, 120, 240, 360], [5, 2, 1, 0.3])
    steps_m = np.diff(along_m)[:, None]
    turns = np.diff(np.diff(np.eye(len(sections)), axis=0) / steps_m, axis=0)
    bends = turns / (_USUAL_BEND * np.sqrt((steps_m[1:] + steps_m[:-1]) / 2))
    weights, plan_m = se_m**-2, centres_m[:, :2] - centres_m[0, :2]
    for _ in range(3):
        smooth_m = np.linalg.solve(np.diag(weights) + bends.T @ bends, weights[:, None] * plan_m)
        weights = 1 / np.maximum(se_m, np.hypot(*(smooth_m - plan_m).T) / 1.5) ** 2
    return np.column_stack([smooth_m + centres_m[0, :2], centres_m[:, 2]])
