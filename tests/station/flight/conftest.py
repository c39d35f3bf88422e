import struct
from datetime import UTC, datetime

import pytest

from stemwalk_station.formats.flights.tlog import checksum

GPS_START_S = 315_964_800 - 18  # the Unix time of GPS week 0, with today's leap seconds


@pytest.fixture(scope="session")
def write_log():
    """Write a track and camera events (rows of Unix time, lat, lon, height) in the suffix's format."""
    return lambda path, track, events=(): path.write_bytes(_WRITERS[path.suffix](track, events)) and path


def _dataflash(track, events):
    def described(kind, name, codes, layout, columns):
        texts = (text.encode() for text in (name, codes, columns))
        return b"\xa3\x95\x80" + struct.pack("<BB4s16s64s", kind, 3 + struct.calcsize(layout), *texts)

    gps, cam = "<QBBIHiii", "<QBHIHiii"
    parts = [
        described(128, "FMT", "BBnNZ", "<BB4s16s64s", "Type,Length,Name,Format,Columns"),
        described(1, "GPS", "QBBIHLLe", gps, "TimeUS,I,Status,GMS,GWk,Lat,Lng,Alt"),
        described(2, "CAM", "QBHIHLLe", cam, "TimeUS,I,Img,GPSTime,GPSWeek,Lat,Lng,Alt"),
    ]
    for kind, layout, rows in ((1, gps, track), (2, cam, events)):
        for number, (time_s, lat, lon, height_m) in enumerate(rows):
            week, second = divmod(time_s - GPS_START_S, 604_800)
            fields = ((time_s - track[0][0] + 50) * 1e6, 0, 3 if kind == 1 else number, second * 1e3, week)
            place = (lat * 1e7, lon * 1e7, height_m * 100)
            parts.append(b"\xa3\x95" + bytes([kind]) + struct.pack(layout, *map(round, fields + place)))
    return b"".join(parts)


def _tlog(track, events):
    """MAVLink 2, logged by a laptop whose clock is 40 s fast."""

    def packet(time_s, message, seed, layout, *fields):
        payload = struct.pack(layout, *fields).rstrip(b"\0")
        body = bytes([len(payload), 0, 0, 0, 1, 1]) + message.to_bytes(3, "little") + payload
        return time_s, round((time_s + 40.05) * 1e6).to_bytes(8) + b"\xfd" + body + checksum(
            body + bytes([seed])
        )

    packets = []
    for time_s, lat, lon, height_m in track:
        boot_ms, place = round((time_s - track[0][0] + 50) * 1e3), (round(lat * 1e7), round(lon * 1e7))
        packets.append(packet(time_s, 2, 137, "<QI", round(time_s * 1e6), boot_ms))
        packets.append(
            packet(time_s, 33, 104, "<Iiiiihhhh", boot_ms, *place, round(height_m * 1e3), *[0] * 5)
        )
    for number, (time_s, lat, lon, height_m) in enumerate(events):
        fields = (0, round(lat * 1e7), round(lon * 1e7), height_m, *[0] * 5, number, 0, 0, 3, 0)
        packets += [packet(time_s + late_s, 180, 52, "<QiiffffffHBBBH", *fields) for late_s in (0, 0.3)]
    return b"".join(content for _, content in sorted(packets))


def _gpx(track, _):
    points = "".join(
        f'<trkpt lat="{lat:.8f}" lon="{lon:.8f}"><ele>{height_m:.2f}</ele>'
        f"<time>{datetime.fromtimestamp(time_s, UTC).isoformat()}</time></trkpt>"
        for time_s, lat, lon, height_m in track
    )
    return (
        f'<gpx xmlns="http://www.topografix.com/GPX/1/1"><trk><trkseg>{points}</trkseg></trk></gpx>'.encode()
    )


def _mrk(_, events):
    lines = []
    for number, (time_s, lat, lon, height_m) in enumerate(events, 1):
        week, second = divmod(time_s - GPS_START_S, 604_800)
        place = f"{lat:.8f},Lat\t{lon:.8f},Lon\t{height_m:.3f},Ellh"
        lines.append(
            f"{number}\t{second:.6f}\t[{week:.0f}]\t  -3,N\t  9,E\t 190,V\t{place}\t0.01, 0.02, "
            "0.03\t50,Q\r\n"
        )
    return "".join(lines).encode()


_WRITERS = {".bin": _dataflash, ".tlog": _tlog, ".gpx": _gpx, ".MRK": _mrk}
