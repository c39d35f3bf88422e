"""Simulated flights: the photos are cut from a flat, textured ground."""

import csv
from datetime import UTC, datetime
from itertools import pairwise

import cv2
import numpy as np
import pytest
from PIL import Image

from stemwalk_shared import InputError
from stemwalk_shared.frames import enu_from_geodetic, geodetic_from_enu
from stemwalk_station import geotag
from stemwalk_station.formats.photos.exif import Geotag, read_tags
from stemwalk_station.formats.photos.geotags import with_geotag

ORIGIN = (-33.4, -70.6, -20.0)
START_S = 1_800_000_000.0
OFFSET_S = -3 * 3600 + 47.3
LINE_M, SHOT_M = 160.0, 22.0


def flight():
    """Times and complex positions at 5 Hz: a wait, then five lines, with a stop at each corner."""
    corners = [-50 - 30j, *(x + 35j * n for n in range(5) for x in (0, LINE_M)[:: (-1) ** n]), -50 - 30j]
    xy, line = [np.full(150, corners[0])], [np.full(150, -1)]
    for leg, (start, end) in enumerate(pairwise(corners)):
        seconds = abs(end - start) / (7 + leg % 4 / 2) + 3
        speed = np.minimum(1, np.minimum(ticks := np.arange(0, seconds, 0.2), seconds - ticks) / 3)
        xy.append(start + (end - start) * np.cumsum(speed) / speed.sum())
        line.append(np.full(len(speed), leg if leg % 2 else -1))
    return START_S + 0.2 * np.arange(sum(map(len, xy))), np.concatenate(xy), np.concatenate(line)


TIME_S, XY_M, LINE = flight()
BY_TIMER_S = np.arange(TIME_S[150] + 0.37, TIME_S[-40], 3.13)
BY_DISTANCE_S = np.concatenate(
    [
        np.interp(np.arange(1, LINE_M, SHOT_M), abs(XY_M - XY_M[on][0])[on], TIME_S[on])
        for on in (n == LINE for n in range(1, 10, 2))
    ]
)


def rows(time_s):
    xy = np.interp(time_s, TIME_S, XY_M)
    return np.column_stack(
        [time_s, geodetic_from_enu(np.column_stack([xy.real, xy.imag, 0 * time_s]), ORIGIN)]
    )


def write_photos(folder, time_s, textured=False, offset_s=OFFSET_S, first=1, fractions=False):
    random = np.random.default_rng(0)
    ground = cv2.GaussianBlur(random.normal(0, 1, (1000, 1000)).astype(np.float32), (0, 0), 3)
    folder.mkdir()
    for number, when_s in enumerate(time_s, first):
        here, ahead = np.interp([when_s, when_s + 0.2], TIME_S, XY_M)
        # Half a metre a pixel. The camera turns with the course, and has no gimbal to steady it.
        right = np.exp(1j * (np.angle(ahead - here) - np.pi / 2 + random.normal(0, 0.05))).conjugate()
        corner = 2 * (here + complex(*random.normal(0, 1, 2))).conjugate() + 350 + 650j - right * (140 + 105j)
        warp = np.array([[right.real, -right.imag, corner.real], [right.imag, right.real, corner.imag]])
        pixels = cv2.warpAffine(ground, warp, (280, 210), flags=cv2.WARP_INVERSE_MAP | cv2.INTER_LINEAR)
        exif, stamp = Image.Exif(), datetime.fromtimestamp(when_s + (offset_s or 0), UTC)
        if offset_s is not None:
            exif.get_ifd(0x8769)[0x9003] = f"{stamp:%Y:%m:%d %H:%M:%S}"
            exif.get_ifd(0x8769).update({0x9291: f"{stamp:%f}"} if fractions else {})
        image = Image.fromarray((128 + 500 * textured * pixels).clip(0, 255).astype(np.uint8))
        image.save(folder / f"DJI_{number:04d}.JPG", exif=exif)
    return folder


def errors_m(out, time_s):
    tags = [read_tags(path).geotag for path in sorted((out / "photos").iterdir())]
    enu_m = enu_from_geodetic([(tag.lat, tag.lon, tag.height_m) for tag in tags], ORIGIN)
    return np.hypot(abs(enu_m[:, 0] + 1j * enu_m[:, 1] - np.interp(time_s, TIME_S, XY_M)), enu_m[:, 2])


@pytest.mark.parametrize(("suffix", "fractions"), [(".gpx", False), (".tlog", True)])
def test_the_offset_is_found_from_the_motion_between_photos(tmp_path, write_log, suffix, fractions):
    photos = write_photos(tmp_path / "photos", BY_TIMER_S, textured=True, fractions=fractions)
    summary = geotag(photos, write_log(tmp_path / f"log{suffix}", rows(TIME_S)), tmp_path / "out")
    # A stamp of whole seconds is cut down, by half a second on average.
    error_s = abs(summary["clock_offset_s"] - (OFFSET_S - 0.5 * (not fractions)))
    assert error_s < summary["clock_offset_within_s"] < 0.5
    assert (summary["clock_offset_from"], summary["warnings"]) == ("the motion between photos", [])
    assert errors_m(tmp_path / "out", BY_TIMER_S).max() < (2 if fractions else 7)


def test_the_offset_is_found_from_the_spacing_of_blank_photos(tmp_path, write_log):
    photos = write_photos(tmp_path / "photos", BY_DISTANCE_S, fractions=True)
    summary = geotag(photos, write_log(tmp_path / "log.bin", rows(TIME_S)), tmp_path / "out")
    assert abs(summary["clock_offset_s"] - OFFSET_S) < min(0.5, summary["clock_offset_within_s"])


@pytest.mark.parametrize("suffix", [".bin", ".tlog", ".MRK"])
def test_camera_events_are_matched_though_both_sides_miss_some(tmp_path, write_log, suffix):
    photos = write_photos(tmp_path / "photos é", BY_DISTANCE_S)
    for number in (1, 17):
        (photos / f"DJI_{number:04d}.JPG").unlink()
    before = {path: path.read_bytes() for path in photos.iterdir()}
    log = write_log(tmp_path / f"log{suffix}", rows(TIME_S), rows(BY_DISTANCE_S[:-1]))
    summary = geotag(photos, log, tmp_path / "out")
    with (tmp_path / "out/positions.csv").open() as file:
        table = list(csv.DictReader(file))
    assert [row["source"] for row in table] == ["event"] * 37 + [
        "not in log" if suffix == ".MRK" else "track"
    ]
    assert (table[-1]["lat"] == "") == (suffix == ".MRK")
    assert summary["clock_offset_s"] == pytest.approx(OFFSET_S - 0.5, abs=0.15)
    (tmp_path / "out/photos/DJI_0040.JPG").unlink()
    assert errors_m(tmp_path / "out", np.delete(BY_DISTANCE_S, [0, 16, 39])).max() < 0.03
    assert before == {path: path.read_bytes() for path in photos.iterdir()}


@pytest.mark.parametrize("suffix", [".bin", ".MRK"])
def test_an_even_rhythm_is_settled_by_motion_or_by_number(tmp_path, write_log, suffix):
    photos = write_photos(tmp_path / "photos", BY_TIMER_S[2:32], textured=suffix == ".bin", first=3)
    geotag(photos, write_log(tmp_path / f"log{suffix}", rows(TIME_S), rows(BY_TIMER_S)), tmp_path / "out")
    assert errors_m(tmp_path / "out", BY_TIMER_S[2:32]).max() < 0.03


def test_photos_without_times_go_by_number(tmp_path, write_log):
    photos = write_photos(tmp_path / "photos", BY_TIMER_S[4:9], offset_s=None, first=5)
    geotag(photos, write_log(tmp_path / "log.MRK", [], rows(BY_TIMER_S)), tmp_path / "out")
    assert errors_m(tmp_path / "out", BY_TIMER_S[4:9]).max() < 0.03


def test_without_evidence_the_offset_is_asked_for_or_said_to_be_a_guess(tmp_path, write_log, stemwalk):
    log = write_log(tmp_path / "log.gpx", rows(TIME_S))
    wrong = write_photos(tmp_path / "wrong", BY_TIMER_S, offset_s=-400.0, fractions=True)
    with pytest.raises(InputError, match="--clock-offset"):
        geotag(wrong, log, tmp_path / "out")
    assert (
        stemwalk("drone", "geotag", wrong, log, "-o", tmp_path / "out", "--clock-offset", -400).returncode
        == 0
    )
    assert errors_m(tmp_path / "out", BY_TIMER_S).max() < 0.05
    summary = geotag(write_photos(tmp_path / "right", BY_TIMER_S, offset_s=7200.0), log, tmp_path / "out")
    assert (summary["clock_offset_s"], summary["clock_offset_within_s"]) == (7200, None)
    assert "exactly UTC+2 h" in summary["provisional_reasons"][0]


def test_another_flights_log_is_refused(tmp_path, write_log, shared_data):
    photos = write_photos(tmp_path / "photos", BY_TIMER_S, textured=True)
    for name in ("flighttrack.gpx", "101FTASK_Timestamp.mrk"):
        with pytest.raises(InputError):
            geotag(photos, shared_data / "photos/logs" / name, tmp_path / "out")


@pytest.mark.parametrize(
    "name",
    [
        "drone_brighton/images/DJI_0018.JPG",
        "exif_odd/canon_hdr_NO.jpg",
        "chessboard_opencv/left01.jpg",
        "multispectral_rededge/IMG_0001_1.tif",
    ],
)
def test_a_geotag_changes_nothing_else(shared_data, tmp_path, name):
    original, tag = shared_data / "photos" / name, Geotag(-33.123456789, -0.000012345, -12.345)
    (copy := tmp_path / original.name).write_bytes(with_geotag(original.read_bytes(), tag))
    before, after = read_tags(original), read_tags(copy)
    assert (after.geotag.lat, after.geotag.lon, after.geotag.height_m) == pytest.approx(
        (tag.lat, tag.lon, -12.345), abs=1e-9
    )
    others = [{key: repr(value) for key, value in t.exif.items() if key != 0x8825} for t in (before, after)]
    assert after.xmp == before.xmp and others[0] == others[1]
    assert original.read_bytes()[-20_000:] in copy.read_bytes()
