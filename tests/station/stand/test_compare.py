import json

import numpy as np
import pytest
import shapely
from pytest import approx
from scipy import stats

from stemwalk_station import InputError, compare, describe_stand
from stemwalk_station.formats.tables.tree_table import open_tree_table, split_by_plot, trees_of
from stemwalk_station.geometry.alignment import Placement
from stemwalk_station.stand.agreement import agreement
from stemwalk_station.stand.pairing import NoFitError, pair_trees

RANDOM = np.random.default_rng(5)
XY_M = np.array([(x, y) for x in range(-10, 11, 4) for y in range(-10, 11, 4)]) + RANDOM.uniform(
    -1.4, 1.4, (36, 2)
)
DBH_CM = RANDOM.uniform(12, 50, 36).round(1)
IDS = np.arange(1, 37)


@pytest.fixture(scope="module")
def rioja(stemmaps):
    tables = (split_by_plot(open_tree_table(stemmaps / f"rioja_{kind}.csv")) for kind in ("tls", "field"))
    return [{name: trees_of(rows).trees for name, rows in plots.items()} for plots in tables]


def test_a_scanned_plot_pairs_with_its_field_list(stemwalk, stemmaps, tmp_path, json_of, rows_of):
    done = stemwalk("compare", stemmaps / "prf025_mls.csv", stemmaps / "prf025_field.csv", "-o", tmp_path)
    assert done.returncode == 0, done.stderr
    scores = json_of(tmp_path / "comparison.json")
    pairs = [row for row in rows_of(tmp_path / "pairs.csv") if row["outcome"] == "matched"]
    assert scores["matched"] == len(pairs) >= 55
    assert (scores["matched"] + scores["missed"], scores["matched"] + scores["extra"]) == (62, 93)
    assert max(float(row["distance_m"]) for row in pairs) <= 1
    assert any(row["field_status"] == "dead" for row in pairs)
    assert scores["dbh_bias_cm"] == approx(
        np.mean([float(row["dbh_difference_cm"]) for row in pairs]), abs=1e-5
    )


def test_all_rioja_plots_are_aligned(rioja):
    assert len(rioja[0]) == 16
    for name, scanned in rioja[0].items():
        pairing = pair_trees(scanned, rioja[1][name], 1.0)
        assert 7 <= pairing.placement.turn_deg <= 10.5
        assert np.linalg.norm(pairing.placement.shift_m) < 3
        assert len(pairing.pairs) >= 0.85 * len(scanned)


@pytest.mark.parametrize(
    ("ours", "field", "why"), [("1", "13", "chance"), ("4", "9", "chance"), ("5", "4", "neighbour")]
)
def test_different_plots_do_not_fit(rioja, ours, field, why):
    with pytest.raises(NoFitError, match=why):
        pair_trees(rioja[0][ours], rioja[1][field], 1.0)


def test_swapped_axes_are_named(write, tmp_path):
    ours, field = (
        write(f"{n}.csv", h, np.column_stack([XY_M, DBH_CM])) for n, h in enumerate(("x,y,dbh", "y,x,dbh"))
    )
    with pytest.raises(InputError, match=r"do not fit.*x and y are swapped"):
        compare(ours, field, tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_statistics_agree_with_scipy():
    ours = DBH_CM * 1.02 + np.random.default_rng(1).normal(0, 1, 36)
    found, line, test = agreement(ours, DBH_CM), stats.linregress(DBH_CM, ours), stats.ttest_rel(ours, DBH_CM)
    assert (found.slope, found.intercept, found.r2) == approx((line.slope, line.intercept, line.rvalue**2))
    assert (found.t, found.p) == approx((test.statistic, test.pvalue))
    assert found.rmse_percent == approx(100 * np.sqrt(np.mean((ours - DBH_CM) ** 2)) / DBH_CM.mean())


def test_a_polar_field_list_against_a_result_on_a_grid(write, tmp_path, json_of):
    origin_m = np.array([500_000, 5_200_000])
    ours_m = Placement(np.radians(-130), np.zeros(2), origin_m).apply(XY_M)
    table = write("ours.csv", "x,y,dbh_cm", np.column_stack([ours_m, DBH_CM + 0.5]))
    describe_stand(table, tmp_path / "plot", boundary="circle:500000,5200000,9", crs="EPSG:32632")
    distance_m = np.linalg.norm(XY_M, axis=1)
    polar = np.column_stack([np.degrees(np.arctan2(*XY_M.T)) % 360 / 0.9, distance_m, DBH_CM * 10])
    field = write("field.csv", "Azimuth (gon),Distance,Diam", polar[distance_m < 9])
    compare(tmp_path / "plot", field, tmp_path / "out", columns=["dbh=Diam:mm"])
    scores = json_of(tmp_path / "out" / "comparison.json")
    assert (scores["matched"], scores["missed"], scores["extra"]) == (np.sum(distance_m < 9), 0, 0)
    assert (scores["turn_deg"], scores["dbh_bias_cm"], scores["dbh_rmse_cm"]) == approx(
        (130, 0.5, 0.5), abs=1e-4
    )


def test_unaligned_with_a_threshold(write, tmp_path, json_of):
    ours = write("ours.csv", "x,y,dbh_cm", [(0.3, 0, 9.5), (5, 5, 30), (9, 9, 20), (2, 7, 6)])
    field = write("field.csv", "x,y,dbh_cm", [(0, 0, 10.5), (5, 5.6, 30), (8, 1, 5)])
    compare(ours, field, tmp_path / "out", align=False, max_distance_m=0.5, min_dbh_cm=10)
    scores = json_of(tmp_path / "out" / "comparison.json")
    assert (scores["matched"], scores["missed"], scores["extra"], scores["turn_deg"]) == (1, 1, 2, None)
    assert scores["position_rmse_m"] == approx(0.3)


def test_a_sheet_without_positions_pairs_by_tag(write, tmp_path, json_of):
    ours = write("ours.csv", "tag,x,y,dbh_cm", [("A1", 0, 0, 21), ("A2", 5, 5, 31), ("", 9, 1, 15)])
    compare(ours, write("tape.csv", "tag,dbh_cm", [("a2", 30), ("A1", 20)]), tmp_path / "out")
    scores = json_of(tmp_path / "out" / "comparison.json")
    assert (scores["paired_by_tag"], scores["extra"], scores["dbh_bias_cm"]) == (2, 1, 1)


def test_a_known_remeasurement(write, tmp_path, json_of, rows_of):
    tags, inside = [f"T{n}" if n < 10 else "" for n in IDS], np.abs(XY_M).max(axis=1) <= 10
    columns = zip(IDS + 100, tags, *XY_M.T, DBH_CM, [0.3] * 36, ["beech"] * 36, inside, strict=True)
    earlier = write("earlier.csv", "tree_id,tag,x_m,y_m,dbh_cm,dbh_se_cm,species,in_plot", columns)
    later_m = XY_M.copy()
    tagged, lost = np.flatnonzero(inside)[[0, -1]]
    later_m[tagged] += (1.5, 0)  # too far to pair but for its tag
    later_m = Placement(0.4, np.zeros(2), np.array([30, -4])).apply(np.vstack([later_m, (0, 0)]))
    rows = list(zip([*tags, ""], *later_m.T, [*(DBH_CM + 2), 8], [0.4] * 37, strict=True))
    later = write("later.csv", "tag,x_m,y_m,dbh_cm,dbh_se_cm", [*rows[:lost], *rows[lost + 1 :]][::-1])
    compare(later, earlier, tmp_path / "out", remeasure=True, years=5, boundary="rect:-10,-10,10,10")

    scores = json_of(tmp_path / "out" / "comparison.json")
    assert (scores["matched"], scores["not_found"], scores["new"]) == (inside.sum() - 1, 1, 1)
    assert (scores["dbh_growth_cm"], scores["dbh_growth_cm_per_year"]) == approx((2, 0.4))
    kept_cm = DBH_CM[inside & (lost != IDS - 1)]
    assert scores["basal_area_growth_m2_ha"] == approx(
        25 * np.pi / 4e4 * np.sum((kept_cm + 2) ** 2 - kept_cm**2)
    )
    trees = {int(row["tree_id"]): row for row in rows_of(tmp_path / "out" / "trees.csv")}
    assert sorted(trees) == [*(IDS + 100), 137]
    for row in np.delete(np.arange(36), lost):
        tree = trees[101 + row]
        assert (float(tree["dbh_cm"]), tree["species"]) == (approx(DBH_CM[row] + 2), "beech")
        assert tree["in_plot"] == str(inside[row]).lower()
    assert (trees[101 + lost]["status"], trees[101 + lost]["dbh_cm"], trees[137]["flags"]) == (
        "not found",
        "",
        "new",
    )
    pairs = rows_of(tmp_path / "out" / "pairs.csv")
    assert {row["dbh_growth_se_cm"] for row in pairs if row["outcome"] == "matched"} == {"0.5"}
    assert next(row for row in pairs if row["field_tree_id"] == str(101 + tagged))["paired_by"] == "tag"


def test_a_stem_that_was_cut_stays_cut_and_does_not_grow(write, tmp_path, json_of, rows_of):
    header = "tag,x_m,y_m,dbh_cm,status"
    earlier = write("earlier.csv", header, [("A", 0, 0, 20, ""), ("B", 5, 0, 30, ""), ("C", 0, 5, "", "cut")])
    later = write("later.csv", header, [("A", 0, 0, 22, ""), ("B", 5, 0, 30, "fallen")])
    scores = compare(later, earlier, tmp_path / "out", remeasure=True, align=False)
    assert scores == json_of(tmp_path / "out" / "comparison.json")
    assert (scores["dbh_growth_count"], scores["dbh_growth_cm"], scores["not_found"]) == (1, 2, 0)
    assert [row["status"] for row in rows_of(tmp_path / "out" / "trees.csv")] == ["", "fallen", "cut"]


def test_tops_are_scored_by_the_3d_rule_inside_the_stems_hull(write, tmp_path, json_of):
    field = write(
        "field.csv",
        "x,y,dbh_cm,height_m",
        [(0, 0, 30, 20), (30, 0, 30, 20), (15, 30, 30, 20), (15, 10, 9, 6)],
    )
    tops = write("tops.csv", "x,y,height_m", [(3, 2, 21), (27, 2, 19), (15, 11, 18), (60, 60, 20)])
    compare(tops, field, tmp_path / "out")
    scores = json_of(tmp_path / "out" / "comparison.json")
    assert (scores["rule"], scores["matched"], scores["missed"], scores["extra"]) == ("3d", 2, 2, 1)
    assert scores["height_rmse_m"] == approx(1)


def test_crowns_fall_into_wangs_classes(write, tmp_path, json_of, rows_of):
    def boxes(name, spans):
        shapes = (shapely.box(500_000 + left, 5e6, 500_000 + right, 5e6 + 4) for left, right in spans)
        features = [{"type": "Feature", "properties": {}, "geometry": s.__geo_interface__} for s in shapes]
        crs = {"type": "name", "properties": {"name": "EPSG:32632"}}
        return write(name, json.dumps({"type": "FeatureCollection", "crs": crs, "features": features}))

    drawn = boxes("drawn.geojson", [(0, 4), (10, 14), (20, 24), (30, 33), (33, 36), (40, 48)])
    found = boxes("found.geojson", [(0.5, 4.5), (10, 11), (30, 36), (40, 43), (44, 47)])
    compare(found, drawn, tmp_path / "out")
    scores = json_of(tmp_path / "out" / "comparison.json")
    assert scores["rules"]["wang"]["classes"] == {
        "matched": 1,
        "nearly matched": 1,
        "missed": 1,
        "merged": 2,
        "split": 1,
    }
    assert (scores["rule"], scores["matched"], scores["rules"]["top"]["matched"]) == ("box", 2, 4)
    classes = {row["field_tree_id"]: row["crown_class"] for row in rows_of(tmp_path / "out" / "pairs.csv")}
    assert (classes["1"], classes["6"]) == ("matched", "split")
