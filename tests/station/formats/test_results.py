import errno
import json
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from stemwalk_shared.errors import InputError
from stemwalk_station.formats.store.file_set import write_together
from stemwalk_station.formats.store.results import read_summary, result_folder


def run(out, files, command="plot", inputs=()):
    with result_folder(out, command, inputs) as results:
        for name, text in files.items():
            results.write_text(name, text)
        results.finish({"files": files})


def visible(folder):
    return sorted(path.name for path in folder.iterdir() if not path.name.startswith("."))


def test_a_rerun_removes_its_stale_results_and_keeps_the_users_files(tmp_path):
    out = tmp_path / "Wälder 2026" / "plot é"
    run(out, {"trees.csv": "1", "maps/old.tif": "1"})
    (out / "notes.txt").write_text("mine")
    (out / "edits.json").write_text("{}")
    run(out, {"trees.csv": "2"})
    assert visible(out) == ["edits.json", "notes.txt", "summary.json", "trees.csv"]
    assert (out / "trees.csv").read_text() == "2"


def test_a_users_file_with_a_results_name_is_kept(tmp_path):
    (tmp_path / "trees.csv").write_text("mine")
    run(tmp_path, {"trees.csv": "ours"})
    assert (tmp_path / "trees.kept1.csv").read_text() == "mine"


def test_a_folder_copied_without_hidden_files_is_still_ours(tmp_path):
    run(tmp_path / "a", {"trees.csv": "1"})
    shutil.copytree(tmp_path / "a", tmp_path / "b", ignore=shutil.ignore_patterns(".*"))
    run(tmp_path / "b", {"trees.csv": "2"})
    assert visible(tmp_path / "b") == ["summary.json", "trees.csv"]


def test_the_summary_is_plain_json(tmp_path):
    with result_folder(tmp_path, "plot") as results:
        results.finish({"a": np.float32("nan"), "b": np.arange(2), "c": Path("é")})
    summary = read_summary(tmp_path, "plot")
    assert [summary[key] for key in ("format", "a", "b", "c")] == [1, None, [0, 1], "é"]
    with pytest.raises(InputError, match="results of 'stemwalk plot'"):
        read_summary(tmp_path, "drone canopy")
    (tmp_path / "summary.json").write_text('{"format": 2}')
    with pytest.raises(InputError, match="Upgrade"):
        read_summary(tmp_path)


@pytest.mark.parametrize("out", ["photos", "photos/out", "link/out"])
def test_a_folder_in_the_input_is_refused(tmp_path, out):
    (tmp_path / "photos").mkdir()
    (tmp_path / "link").symlink_to(tmp_path / "photos")
    with pytest.raises(InputError, match="lies in the input"):
        run(tmp_path / out, {}, inputs=[tmp_path / "photos"])
    assert not list((tmp_path / "photos").iterdir())


def test_an_input_is_never_written_over(tmp_path):
    (tmp_path / "trees.csv").write_text("mine")
    with pytest.raises(InputError, match="is an input"):
        run(tmp_path, {"trees.csv": "ours"}, inputs=[tmp_path / "trees.csv"])
    assert [path.name for path in tmp_path.iterdir()] == ["trees.csv"]


def test_another_commands_folder_is_refused(tmp_path):
    run(tmp_path, {"trees.csv": "1"})
    with pytest.raises(InputError, match="results of 'stemwalk plot'"):
        run(tmp_path, {"report.html": ""}, command="compare")


def test_a_second_run_is_refused_until_the_first_is_killed(tmp_path):
    run(tmp_path, {"trees.csv": "whole"})
    script = (
        "import sys; from stemwalk_station.formats.store.results import result_folder\n"
        "with result_folder(sys.argv[1], 'plot') as results:\n"
        "    results.write_text('trees.csv', 'half'); results.write_text('half.tif', '')\n"
        "    print(flush=True); sys.stdin.read()"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", script, tmp_path], **pipes) as first:
        first.stdout.readline()
        with pytest.raises(InputError, match="in use"):
            run(tmp_path, {})
        first.send_signal(signal.SIGKILL)
    assert (tmp_path / "trees.csv").read_text() == "whole"
    run(tmp_path, {"trees.csv": "new"})
    assert visible(tmp_path) == ["summary.json", "trees.csv"]


def test_two_runs_of_one_process_exclude_each_other(tmp_path):
    with result_folder(tmp_path, "plot"), pytest.raises(InputError, match="in use"):
        run(tmp_path, {})


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_a_stop_at_any_rename_leaves_the_old_results_and_a_kill_no_summary_of_a_mix(tmp_path, monkeypatch):
    replace = Path.replace
    run(tmp_path, {"a": "old", "b": "old", "c": "old"})
    before = contents(tmp_path)
    for stop in range(9):
        calls = iter(range(99))

        def failing(path, target, stop=stop, calls=calls):
            if (tmp_path / "summary.json").exists():  # what a kill would leave now
                promised = json.loads((tmp_path / "summary.json").read_text())["files"]
                assert {name: (tmp_path / name).read_text() for name in promised} == promised
            if next(calls) == stop:
                raise KeyboardInterrupt
            return replace(path, target)

        with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
            patch.setattr(Path, "replace", failing)
            run(tmp_path, {"a": "new", "b": "new"})
        assert contents(tmp_path) == before


@pytest.mark.parametrize("links", [True, False])
@pytest.mark.parametrize("name", ["trees.csv", "old.tif", "mine.txt", "summary.json"])
def test_a_file_open_on_windows_is_named_and_the_old_results_stay_whole(name, links, tmp_path, monkeypatch):
    run(tmp_path, {"a.gpkg": "old", "old.tif": "old", "trees.csv": "old"})
    (tmp_path / "mine.txt").write_text("mine")
    before, new = contents(tmp_path), dict.fromkeys(("a.gpkg", "b.csv", "mine.txt", "trees.csv"), "new")

    def refusing(call):
        def as_windows(*paths, **options):
            if tmp_path / name in map(Path, paths):
                raise PermissionError(errno.EACCES, "The file is being used by another process")
            return call(*paths, **options)

        return as_windows

    def no_link(*_):
        raise OSError(errno.EPERM, "exFAT has none")

    with monkeypatch.context() as patch:
        for call in ("replace", "rename", "unlink"):
            patch.setattr(os, call, refusing(getattr(os, call)))
        patch.setattr(os, "link", os.link if links else no_link)
        for write in (
            lambda: run(tmp_path, new),
            lambda: write_together(tmp_path / "a.gpkg", {tmp_path / "a.gpkg": b"", tmp_path / name: b""}),
        ):
            with pytest.raises(InputError, match=f"{name}: cannot be replaced.*Close it"):
                write()
            assert contents(tmp_path) == before
    run(tmp_path, new)
    assert (tmp_path / "mine.kept1.txt").read_text() == "mine"


def test_a_newer_folder_is_not_written_over(tmp_path):
    for name in ("summary.json", ".results.json"):
        run(tmp_path / name, {"trees.csv": "1"})
        stored = json.loads((tmp_path / name / name).read_text())
        (tmp_path / name / name).write_text(json.dumps(stored | {"format": 2}))
        with pytest.raises(InputError, match=f"{name}: has format 2, newer than format 1"):
            run(tmp_path / name, {"trees.csv": "2"})
        assert (tmp_path / name / "trees.csv").read_text() == "1"


def test_a_librarys_error_is_told_as_a_full_disk_only_if_it_is_one(tmp_path, room_for):
    def fail(message):
        with result_folder(tmp_path, "plot") as results:
            results.write_text("trees.csv", "ha")
            raise RuntimeError(message)

    run(tmp_path, {"trees.csv": "whole"})
    with pytest.raises(OSError) as raised, room_for(1000):
        fail("IoError: failed to write")
    assert (raised.value.errno, raised.value.filename) == (errno.EFBIG, str(tmp_path))
    with pytest.raises(RuntimeError):
        fail("IoError: failed to write")
    assert (tmp_path / "trees.csv").read_text() == "whole"
    assert not (tmp_path / ".cache" / "new").exists()
