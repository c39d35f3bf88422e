from datetime import datetime
from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from PIL.ExifTags import GPS, IFD, Base
from PIL.TiffImagePlugin import IFDRational

from stemwalk_shared.errors import InputError
from stemwalk_station.formats.photos.exif import read_tags
from stemwalk_station.formats.photos.images import read_image

PLACE = {1: "S", 2: (31.0, 30.0, 0.0), 3: "W", 4: (35.0, 15.0, 36.0)}


def tagged(path, gps=None, xmp=b""):
    exif = Image.Exif()
    exif[Base.Make] = "Maker"
    exif.get_ifd(IFD.GPSInfo).update(gps or {})
    Image.new("RGB", (64, 48)).save(path, exif=exif, xmp=xmp)
    return path


@pytest.mark.parametrize(
    ("name", "focal_px"),
    [
        ("trunk_phone/images/20240808_145127.png", 601),  # turned and shrunk, with the old size tags
        ("drone_brighton/images/DJI_0018.JPG", 1156),  # 16:9
        ("drone_caliterra/images/IMG_9357.jpg", 1162),  # no 35 mm equivalent
        ("kite_copr_gcp/images/IMG_0031.jpg", 2155),
        ("multispectral_rededge/IMG_0000_1.tif", 1467),
    ],
)
def test_focal_length_is_at_the_stored_size(shared_data, name, focal_px):
    assert read_tags(shared_data / "photos" / name).focal_px == pytest.approx(focal_px, abs=1)


def test_real_geotags(shared_data):
    phone = read_tags(shared_data / "photos/exif_odd/iphone_hdr_NO.jpg").geotag
    assert (phone.lat, phone.lon) == pytest.approx((40.446972, -3.724753), abs=1e-6)
    drone = read_tags(shared_data / "photos/drone_brighton/images/DJI_0018.JPG")
    assert (drone.camera, drone.pitch_deg, drone.geotag.height_m) == ("DJI FC300S", -89.9, 198.309)


@pytest.mark.parametrize("orientation", [3, 6, 8])
def test_turns_put_a_photo_upright(shared_data, orientation):
    def upright(number):
        path = shared_data / f"photos/exif_odd/landscape_{number}.jpg"
        return np.rot90(read_image(path, 100, grey=True), read_tags(path).turns).ravel()

    assert np.corrcoef(upright(1), upright(orientation))[0, 1] > 0.9


def test_heic_is_turned_once():
    path = Path(__file__).with_name("turned.heic")  # white along its top as stored, and orientation 6
    tags, pixels = read_tags(path), read_image(path, grey=True)
    assert tags.size_px == pixels.shape[::-1]
    assert np.rot90(pixels, tags.turns)[:, -50:].mean() > 240
    assert (tags.geotag.lat, tags.taken, round(tags.focal_px)) == (47.5, datetime(2025, 5, 1, 10), 240)


def test_south_west_and_below_the_sea(tmp_path):
    tag = read_tags(
        tagged(tmp_path / "a.jpg", PLACE | {GPS.GPSAltitudeRef: b"\1", GPS.GPSAltitude: 380.5})
    ).geotag
    assert (tag.lat, tag.lon, tag.height_m, tag.sigma_m) == (-31.5, -35.26, -380.5, None)


@pytest.mark.parametrize(
    ("gps", "fault"),
    [
        ({}, "no"),
        (PLACE | {GPS.GPSStatus: "V"}, "no"),
        (PLACE | {2: (0.0, 0.0, 0.0), 4: (0.0, 0.0, 0.0)}, "zero"),
        (PLACE | {2: (IFDRational(0, 0),) * 3}, "malformed"),
        (PLACE | {2: (95.0, 0.0, 0.0)}, "malformed"),
        ({2: PLACE[2], 4: PLACE[4]}, "malformed"),
        ({1: "N", 2: PLACE[2]}, "malformed"),
    ],
)
def test_bad_gps_is_no_position(tmp_path, gps, fault):
    tags = read_tags(tagged(tmp_path / "a.jpg", gps))
    assert (tags.geotag, tags.gps_fault) == (None, fault)


def test_rtk_in_xmp(tmp_path):
    xmp = b'<x d:GpsLatitude="+47.1" d:GpsLongtitude="-8.2" d:AbsoluteAltitude="-3.5" d:RtkStdLon="0.01">'
    tag = read_tags(tagged(tmp_path / "a.jpg", xmp=xmp + b"<d:RtkStdHgt>0.03</d:RtkStdHgt></x>")).geotag
    assert (tag.lat, tag.lon, tag.height_m, tag.sigma_m) == (47.1, -8.2, -3.5, (0.01, 0.03))


def test_damaged_headers_are_read_or_refused(tmp_path):
    whole = np.frombuffer(tagged(tmp_path / "a.jpg", PLACE).read_bytes(), np.uint8)
    rng, read = np.random.default_rng(1), 0
    for _ in range(300):
        damaged = whole.copy()
        damaged[rng.integers(20, 200, 3)] = rng.integers(256, size=3)
        (tmp_path / "b.jpg").write_bytes(damaged.tobytes())
        try:
            tag = read_tags(tmp_path / "b.jpg").geotag
        except InputError:
            continue
        read += 1
        assert tag is None or (abs(tag.lat) <= 90 and abs(tag.lon) <= 180)
    assert read > 200
