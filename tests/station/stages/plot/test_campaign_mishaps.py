"""What befalls a campaign's inputs over a season. Its scans are stand-ins that list their stems."""

import csv
import inspect
import json
import random
import shutil
from dataclasses import replace

import pytest

from stemwalk_shared.errors import InputError
from stemwalk_station import run_campaign
from stemwalk_station.formats.store.hashes import file_sha256
from stemwalk_station.geometry.frame import Frame
from stemwalk_station.stages.campaign import campaign_plot
from stemwalk_station.stages.engine import workers
from stemwalk_station.stages.plot import measure_plot

SQUARE = "rect:0,0,12,12"
FIGURES = ("stems_per_ha", "basal_area_m2_ha", "basal_area_m2_ha_se")


def rows_of(path):
    with path.open(encoding="utf-8-sig") as file:
        return list(csv.DictReader(file))


@pytest.fixture
def season(walk, tmp_path, monkeypatch):
    """Two scans and two crews' tallies. The scans' tree numbers have a history, and each scan has an edit."""
    walk.frame = Frame()
    walk.run()
    stems = walk.stems[:7]

    def measure(path, *_):
        try:
            walk.stems = json.loads(path.read_bytes())
        except ValueError:
            raise InputError(path, "is cut short", "Copy it again.") from None
        hashes = {path.name: file_sha256(path)}
        scan = {"kind": "cloud", "photography": None, "survey": None, "simulated": False}
        return replace(walk.measure(), name=path.stem, input_hashes=hashes, **scan)

    monkeypatch.setattr(measure_plot, "_measure", measure)
    monkeypatch.setattr(workers, "CORES", 1)
    inputs, out = tmp_path / "in", tmp_path / "season"
    inputs.mkdir()
    for crew, plots in (("crew1", "12"), ("crew2", "3")):
        rows = [f"{plot},{n},{n + 1},{10 * int(plot) + n}\n" for plot in plots for n in range(1, 4)]
        (inputs / f"{crew}.csv").write_text("plot,x_m,y_m,dbh_cm\n" + "".join(rows))
    scans = {"east": stems, "west": [(y, x, dbh_cm + 9) for x, y, dbh_cm in stems]}
    for count in (5, 7):
        for name, own in scans.items():
            (inputs / f"{name}.laz").write_text(json.dumps(own[:count]))
        run_campaign(inputs, out, boundary=SQUARE)
    for name, action, values in (("east", "drop", {}), ("west", "change", {"species": "Larix"})):
        walk.out = out / "plots" / name
        walk.edit(action, 2, **values)
    return inputs, out


def trees_in(out):
    """Every plot's trees, by whatever name the plot now goes."""
    plots = {}
    for row in rows_of(out / "trees.csv"):
        plots.setdefault(row["plot"], []).append(
            [row[key] for key in ("tree_id", "x_m", "dbh_cm", "species")]
        )
    return sorted(plots.values())


@pytest.mark.parametrize("seed", range(2))
def test_no_mishap_loses_work_or_changes_an_estimate_in_silence(season, seed, tmp_path):
    inputs, out = season
    rng, whole = random.Random(seed), {path.name: path.read_bytes() for path in sorted(inputs.iterdir())}
    first = run_campaign(inputs, out, boundary=SQUARE)
    trees, edits = trees_in(out), sorted(path.read_bytes() for path in out.glob("plots/*/edits.json"))
    assert len(edits) == 2 and "Larix" in str(trees)
    places, harmed, outcomes = {name: inputs / name for name in whole}, set(), []

    def restore(name):
        places[name].write_bytes(whole[name])
        harmed.discard(name)

    for step in range(12):
        name = rng.choice(sorted(harmed) if harmed and rng.random() < 0.6 else list(whole))
        path = places[name]
        mishap = "restore" if name in harmed else rng.choice(["remove", "break", "rename", "copy", "swap"])
        if mishap == "restore":
            restore(name)
        elif mishap == "remove":
            path.unlink()
            harmed.add(name)
        elif mishap == "break":
            path.write_bytes(whole[name].replace(b"dbh_cm", b"bdh")[:-3])
            harmed.add(name)
        elif mishap == "rename":
            places[name] = path.rename(path.with_stem(f"n{step}"))
        elif mishap == "copy":
            shutil.copy(path, path.with_stem(f"{path.stem} copy"))
        elif not harmed:
            places["east.laz"], places["west.laz"] = places["west.laz"], places["east.laz"]
            restore("east.laz"), restore("west.laz")
        try:
            run_campaign(inputs, out, boundary=SQUARE)
            outcomes.append("finished")
        except InputError:
            outcomes.append("refused")
        assert (outcomes[-1] == "refused") == bool(harmed), (step, mishap, name)
        summary = json.loads((out / "summary.json").read_bytes())
        assert [summary[key] for key in FIGURES] == pytest.approx([first[key] for key in FIGURES], rel=1e-9)
        assert trees_in(out) == trees
        assert sorted(path.read_bytes() for path in out.glob("plots/*/edits.json")) == edits
        assert len(list(out.glob("plots/*/summary.json"))) == 5
        for copy in inputs.glob("* copy.*"):
            copy.unlink()
    assert set(outcomes) == {"finished", "refused"}


def test_a_plot_that_was_run_by_hand_keeps_its_field_sheet(season, tmp_path):
    inputs, out = season
    (tmp_path / "sheet.csv").write_text("tag,species\n1,Abies alba\n")
    measure_plot.plot(
        inputs / "east.laz", out / "plots/east", boundary=SQUARE, field_sheet=tmp_path / "sheet.csv"
    )
    (inputs / "east.laz").rename(inputs / "north.laz")
    run_campaign(inputs, out, boundary=SQUARE)
    assert [row["plot"] for row in rows_of(out / "trees.csv") if row["species"] == "Abies alba"] == ["north"]
    with pytest.raises(InputError, match="by hand with --field-sheet, from another boundary"):
        run_campaign(inputs, out, boundary="rect:0,0,11,11")
    (inputs / "north.laz").write_text("[[1, 1, 20]]")
    with pytest.raises(InputError, match="by hand with --field-sheet, from another input"):
        run_campaign(inputs, out, boundary=SQUARE)
    assert "Abies alba" in (out / "plots/north/trees.csv").read_text("utf-8-sig")


def test_a_scan_finds_its_edits_after_a_table_stood_in_for_it(season, tmp_path):
    inputs, out = season
    run_campaign(inputs, out, boundary=SQUARE)
    trees = trees_in(out)
    (inputs / "west.laz").rename(tmp_path / "west.laz")
    (inputs / "west.csv").write_text("x_m,y_m,dbh_cm\n1,1,20\n")
    run_campaign(inputs, out, boundary=SQUARE)
    assert len(rows_of(out / "plots/west/trees.csv")) == 1
    (inputs / "west.csv").unlink()
    (tmp_path / "west.laz").rename(inputs / "west.laz")
    run_campaign(inputs, out, boundary=SQUARE)
    assert trees_in(out) == trees


def test_a_campaign_knows_every_option_with_which_a_plot_can_be_run_by_hand():
    """A new option of `plot` belongs in one of these, or the next campaign drops it."""
    known = {*campaign_plot._OF_ONE_PLOT, *campaign_plot._COMMON.values()}
    checked = {"source", "out", "boundary", "edge", "min_dbh_cm", "units", "columns", "explain"}
    assert set(inspect.signature(measure_plot.plot).parameters) <= known | checked
