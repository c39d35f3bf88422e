"""Which sections of a stem are trusted, and how traces are kept to their own stems."""

from dataclasses import replace

import numpy as np
import pytest

from stemwalk_station.stems.centreline import Centreline
from stemwalk_station.stems.curve import trusted_sections
from stemwalk_station.stems.photos.sections.trace import Trace, kept_apart
from stemwalk_station.stems.photos.stem_record import with_scale_error
from stemwalk_station.stems.records import Section, Stem

ALONG_M = np.arange(0.5, 12, 0.8)


def section(along_m, dbh_cm=30.0, east_m=0.0):
    diameter_cm = (dbh_cm + 1.3 - along_m) * (1 + 0.3 * np.exp(-along_m / 0.3))
    fit = {"se_cm": 0.4, "shape": "circle", "arc_deg": 240.0, "residual_cm": 0.3, "count": 50}
    return Section(along_m=along_m, centre_m=np.array([east_m, 0, along_m]), diameter_cm=diameter_cm, **fit)


def heights(sections):
    return [one.along_m for one in sections]


def test_a_sound_stem_keeps_its_sections_its_butt_swell_and_its_bend():
    curve = [section(m, east_m=0.05 * m + 0.1 * np.sin(m / 1.5)) for m in ALONG_M]
    for kept, given in zip(trusted_sections(curve, None), curve, strict=True):
        assert (kept.diameter_cm, kept.se_cm) == pytest.approx((given.diameter_cm, 0.48), abs=0.07)
        assert kept.centre_m == pytest.approx(given.centre_m, abs=0.004)


@pytest.mark.parametrize("false", [3, 8, len(ALONG_M) - 1])
@pytest.mark.parametrize("dbh_cm", [24, 36])
def test_a_section_that_its_neighbours_belie_is_dropped(false, dbh_cm):
    curve = [section(m, dbh_cm if i == false else 30) for i, m in enumerate(ALONG_M)]
    assert heights(trusted_sections(curve, None)) == list(np.delete(ALONG_M, false))


def test_the_curve_stops_where_the_evidence_does():
    lower = list(map(section, ALONG_M[:6]))
    assert heights(trusted_sections([*lower, section(7.0)], None)) == heights(lower)
    assert len(trusted_sections([*lower, *map(section, (7.0, 7.8, 8.6))], None)) == 9
    assert heights(trusted_sections([*lower, *map(section, (9.0, 9.8, 10.6))], None)) == heights(lower)
    assert len(trusted_sections([*lower, *map(section, np.linspace(9, 12, 6))], None)) == 12


def test_the_dbh_takes_its_place_whatever_its_neighbours_say():
    breast = section(1.35, dbh_cm=35, east_m=0.03)
    kept = trusted_sections(list(map(section, ALONG_M)), breast)
    assert (len(kept), kept[1].diameter_cm, kept[1].se_cm) == (len(ALONG_M), breast.diameter_cm, breast.se_cm)
    assert abs(kept[1].centre_m[0]) < 0.001
    assert trusted_sections([], None) == []


def test_a_centre_seen_from_one_side_makes_no_sweep():
    curve = list(map(section, ALONG_M))
    curve[10] = replace(section(ALONG_M[10], east_m=0.2), arc_deg=40.0, se_cm=2.0)
    assert max(abs(one.centre_m[0]) for one in trusted_sections(curve, None)) < 0.02


def test_the_error_of_the_scale_reaches_every_section():
    breast = section(1.3)
    stem = Stem(
        centre_m=breast.centre_m, ground_z_m=0, direction=np.eye(3)[2], breast=breast, curve=[section(6.3)]
    )
    stem = with_scale_error(stem, 0.012)
    assert (stem.breast.se_cm, stem.curve[0].se_cm) == pytest.approx((0.54, 0.5), abs=0.005)


def trace_of(sections):
    centres_m = np.array([one.centre_m for one in sections])
    radii_m = np.array([one.diameter_cm / 200 for one in sections])
    return Trace(Centreline(0.0, centres_m[:, 2], centres_m[:, :2], radii_m), sections[3:])


@pytest.mark.parametrize("order", [1, -1])
def test_a_trace_that_crosses_onto_the_other_stem_of_a_fork_ends_below(order):
    own = trace_of(list(map(section, ALONG_M)))
    apart = trace_of([section(m, 24, 0.3) for m in ALONG_M])
    crossing = trace_of([section(m, 24, 0.3) if m < 6 else section(m) for m in ALONG_M])
    assert [len(one.sections) for one in kept_apart([own, apart])] == [len(own.sections)] * 2
    kept, ended = kept_apart([own, crossing][::order])[::order]
    assert kept is own
    assert (ended.next_rise_m, ended.centreline.rise_m[-1]) == (None, pytest.approx(5.3))
    assert ended.sections[-1].along_m == pytest.approx(5.3)
