from pathlib import Path

import pytest

from stemwalk_shared.errors import InputError
from stemwalk_station.formats.store.protocol import read_protocol
from stemwalk_station.stand.protocol import Edge, Protocol


@pytest.fixture
def read(tmp_path):
    def read_text(text, encoding="utf-8", **options):
        (tmp_path / "rules.toml").write_text(text, encoding)
        return read_protocol(tmp_path / "rules.toml", **options)

    return read_text


def test_options_overrule_the_file(read):
    rules = read(
        'min_dbh_cm = 7\nedge = "none"\nbreast_height_m = 1.4', "utf-16", edge="buffer:5", units="us"
    )
    assert (rules.min_dbh_cm, rules.edge, rules.breast_height_m) == (7, Edge("buffer", 5), 1.4)
    assert read("") == Protocol()
    assert read_protocol(units="US").breast_height_m == 1.37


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
    assert (len(rules.rings), rules.volume.form_factor, rules.species_volume["picea abies"].b) == (
        2,
        0.45,
        1.9,
    )
