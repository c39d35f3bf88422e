import json
from pathlib import Path

import pytest

from stemwalk_shared.errors import InputError
from stemwalk_station.formats.store.protocol import protocol_of_summary, protocol_settings, read_protocol
from stemwalk_station.stand.protocol import Edge, Protocol


@pytest.fixture
def read(tmp_path):
    def read_text(text, encoding="utf-8", **options):
        (tmp_path / "rules.toml").write_text(text, encoding)
        return read_protocol(tmp_path / "rules.toml", **options)

    return read_text


def test_options_overrule_the_file(read):
    rules = read(
        'min_dbh_cm = 7\nedge = "none"\nbreast_height_m = 1.4', "utf-16", edge="buffer:5m", units="us"
    )
    assert (rules.min_dbh_cm, rules.edge, rules.breast_height_m) == (7, Edge("buffer", 5), 1.4)
    assert read('format = "1"') == Protocol()
    assert read_protocol(units="US").breast_height_m == 1.37


@pytest.mark.parametrize(
    ("text", "m2_ha"),
    [
        ("units = 'us'\nbasal_area_factor = 40", 9.183),
        ("units = 'us'\nbasal_area_factor = 2.296", 2.296),
        ("basal_area_factor = '20 ft\u00b2/ac'", 4.591),
        ("units = 'metric'\nbasal_area_factor = 10", 10),
        ("basal_area_factor = 4", 4),
    ],
)
def test_a_basal_area_factor_in_either_unit(text, m2_ha, read):
    assert read(text).basal_area_factor == pytest.approx(m2_ha, abs=1e-3)


def test_lengths_may_bear_their_unit(read):
    rules = read('min_dbh = "5in"\nbreast_height_m = "4.5 ft"\n[[rings]]\nradius = "24ft"')
    assert (rules.min_dbh_cm, rules.breast_height_m, rules.rings[0].radius_m) == (12.7, 1.3716, 7.3152)
    assert read_protocol(min_dbh_cm="12.7", units="us").min_dbh_cm == 12.7


def test_a_species_inherits_the_usual_equation(read):
    text = '[biomass]\nequation = "chave2014"\nwood_density_g_cm3 = 0.6\n'
    own = read(text + '[species."Tectona Grandis".biomass]\nwood_density_g_cm3 = 0.55').species_biomass
    assert (own["tectona grandis"].equation, own["tectona grandis"].wood_density_g_cm3) == ("chave2014", 0.55)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("min_dbh = 7", "Did you mean 'min_dbh_cm'"),
        ("[volume]\nform_factor = 0.5\nunits = 'us'", "above the first"),
        ("[species.oak]\ncolour = 1", "unknown key 'colour' in [species.oak]"),
        ("breast_height_m = 130", "cannot be 130"),
        ("min_dbh_cm = nan", "cannot be nan"),
        ("min_dbh_cm = 7,5", "not valid TOML"),
        ("edge = 'buffer'", "buffer:METRES"),
        ("format = 2", "Upgrade"),
        ("format = 'one'", "Write format = 1"),
        ("# to do", "is an empty protocol"),
        ("basal_area_factor = 20", '"20 ft2/acre" or "20 m2/ha"'),
        ("units = 'us'\nbasal_area_factor = 8", "may be metric or US"),
        ("units = 'us'\nedge = 'buffer:15'", "Write 15ft or 15m"),
        ("[volume]\nequation = 'power'\na = 1e-4", "has no 'b'"),
        ("basal_area_factor = 2\n[[rings]]\nradius_m = 5", "both rings"),
        ("rings = [{min_dbh_cm = 5, radius_m = 9}, {min_dbh_cm = 20, radius_m = 4}]", "not nested"),
    ],
)
def test_a_bad_protocol_is_refused(text, words, read):
    with pytest.raises(InputError) as refusal:
        read(text)
    assert words in str(refusal.value)


@pytest.mark.parametrize("option", [{"edge": "nn2"}, {"min_dbh_cm": -1}, {"units": "feet"}])
def test_a_bad_option_is_named(option):
    with pytest.raises(InputError, match=r"^--"):
        read_protocol(**option)


def test_the_manuals_example_is_valid(read):
    manual = (Path(__file__).parents[3] / "docs" / "stand.md").read_text("utf-8")
    rules = read(manual.split("```toml")[1].split("```")[0])
    assert protocol_of_summary({"settings": json.loads(json.dumps(protocol_settings(rules)))}) == rules
    assert (len(rules.rings), rules.volume.form_factor, rules.species_volume["picea abies"].b) == (
        2,
        0.45,
        1.9,
    )
