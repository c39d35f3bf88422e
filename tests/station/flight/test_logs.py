import random
from datetime import UTC, datetime

import numpy as np
import pytest

from stemwalk_shared import InputError
from stemwalk_station.formats.flights import dataflash, tlog
from stemwalk_station.formats.flights.flight_logs import read_flight_log


@pytest.fixture(scope="module")
def logs(shared_data):
    return shared_data / "photos/logs"


def test_the_telemetry_log(logs):
    log = read_flight_log(logs / "cuav_flight.tlog")
    kinds = [packet.message for packet in tlog.packets((logs / "cuav_flight.tlog").read_bytes())]
    assert (kinds.count(tlog.GLOBAL_POSITION_INT), kinds.count(tlog.ATTITUDE)) == (1098, 1088)
    assert (len(log.track), len(log.attitude), len(log.events)) == (1098, 1088, 0)
    assert 1478994342.3 <= log.track.time_s[0] < log.track.time_s[-1] <= 1478994474.4
    assert log.track.values[-1] == pytest.approx([-35.3654064, 149.1643571, 698.07], abs=1e-7)
    *_, last = (p for p in tlog.packets((logs / "cuav_flight.tlog").read_bytes()) if p.message == 33)
    assert last.fields[4] == 105_390
    assert "run apart" in log.warnings[0]  # it is a simulator's log, at five times the speed


def test_the_dataflash_log(logs):
    content = (logs / "pymavlink_test.BIN").read_bytes()
    fixes = list(dataflash.binary_messages(content, ["GPS", "CAM", "TRIG"]))
    assert [name for name, _ in fixes] == ["GPS"] * 5
    assert [fixes[0][1][key] for key in ("GWk", "Lat", "Lng", "Alt")] == [
        1973,
        -35.3626277,
        149.1653034,
        588.82,
    ]
    log = read_flight_log(logs / "pymavlink_test.BIN")
    assert (len(log.track), len(log.attitude), len(log.events)) == (23, 24, 0)
    assert log.track.time_s[0] == pytest.approx(1509241629.94, abs=0.02)


def test_a_dataflash_log_as_text_and_of_the_old_layout(tmp_path):
    (tmp_path / "a.log").write_text(
        "FMT, 128, 89, FMT, BBnNZ, Type,Length,Name,Format,Columns\r\n"
        "FMT, 130, 45, GPS, BIHLLe, Status,TimeMS,Week,Lat,Lng,Alt\r\n"
        "FMT, 131, 31, CAM, IHLLe, GPSTime,GPSWeek,Lat,Lng,Alt\r\n"
        "GPS, 1, 0, 0, 0, 0, 0\r\nGPS, 3, 1000, 1800, 47.1, -8.2, -3.5\r\nCAM, 2000, 1800, 47.2, "
        "-8.3, 4\r\nGPS, 3, 10"
    )
    log = read_flight_log(tmp_path / "a.log")
    assert log.track.values.tolist() == [[47.1, -8.2, -3.5]]
    assert log.events.time_s.tolist() == [315_964_800 + 1800 * 604_800 + 2 - 16]


def test_the_gpx_track_with_repeated_times(logs, tmp_path):
    track = read_flight_log(logs / "flighttrack.gpx").track
    first, last = (datetime.fromtimestamp(time_s, UTC) for time_s in track.time_s[[0, -1]])
    assert (len(track), f"{first:%F %T}", f"{last:%T}") == (579, "2017-05-10 15:24:54", "15:31:12")
    (tmp_path / "cut.gpx").write_text((logs / "flighttrack.gpx").read_text()[:30_000], encoding="utf-8-sig")
    cut = read_flight_log(tmp_path / "cut.gpx")
    assert cut.track.values[:150].tolist() == track.values[:150].tolist() and "cut short" in cut.warnings[0]


def test_the_mrk_events(logs):
    log = read_flight_log(logs / "101FTASK_Timestamp.mrk")
    assert log.events.values[:, 3].tolist() == list(range(2, 178))
    assert log.events.values[0, :3].tolist() == [47.6436873208, 16.4759271684, 512.998]
    assert log.events.time_s[0] == pytest.approx(315_964_800 + 2211 * 604_800 + 296288.242869 - 18, abs=1e-5)
    assert (log.height_datum, log.warnings) == ("ellipsoid", [])


def test_no_position_is_made_up_in_a_gap_or_across_the_date_line(tmp_path, write_log):
    rows = [
        (1.8e9 + s, -16.8, (179.99995 + 2e-5 * s + 180) % 360 - 180, 50) for s in (*range(10), *range(40, 50))
    ]
    track = read_flight_log(write_log(tmp_path / "a.gpx", rows)).track
    lon = track.at(1.8e9 + np.array([-1, 2.4, 20, 49, 51]))[:, 1]
    assert lon == pytest.approx([np.nan, 179.999998, np.nan, -179.99907, np.nan], abs=1e-7, nan_ok=True)


@pytest.mark.parametrize("name", ["mavic_air2.srt", "absent.bin", "."])
def test_other_files_are_refused(logs, name):
    with pytest.raises(InputError, match="Give a DataFlash"):
        read_flight_log(logs / name)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "name", ["cuav_flight.tlog", "pymavlink_test.BIN", "flighttrack.gpx", "101FTASK_Timestamp.mrk"]
)
def test_damage_gives_a_refusal_or_places_on_the_earth(logs, tmp_path, name):
    whole, chance, read = (logs / name).read_bytes(), random.Random(name), 0
    whole = (
        whole[200_000:240_000] if name.endswith("tlog") else whole if name.endswith("BIN") else whole[:9000]
    )
    for _ in range(120):
        content = bytearray(whole)
        for _ in range(chance.choice([1, 5, 100])):
            at = chance.randrange(len(content))
            content[at : at + chance.choice([0, 1, 1, 30])] = chance.randbytes(chance.choice([0, 1, 1, 8]))
        (tmp_path / name).write_bytes(content[: chance.choice([None, None, chance.randrange(len(content))])])
        try:
            log = read_flight_log(tmp_path / name)
        except InputError:
            continue
        read += 1
        for series in (log.track, log.events):
            assert (np.diff(series.time_s) > 0).all() and (np.abs(series.values[:, :2]) <= (90, 180)).all()
        if name.endswith("tlog"):  # which has checksums
            assert np.abs(log.track.values[:, :2] - (-35.363, 149.165)).max() < 0.01
    assert read > 30
