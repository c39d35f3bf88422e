"""A plot's logs follow its edits, by the protocol that it saved."""

import csv

import pytest


def test_logs_follow_the_edits(walk, tmp_path):
    rules = tmp_path / "rules.toml"
    rules.write_text('[[products]]\nname = "<saw>"\nlengths_m = 4\nmin_top_diameter_cm = 15\nprice = 50')
    walk.run(protocol=rules)
    assert walk.summary["not_available"]["value_per_ha"] == "no height"
    rules.unlink()
    for x, y, height_m in ((3, 2, 24), (3, 5, 28), (7.5, 1.5, 17)):
        walk.edit("change", (x, y), height_m=height_m)
    with (walk.out / "logs.csv").open() as file:
        logs = [log for log in csv.DictReader(file) if log["counted"] == "true"]
    tree = walk.at(3, 5)
    assert sum(log["tree_id"] == tree["tree_id"] for log in logs) == 5
    assert float(tree["value"]) == pytest.approx(50 * float(tree["merchantable_m3"]), rel=1e-4)
    value_per_ha = sum(float(log["value"]) for log in logs) * float(tree["stems_per_ha"])
    assert walk.summary["value_per_ha"] == pytest.approx(value_per_ha, rel=1e-4)
    assert "&lt;saw&gt;" in walk.report and "whose height is modelled" in walk.report
