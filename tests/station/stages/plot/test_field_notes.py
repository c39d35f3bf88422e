import pytest


def test_a_note_lands_on_the_nearest_stem_that_its_ray_hits(walk):
    walk.note(2, (3, 5, 1.3), tag="front")  # the stem at (3, 2) is in the way
    walk.note(7, (3.15, 5, 3.0), tag="back", species="=1+1", dbh_cm=50, height_m=31)
    walk.note(7, (3, 5, 0.5), status="dead")
    walk.note(2, (1, 3, 1.3), tag="nothing")
    walk.run()
    assert walk.at(3, 2)["tag"] == "front"
    back = walk.at(3, 5)
    assert [back[key] for key in ("tag", "species", "status")] == ["back", "'=1+1", "dead"]
    assert (back["height_m"], back["height_source"]) == ("31", "measured")
    assert any("tree nothing at station 2 points at no stem" in text for text in walk.summary["warnings"])


def test_a_taped_diameter_is_only_a_check(walk):
    walk.run()
    before = walk.summary
    walk.note(7, (3, 5, 1.3), dbh_cm=50)
    walk.note(2, (3, 2, 1.3), dbh_cm=29)
    walk.run()
    assert [walk.at(3, 5)[key] for key in ("dbh_cm", "taped_dbh_cm", "flags")] == ["41", "50", "tape_differs"]
    assert walk.summary["tape_check"] == {"stems": 2, "bias_cm": -4.0, "rmse_cm": 6.4}
    for figure in ("basal_area_m2_ha", "mean_height_m"):
        assert walk.summary[figure] == before[figure]


def test_a_field_height_informs_the_other_trees(walk):
    walk.run()
    assert walk.at(5, 8)["height_source"] == "lower bound"
    walk.note(7, (3, 5, 1.3), height_m=12)
    walk.note(2, (3, 2, 1.3), height_m=10)
    walk.run()
    assert walk.at(5, 8)["height_source"] == "modelled"
    assert 10 < float(walk.at(5, 8)["height_m"]) < 12.5


def test_a_field_sheet_merges_by_tag_and_edits_overrule_it(walk, tmp_path):
    walk.note(2, (3, 2, 1.3), tag="007")
    walk.note(7, (3, 5, 1.3), tag="a2")
    sheet = tmp_path / "Feldblatt.csv"
    text = "Plot 7\n\nTag;Species;DBH (mm);Height (m)\n7;Föhre;305;21,5\nA2;oak;;\nB9;yew;;\n"
    sheet.write_text(text, "cp1252")
    walk.run(field_sheet=sheet)
    row = walk.at(3, 2)
    assert [row[key] for key in ("tag", "species", "taped_dbh_cm", "height_m")] == [
        "007",
        "Föhre",
        "30.5",
        "21.5",
    ]
    assert any("B9" in text for text in walk.summary["warnings"])
    walk.edit("change", (3, 5), species="beech")
    walk.edit("change", (5, 8), tag="B9")
    assert [walk.at(3, 5)["species"], walk.at(5, 8)["species"]] == ["beech", "yew"]
    assert not any("B9" in text for text in walk.summary["warnings"])


def test_without_tags_a_sheet_goes_by_the_numbers_on_the_map(walk, tmp_path):
    (tmp_path / "sheet.csv").write_text("tree,species\n2,larch\n")
    walk.header = {"species": "pine"}
    walk.run(field_sheet=tmp_path / "sheet.csv")
    assert [row["species"] for row in walk.trees[:3]] == ["pine", "larch", "pine"]


@pytest.mark.parametrize(
    ("note", "words"),
    [({"pixel": None}, "no pixel"), ({"station": 99}, "not placed"), ({"height_m": -3}, "cannot be right")],
)
def test_a_note_that_cannot_be_used_is_named(walk, note, words):
    walk.note(2, (3, 2, 1.3))
    walk.notes[-1] |= note
    walk.run()
    assert any(words in text for text in walk.summary["warnings"])
