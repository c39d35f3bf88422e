import shutil
from pathlib import Path

import pytest
from PIL import Image
from PIL.ExifTags import IFD, Base

from stemwalk_shared.errors import InputError
from stemwalk_station.formats.photos.photo_folder import find_named, read_photo_folder


def shoot(path, taken=None, size_px=(320, 240)):
    exif = Image.Exif()
    exif[Base.Make] = "Maker"
    exif.get_ifd(IFD.Exif).update({Base.DateTimeOriginal: taken} if taken else {})
    path.parent.mkdir(parents=True, exist_ok=True)
    Image.new("RGB", size_px).save(path, exif=exif)


def test_stray_files_are_passed_over_and_broken_photos_named(tmp_path):
    for name in ("IMG_10.JPG", "IMG_9.jpeg", "forêt 1.png", ".thumbnails/t.jpg", "edited/IMG_9.jpg"):
        shoot(tmp_path / name)
    shoot(tmp_path / "icon.png", size_px=(64, 64))
    shutil.copy(Path(__file__).with_name("turned.heic"), tmp_path / "IMG_11.HEIC")
    for name in (
        "._IMG_10.JPG",
        ".DS_Store",
        "Thumbs.db",
        "IMG_11.MOV",
        "IMG_11.AAE",
        "notes.txt",
        "cut.jpg",
    ):
        (tmp_path / name).write_bytes(b"\0")
    warnings = []
    photos = read_photo_folder(tmp_path, warnings.append)
    assert [photo.name for photo in photos] == ["forêt 1.png", "IMG_9.jpeg", "IMG_10.JPG", "IMG_11.HEIC"]
    assert len(warnings) == 2
    assert "cut.jpg" in warnings[0]
    assert "icon.png" in warnings[1]


def test_a_card_is_read_in_the_order_of_time(tmp_path):
    shoot(tmp_path / "DCIM/101MEDIA/A_0001.JPG", "2025:05:01 10:00:02")
    shoot(tmp_path / "DCIM/101MEDIA/A_0001.png", "2025:05:01 10:00:02")
    shoot(tmp_path / "DCIM/101MEDIA/A_9999.JPG", "2025:05:01 10:00:00")
    names = [photo.name for photo in read_photo_folder(tmp_path, pytest.fail)]
    assert names == ["DCIM/101MEDIA/A_9999.JPG", "DCIM/101MEDIA/A_0001.JPG"]


@pytest.mark.parametrize(("name", "words"), [("a.txt", "no photos"), ("a.CR2", "raw"), ("a.mp4", "a.mp4")])
def test_a_folder_without_photos_says_what_it_holds(tmp_path, name, words):
    (tmp_path / name).touch()
    with pytest.raises(InputError, match=words):
        read_photo_folder(tmp_path, pytest.fail)


def test_names_as_people_type_them():
    names = ["100/DJI 1.JPG", "101/DJI 1.JPG", "100/DJI 2.JPG"]
    assert find_named("D:\\flight\\101\\DJI 1.JPG", names) == [1]
    assert find_named("dji%202.jpg", names) == find_named("DJI_2", names) == [2]
    assert find_named("DJI 1.JPG", names) == [0, 1]
    assert find_named("DJI 3.JPG", names) == []
