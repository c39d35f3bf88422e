"""Full disks, stops and second runs, for what does not go through `result_folder`."""

import errno
from pathlib import Path

import numpy as np
import pyogrio  # noqa: F401 (it quiets GDAL only in the thread that first imports it)
import pytest
import shapely

import stemwalk_station as stemwalk
from stemwalk_shared import InputError
from stemwalk_station.formats.clouds.cloud_files import Cloud, write_cloud
from stemwalk_station.formats.gis.geopackage import Layer, write_geopackage
from stemwalk_station.formats.gis.rasters import write_raster
from stemwalk_station.formats.photos.band_files import write_capture
from stemwalk_station.formats.store.file_set import write_together
from stemwalk_station.formats.store.lock import locked, locked_beside
from stemwalk_station.geometry.grid import Grid

XYZ = np.random.default_rng(0).uniform(0, 50, (3000, 3))
WRITERS = {
    "é.tif": lambda path: write_raster(path, XYZ.reshape(90, 100), Grid(0, 90, 1, (90, 100)), "EPSG:32633"),
    "bands.tif": lambda path: write_capture(path, XYZ.reshape(2, 45, 100), ["red", "nir"], {}),
    "é.gpkg": lambda path: write_geopackage(path, [Layer("a", "Point", shapely.points(XYZ[:, :2]))], None),
    "é.laz": lambda path: write_cloud(path, Cloud(XYZ)),
    "é.pdf": stemwalk.write_targets,
}


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.mark.parametrize("name", WRITERS)
def test_a_full_disk_is_one_error_and_keeps_the_old_file(name, tmp_path, room_for, capfd):
    WRITERS[name](tmp_path / name)
    before = contents(tmp_path)
    for share in (0.1, 0.5, 0.8, 0.97):
        with pytest.raises(OSError) as raised, room_for(int(share * len(before[name]))):
            WRITERS[name](tmp_path / name)
        assert (raised.value.errno, raised.value.filename) == (errno.EFBIG, str(tmp_path / name))
        assert contents(tmp_path) == before
    assert capfd.readouterr().err == ""


def test_files_that_belong_together_are_never_mixed(tmp_path, monkeypatch, room_for):
    def write(content, names, stale=()):
        write_together(tmp_path / "m", {tmp_path / name: content for name in names}, stale)

    write(b"old", "m123")
    with pytest.raises(OSError, match="too large"), room_for(3):
        write(b"longer", "m12", [tmp_path / "3"])
    assert contents(tmp_path) == dict.fromkeys("m123", b"old")
    replace = Path.replace
    for stop in "12m":
        write(b"old", "m123")

        def failing(path, target, stop=stop):
            if target.name == stop and path.read_bytes() == b"new":
                raise KeyboardInterrupt
            return replace(path, target)

        with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
            patch.setattr(Path, "replace", failing)
            write(b"new", "1m2", [tmp_path / "3"])
        assert contents(tmp_path) == dict.fromkeys("m123", b"old")


def test_a_second_run_is_refused(tmp_path):
    out = tmp_path / "out"
    (tmp_path / "card/walk").mkdir(parents=True)
    (tmp_path / "card/walk/survey.json").write_text("{}")
    for lock, run in (
        (locked(out / ".lock", out), lambda: stemwalk.simulate_survey(out)),
        (locked(out / ".lock", out), lambda: stemwalk.sync_surveys(tmp_path / "card", out)),
        (locked_beside(out / "t.pdf"), lambda: stemwalk.write_targets(out / "t.pdf")),
        (locked_beside(out / "m"), lambda: write_together(out / "m", {out / "m": b""})),
    ):
        with lock, pytest.raises(InputError, match="in use by another run"):
            run()
        assert not out.exists()
