"""Find where a stem runs, by following it up through the photos a section at a time."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import cKDTree

from stemwalk_station.stems.centreline import Centreline
from stemwalk_station.stems.photos.sections.cuts import Bands, Cuts
from stemwalk_station.stems.photos.sections.edges import Profiles
from stemwalk_station.stems.photos.sections.section_fit import Fitted, Guess, fit_section
from stemwalk_station.stems.photos.sections.votes import SMALLEST_RADIUS_M, vote
from stemwalk_station.stems.records import Section

FIRST_RISE_M = 3.3
_SECTION_M, _BAND_M = 0.9, 0.3
_STRETCH = 9  # sections for one reading of the photos; beyond, a bent stem leaves the cuts
_MOST_MISSES = 3
_FARTHEST_MEETING_M, _UNSEEN_M = 3.0, 2.0  # between two feet; and how far a lost stem is taken to run on
_LEAST_CLARITY, _LEAST_VIEWS = 0.09, 2  # lenient: a trace only shows the way, and `upper` then tests it
LEAST_WIDTH_PX = 3.5  # the two edges of a thinner stem blur into each other


@dataclass(frozen=True)
class Trace:
    centreline: Centreline
    sections: list[Section]
    next_rise_m: float | None = FIRST_RISE_M  # None once the stem is lost


def upper_bands(trace: Trace) -> Bands:
    """The next stretch, with more room the farther it is from the known stem."""
    assert trace.next_rise_m is not None
    rise_m = trace.next_rise_m + _BAND_M * (np.arange(3 * _STRETCH) - 1)
    reach_m = trace.centreline.radii(rise_m) + 0.08 + 0.05 * (rise_m - trace.centreline.rise_m[-1])
    return Bands(trace.centreline, rise_m, np.full(len(rise_m), _BAND_M), reach_m, np.full(len(rise_m), 3))


def follow(trace: Trace, cuts: Cuts, profiles: Profiles) -> Trace:
    """The trace carried through the stretch that `upper_bands` asked for."""
    assert trace.next_rise_m is not None
    for rise_m in trace.next_rise_m + _SECTION_M * np.arange(_STRETCH):
        centreline = trace.centreline
        if rise_m - centreline.rise_m[-1] > (_MOST_MISSES + 1.2) * _SECTION_M:
            return replace(trace, next_rise_m=None)
        fitted = _next_section(
            centreline, rise_m, cuts.only(np.abs(cuts.rise_m - rise_m) < _SECTION_M / 2), profiles
        )
        if fitted is not None:
            section = fitted.section
            longer = Centreline(
                centreline.ground_z_m,
                np.append(centreline.rise_m, section.centre_m[2] - centreline.ground_z_m),
                np.vstack([centreline.xy_m, section.centre_m[:2]]),
                np.append(centreline.radius_m, section.diameter_cm / 200),
            )
            along_m = float(longer.along_m(longer.rise_m)[-1])
            trace = Trace(longer, [*trace.sections, replace(section, along_m=along_m)])
    return replace(trace, next_rise_m=rise_m + _SECTION_M)


def kept_apart(traces: list[Trace]) -> list[Trace]:
    """Where two traces run into one stem, as on a fork, the one that strayed ends under the meeting."""
    traces = list(traces)
    feet_m = np.array([trace.centreline.xy_m[0] for trace in traces]).reshape(-1, 2)
    for pair in sorted(cKDTree(feet_m).query_pairs(_FARTHEST_MEETING_M)):
        first, second = (traces[i].centreline for i in pair)
        z_m = np.sort([section.centre_m[2] for i in pair for section in traces[i].sections])
        z_m = z_m[z_m < min(first.z_m[-1], second.z_m[-1]) + _UNSEEN_M]
        apart_m = np.linalg.norm(first.centre_at(z_m) - second.centre_at(z_m), axis=1)
        met_m = z_m[apart_m < 0.7 * np.maximum(first.radius_at(z_m), second.radius_at(z_m))]
        if len(met_m):
            stray = max(pair, key=lambda i: _strayed_m(traces[i], met_m[0]))
            traces[stray] = _ended_under(traces[stray], met_m[0] - _SECTION_M / 2)
    return traces


def _strayed_m(trace: Trace, z_m: float) -> float:
    """How far the stem at `z_m` is from what its lower part promised, in place and in thickness."""
    line, lower = trace.centreline, _ended_under(trace, z_m - 2.5 * _SECTION_M).centreline
    thicker_m = line.radius_at(z_m) - _expected_radius(lower, z_m - line.ground_z_m)
    return float(np.linalg.norm(line.centre_at(z_m) - lower.centre_at(z_m)) + 5 * abs(thicker_m))


def _ended_under(trace: Trace, z_m: float) -> Trace:
    line, sections = trace.centreline, [one for one in trace.sections if one.centre_m[2] < z_m]
    kept = slice(len(line.rise_m) - len(trace.sections) + len(sections))
    return Trace(
        Centreline(line.ground_z_m, line.rise_m[kept], line.xy_m[kept], line.radius_m[kept]), sections, None
    )


def _next_section(centreline: Centreline, rise_m: float, cuts: Cuts, profiles: Profiles) -> Fitted | None:
    if len(np.unique(cuts.photo)) <= _LEAST_VIEWS:
        return None
    gap_m = rise_m - centreline.rise_m[-1]
    centre_m, direction = (
        centreline.centres(np.array([rise_m]))[0],
        centreline.directions(np.array([rise_m]))[0],
    )
    expected_m = _expected_radius(centreline, rise_m)
    stray_m, wobble_m = 0.015 + 0.025 * gap_m, 0.004 + 0.05 * expected_m + 0.002 * gap_m
    cell_m = max(0.01, stray_m / 5)
    shifts_m = cell_m * np.arange(-int(2.5 * stray_m / cell_m), int(2.5 * stray_m / cell_m) + 1)
    radii_m = np.maximum(expected_m + wobble_m * np.linspace(-2.5, 2, 10), SMALLEST_RADIUS_M / 2)
    votes = vote(cuts, profiles, centre_m, direction[:2] / direction[2], shifts_m, radii_m)
    strays = (shifts_m / stray_m) ** 2
    votes = votes - 0.004 * (
        strays[:, None, None] + strays[:, None] + ((radii_m - expected_m) / wobble_m) ** 2
    )
    x, y, r = np.unravel_index(votes.argmax(), votes.shape)
    if votes[x, y, r] < 0.04:
        return None
    guess = Guess(centre_m + np.array([shifts_m[x], shifts_m[y], 0]), direction, radii_m[r], 0.02)
    fitted = fit_section(guess, cuts, profiles, _SECTION_M)
    if fitted is None or fitted.clarity < _LEAST_CLARITY or fitted.views < _LEAST_VIEWS:
        return None
    diameter_cm = fitted.section.diameter_cm
    if abs(diameter_cm / 200 - expected_m) > 3 * wobble_m or diameter_cm < LEAST_WIDTH_PX * fitted.pixel_cm:
        return None
    return fitted


def _expected_radius(centreline: Centreline, rise_m: float) -> float:
    """The taper of the last few metres, carried on; a usual taper where they are too few to tell."""
    recent = centreline.rise_m > max(centreline.rise_m[-1] - 4.5, min(1.0, centreline.rise_m[-2] - 0.01))
    up_m, radius_m = centreline.rise_m[recent], centreline.radius_m[recent]
    centred_m = up_m - up_m.mean()
    taper = (centred_m @ radius_m + 3 * -0.005) / (centred_m @ centred_m + 3)
    return max(float(radius_m.mean() + min(taper, 0) * (rise_m - up_m.mean())), SMALLEST_RADIUS_M)
