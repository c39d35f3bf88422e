import io
import json
from datetime import UTC, datetime

import numpy as np
import pytest
from PIL import Image

from stemwalk_device.gnss.framing import nmea_sentence
from stemwalk_shared import InputError, read_survey
from stemwalk_shared.frames import enu_from_geodetic, geodetic_from_enu
from stemwalk_shared.survey import VIEWS
from stemwalk_station import import_cards
from stemwalk_station.flight.clocks import pair_times
from stemwalk_station.photogrammetry.pole.card_stations import find_stations

ORIGIN = (47.31, 11.42, 814.0)
START_S = datetime(2027, 6, 4, 23, 59, tzinfo=UTC).timestamp()  # the walk crosses midnight
CLOCKS_S = {"lower": 7200 + 83.4, "upper": -86_400 * 400 + 11.7}


def walk_times(stations, seed=0):
    gaps_s = np.random.default_rng(seed).uniform((4.5, 1.6, 1.6), (8, 3, 3), (stations, 3))
    return START_S + np.cumsum(gaps_s)


def write_cards(folder, time_s, missed=(), picture=None):
    for camera, clock_s in CLOCKS_S.items():
        (folder / camera / "DCIM/100MSDCF").mkdir(parents=True)
        for shot in (shot for shot in range(len(time_s)) if (camera, shot) not in missed):
            exif = Image.Exif()
            exif[0x010E] = f"shot {shot}"
            stamp = datetime.fromtimestamp(time_s[shot] + clock_s, UTC)
            exif.get_ifd(0x8769)[0x9003] = stamp.strftime("%Y:%m:%d %H:%M:%S")
            image = picture(camera, shot) if picture else Image.new("L", (280, 210), 90)
            image.save(
                folder / camera / f"DCIM/100MSDCF/DSC{(9990 + shot) % 10_000:05d}.JPG", "JPEG", exif=exif
            )
    return folder / "lower", folder / "upper"


def write_nmea(path, time_s, outage=()):
    """At 1 Hz. The pole rests from a second before a station's first shot to a second after its last."""
    rests_s = (time_s.reshape(-1, 3)[:, [0, 2]] + (-1, 1)).ravel()
    log, random = io.BytesIO(), np.random.default_rng(1)
    for second in np.arange(START_S - 40, time_s[-1] + 30):
        if outage and outage[0] < second < outage[1]:
            continue
        north_m = np.interp(second, rests_s, np.arange(len(rests_s)) // 2)
        lat, lon, _ = geodetic_from_enu(random.normal((0, north_m, 0), 0.02), ORIGIN)
        when = datetime.fromtimestamp(second, UTC)
        place = f"{int(lat):02d}{lat % 1 * 60:010.7f},N,{int(lon):03d}{lon % 1 * 60:010.7f},E"
        log.write(nmea_sentence(f"GNGGA,{when:%H%M%S}.00,{place},5,12,0.8,767.0,M,47.0,M,1.0,0000"))
        log.write(nmea_sentence(f"GNRMC,{when:%H%M%S}.00,A,{place},0.0,,{when:%d%m%y},,,F,V"))
    path.write_bytes(log.getvalue())
    return path


def check_shots(folder, count):
    survey = read_survey(folder)
    assert [(s.station, s.view) for s in survey.shots] == [(1 + n // 3, VIEWS[n % 3]) for n in range(count)]
    for number, shot in enumerate(survey.shots):
        for image in shot.images.values():
            with Image.open(folder / image.path) as photo:
                assert photo.getexif()[0x010E] == f"shot {number}"
    return survey


@pytest.fixture
def rig(shared_data):
    return shared_data / "survey/walk/survey.json"


def test_two_clocks_missed_frames_and_an_outage(tmp_path, rig, stemwalk):
    time_s = walk_times(12)
    cards = write_cards(tmp_path, time_s, missed={("lower", 0), ("upper", 7), ("lower", 20)})
    nmea = write_nmea(tmp_path / "walk.nmea", time_s, outage=(time_s[27] - 2, time_s[29] + 2))
    done = stemwalk("import", *cards, "--nmea", nmea, "--rig", rig, "-o", tmp_path / "plot é")
    assert done.returncode == 0, done.stderr
    survey = check_shots(tmp_path / "plot é", 36)
    assert [n for n, shot in enumerate(survey.shots) if len(shot.images) == 1] == [0, 7, 20]
    assert [n for n, shot in enumerate(survey.shots) if shot.gnss is None] == [27, 28, 29]
    for shot, true_s in zip(survey.shots, time_s, strict=True):
        assert datetime.fromisoformat(shot.time).timestamp() == pytest.approx(true_s, abs=1.5)
        if shot.gnss:
            enu_m = enu_from_geodetic((shot.gnss.lat, shot.gnss.lon, shot.gnss.ellipsoid_height_m), ORIGIN)
            assert enu_m == pytest.approx((0, shot.station - 1, 0), abs=0.2)
            assert shot.gnss.quality == "float"
    with pytest.raises(InputError, match="never overwritten"):
        import_cards(*cards, tmp_path / "plot é", rig=rig)


def test_an_even_rhythm_is_resolved_by_the_pictures(tmp_path, rig):
    """The upper camera misses the first shot and the lower the last, so by time alone all would pair up."""
    lines = [json.loads(line) for line in rig.with_name("shots.jsonl").read_text().splitlines()[:12]]

    def picture(camera, shot):
        return Image.open(rig.parent / lines[shot]["images"][camera]["path"])

    cards = write_cards(tmp_path, START_S + 3.0 * np.arange(12), {("upper", 0), ("lower", 11)}, picture)
    check_shots(import_cards(*cards, tmp_path / "plot", rig=rig), 12)


def test_another_walks_log_or_card_is_refused(tmp_path, rig):
    lower, upper = write_cards(tmp_path / "a", walk_times(12))
    other = write_cards(tmp_path / "b", START_S + 1.7 * (walk_times(12, seed=5) - START_S))[1]
    with pytest.raises(InputError, match="keep time"):
        import_cards(lower, other, tmp_path / "plot", rig=rig)
    nmea = write_nmea(tmp_path / "other.nmea", START_S + 2.3 * (walk_times(12, seed=6) - START_S))
    lower, upper = write_cards(tmp_path / "c", walk_times(12) + 400)
    with pytest.raises(InputError, match="stop and go"):
        import_cards(lower, upper, tmp_path / "plot", rig=rig, nmea=nmea)
    assert not (tmp_path / "plot").exists()


@pytest.mark.parametrize("seed", range(20))
def test_pairing_bears_whole_seconds_drift_and_lost_frames(seed):
    random, time_s = np.random.default_rng(seed), walk_times(60, seed)
    kept = [np.flatnonzero(random.random(180) > 0.04) for _ in range(2)]
    first_s = np.floor(time_s[kept[0]] + random.uniform(-1e6, 1e6))
    second_s = np.floor(time_s[kept[1]] + 5e-5 * (time_s[kept[1]] - START_S) + random.random())
    pairing = pair_times(first_s, second_s)[0]
    assert kept[0][pairing.pairs[:, 0]].tolist() == kept[1][pairing.pairs[:, 1]].tolist()
    assert len(pairing.pairs) == len(np.intersect1d(*kept))


def test_a_skipped_view_and_a_retake_do_not_shift_the_rest():
    truth = [
        (1, 0),
        (1, 1),
        (1, 2),
        (2, 0),
        (2, 2),
        (3, 0),
        (3, 1),
        (3, 1),
        (3, 2),
        (4, 1),
        (4, 2),
        (5, 0),
        (5, 1),
        (5, 2),
    ]
    walked, turned = np.diff(truth, axis=0).T
    time_s = np.cumsum([0, *(2 + 4 * walked)])
    found = find_stations(time_s, np.where(abs(turned) < 2, 30.0 * turned, np.nan), 1.0 * walked)
    assert list(zip(*found, strict=True)) == truth
