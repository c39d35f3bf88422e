import numpy as np

from stemwalk_station.formats.store.archive import load_record, save_record
from stemwalk_station.stems.records import Height


def test_the_cache_gives_back_each_kind_of_value(tmp_path):
    path, large = tmp_path / "stage.npz", np.arange(300, dtype=np.float32).reshape(100, 3)
    plain = {(1, 2): [Height(best_m=20.5, low_m=19.0, high_m=None, source="measured")], "list": ("a", True)}
    save_record(path, "key", (plain, large, np.array(["Mänty", "oak"]), np.empty((0, 2), int)))
    back, *arrays = load_record(path, "key")
    assert back == plain
    assert np.array_equal(arrays[0], large) and arrays[0].dtype == np.float32
    assert (arrays[1].tolist(), arrays[2].shape) == (["Mänty", "oak"], (0, 2))


def test_a_cache_of_another_key_or_cut_short_is_empty(tmp_path):
    path = tmp_path / "stage.npz"
    assert load_record(path, "key") is None
    save_record(path, "key", np.arange(1000))
    assert load_record(path, "other") is None
    path.write_bytes(path.read_bytes()[:2000])
    assert load_record(path, "key") is None
