import os
import random
import socket
import subprocess
import sys
import tty
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import pytest

from stemwalk_device.faults import Fault
from stemwalk_device.gnss.framing import Framer, nmea_sentence, ubx_frame
from stemwalk_device.gnss.ntrip import NtripClient, Reply, ntrip_request
from stemwalk_device.settings import NtripSettings

SETTINGS = NtripSettings(host="127.0.0.1", mount="pygnssutils", user="rover", password="sécret")
GGA = nmea_sentence("GNGGA,120000,4807.0,N,01131.0,E,1,12,1,545.4,M,46.9,M,,").strip()
CHUNKED = b"HTTP/1.1 200 OK\r\nContent-Type: gnss/data\r\ntransfer-encoding: Chunked\r\n\r\n"


@pytest.fixture(scope="module")
def frames(shared_data):
    stream = (shared_data / "device/orgn-corrections.rtcm3").read_bytes()
    found = [frame.content for frame in Framer().feed(stream, last=True) if frame.protocol == "rtcm"]
    assert len(found) == 100
    return found


def in_chunks(content, rng):
    while content:
        size = rng.choice([1, 3, 50, 700])
        yield content[:size]
        content = content[size:]


def chunked(content, rng):
    return b"".join(
        b"%X%s\r\n%s\r\n" % (len(c), rng.choice([b"", b";a=b"]), c) for c in in_chunks(content, rng)
    )


def test_requests_of_both_versions():
    one, two = (ntrip_request(replace(SETTINGS, version=version)) for version in (1, 2))
    assert one.startswith(b"GET /pygnssutils HTTP/1.0\r\n") and b"Ntrip-Version" not in one
    assert b"HTTP/1.1\r\nHost: 127.0.0.1:2101\r\nNtrip-Version: Ntrip/2.0\r\n" in two
    assert all(b"User-Agent: NTRIP " in r and r.endswith(b"cm92ZXI6c8OpY3JldA==\r\n\r\n") for r in (one, two))


@pytest.mark.parametrize(
    "header",
    [
        b"ICY 200 OK\r\n",
        b"ICY 200 OK\r\n\r\n",
        b"ICY 200 OK\r\nServer: x\r\n\r\n",
        b"HTTP/1.1 200 OKNtrip-Version: Ntrip/2.0\r\nContent-Type: gnss/data\r\n\r\n",
        b"HTTP/1.0 200 OK\n\n",
        CHUNKED,
    ],
)
def test_every_kind_of_success_gives_just_the_corrections(frames, header):
    rng, corrections = random.Random(3), b"".join(frames[:20])
    for _ in range(10):
        reply = Reply()
        stream = header + (chunked(corrections, rng) + b"0\r\n\r\n" if header == CHUNKED else corrections)
        assert b"".join(map(reply.feed, in_chunks(stream, rng))) == corrections


def test_a_caster_cannot_configure_the_receiver(frames):
    assert Reply().feed(b"ICY 200 OK\r\n" + ubx_frame(6, 0x8A, b"\0\1\0\0") + GGA + frames[0]) == frames[0]


@pytest.mark.parametrize(
    ("answer", "cure"),
    [
        (b"SOURCETABLE 200 OK\r\n", "mount"),
        (b"HTTP/1.1 200 OK\r\nContent-Type: gnss/sourcetable\r\n\r\nSTR;", "mount"),
        (b"HTTP/1.1 404 Not Found\r\n", "mount"),
        (b"HTTP/1.0 401 Unauthorized\r\n", "password"),
        (b"ERROR - Bad Password\r\n", "password"),
        (b"HTTP/1.1 503 Busy\r\n", "503"),
        (b"HTTP/1.1 200 OK\r\nContent-Type: text/html\r\n\r\n<html>", "host and port"),
        (b"SSH-2.0-x\r\n", "host and port"),
        pytest.param(b"x" * 20000, "host and port", id="endless"),
        (CHUNKED + b"zz\r\n", "version = 1"),
    ],
)
def test_each_refusal_names_its_cure(answer, cure):
    with pytest.raises(Fault, match=cure):
        Reply().feed(answer)


def test_a_real_source_table_means_a_wrong_mount(shared_data):
    table = (shared_data / "device/ntrip-sourcetable.txt").read_bytes()
    with pytest.raises(Fault, match="no such mount"):
        Reply().feed(table[table.index(b"SOURCETABLE") :].replace(b"\n", b"\r\n"))


def test_fuzzed_replies_give_whole_frames_or_a_fault(frames):
    rng, outcomes = random.Random(4), set()
    for _ in range(600):
        corrections = b"".join(frames[:3])
        stream = bytearray(rng.choice([CHUNKED + chunked(corrections, rng), b"ICY 200 OK\r\n" + corrections]))
        for _ in range(rng.randrange(1, 4)):
            at = rng.randrange(len(stream))
            stream[at : at + rng.randrange(3)] = rng.choice([b"", b"\n", b"-1", b"F" * 30, rng.randbytes(2)])
        reply = Reply()
        try:
            passed = b"".join(map(reply.feed, in_chunks(bytes(stream), rng)))
        except Fault:
            outcomes.add("fault")
        else:
            outcomes.add(bool(passed))
            for frame in frames[:3]:
                passed = passed.removeprefix(frame)
            assert passed == b""
    assert outcomes >= {"fault", True}


def test_a_caster_that_waits_for_gga_and_then_drops_the_line(frames, until):
    delivered = []
    with socket.create_server(("127.0.0.1", 0)) as listener:
        listener.settimeout(30)
        settings = replace(SETTINGS, port=listener.getsockname()[1])
        with NtripClient(settings, delivered.append, lambda: GGA) as client:
            for frame in frames[:2]:
                with listener.accept()[0] as rover, rover.makefile("rb") as lines:
                    while lines.readline().strip():
                        pass
                    rover.sendall(CHUNKED)
                    assert lines.readline() == GGA + b"\r\n"
                    rover.sendall(b"%x\r\n%s\r\n" % (len(frame), frame))
                    until(lambda frame=frame: frame in delivered and client.fault is None)
                assert "hung up" in until(lambda: client.fault)


@pytest.mark.parametrize("version", [1, 2])
def test_it_receives_from_gnssserver(frames, until, version):
    far, near = os.openpty()
    tty.setraw(near)
    os.set_blocking(far, False)
    with socket.create_server(("127.0.0.1", 0)) as probe:
        settings = replace(SETTINGS, port=probe.getsockname()[1], password="secret", version=version)
    arguments = f"-I {os.ttyname(near)} -H 127.0.0.1 -O {settings.port} -N 1 --protfilter 4"
    arguments += f" --ntripversion {version}.0 --ntripuser rover --ntrippassword secret"
    program = Path(sys.executable).with_name("gnssserver")
    caster = subprocess.Popen(
        [program, *arguments.split()], stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
    )
    delivered = []

    def listening():
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", settings.port)) == 0

    def relayed():
        with suppress(BlockingIOError):
            os.write(far, frames[0])
        return delivered

    try:
        until(listening, 90)
        with NtripClient(settings, delivered.append, lambda: None):
            assert until(relayed, 60)[0].startswith(frames[0])
        for wrong, cure in (({"password": "guess"}, "password"), ({"mount": "elsewhere"}, "mount")):
            with NtripClient(replace(settings, **wrong), delivered.append, lambda: None) as client:
                assert cure in until(lambda client=client: client.fault)
    finally:
        caster.kill()
        caster.wait()
        os.close(far)
        os.close(near)
