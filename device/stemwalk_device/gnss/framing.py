"""Cut a receiver's byte stream into NMEA, UBX and RTCM 3 frames.

The binary frames may hold `$` and newlines, and end in neither, so lines cannot be the unit.
"""

import re
from functools import reduce
from itertools import accumulate
from operator import xor
from typing import NamedTuple

MAX_UBX_PAYLOAD = 8192  # a false header holds the stream up for no longer than this

_START = re.compile(rb"[$\xb5\xd3]")
_SENTENCE = re.compile(rb"\$([ -#%-)+-~]{5,400})\*([0-9A-Fa-f]{2})")
_SENTENCE_SO_FAR = re.compile(rb"\$[ -#%-)+-~]{0,400}(\*[0-9A-Fa-f]?)?\Z")
_NOISE, _UNFINISHED = 0, -1


class Frame(NamedTuple):
    protocol: str  # "nmea", "ubx" or "rtcm"
    content: bytes


class Framer:
    """Gives the same frames, each with a right checksum, however the stream is cut into chunks."""

    def __init__(self) -> None:
        self._held = b""

    def feed(self, chunk: bytes, *, last: bool = False) -> list[Frame]:
        """The frames that `chunk` completes. After the `last` one, nothing is held back."""
        stream, at, frames = self._held + chunk, 0, []
        self._held = b""
        while found := _START.search(stream, at):
            start = found.start()
            protocol, measure = _PROTOCOLS[stream[start]]
            length = measure(stream, start)
            if length == _UNFINISHED and not last:
                self._held = stream[start:]
                break
            if length > 0:
                frames.append(Frame(protocol, stream[start : start + length]))
            at = start + max(length, 1)
        return frames


def nmea_sentence(body: str) -> bytes:
    """`body` between its `$` and its checksum and line end."""
    return f"${body}*{reduce(xor, body.encode()):02X}\r\n".encode()


def ubx_frame(message_class: int, message_id: int, payload: bytes) -> bytes:
    body = bytes([message_class, message_id]) + len(payload).to_bytes(2, "little") + payload
    return b"\xb5\x62" + body + _fletcher(body)


def _nmea_length(stream: bytes, start: int) -> int:
    if found := _SENTENCE.match(stream, start):
        return found.end() - start if reduce(xor, found[1]) == int(found[2], 16) else _NOISE
    return _UNFINISHED if _SENTENCE_SO_FAR.match(stream, start) else _NOISE


def _ubx_length(stream: bytes, start: int) -> int:
    header = stream[start : start + 6]
    payload = int.from_bytes(header[4:], "little")
    if header[1:2] not in (b"", b"\x62") or payload > MAX_UBX_PAYLOAD:
        return _NOISE
    frame = stream[start : start + payload + 8]
    if len(frame) < payload + 8:
        return _UNFINISHED
    return len(frame) if _fletcher(frame[2:-2]) == frame[-2:] else _NOISE


def _rtcm_length(stream: bytes, start: int) -> int:
    payload = int.from_bytes(stream[start + 1 : start + 3], "big")
    if payload > 1023:
        return _NOISE
    frame = stream[start : start + payload + 6]
    if len(frame) < payload + 6:
        return _UNFINISHED
    crc = 0
    for byte in frame:
        crc = ((crc << 8) & 0xFFFFFF) ^ _CRC_24Q[(crc >> 16) ^ byte]
    return _NOISE if crc else len(frame)


def _fletcher(body: bytes) -> bytes:
    return bytes([sum(body) & 0xFF, sum(accumulate(body)) & 0xFF])


def _crc_of_byte(byte: int) -> int:
    crc = byte << 16
    for _ in range(8):
        crc = (crc << 1) ^ (0x1864CFB if crc & 0x800000 else 0)
    return crc


_CRC_24Q = [_crc_of_byte(byte) for byte in range(256)]
_PROTOCOLS = {0x24: ("nmea", _nmea_length), 0xB5: ("ubx", _ubx_length), 0xD3: ("rtcm", _rtcm_length)}
