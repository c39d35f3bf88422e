"""Measure a stem along the line that was traced, wherever it has no section yet.

While a stem is traced its place is not known, so bark cannot be told from what lies behind it, and edges of
the background pass for its outline. Cuts that are laid on the finished line have a core of sure bark.
"""

from dataclasses import replace

import numpy as np

from stemwalk_station.stems.centreline import Centreline
from stemwalk_station.stems.curve import trusted_sections
from stemwalk_station.stems.photos.sections.cuts import Bands, Cuts
from stemwalk_station.stems.photos.sections.edges import Profiles
from stemwalk_station.stems.photos.sections.section_fit import Guess, fit_section
from stemwalk_station.stems.photos.sections.trace import LEAST_WIDTH_PX, Trace
from stemwalk_station.stems.records import Section

_BAND_M, _STEP_M = 0.15, 0.6
_FIRST_M, _BEYOND_M = 3.1, 2.0  # the latter past the end of the trace
_LOW_M, _LOWEST_BAND_M, _TAKEN_M = np.arange(0.5, 2.6, 0.4), 0.3, 0.25
_LONG_M, _SHORT_M = 1.4, 0.5  # half the length of stem that a fit takes in
# Set on the simulated stands barks-1 and backlit-1.
_LEAST_AGREEMENT, _LEAST_CLARITY, _LEAST_VIEWS = 0.3, 0.115, 3
_GLARE_PX = 0.5  # a bright sky eats into a dark stem alike in every photo, so their number is no help
_ALIKE = 0.03  # of the diameter, between the long fit and the short


def settled_bands(trace: Trace, lower: list[Section]) -> Bands:
    """Thin bands on the traced line, less its noise and its stray sections. `lower` are those under it."""
    line, sections = trace.centreline, trusted_sections([*lower, *trace.sections], None)
    if len(sections) > 2:
        centres_m = np.array([one.centre_m for one in sections])
        line = line.through(centres_m, np.array([one.diameter_cm / 200 for one in sections]))
    rises_m = _wanted_m(line, lower)
    rise_m = np.arange(max(rises_m[0] - _SHORT_M, _LOWEST_BAND_M), rises_m[-1] + _SHORT_M, _BAND_M)
    reach_m = 1.2 * line.radii(rise_m) + 0.08
    return Bands(line, rise_m, np.full(len(rise_m), _BAND_M), reach_m, np.full(len(rise_m), 3), core=0.7)


def measure_upper(line: Centreline, cuts: Cuts, profiles: Profiles, lower: list[Section]) -> list[Section]:
    """The sections that are plain in several photos, above `lower` and in its gaps."""
    sections = (_section(line, rise_m, cuts, profiles) for rise_m in _wanted_m(line, lower))
    return [section for section in sections if section]


def _wanted_m(line: Centreline, lower: list[Section]) -> np.ndarray:
    """The rises to measure at. The first cuts of a bent butt missed it, as they lay on a straighter line."""
    taken_m = np.array([one.along_m for one in lower])
    last_m = max(line.rise_m[-1], _FIRST_M, *taken_m) + _BEYOND_M
    rises_m = np.r_[_LOW_M, np.arange(_FIRST_M, last_m, _STEP_M)]
    return rises_m[(np.abs(line.along_m(rises_m)[:, None] - taken_m) > _TAKEN_M).all(axis=1)]


def _section(line: Centreline, rise_m: float, cuts: Cuts, profiles: Profiles) -> Section | None:
    """Over a few metres the background changes and the stem does not, so a long fit vouches for the short."""
    here_m, radius_m = np.array([rise_m]), float(np.median(line.radii(rise_m + np.array([-1, 0, 1]))))
    slack_m = 0.02 + 0.1 * radius_m
    guess = Guess(line.centres(here_m)[0], line.directions(here_m)[0], radius_m, slack_m, on_centreline=True)
    long = fit_section(guess, cuts, profiles, _LONG_M)
    if long is None or long.clarity < _LEAST_CLARITY or long.views < _LEAST_VIEWS:
        return None
    long_cm = long.section.diameter_cm
    guess = Guess(long.section.centre_m, guess.direction, long_cm / 200, slack_m / 2, waves_m=long.waves_m)
    short = fit_section(guess, cuts, profiles, _SHORT_M)
    if short is None or short.agreement < _LEAST_AGREEMENT or long_cm < LEAST_WIDTH_PX * short.pixel_cm:
        return None
    apart_cm, se_cm = short.section.diameter_cm - long_cm, max(short.section.se_cm, long.section.se_cm)
    if abs(apart_cm) > se_cm + _ALIKE * long_cm:
        return None
    errors_cm = [se_cm, apart_cm / 2, _GLARE_PX * short.pixel_cm]
    along_m = float(line.along_m(short.section.centre_m[2:] - line.ground_z_m)[0])
    return replace(short.section, along_m=along_m, se_cm=float(np.linalg.norm(errors_cm)))
