import json
import socket
import zipfile
from pathlib import Path

import numpy as np
import pyogrio
import pytest
import shapely
from pytest import approx

from stemwalk_station import InputError, describe_stand, run_campaign
from stemwalk_station.formats.tables.plot_table import PlotTable, read_plot_table
from stemwalk_station.stages.campaign import run_campaign as campaign_stage
from stemwalk_station.stages.campaign.campaign_inputs import find_plots
from stemwalk_station.stages.engine import dask_workers, workers
from stemwalk_station.stages.engine.run import Run
from stemwalk_station.stand.sampling import estimate

HEADER = "plot,tree,x_m,y_m,dbh_cm,height_m,species"
SQUARE = "rect:0,0,20,20"


def tally(counts):
    """Only the first plot has heights."""
    return [
        (plot, n + 1, 1 + n * 7 % 18, 1 + n * 11 % 17, 15 + 3 * n, 12 + n if plot == "a" else "", "pine")
        for plot, count in counts.items()
        for n in range(count)
    ]


@pytest.fixture
def one_core(monkeypatch):
    monkeypatch.setattr(workers, "CORES", 1)


def test_the_ilomantsi_campaign(one_core, stemmaps, write, tmp_path, rows_of, json_of):
    sizes = rows_of(stemmaps.parent / "reference" / "ilomantsi_plot_totals.csv")
    plots = write(
        "plots.csv", "plot,boundary", [(s["plot"], f"rect:0,0,{s['width_m']},{s['length_m']}") for s in sizes]
    )
    run_campaign([stemmaps / "ilomantsi_pine.csv"], tmp_path / "out", plots=plots)
    summary = json_of(tmp_path / "out" / "summary.json")
    assert (summary["stems_per_ha"], summary["stems_per_ha_se"]) == approx((1106, 113.8), rel=0.002)
    assert summary["basal_area_m2_ha"] == approx(18.09, rel=0.002)
    assert summary["basal_area_m2_ha_se"] == approx(0.82, abs=0.005)
    assert len(rows_of(tmp_path / "out" / "trees.csv")) == 3851
    assert pyogrio.read_info(tmp_path / "out" / "trees.gpkg", layer="plots")["features"] == 29
    # The source's totals count two trees that stand outside plot 2. They are the whole of the difference.
    outside = [row for row in rows_of(tmp_path / "out" / "trees.csv") if row["in_plot"] == "false"]
    assert [row["plot"] for row in outside] == ["2", "2"]
    outside_m2_ha = sum(float(row["basal_area_m2"]) for row in outside) / 0.15
    published = np.mean([float(size["basal_area_m2_ha"]) for size in sizes])
    assert summary["basal_area_m2_ha"] + outside_m2_ha / 29 == approx(published, abs=0.001)


def test_a_stratified_estimate_worked_by_hand():
    found = estimate([np.array([10.0, 20, 30]), np.array([100.0, 140])], [75, 25], 10)
    assert (found.mean, found.se) == approx((45, np.sqrt(0.75**2 * 100 / 3 + 0.25**2 * 800 / 2)))
    assert (found.total, found.total_se) == approx((4500, 100 * found.se))
    simple = estimate([np.array([80.0, 100, 120])], None, 10)
    assert simple.high - 100 == approx(4.303 * 20 / np.sqrt(3), rel=1e-3)
    assert (simple.plots_needed, simple.total) == (18, None)  # 2.110 squared, times 4, is 17.8
    assert estimate([np.array([5.0])], None, 10).se is None
    assert estimate([np.array([5.0, 6]), np.array([])], [1, 1], 10).mean is None


def test_strata_a_treeless_plot_and_pooled_heights(one_core, write, tmp_path, json_of, rows_of):
    trees = write("trees.csv", HEADER, [*tally({"a": 8, "b": 4, "../c": 2}), ("d", *[""] * 6)])
    rows = [("a", "old", 30), ("B", "old", ""), ("../c", "young", 10), ("d", "young", 10)]
    plots = write("plots.csv", "plot,stratum,stratum_area_ha", rows)
    run_campaign(trees, tmp_path / "out", plots=plots, boundary=SQUARE)
    summary = json_of(tmp_path / "out" / "summary.json")
    assert summary["estimates"]["stems_per_ha"]["total"] == approx(30 * 150 + 10 * 25)
    assert [stratum["estimates"]["stems_per_ha"]["mean"] for stratum in summary["strata"]] == [150, 25]
    assert summary["volume_m3_ha"] > 0
    assert {
        row["height_source"] for row in rows_of(tmp_path / "out" / "trees.csv") if row["plot"] == "b"
    } == {"modelled"}
    assert len(list((tmp_path / "out" / "plots").glob("*/summary.json"))) == 4


def test_a_refused_plot_is_listed_and_a_rerun_does_only_what_changed(one_core, write, tmp_path, json_of):
    out, rows = tmp_path / "out", tally({"a": 4, "b": 3, "c": 2, "d": 1})

    def run(rows):
        run_campaign([write("trees.csv", HEADER, rows)], out, boundary=SQUARE)

    def made():
        return {path.parent.name: path.stat().st_mtime_ns for path in out.glob("plots/*/summary.json")}

    with pytest.raises(InputError, match=r"1 of 4 plots were refused \(b\).*row 12"):
        run([*rows, ("b", 9, 1, 1, "x", "", "")])
    summary, first = json_of(out / "summary.json"), made()
    assert [plot["plot"] for plot in summary["refused"]] == ["b"]
    assert summary["stems_per_ha"] == approx(25 * 7 / 3)
    assert "is not a number" in (out / "report.html").read_text("utf-8")
    run([*rows, ("c", 9, 3, 3, 20, "", "")])
    assert made().keys() == set("abcd") and made()["a"] == first["a"] and made()["c"] != first["c"]


def test_a_folder_of_inputs_with_one_missing_and_one_damaged(one_core, write, tmp_path, json_of):
    for name in ("north", "south"):
        write(f"season/{name}.csv", "x_m,y_m,dbh_cm", [(1, 1, 20), (5, 5, 30)])
    write("season/east.laz", "not a cloud")
    plots = write(
        "season/plots.csv", "plot,boundary", [(name, SQUARE) for name in ("north", "south", "east", "west")]
    )
    with pytest.raises(InputError, match="2 of 4"):
        run_campaign([tmp_path / "season"], tmp_path / "out", plots=plots)
    summary = json_of(tmp_path / "out" / "summary.json")
    assert summary["stems_per_ha"] == 50
    assert "no input has it" in {plot["plot"]: plot["reason"] for plot in summary["refused"]}["west"]


@pytest.mark.parametrize(
    ("rows", "words"),
    [
        ([("a", "s", 5), ("A", "s", 5)], "listed twice"),
        ([("a", "s", 5), ("b", "s", 6)], "not the 5 ha"),
        ([("a", "s", 5), ("b", "t", "")], "no area for the stratum 't'"),
        ([("p1", "s", 5)], "lists none of the plots"),
    ],
)
def test_a_bad_table_of_plots_is_refused(rows, words, write, tmp_path):
    plots = write("plots.csv", "plot,stratum,stratum_area_ha", rows)
    with pytest.raises(InputError, match=words):
        run_campaign([write("trees.csv", HEADER, tally({"a": 1, "b": 1}))], tmp_path / "out", plots=plots)


def test_a_scheduler_that_does_not_answer_is_refused(monkeypatch, write, tmp_path):
    monkeypatch.setattr(dask_workers, "CONNECT_S", 0.2)
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{deaf.getsockname()[1]}"
        with pytest.raises(InputError, match="cannot be reached"):
            run_campaign([write("t.csv", HEADER, tally({"a": 1}))], tmp_path / "out", scheduler=address)


def test_memory_limits_the_local_workers(monkeypatch):
    monkeypatch.setattr(workers, "CORES", 16)
    monkeypatch.setattr(workers, "_free_memory_gb", lambda: 8)
    assert [workers.local_workers(*asked) for asked in ((100, 3), (100, 0.1), (3, 0.1), (100, 20))] == [
        2,
        16,
        3,
        1,
    ]


def test_a_cluster_gives_the_local_results_when_a_worker_is_killed(
    monkeypatch, write, tmp_path, failing_cluster
):
    monkeypatch.setattr(workers, "CORES", 2)
    monkeypatch.setattr(campaign_stage, "TABLES_A_WORKER", 1)
    monkeypatch.setattr(workers, "_free_memory_gb", lambda: 8)
    trees = write("trees.csv", HEADER, tally({"a": 7, "b": 5, "c": 4, "d": 3, "e": 2, "f": 4}))
    run_campaign([trees], tmp_path / "local", boundary=SQUARE)
    with failing_cluster(kill_at="remote/plots/*/.cache/new/trees.csv") as address:
        run_campaign([trees], tmp_path / "remote", boundary=SQUARE, scheduler=address)

    tables = sorted(path.relative_to(tmp_path / "local") for path in (tmp_path / "local").rglob("*.csv"))
    assert len(tables) == 4 + 6
    for name in (*tables, "report.html"):
        assert (tmp_path / "remote" / name).read_bytes() == (tmp_path / "local" / name).read_bytes()


def test_plots_in_two_zones_share_one_map(one_core, write, tmp_path, json_of):
    tables = [
        write(f"{lon}.csv", "lat,lon,dbh_cm", [(47.31, lon, 20), (47.3101, lon, 30)]) for lon in (11, 13)
    ]
    run_campaign(tables, tmp_path / "out")
    assert [plot["crs"] for plot in json_of(tmp_path / "out" / "summary.json")["plots"]] == [
        "EPSG:32632",
        "EPSG:32633",
    ]
    bounds = pyogrio.read_info(tmp_path / "out" / "trees.gpkg", layer="trees")["total_bounds"]
    assert bounds == approx((11, 47.31, 13, 47.3101))


def test_two_walks_of_one_plot_are_asked_about(shared_data, write, tmp_path, json_of):
    header = json_of(shared_data / "survey" / "walk" / "survey.json")
    for folder, plot, walk in (
        ("walk 1", "P7", 1),
        ("walk 1 copy", "P7", 1),
        ("walk 2", "P8", 2),
        ("walk 10", "P8", 3),
    ):
        write(f"season/{folder}/survey.json", json.dumps(header | {"plot": plot, "id": str(walk)}))

    def names(listed):
        return [plot.name for plot in find_plots([tmp_path / "season"], listed, tmp_path, (), Run(tmp_path))]

    with pytest.raises(InputError, match=r"2 inputs of the plot 'P8'.*--plots"):
        names(PlotTable())
    assert names(read_plot_table(write("plots.csv", "plot\nwalk 2\nwalk 10"))) == ["P7", "walk 2", "walk 10"]


def test_a_crews_missing_tally_is_not_a_row_of_treeless_plots(one_core, write, tmp_path, json_of):
    plots = write("plots.csv", "plot,boundary", [(name, SQUARE) for name in "abcd"])
    with pytest.raises(InputError, match=r"\(c, d\).*a row with only its name"):
        run_campaign(write("crew1.csv", HEADER, tally({"a": 4, "b": 6})), tmp_path / "out", plots=plots)
    assert json_of(tmp_path / "out" / "summary.json")["stems_per_ha"] == 125


def test_two_plots_are_too_few_and_no_bound_is_negative(one_core, write, tmp_path):
    summary = run_campaign(write("t.csv", HEADER, tally({"a": 2, "b": 6})), tmp_path / "out", boundary=SQUARE)
    stems = summary["estimates"]["stems_per_ha"]
    assert (stems["low"], stems["high"]) == approx((0, 100 + 12.706 * 50), abs=0.1)
    assert any("2 plots are too few" in reason for reason in summary["provisional_reasons"])


def test_results_bring_their_protocol(one_core, write, tmp_path):
    rules = write("rules.toml", "min_dbh_cm = 20\n[volume]\nform_factor = 0.38")
    made = {}
    for name, count, protocol in (("p", 6, rules), ("q", 8, rules), ("plain", 7, None)):
        table = write(f"{name}.csv", HEADER, tally({"a": count}))
        made[name] = describe_stand(table, tmp_path / name, boundary=SQUARE, protocol=protocol)
    summary = run_campaign([tmp_path / "p"], tmp_path / "one")
    for figure in ("stems_per_ha", "volume_m3_ha"):
        assert summary[figure] == approx(made["p"][figure], rel=1e-4)
    assert run_campaign([tmp_path / "p", tmp_path / "q"], tmp_path / "two")["stems_per_ha"] == 25 * 5
    with pytest.raises(InputError, match=r"other rules.*min_dbh_cm, volume.*--protocol"):
        run_campaign([tmp_path / "p", tmp_path / "plain"], tmp_path / "mixed")
    mixed = run_campaign([tmp_path / "p", tmp_path / "plain"], tmp_path / "mixed", protocol=rules)
    assert mixed["stems_per_ha"] == 25 * 4.5


def test_a_copy_counts_once_in_any_form(one_core, write, tmp_path, json_of):
    for name, count in (("north", 5), ("north - Copy", 5), ("south", 7)):
        write(f"in/{name}.csv", HEADER[5:], [row[1:] for row in tally({"a": count})])
    summary = run_campaign(tmp_path / "in", tmp_path / "out", boundary=SQUARE)
    assert ([plot["plot"] for plot in summary["plots"]], summary["stems_per_ha"]) == (["north", "south"], 150)
    write("in/again.csv", "dbh_cm,y_m,x_m", [row[4:1:-1] for row in tally({"a": 7})])
    with pytest.raises(InputError, match="again: It is a copy of the plot 'south'"):
        run_campaign(tmp_path / "in", tmp_path / "out", boundary=SQUARE)
    assert json_of(tmp_path / "out" / "summary.json")["stems_per_ha"] == 150


def test_a_plot_is_left_out_only_when_a_person_says_so(one_core, write, tmp_path):
    def run(counts, **options):
        return run_campaign(
            write("t.csv", HEADER, tally(counts)), tmp_path / "out", boundary=SQUARE, **options
        )

    run({"a": 1, "b": 2, "c": 6})
    with pytest.raises(InputError, match=r"no input has now \(c\).*move that folder away"):
        run({"a": 1, "b": 2})
    (tmp_path / "out/plots/c").rename(tmp_path / "c")
    assert run({"a": 1, "b": 2})["stems_per_ha"] == 37.5
    summary = run({"a": 1}, plots=write("plots.csv", "plot\na"))
    assert summary["stems_per_ha"] == 25 and "now left out: b." in summary["warnings"][0]
    assert (tmp_path / "out/plots/b/trees.csv").exists()
    other = run_campaign(write("other.csv", HEADER, tally({"z": 4})), tmp_path / "out", boundary=SQUARE)
    assert other["stems_per_ha"] == 100 and (tmp_path / "out/plots/a/trees.csv").exists()


def test_no_file_names_the_clients_folder(one_core, write, tmp_path):
    home = tmp_path / "Secret Client"
    write("Secret Client/in/t.csv", HEADER, [*tally({"a": 3, "b": 2, "c": 1}), ("d", 1, 1, 1, "x", "", "")])
    write("Secret Client/in/broken.laz", "not a cloud")
    write("Secret Client/in/typo.csv", "plot,girht\ne,4")
    outline = write("Secret Client/edge.geojson", shapely.to_geojson(shapely.box(0, 0, 20, 20)))
    plots = write("Secret Client/plots.csv", "plot,boundary\na,\nc,lost.geojson\nf,")
    rules = write("Secret Client/rules.toml", "min_dbh_cm = 1")
    with pytest.raises(InputError, match="5 of 7"):
        run_campaign(home / "in", home / "out", plots=plots, boundary=outline, protocol=rules)
    for path in filter(Path.is_file, (home / "out").rglob("*")):
        book = zipfile.ZipFile(path) if path.suffix == ".xlsx" else None
        content = b"".join(map(book.read, book.namelist())) if book else path.read_bytes()
        assert b"Secret" not in content and tmp_path.name.encode() not in content, path
