"""Measure the lowest few metres of a stem in the photos, and decide whether it is one."""

from dataclasses import dataclass, replace

import numpy as np

from stemwalk_station.stems import flags
from stemwalk_station.stems.edges import Bands, Cuts, Profiles
from stemwalk_station.stems.records import Section
from stemwalk_station.stems.silhouette_fit import Fitted, Guess, fit_section
from stemwalk_station.stems.spine import Spine

_BAND_M = 0.1
_STEP_M = 0.4  # between the sections of the lower stem
_LOWEST_M, _HIGHEST_M = 0.45, 2.75
_CLEAR_AGREEMENT, _CLEAR_VIEWS = 0.25, 3
_SHORT_ARC_DEG = 120
_LUMP_SE = 0.004  # of the diameter: the tape lies on one line, and the edges come from a band


@dataclass(frozen=True)
class LowerStem:
    spine: Spine
    sections: list[Section]
    breast: Section | None
    agreement: float  # over all its sections
    flags: tuple[str, ...]


def lower_bands(spine: Spine, breast_height_m: float) -> Bands:
    """Thin bands, with the most views about breast height."""
    steps = _BAND_M * np.arange(
        -round((breast_height_m - _LOWEST_M) / _BAND_M) - 1,
        (max(_HIGHEST_M - breast_height_m, 0.5)) / _BAND_M,
    )
    rise_m = spine.rise_of(breast_height_m) + steps
    reach_m = 1.15 * spine.radii(rise_m) + 0.08
    return Bands(spine, rise_m, np.full(len(steps), _BAND_M), reach_m, np.where(np.abs(steps) < 0.35, 8, 3))


def measure_lower(
    spine: Spine, cuts: Cuts, profiles: Profiles, points_m: np.ndarray, breast_height_m: float
) -> LowerStem:
    """`points_m` is the cloud about the stem."""

    def fit(
        spine: Spine, along_m: float, half_m: float, slack_m: float, surface_m: np.ndarray | None = None
    ) -> Fitted | None:
        rise_m = np.array([spine.rise_of(along_m)])
        guess = Guess(
            spine.centres(rise_m)[0], spine.directions(rise_m)[0], float(spine.radii(rise_m)[0]), slack_m
        )
        fitted = fit_section(guess, cuts, profiles, half_m, surface_m)
        return fitted and replace(fitted, section=replace(fitted.section, along_m=along_m))

    steps = np.arange(
        -int((breast_height_m - _LOWEST_M) / _STEP_M),
        max(int((_HIGHEST_M - breast_height_m) / _STEP_M), 1) + 1,
    )
    slack_m = 0.02 + 0.08 * float(spine.radius_m.mean())
    fits = [fit(spine, breast_height_m + _STEP_M * step, 0.8 * _STEP_M, slack_m) for step in steps]
    agreement = float(np.mean([one.agreement if one else 0 for one in fits]))
    sections = [one.section for one in fits if one and _is_clear(one)]
    if len(sections) >= 3:
        spine = spine.through(
            np.array([s.centre_m for s in sections]), np.array([s.diameter_cm / 200 for s in sections])
        )

    marks = []
    breast = fit(spine, breast_height_m, 0.22, slack_m * 0.8, points_m)
    if breast is None or not _is_clear(breast) or _strays(breast.section, sections):
        # Behind a shrub, or against a background of the bark's own colour: take a longer piece of stem.
        breast = fit(spine, breast_height_m + 0.0, 0.8, slack_m, points_m)
        marks.append(flags.WEAK_EDGES)
    elif _is_swelling(breast.section, sections) and (
        above := fit(spine, breast_height_m + _STEP_M, 0.22, slack_m, points_m)
    ):
        breast = above
        marks.append(flags.SWELLING)
    if breast is None or breast.views < 2:
        return LowerStem(spine, sections, None, agreement, (flags.WEAK_EDGES,))
    section = breast.section
    doubt = _LUMP_SE if flags.WEAK_EDGES not in marks else 0.02 if _is_clear(breast) else 0.05
    section = replace(section, se_cm=float(np.hypot(section.se_cm, doubt * section.diameter_cm)))
    marks += [flags.SHORT_ARC] if section.arc_deg < _SHORT_ARC_DEG else []
    return LowerStem(spine, sections, section, agreement, tuple(marks))


def _is_clear(fitted: Fitted) -> bool:
    return fitted.agreement >= _CLEAR_AGREEMENT and fitted.views >= _CLEAR_VIEWS


def _beside(breast: Section, sections: list[Section]) -> list[float]:
    return [s.diameter_cm for s in sections if 0.1 < abs(s.along_m - breast.along_m) < 1.5 * _STEP_M]


def _strays(breast: Section, sections: list[Section]) -> bool:
    """Whether it is thinner than the stem both under and over it, as when a furrow was taken for the edge."""
    beside = _beside(breast, sections)
    return len(beside) == 2 and breast.diameter_cm < 0.96 * min(beside) - 0.3


def _is_swelling(breast: Section, sections: list[Section]) -> bool:
    beside = _beside(breast, sections)
    return len(beside) == 2 and breast.diameter_cm > 1.05 * max(beside) + 2 * breast.se_cm
