"""Give a JPEG or TIFF a GPS position, and move no other byte of its picture or tags.

The new GPS directory and a copy of the first directory go at the end of the tag block. Maker notes
and calibration tags, which hold offsets that a rewrite would break, stay where they are.
"""

import struct

from PIL import Image

from stemwalk_station.formats.photos.exif import Geotag

_EXIF = b"Exif\0\0"
_NO_TAGS = b"II*\0\x08\0\0\0" + bytes(6)
_GPS_POINTER = 0x8825
_BYTE, _TEXT, _LONG, _FRACTION = 1, 2, 4, 5
_MOST_SEGMENT_BYTES = 65_533


def with_geotag(content: bytes, geotag: Geotag) -> bytes | None:
    """None for a file of another format, or one whose tags are too damaged to add to."""
    try:
        return _in_jpeg(content, geotag) if content[:2] == b"\xff\xd8" else _in_tiff(content, geotag)
    except (KeyError, IndexError, ValueError, TypeError, OSError, SyntaxError, struct.error):
        return None


def _in_jpeg(content: bytes, geotag: Geotag) -> bytes:
    at, start, end, tags = 2, 2, 2, _NO_TAGS
    while content[at] == 0xFF and (0xE0 <= content[at + 1] <= 0xEF or content[at + 1] == 0xFE):
        after = at + 2 + int.from_bytes(content[at + 2 : at + 4])
        if content[at + 1] == 0xE1 and content[at + 4 : at + 10] == _EXIF:
            start, end, tags = at, after, content[at + 10 : after]
            break
        if content[at + 1] == 0xE0:  # JFIF must stay first
            start = end = after
        at = after
    segment = _EXIF + _in_tiff(tags, geotag)
    if len(segment) > _MOST_SEGMENT_BYTES:  # some cameras fill the segment: its thumbnail has to go
        exif = Image.Exif()
        exif.load(tags)
        segment = _EXIF + _in_tiff(exif.tobytes()[len(_EXIF) :], geotag)
    return content[:start] + b"\xff\xe1" + struct.pack(">H", len(segment) + 2) + segment + content[end:]


def _in_tiff(tiff: bytes, geotag: Geotag) -> bytes:
    order = {b"II*\0": "<", b"MM\0*": ">"}[tiff[:4]]
    (first,) = struct.unpack_from(f"{order}I", tiff, 4)
    (count,) = struct.unpack_from(f"{order}H", tiff, first)
    *listed, following = struct.unpack_from(f"{order}{'12s' * count}4s", tiff, first + 2)
    entries = {struct.unpack_from(f"{order}H", entry)[0]: entry for entry in listed}
    gps_at = len(tiff) + len(tiff) % 2
    gps = _gps_directory(geotag, order, gps_at)
    entries[_GPS_POINTER] = struct.pack(f"{order}HHII", _GPS_POINTER, _LONG, 1, gps_at)
    directory = struct.pack(f"{order}H", len(entries)) + b"".join(entries[tag] for tag in sorted(entries))
    header = tiff[:4] + struct.pack(f"{order}I", gps_at + len(gps))
    return header + tiff[8:].ljust(gps_at - 8, b"\0") + gps + directory + following


def _gps_directory(geotag: Geotag, order: str, at: int) -> bytes:
    def fractions(*terms: int) -> tuple[int, int, bytes]:
        return _FRACTION, len(terms) // 2, struct.pack(f"{order}{len(terms)}I", *terms)

    def angle(degrees: float) -> tuple[int, int, bytes]:
        minutes, microseconds = divmod(round(abs(degrees) * 3600e6), 60_000_000)
        return fractions(minutes // 60, 1, minutes % 60, 1, microseconds, 1_000_000)

    tags = {
        0: (_BYTE, 4, bytes([2, 3, 0, 0])),
        1: (_TEXT, 2, b"N\0" if geotag.lat >= 0 else b"S\0"),
        2: angle(geotag.lat),
        3: (_TEXT, 2, b"E\0" if geotag.lon >= 0 else b"W\0"),
        4: angle(geotag.lon),
    }
    if geotag.height_m is not None:
        tags[5] = (_BYTE, 1, bytes([geotag.height_m < 0]))
        tags[6] = fractions(round(abs(geotag.height_m) * 1000), 1000)
    if geotag.sigma_m is not None:
        tags[31] = fractions(round(min(geotag.sigma_m[0], 1000) * 1000), 1000)
    directory, values = struct.pack(f"{order}H", len(tags)), b""
    for tag, (kind, count, value) in tags.items():
        if len(value) > 4:
            value, values = struct.pack(f"{order}I", at + 6 + 12 * len(tags) + len(values)), values + value
        directory += struct.pack(f"{order}HHI4s", tag, kind, count, value)
    return directory + bytes(4) + values
