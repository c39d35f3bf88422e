import json
import os
import random
import select
import subprocess
import sys
import tty
from collections import Counter
from datetime import datetime
from itertools import pairwise

import pytest
import serial

from stemwalk_device.cli import main
from stemwalk_device.gnss.epochs import EpochJoiner
from stemwalk_device.gnss.framing import Framer, nmea_sentence, ubx_frame
from stemwalk_device.gnss.listing import epoch_record, read_epochs

# GGA by quality; the first GGA's time, place and sigma (east, north, up); NMEA, RMC, UBX and RTCM frames.
LOGS = {
    "trimble-rtk-fixed.nmea": (
        {"differential": 104, "fixed": 18},
        ("2020-03-18 13:28:19.6", 41.574965910, -93.750571901, 246.719, None),
        (244, 122, 0, 0),
    ),
    "trimble-r2-float.nmea": (
        {"differential": 25, "float": 9},
        ("2017-12-20 23:56:47", 34.057860399, -117.196821182, 371.467, [0.049, 0.050, 0.070]),
        (544, 34, 0, 0),
    ),
    "f9p-highprec.nmea": (
        {"differential": 9},
        ("2021-12-23 01:45:00", 44.068843373, -121.314077962, 1108.563, None),
        (139, 9, 0, 0),
    ),
    "f9p-standard.nmea": (
        {"standalone": 29},
        ("2019-04-12 00:39:56", -45.877567167, 170.500111333, 16.0, [3.5, 2.3, 4.0]),
        (1015, 29, 0, 0),
    ),
    "f9r-float-mixed.bin": (
        {"float": 30},
        ("2025-04-11 23:14:08", 45.065772000, 7.659061333, 304.6, [0.078, 0.049, 0.088]),
        (871, 30, 277, 224),
    ),
    "ublox-nmea-ubx-rtcm3.bin": (
        {"differential": 157},
        ("2022-02-08 08:41:59", 32.065832500, 34.773819000, 72.1, None),
        (4661, 157, 174, 1106),
    ),
    "ublox-nofix-mixed.bin": (
        {"none": 81},
        ("2023-04-17 07:29:18", None, None, None, None),
        (818, 90, 160, 0),
    ),
}


def command(capsys, source):
    with pytest.raises(SystemExit) as stopped:
        main(["gnss", str(source)])
    out, err = capsys.readouterr()
    return stopped.value.code, [json.loads(line) for line in out.splitlines()], err


def gga(time, quality=4, place="4807.0380000,N,01131.0000000,E", heights="545.400,M,46.900,M"):
    return nmea_sentence(f"GNGGA,{time},{place},{quality},12,0.9,{heights},1.0,0000")


def rmc(time, date):
    return nmea_sentence(f"GNRMC,{time},A,4807.038,N,01131.000,E,0.0,,{date},,,R,V")


def records(*sentences):
    joiner = EpochJoiner()
    epochs = [epoch for sentence in sentences for epoch in joiner.add(sentence.strip())]
    return [epoch_record(epoch) for epoch in epochs + joiner.flush()]


@pytest.mark.parametrize("name", LOGS)
def test_a_real_log_gives_its_known_values(shared_data, capsys, name):
    qualities, (time, lat, lon, height_m, sigma_m), counts = LOGS[name]
    status, lines, err = command(capsys, shared_data / "device" / name)
    assert (status, err) == (0, "")
    assert Counter(line["quality"] for line in lines) == qualities
    assert datetime.fromisoformat(lines[0]["time"]) == datetime.fromisoformat(f"{time}Z")
    found = [lines[0][key] for key in ("lat", "lon", "ellipsoid_height_m")]
    assert found == pytest.approx([lat, lon, height_m], abs=1e-9)
    assert lines[0]["sigma_m"] == sigma_m
    assert all(bool(line["sigma_m"]) == bool(sigma_m) for line in lines)
    assert [line["time"] for line in lines] == sorted(line["time"] for line in lines)

    frames = Framer().feed((shared_data / "device" / name).read_bytes(), last=True)
    protocols = Counter(frame.protocol for frame in frames)
    rmcs = sum(frame.protocol == "nmea" and frame.content[3:6] == b"RMC" for frame in frames)
    assert (protocols["nmea"], rmcs, protocols["ubx"], protocols["rtcm"]) == counts


@pytest.mark.parametrize("name", ["trimble-rtk-fixed", "f9p-highprec"])
def test_every_epoch_agrees_with_gpsd(shared_data, capsys, name):
    text = (shared_data / "device" / f"{name}.gpsd.jsonl").read_text()
    reports = [json.loads(line) for line in text.splitlines() if line.startswith('{"class":"TPV"')]
    theirs = {datetime.fromisoformat(r["time"]): r for r in reports if "time" in r and "altHAE" in r}
    for line in command(capsys, shared_data / "device" / f"{name}.nmea")[1]:
        report = theirs[datetime.fromisoformat(line["time"])]
        assert [line["lat"], line["lon"]] == pytest.approx([report["lat"], report["lon"]], abs=1e-9)
        assert line["ellipsoid_height_m"] == pytest.approx(report["altHAE"], abs=1e-3)


@pytest.mark.parametrize("name", LOGS)
def test_a_pseudo_terminal_in_arbitrary_chunks_gives_the_same(shared_data, monkeypatch, name):
    log = shared_data / "device" / name
    stream, rng = log.read_bytes(), random.Random(name)
    far, near = os.openpty()
    read, sent, received = serial.Serial.read, 0, 0

    def send_then_read(port, size):
        """The far end sends a chunk whenever the last has been read, and hangs up after them all."""
        nonlocal sent, received
        if received == len(stream):
            os.close(far)
        elif received == sent:
            sent += os.write(far, stream[sent : sent + rng.choice([1, 2, 7, 60, 300, 2000])])
        chunk = read(port, size)
        received += len(chunk)
        return chunk

    monkeypatch.setattr(serial.Serial, "read", send_then_read)
    through_port = [epoch_record(epoch) for epoch in read_epochs(os.ttyname(near), 38400)]
    os.close(near)
    assert through_port == [epoch_record(epoch) for epoch in read_epochs(str(log), 38400)]


def test_the_command_follows_a_port_until_it_is_unplugged():
    far, near = os.openpty()
    tty.setraw(near)
    arguments = [sys.executable, "-m", "stemwalk_device", "gnss", os.ttyname(near)]
    with subprocess.Popen(arguments, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        for second in range(600):
            time = f"12{second // 60:02d}{second % 60:02d}.00"
            os.write(far, rmc(time, "040527") + gga(time))
            if select.select([process.stdout], [], [], 0.1)[0]:
                break
        os.close(far)
        out, err = process.communicate(timeout=60)
    os.close(near)
    assert (process.returncode, err) == (0, b"")
    assert json.loads(out.splitlines()[0])["time"].startswith("2027-05-04T12:")


def test_epochs_are_dated_across_midnight_in_both_directions():
    before = records(gga("235958"), gga("235959"), gga("000000"), rmc("000000", "010127"))
    after = records(rmc("235958", "311226"), gga("235958"), gga("235959"), gga("000000"))
    wanted = ["2026-12-31T23:59:58", "2026-12-31T23:59:59", "2027-01-01T00:00:00"]
    assert [line["time"][:19] for line in before] == [line["time"][:19] for line in after] == wanted


def test_logs_of_two_days_joined_end_to_end_keep_their_dates():
    day = [rmc("090000", "040527"), gga("090000")]
    lines = records(*day, rmc("080000", "090527"), gga("080000"), gga("070000"), rmc("070000", "110527"))
    assert [line["time"][:13] for line in lines] == ["2027-05-04T09", "2027-05-09T08", "2027-05-11T07"]


def test_a_pause_finishes_an_epoch_only_once_it_has_a_date():
    joiner = EpochJoiner()
    assert joiner.add(gga("120000").strip()) + joiner.pause() == []
    assert len(joiner.add(rmc("120000", "040527").strip())) == 1
    assert joiner.add(gga("120001").strip()) == [] and joiner.pause()[0].time.second == 1


def test_odd_times_and_dates():
    assert records(rmc("235960", "311226"), gga("235960"))[0]["time"] == "2026-12-31T23:59:59.999+00:00"
    assert (
        records(gga("120000.29"), nmea_sentence("GNZDA,120000.34,04,05,2027,,"))[0]["time"][19:23] == ".290"
    )
    assert records(rmc("000012", "060180"), gga("000012", quality=0))[0]["time"] is None


def test_errors_of_another_epoch_are_not_borrowed():
    errors = nmea_sentence("GNGST,120000.00,1,,,,0.1,0.2,0.3")
    lines = records(errors, gga("120000.00"), gga("120001.00"))
    assert [line["sigma_m"] for line in lines] == [(0.2, 0.1, 0.3), None]


@pytest.mark.parametrize("quality", [0, 6, 7, 8])
def test_a_position_that_was_not_measured_is_null(quality):
    (line,) = records(gga("120000", quality))
    assert (line["quality"], line["lat"], line["lon"], line["ellipsoid_height_m"]) == (
        "none",
        None,
        None,
        None,
    )


@pytest.mark.parametrize(
    "place", ["9107.0,N,01131.0,E", "4867.0,N,01131.0,E", "4807.0,,01131.0,E", "nan,N,1,E"]
)
def test_an_impossible_place_is_not_a_valid_gga(place):
    assert records(gga("120000", place=place)) == []


def test_a_log_saved_with_a_byte_order_mark_and_without_its_last_line_end(tmp_path, capsys):
    text = (rmc("120000", "040527") + gga("120000")).decode().strip()
    (tmp_path / "log.txt").write_bytes(text.encode("utf-8-sig"))
    assert command(capsys, tmp_path / "log.txt")[1][0]["ellipsoid_height_m"] == 592.3


@pytest.mark.parametrize("content", [None, b"", b"no receiver wrote this\n", gga("120000")[:-8]])
def test_what_is_not_a_log_is_refused_in_one_line(tmp_path, capsys, content):
    if content is not None:
        (tmp_path / "log").write_bytes(content)
    status, lines, err = command(capsys, tmp_path / "log")
    assert (status, lines, err.count("\n")) == (2, [], 1)
    assert str(tmp_path / "log") in err


def test_fuzzed_streams_lose_no_whole_frame_however_they_are_cut():
    rng = random.Random(1)
    for _ in range(300):
        hiding = ubx_frame(2, 0x15, rng.randbytes(9) + gga("010203"))
        whole = [
            rng.choice([gga("120000").strip(), rmc("120000", "040527").strip(), hiding]) for _ in range(6)
        ]
        noises = [
            b"$",
            b"\xb5\x62",
            b"\xd3\x00",
            b"\xb5\x62\x01\x02\xff\x01",
            b"$GNGGA,1",
            gga("1")[:40],
            b"\r\n",
        ]
        stream = b"".join(rng.choice(noises) + rng.randbytes(rng.randrange(9)) + frame for frame in whole)
        cuts = [0, *sorted(rng.sample(range(len(stream)), 20)), len(stream)]
        framer = Framer()
        frames = [f for a, b in pairwise(cuts) for f in framer.feed(stream[a:b])]
        assert [frame.content for frame in frames + framer.feed(b"", last=True)] == whole


def test_fuzzed_fields_never_crash_or_give_an_impossible_position():
    rng = random.Random(2)
    odd = ["", "nan", "inf", "-1", "1e999", "9" * 40, "0", "240000", "N", "-", ".", "310227", "9999", " 4"]
    seeds = [gga("120000"), rmc("120000", "040527"), nmea_sentence("GNGST,120000,1,,,,0.1,0.2,0.3")]
    seeds.append(nmea_sentence("GNZDA,120000,04,05,2027,00,00"))
    sentences = []
    for _ in range(5000):
        values = rng.choice(seeds)[1:-5].decode().split(",")
        values[rng.randrange(1, len(values))] = rng.choice(odd)
        sentences.append(nmea_sentence(",".join(values[: rng.choice([2, 7, 99, 99, 99])])))
    fixes = [line for line in json.loads(json.dumps(records(*sentences), allow_nan=False)) if line["lat"]]
    assert len(fixes) > 100
    assert all(abs(fix["lat"]) <= 90 and abs(fix["lon"]) <= 180 for fix in fixes)
