"""Order, mirroring, units and the way of saving change no figure; and what units and weights do change."""

import numpy as np
import pytest
import xlsxwriter
from pytest import approx

from stemwalk_shared.errors import InputError
from stemwalk_station.formats.gis.vectors import read_boundary
from stemwalk_station.formats.tables.csv_out import write_csv
from stemwalk_station.formats.tables.tree_table import read_tree_table
from stemwalk_station.geometry.boundary import Boundary
from stemwalk_station.stages.stand.compare import compare
from stemwalk_station.stages.stand.describe_stand import describe_stand
from stemwalk_station.stand.inventory import take_inventory
from stemwalk_station.stand.protocol import Protocol
from stemwalk_station.stand.records import Site, TreeList

SITE = Site(boundary=Boundary.circle(0, 0, 14))
NAMES = {
    "Picea abies": "Épicéa",
    "Fagus sylvatica": "Hêtre",
    "live": "vivant",
    "dead": "mort",
    "cut": "coupé",
}


def inventory_of(trees):
    return take_inventory(trees, SITE, Protocol(min_dbh_cm=10), envelopes=False)


def figures_of(path):
    found = inventory_of(read_tree_table(path).trees)
    indices = {
        name: getattr(found.structure, name).mean for name in ("uniform_angle", "dominance", "mingling")
    }
    return {name: value for name, value in (vars(found.figures) | indices).items() if value is not None}


@pytest.mark.parametrize("seed", range(5))
def test_no_way_of_writing_a_plot_down_changes_its_figures(seed, tmp_path):
    random, count = np.random.default_rng(seed), 50
    x_m, y_m = random.uniform(-15, 15, (2, count)).round(3)
    dbh_cm = random.uniform(7, 60, count).round(1)
    height_m = (1.3 + (dbh_cm / (1.5 + 0.17 * dbh_cm)) ** 2 * random.uniform(0.9, 1.1, count)).round(1)
    height_m[random.random(count) < 0.3], dbh_cm[random.random(count) < 0.1] = np.nan, np.nan
    species = random.choice(list(NAMES)[:2], count)
    status = random.choice(["live", "dead", "cut"], count, p=[0.8, 0.15, 0.05])
    clean = {"tree": np.arange(1, count + 1), "x_m": x_m, "y_m": y_m, "dbh_cm": dbh_cm, "height_m": height_m}
    clean |= {"species": species, "status": status}
    write_csv(tmp_path / "clean.csv", clean)
    order = random.permutation(count)
    us = {"Tree": clean["tree"], "x_ft": x_m / 0.3048, "y_ft": y_m / 0.3048, "DBH (in)": dbh_cm / 2.54}
    others = {
        "shuffled": {name: values[order] for name, values in reversed(clean.items())},
        "mirrored": clean | {"x_m": -x_m},
        "us": us | {"Height": height_m / 0.3048, "Species": species, "Health": status},
        "ours": inventory_of(read_tree_table(tmp_path / "clean.csv").trees).trees.columns,
    }
    for name, columns in others.items():
        write_csv(tmp_path / f"{name}.csv", columns)

    french = [["N° arbre", "X (m)", "Y (m)", "Circonférence (cm)", "Hauteur totale", "Essence", "État"]]
    for tree, x, y, dbh, height, *words in zip(*(values.tolist() for values in clean.values()), strict=True):
        sizes = [-9 if np.isnan(size) else round(size, 6) for size in (dbh * np.pi, height)]
        french.append([tree, x, y, *sizes, *map(NAMES.get, words)])
    french.append(["Moyenne", "", "", 100, 20, "", ""])
    text = "\r\n".join(";".join(map(str, row)).replace(".", ",") for row in french)
    (tmp_path / "french.csv").write_bytes(text.encode("cp1252"))
    with xlsxwriter.Workbook(tmp_path / "french.xlsx") as book:
        sheet = book.add_worksheet()
        for number, row in enumerate(french, 2):
            sheet.write_row(number, 1, row)

    expected = figures_of(tmp_path / "clean.csv")
    for path in tmp_path.iterdir():
        assert figures_of(path) == approx(expected, rel=1e-5), path.name


def test_a_dead_stem_does_not_take_the_live_stems_size():
    def dead_m2_ha(dbh_cm):
        trees = TreeList.of(dbh_cm=[50, *dbh_cm], status=["live", "dead", "dead"])
        return inventory_of(trees).figures.dead_basal_area_m2_ha

    assert dead_m2_ha([20, None]) == approx(dead_m2_ha([20, 20]))
    assert dead_m2_ha([None, None]) is None


def test_a_broken_top_stays_out_of_the_curve():
    sizes = {"dbh_cm": [15, 25, 35, 30, 40], "height_m": [14, 20, 24, None, 5]}
    trees = TreeList.of(**sizes, height_source=["measured"] * 5, status=[""] * 4 + ["Wipfelbruch"])
    without_stub_m = inventory_of(trees.only(np.arange(4))).trees.height_m
    assert inventory_of(trees).trees.height_m.tolist() == [*without_stub_m, 5]


def test_lengths_with_units_and_the_question_about_bare_ones(write, tmp_path):
    assert read_boundary("rect:0,0,66,33ft", None).area_m2 == approx(66 * 33 * 0.3048**2)
    assert read_boundary("rect:1,0,300cm,2m", None).area_m2 == approx(4)
    table, out = write("t.csv", "DBH (in)\n4.9\n5\n12.5"), tmp_path / "out"
    with pytest.raises(InputError, match="Write 5in or 5cm"):
        describe_stand(table, out, units="us", min_dbh_cm="5")
    with pytest.raises(InputError, match=r"Write circle:0,0,52.7ft or"):
        describe_stand(table, out, units="us", boundary="circle:0,0,52.7")
    with pytest.raises(InputError, match="--column dbh=:in"):
        describe_stand(write("bare.csv", "DBH\n5\n12.5"), out, units="us")
    found = describe_stand(table, out, units="us", boundary="circle:0,0,52.7ft", min_dbh_cm="5in")
    assert found["stems_per_ha"] * 0.40468564 == approx(10, abs=0.02)  # two stems on a fifth of an acre


def test_growth_follows_the_rings_of_a_result_and_losses_are_told(write, tmp_path):
    rings = write("r.toml", '[[rings]]\nradius = "5m"\n[[rings]]\nmin_dbh = "200mm"\nradius_m = 10')
    places = [(1, 10, 2), (2, 130, 4), (3, 200, 8), (4, 300, 9), (5, 70, 7)]
    visits = {"then": ["10,", "12,", "30,", "40,", "35,"], "now": ["13,", "12,dead", "32,", ",cut", "35,"]}
    for name, cells in visits.items():
        rows = [(*place, *cell.split(",")) for place, cell in zip(places, cells, strict=True)]
        table = write(f"{name}.csv", "tag,azimuth_deg,distance_m,dbh_cm,status", rows)
        made = describe_stand(table, tmp_path / name, protocol=rings)
    assert (
        describe_stand(tmp_path / "now", tmp_path / "again")["basal_area_m2_ha"] == made["basal_area_m2_ha"]
    )
    found = compare(tmp_path / "now", tmp_path / "then", tmp_path / "out", remeasure=True)
    # A stem of d cm within r m stands for (d / r)^2 / 4 m2/ha.
    growth, died, cut = (13**2 - 10**2) / 100 + (32**2 - 30**2) / 400, 12**2 / 100, 40**2 / 400
    figures = [found[f"basal_area_{name}_m2_ha"] for name in ("growth", "mortality", "cut", "net", "after")]
    assert figures == approx([growth, died, cut, growth - died - cut, made["basal_area_m2_ha"]])
