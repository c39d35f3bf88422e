import tempfile
from pathlib import Path

from stemwalk_station.photogrammetry.loose.mapper import _scratch_folder


def test_colmap_is_kept_out_of_a_windows_home_that_it_cannot_spell(tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "王芳" / "Temp"))
    monkeypatch.setenv("PROGRAMDATA", str(tmp_path))
    with _scratch_folder() as folder:
        assert Path(folder).parent == tmp_path
