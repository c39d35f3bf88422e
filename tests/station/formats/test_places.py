import shutil

from stemwalk_station.formats.store.places import files_at, ways_to, without_folders


def test_full_paths_are_cut_to_names_and_other_text_is_left(tmp_path):
    folder = tmp_path / "A. Client, Wälder 2026"
    folder.mkdir()
    said = f"{folder / 'a 1.csv'}: 3 m2/ha, 1 / 2 in /ha and/or '{folder / 'b.laz'}'"
    assert without_folders({"x": [said, 1]}) == {"x": ["a 1.csv: 3 m2/ha, 1 / 2 in /ha and/or 'b.laz'", 1]}


def test_a_file_is_found_when_it_moves_with_its_results_or_they_move_alone(tmp_path):
    photo, out = tmp_path / "2026" / "walk" / "1.jpg", tmp_path / "2026" / "out"
    photo.parent.mkdir(parents=True)
    photo.touch()
    ways = ways_to([photo], out)
    assert ways == ["../walk/1.jpg"]
    assert files_at(ways, shutil.copytree(out, tmp_path / "alone")) == [photo]
    both = (tmp_path / "2026").rename(tmp_path / "both")
    shutil.rmtree(both / "out" / ".cache")
    assert files_at(ways, both / "out")[0].resolve() == both / "walk" / "1.jpg"
