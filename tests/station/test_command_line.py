"""What a first-time user meets at the command line."""

import logging
from types import SimpleNamespace

import pytest

from stemwalk_station.cli import progress


def test_a_command_ends_with_its_figures_and_its_report(stemwalk, tmp_path):
    (tmp_path / "trees.csv").write_text("dbh_cm\n20\n20\n")
    command = "stand", tmp_path / "trees.csv", "-o", tmp_path / "100%s"
    assert stemwalk(*command, "--boundary", "rect:0,0,10,10").stderr.splitlines()[-2:] == [
        "Live stems: 2; 200 a hectare; basal area 6.3 m2/ha; quadratic mean DBH 20.0 cm",
        f"Report: {tmp_path / '100%s/report.html'}",
    ]
    assert stemwalk(*command).stderr.splitlines()[-2] == "Live stems: 2; quadratic mean DBH 20.0 cm"


@pytest.mark.parametrize("group", [(), ("drone",)])
def test_a_group_alone_lists_its_commands_in_whole_sentences(stemwalk, group):
    done = stemwalk(*group)
    listed = done.stdout.partition("Commands:\n")[2]
    assert done.returncode == 0 and len(listed.splitlines()) >= 8 and "..." not in listed


@pytest.mark.parametrize(
    ("words", "cure"),
    [
        (("calibrate", "left1.jpg", "left2.jpg", "left3.jpg"), "in quotes"),
        (("drone", "carbon", "chm.tif", "--column", "carbon=C"), "Add --plots"),
        (("drone", "canopy", "chm.tif", "--tile", "nan"), "Give 16 to 4000 metres."),
        (("stand", "-x"), "-x. See 'stemwalk stand --help'."),
    ],
)
def test_a_usual_slip_is_told_its_cure(stemwalk, tmp_path, words, cure):
    done = stemwalk(*words, "-o", tmp_path / "out.json")
    assert (done.returncode, done.stderr.count("\n")) == (2, 1) and cure in done.stderr
    assert not list(tmp_path.iterdir())


def test_the_time_left_is_that_of_the_present_pass(monkeypatch, capsys):
    monkeypatch.setattr(progress, "time", SimpleNamespace(monotonic=iter([0, 100, 120]).__next__))
    handler = progress._Progress()
    for counts in ((18, 18), (10, 40)):
        handler.emit(logging.makeLogRecord({"progress": counts}))
    assert capsys.readouterr().err.endswith("10/40, about 1:00 left\n")


def test_starting_up_is_not_taken_for_the_pace(monkeypatch, capsys):
    monkeypatch.setattr(progress, "time", SimpleNamespace(monotonic=iter([0, 16, 32]).__next__))
    handler = progress._Progress()
    for counts in ((1, 29), (17, 29)):
        handler.emit(logging.makeLogRecord({"progress": counts}))
    assert capsys.readouterr().err == ": 1/29\n: 17/29, about 0:12 left\n"
