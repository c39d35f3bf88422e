import csv

import numpy as np
import pytest
from pytest import approx

from stemwalk_station.stand.equations import JENKINS
from stemwalk_station.stand.inventory import take_inventory
from stemwalk_station.stand.protocol import Equation, Protocol
from stemwalk_station.stand.records import Site, TreeList
from stemwalk_station.timber import species
from stemwalk_station.timber.species import decoded, group_of, species_of


@pytest.mark.parametrize(
    ("latin", "names"),
    [
        (
            "Pinus sylvestris",
            "Scots pine|MÄNTY|Сосна|P. sylvestris|PISY|PIN/SYL|Pinus silvestris L.|pine, Scots",
        ),
        ("Picea abies", "P. abies|Épicéa|Norway_spruce|Picea abies (L.) H.Karst.|Fichte (Picea abies)"),
        ("Acer saccharum", "sugar maple|ACSA3"),
        ("Quercus", "oak|Quercus spp.|Eiche"),
        ("Pinus wallichiana", "Pinus wallichiana A.B.Jacks."),
    ],
)
def test_the_names_of_a_species(latin, names):
    assert {species_of(name).latin for name in names.split("|")} == {latin}


def test_what_is_not_listed_or_fits_several():
    assert [species_of(name) for name in ("P. nigra", "JP", "sp.", "Shorea robusta", "131")] == [None] * 5
    assert [group_of(name) for name in ("Bhutan pine", "Quercus laevis", "P. nigra")] == [
        "pine",
        "hard-maple-oak",
        None,
    ]


def test_numbers_are_fias_only_if_all_are():
    assert decoded(["202", "012"], {}) == {"202": "Pseudotsuga menziesii", "012": "Abies balsamea"}
    assert decoded(["211", "411"], {}) == {"211": "211", "411": "411"}
    assert decoded(["41"], {"41": "larch"}) == {"41": "larch"}


def test_the_table_agrees_with_fias(shared_data):
    order = "cedar-larch douglas-fir fir-hemlock pine spruce aspen-alder soft-maple-birch mixed-hardwood"
    groups = ["", *order.split(), "hard-maple-oak", "woodland"]
    with (shared_data / "timber" / "fia_species.csv").open(encoding="latin-1") as file:
        theirs = {int(float(row["SPCD"])): row for row in csv.DictReader(file)}
    ours = [one for one, _ in species._rows()]
    assert {one.group for one in ours} == set(JENKINS)
    for one in (one for one in ours if one.fia_code and one.latin != "Juniperus"):  # most are woodland trees
        row = theirs[one.fia_code]
        assert (row["GENUS"], groups[int(float(row["JENKINS_SPGRPCD"]))]) == (one.genus, one.group)
    pairs = [(one.latin, theirs[one.fia_code]) for one in ours if one.fia_code and " " in one.latin]
    off = [
        (
            species.wood_density_g_cm3(name) - float(row["WOOD_SPGR_GREENVOL_DRYWT"]),
            species.bark_ratio(name) - (1 + float(row["BARK_VOL_PCT"]) / 100) ** -0.5,
        )
        for name, row in pairs
        if row["BARK_VOL_PCT"]
    ]
    assert len(off) > 100
    assert (np.sqrt(np.mean(np.square(off), axis=0)) < [0.015, 0.008]).all()


def test_a_protocols_equation_follows_every_name():
    def volumes(names):
        trees = TreeList.of(species=names, dbh_cm=[20] * len(names), height_m=[10 / np.pi * 10] * len(names))
        own = {"larix deciduaa": 0.3, "quercus": 0.6}
        equations = {name: Equation(equation="form_factor", form_factor=f) for name, f in own.items()}
        usual = Equation(equation="form_factor", form_factor=0.5)
        rules = Protocol(volume=usual, species_volume=equations, species_codes={"7": "LADE2"})
        found = take_inventory(trees, Site(), rules)
        assert "'larix deciduaa' is taken for Larix decidua" in " ".join(found.warnings)
        return found.tree_columns["volume_m3"]

    assert volumes(["larch", "L. decidua", "7", "Stieleiche", "pine"]) == approx([0.3, 0.3, 0.3, 0.6, 0.5])
    assert volumes(["larch", "tamarack"]) == approx([0.5, 0.5])
