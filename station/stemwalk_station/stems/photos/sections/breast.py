"""Measure the lowest few metres of a stem in the photos."""

from dataclasses import dataclass, replace

import numpy as np

from stemwalk_station.stems import flags
from stemwalk_station.stems.centreline import Centreline
from stemwalk_station.stems.photos.sections.cuts import Bands, Cuts
from stemwalk_station.stems.photos.sections.edges import Profiles
from stemwalk_station.stems.photos.sections.section_fit import Fitted, Guess, fit_section
from stemwalk_station.stems.records import Section
from stemwalk_station.stems.rules import SHORT_ARC_DEG

_BAND_M = 0.1
_STEP_M = 0.4  # between the sections of the lower stem
_LOWEST_M, _HIGHEST_M = 0.45, 2.75
_CLEAR_AGREEMENT, _CLEAR_VIEWS = 0.25, 3
_LONG_M, _SHORT_M = 1.4, 0.35  # half the length of stem that a fit takes in
_USUAL_TAPER = 0.006  # of the radius, in metres a metre
_USUAL_THINNING = 0.05  # of the diameter, for each metre up the lower stem
_LEAST_STEADY, _OUTVOTED = 4, 0.15  # so many sections overrule a breast height that is off by this share
_LUMP_SE = 0.004  # of the diameter: the tape lies on one line, and the edges come from a band
_UNSEEN_SE = 0.02  # and more, as ever less of the girth was seen: set on the simulated hard stands


@dataclass(frozen=True)
class LowerStem:
    centreline: Centreline
    sections: list[Section]
    breast: Section | None
    flags: tuple[str, ...]


def lower_bands(centreline: Centreline, breast_height_m: float) -> Bands:
    """Thin bands, with the most views about breast height."""
    steps = _BAND_M * np.arange(
        -round((breast_height_m - _LOWEST_M) / _BAND_M) - 1,
        (max(_HIGHEST_M - breast_height_m, 0.5)) / _BAND_M,
    )
    rise_m = centreline.rise_of(breast_height_m) + steps
    reach_m = 1.2 * centreline.radii(rise_m) + 0.08
    return Bands(
        centreline,
        rise_m,
        np.full(len(steps), _BAND_M),
        reach_m,
        np.where(np.abs(steps) < 0.35, 8, 3),
        core=0.7,
    )


def measure_lower(
    centreline: Centreline, cuts: Cuts, profiles: Profiles, points_m: np.ndarray, breast_height_m: float
) -> LowerStem:
    """`points_m` is the cloud about the stem."""
    slack_m = 0.02 + 0.1 * float(np.median(centreline.radius_m))
    first = -int((breast_height_m - _LOWEST_M) / _STEP_M)
    steps = np.arange(first, max(int((_HIGHEST_M - breast_height_m) / _STEP_M), 1) + 1)

    def fit(
        guess: Guess, along_m: float, half_m: float, surface_m: np.ndarray | None = None
    ) -> Fitted | None:
        fitted = fit_section(guess, cuts, profiles, half_m, surface_m)
        return fitted and replace(fitted, section=replace(fitted.section, along_m=float(along_m)))

    fits = [fit(_guess(centreline, m, slack_m), m, 0.8 * _STEP_M) for m in breast_height_m + _STEP_M * steps]
    clear = [one for one in fits if one and _is_clear(one)]
    sections = [one.section for one in clear]
    lower = LowerStem(
        centreline=_through(centreline, sections),
        sections=sections,
        breast=None,
        flags=(flags.WEAK_EDGES,),
    )
    # Over two metres the background changes and the stem's shape does not, so a false edge stands out.
    middle_m = breast_height_m + _STEP_M / 2
    long = fit(
        replace(_guess(centreline, middle_m, slack_m), on_centreline=True), middle_m, _LONG_M, points_m
    )
    if long is None or long.views < 2:
        return lower

    def short(along_m: float) -> Fitted | None:
        guess = _guess(lower.centreline, along_m, 0.5 * slack_m)
        radius_m = long.section.diameter_cm / 200 + _USUAL_TAPER * (middle_m - along_m)
        return fit(replace(guess, radius_m=radius_m, waves_m=long.waves_m), along_m, _SHORT_M, points_m)

    breast, marks = short(breast_height_m), []
    if breast is None or not _is_clear(breast):
        # Behind a shrub, or against a background of the bark's own colour.
        breast, marks = long, [flags.WEAK_EDGES]
    elif _is_swelling(breast.section, sections, long.section) and (above := short(breast_height_m + _STEP_M)):
        breast, marks = above, [flags.SWELLING]
    se_cm = _standard_error(breast, long, sections)
    if (sound := _outvoted_by(breast.section, sections)) is not None:
        # The edges there are borrowed, as from the other stem of a fork.
        guess = _guess(centreline, sound.along_m, 0.5 * slack_m)
        guess = replace(guess, centre_m=sound.centre_m, radius_m=sound.diameter_cm / 200)
        if again := fit(guess, sound.along_m, 0.8 * _STEP_M, points_m):
            breast, marks = again, [flags.HIDDEN]
            se_cm = float(np.hypot(again.section.se_cm, _USUAL_THINNING * sound.diameter_cm))
    marks += [flags.SHORT_ARC] if breast.section.arc_deg < SHORT_ARC_DEG else []
    return replace(lower, breast=replace(breast.section, se_cm=se_cm), flags=tuple(marks))


def _steady_sections(sections: list[Section]) -> list[Section]:
    """Those of the sections, each fitted alone, that agree on the stem's thickness."""
    if not sections:
        return []
    usual = np.median([_thickness(section) for section in sections])
    return [section for section in sections if abs(_thickness(section) - usual) < 0.06]


def _thickness(section: Section) -> float:
    """The log of its diameter, with the usual taper taken out."""
    return float(np.log(section.diameter_cm) + _USUAL_THINNING * section.along_m)


def _outvoted_by(breast: Section, sections: list[Section]) -> Section | None:
    """The nearest section of a steady stem that `breast` does not belong to."""
    steady = _steady_sections([s for s in sections if abs(_thickness(s) - _thickness(breast)) > _OUTVOTED])
    if len(steady) < _LEAST_STEADY:
        return None
    return min(steady, key=lambda section: abs(section.along_m - breast.along_m))


def _standard_error(breast: Fitted, long: Fitted, sections: list[Section]) -> float:
    """A fit cannot see its own false edges, but they show where fits of the same stem differ."""
    diameter_cm = breast.section.diameter_cm
    lump_se = _LUMP_SE + _UNSEEN_SE * (1 - breast.section.arc_deg / 360)
    doubt = lump_se if breast is not long else 0.04 if _is_clear(long) and len(sections) > 1 else 0.12
    others_cm = [s.diameter_cm + 200 * _USUAL_TAPER * (s.along_m - breast.section.along_m) for s in sections]
    scatter_cm = np.median(np.abs(np.subtract(others_cm, diameter_cm))) if sections else 0.0
    errors_cm = [
        breast.section.se_cm,
        0.5 * long.section.se_cm,
        doubt * diameter_cm,
        0.5 * (diameter_cm - long.section.diameter_cm),
        max(scatter_cm - 0.02 * diameter_cm, 0),
    ]
    return float(np.linalg.norm(errors_cm))


def _guess(centreline: Centreline, along_m: float, slack_m: float) -> Guess:
    rise_m = np.array([centreline.rise_of(along_m)])
    # The radius of the piece around it, so that one bad section does not mislead the next round.
    radius_m = float(np.median(centreline.radii(rise_m + _STEP_M * np.arange(-1, 2))))
    return Guess(centreline.centres(rise_m)[0], centreline.directions(rise_m)[0], radius_m, slack_m)


def _through(centreline: Centreline, sections: list[Section]) -> Centreline:
    if len(sections) < 3:
        return centreline
    return centreline.through(
        np.array([s.centre_m for s in sections]), np.array([s.diameter_cm / 200 for s in sections])
    )


def _is_clear(fitted: Fitted) -> bool:
    return fitted.agreement >= _CLEAR_AGREEMENT and fitted.views >= _CLEAR_VIEWS


def _is_swelling(breast: Section, sections: list[Section], long: Section) -> bool:
    """Whether the stem is clearly thicker at breast height than both under and over it."""
    beside = [s.diameter_cm for s in sections if 0.1 < abs(s.along_m - breast.along_m) < 1.5 * _STEP_M]
    return len(beside) == 2 and breast.diameter_cm > 1.06 * max(*beside, long.diameter_cm) + 2 * breast.se_cm
