import numpy as np
import openpyxl
import pyogrio
import pytest
from pytest import approx

from stemwalk_station import InputError, describe_stand, run_campaign
from stemwalk_station.formats.tables.tree_table import (
    open_tree_table,
    read_tree_table,
    split_by_plot,
    trees_of,
)
from stemwalk_station.geometry.boundary import Boundary
from stemwalk_station.stages.engine.run import Run
from stemwalk_station.stages.inventory.stand_results import stand_results
from stemwalk_station.stand.inventory import take_inventory
from stemwalk_station.stand.protocol import Protocol
from stemwalk_station.stand.records import COLUMNS, Site, TreeList

HEADER = "tree,x_m,y_m,dbh_cm,height_m,species"
TREES = [
    (n + 1, 1 + n * 7 % 18, 1 + n * 11 % 17, 12 + 2 * n, 12 + n, ["pine", "oak"][n % 2]) for n in range(12)
]


@pytest.mark.parametrize("name", ["forestsas_mixed", "longleaf", "finpines", "boreal_oldgrowth"])
def test_real_stem_maps_give_the_reference_indices(name, stemmaps, tmp_path, rows_of, json_of):
    reference = stemmaps.parent / "reference"
    stand = next(row for row in rows_of(reference / "stand_indices.csv") if row["stemmap"] == name)
    boundary = "rect:{xmin},{ymin},{xmax},{ymax}".format(**stand)
    describe_stand(stemmaps / f"{name}.csv", tmp_path, boundary=boundary, edge=f"buffer:{stand['buffer_m']}")
    summary = json_of(tmp_path / "summary.json")
    names = {"stems_per_ha": "stems_per_ha", "quadratic_mean_dbh_cm": "qmd_cm", "dominance": "U_core"}
    for ours, theirs in (names | {"uniform_angle": "W_core_by_definition", "mingling": "M_core"}).items():
        assert summary[ours] == (approx(float(stand[theirs]), abs=5e-5) if stand[theirs] else None)
    assert summary["structure"]["reference_stems"] == int(stand["n_core"])
    for ours, theirs in zip(
        rows_of(tmp_path / "trees.csv"), rows_of(reference / f"{name}_indices.csv"), strict=True
    ):
        assert (ours["tag"] or ours["tree_id"]) == theirs["tree"]
        if (name, theirs["tree"]) not in (("finpines", "50"), ("finpines", "60")):  # tied neighbours
            values = [float(ours[key] or -1) for key in ("uniform_angle", "dominance", "mingling")]
            assert values == [float(theirs[key] or -1) for key in ("W_by_definition", "U", "M")]


def test_ilomantsi_plots_give_their_published_totals(stemmaps, rows_of):
    plots = split_by_plot(open_tree_table(stemmaps / "ilomantsi_pine.csv"))
    published = rows_of(stemmaps.parent / "reference" / "ilomantsi_plot_totals.csv")
    assert len(published) == 29
    for row in published:
        site = Site(boundary=Boundary.rectangle(0, 0, float(row["width_m"]), float(row["length_m"])))
        found = take_inventory(trees_of(plots[row["plot"]]).trees, site, Protocol(), envelopes=False)
        if row["plot"] == "2":
            assert found.figures.stems == 108
            assert "left out of the figures: trees 68, 67." in found.warnings[0]
            continue
        assert found.figures.stems_per_ha == approx(float(row["stems_per_ha"]), abs=0.011)
        assert found.figures.basal_area_m2_ha == approx(float(row["basal_area_m2_ha"]), abs=0.011)
        assert found.figures.basal_area_weighted_dbh_cm == approx(float(row["ba_weighted_dbh_cm"]), abs=0.011)


def test_the_command_warns_of_odd_rows_and_counts_them(stemwalk, write, tmp_path, json_of, rows_of):
    odd = [
        (1, 3, 3, 20, "", ""),
        (20, 3, 3, 0, "", "oak"),
        (21, 20, 5, 20, "", "oak"),
        (22, 21, 5, 20, "", "oak"),
    ]
    table = write("mes arbres \u00e9t\u00e9.csv", HEADER, TREES + odd)
    done = stemwalk("stand", table, "-o", tmp_path / "r\u00e9sultat 1", "--boundary", "rect:0,0,20,20")
    assert done.returncode == 0, done.stderr
    for words in (
        "repeated id (1)",
        "DBH of 0",
        "share a position",
        "exactly on the boundary",
        "tree 22",
        "No species",
    ):
        assert words in done.stderr
    assert json_of(tmp_path / "r\u00e9sultat 1" / "summary.json")["stems_per_ha"] == 15 * 25
    rows = rows_of(tmp_path / "r\u00e9sultat 1" / "trees.csv")
    assert tuple(rows[0])[: len(COLUMNS)] == COLUMNS
    assert len({row["tree_id"] for row in rows}) == 16 and rows[-1]["in_plot"] == "false"


def test_a_bad_cell_is_one_line_and_leaves_nothing(stemwalk, write, tmp_path):
    done = stemwalk(
        "stand", write("t.csv", HEADER, [*TREES, (13, 1, 1, "2O", 9, "")]), "-o", tmp_path / "out"
    )
    assert done.returncode == 2 and done.stderr.count("\n") == 1
    assert "row 14, column 'dbh_cm': '2O'" in done.stderr
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("count", [0, 1, 4])
@pytest.mark.parametrize("boundary", [None, "circle:10,10,15"])
def test_few_trees_give_a_stated_result(count, boundary, write, tmp_path, json_of):
    describe_stand(write("t.csv", HEADER, TREES[:count]), tmp_path / "out", boundary=boundary)
    summary = json_of(tmp_path / "out" / "summary.json")
    assert (
        summary["uniform_angle"] is None
        and summary["not_available"]["uniform_angle"] == "fewer than five stems"
    )
    assert summary["stems_per_ha"] == (boundary and approx(count * 1e4 / (np.pi * 225)))
    assert ("--boundary rect:" in (tmp_path / "out" / "report.html").read_text("utf-8")) == (boundary is None)


def test_users_text_stays_text(write, tmp_path, rows_of):
    names = ["=1+1", "<q>", "@SUM(A1)", "<r><t>x</t></r>"]
    table = write("t.csv", HEADER, [(*tree[:5], names[tree[0] % 4]) for tree in TREES])
    out = tmp_path / "out"
    describe_stand(table, out, boundary="rect:0,0,20,20")
    assert {row["species"] for row in rows_of(out / "trees.csv")} == {"'=1+1", "<q>", "'@SUM(A1)", names[3]}
    assert set(read_tree_table(out / "trees.csv").trees.species) == set(names)
    cells = [
        cell for sheet in openpyxl.load_workbook(out / "inventory.xlsx") for row in sheet for cell in row
    ]
    assert {cell.data_type for cell in cells if cell.value in names} == {"s"}
    assert {str(cell.value).strip() for cell in cells} >= set(names)
    page = (out / "report.html").read_text("utf-8")
    assert "&lt;q&gt;" in page and "<q>" not in page and "<r>" not in page


def test_our_own_list_reads_back_unchanged(write, tmp_path, json_of):
    measured = read_tree_table(write("t.csv", HEADER, TREES)).trees
    odd = TreeList.of(
        tree_id=[31, 32, 33, 34, 35, 36],
        x_m=[25, 2.5, 3.5, 4.5, 5.5, 5.6],
        y_m=[4.125] * 6,
        z_m=[-1.5, 812.25, None, 3, 3, 3],
        lat=[47.31000012] * 6,
        lon=[-11.42] * 6,
        dbh_cm=[30, 22, None, 25, 18.25, 19],
        dbh_se_cm=[0.4] * 6,
        height_m=[None, 8.2, None, 21, 9, None],
        height_low_m=[None, 8.2, None, 18, 9, None],
        height_high_m=[None, None, None, 24, None, None],
        height_source=["", "lower bound", "", "modelled", "lower bound", ""],
        status=["", "dead", "", "", "live", ""],
        tag=["", "007", "A-1", "-5", "", ""],
        fork_of=[None, None, None, None, 35, 35],
        flags=["", "", "short_arc;hidden", "", "", ""],
    )
    site = Site(boundary=Boundary.rectangle(0, 0, 20, 20))
    first = stand_results(TreeList.joined([measured, odd]), site, Protocol(), Run(tmp_path))
    first.write_trees(tmp_path / "own.csv")
    back = read_tree_table(tmp_path / "own.csv")
    assert not back.warnings
    for name in COLUMNS:
        np.testing.assert_array_equal(getattr(back.trees, name), getattr(first.inventory.trees, name), name)
    describe_stand(tmp_path / "own.csv", tmp_path / "again", boundary="rect:0,0,20,20")
    assert (tmp_path / "again" / "trees.csv").read_bytes() == (tmp_path / "own.csv").read_bytes()
    for source in ("", "inventory.xlsx", "trees.gpkg"):
        describe_stand(
            tmp_path / "again" / source, tmp_path / "third", boundary="rect:0,0,20,20" if source else None
        )
        summary = json_of(tmp_path / "third" / "summary.json")
        for name in ("stems_per_ha", "basal_area_m2_ha", "volume_m3_ha", "uniform_angle", "dead_stems"):
            assert summary[name] == first.summary[name]


def test_us_units_change_the_report_and_workbook_only(write, tmp_path, json_of):
    table = write("t.csv", "tree,x_ft,y_ft,dbh_in,height_ft", [(1, 10, 10, 10, 60), (2, 20, 20, 10, 60)])
    describe_stand(table, tmp_path / "out", boundary="circle:0,0,11.3497", units="us")  # a tenth of an acre
    summary = json_of(tmp_path / "out" / "summary.json")
    assert (summary["quadratic_mean_dbh_cm"], summary["settings"]["breast_height_m"]) == (25.4, 1.37)
    sheet = openpyxl.load_workbook(tmp_path / "out" / "inventory.xlsx")["Summary"]
    figures = {name: (value, unit) for name, value, unit, _ in sheet.values}
    assert figures["Density"] == (approx(20, abs=0.01), "/acre")
    assert figures["Basal area"] == (approx(20 * 0.005454 * 100, abs=0.01), "ft\u00b2/acre")
    assert figures["Mean height"] == (approx(60), "ft")
    assert "4.5 ft" in (tmp_path / "out" / "report.html").read_text("utf-8")


def test_a_protocol_with_rings_and_local_equations_on_a_polar_tally(write, tmp_path, json_of):
    protocol = write(
        "rules.toml",
        "[[rings]]\nmin_dbh_cm = 5\nradius_m = 5\n[[rings]]\nmin_dbh_cm = 20\nradius_m = 10\n"
        "[volume]\nform_factor = 0.4\n[species.Oak.volume]\na = 0.0001\nb = 2\nc = 1\ndbh_range_cm = [5, 25]",
    )
    rows = [(90, 4, 10, 10, "pine"), (180, 6, 10, 10, "pine"), (270, 9, 30, 20, "oak")]
    describe_stand(
        write("t.csv", "azimuth,distance,DBH,H,species", rows), tmp_path / "out", protocol=protocol
    )
    summary = json_of(tmp_path / "out" / "summary.json")
    assert summary["volume_m3_ha"] == approx(0.4 * np.pi * 0.0025 * 10 * 400 / np.pi + 1.8 * 100 / np.pi)
    assert any("DBH range" in warning and "tree 3" in warning for warning in summary["warnings"])


def test_latitude_and_longitude_are_projected(write, tmp_path, json_of):
    table = write("t.csv", "Latitude,Longitude,DBH (mm)", [(47.31, 11.42, 300), (47.3101, 11.42, 400)])
    describe_stand(table, tmp_path / "out")
    assert json_of(tmp_path / "out" / "summary.json")["crs"] == "EPSG:32632"
    trees = read_tree_table(tmp_path / "out" / "trees.csv").trees
    assert np.linalg.norm(np.diff(trees.xy_m, axis=0)) == approx(11.12, abs=0.01)
    assert pyogrio.read_info(tmp_path / "out" / "trees.gpkg", layer="trees")["crs"] == "EPSG:32632"


def test_the_input_is_never_overwritten(write, tmp_path):
    table = write("trees.csv", HEADER, TREES)
    before = table.read_bytes()
    with pytest.raises(InputError, match="is an input"):
        describe_stand(table, tmp_path)
    assert table.read_bytes() == before


def test_a_campaigns_plot_brings_its_boundary(write, tmp_path):
    trees = write("tally.csv", "plot,dbh_cm", [("North", 20), ("North", 30)])
    run_campaign(trees, tmp_path / "season", boundary="rect:0,0,10,10")
    assert describe_stand(tmp_path / "season", tmp_path / "out", plot="north")["stems_per_ha"] == 200
