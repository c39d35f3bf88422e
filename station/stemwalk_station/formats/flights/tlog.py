"""A ground station's telemetry log: MAVLink 1 or 2 packets, each after the microsecond it arrived."""

import re
import struct
from binascii import crc_hqx
from collections.abc import Iterator
from typing import NamedTuple

SYSTEM_TIME, ATTITUDE, GLOBAL_POSITION_INT, CAMERA_FEEDBACK, CAMERA_IMAGE_CAPTURED = 2, 30, 33, 180, 263
# Each message's checksum seed, and its leading fields in their order on the wire.
_MESSAGES = {
    SYSTEM_TIME: (137, struct.Struct("<QI")),  # Unix us, boot ms
    ATTITUDE: (39, struct.Struct("<Ifff")),  # boot ms, roll, pitch, yaw
    GLOBAL_POSITION_INT: (104, struct.Struct("<Iiiii")),  # boot ms, lat, lon, mm above sea and above home
    CAMERA_FEEDBACK: (52, struct.Struct("<8xiif20xHxBB")),  # lat, lon, m above sea, number, camera, flags
    CAMERA_IMAGE_CAPTURED: (133, struct.Struct("<12xiii20xiBb")),  # lat, lon, mm, number, camera, success
}
# Seeking the few wanted packets by their headers is quick, and needs no recovery after damage.
_HEADER = re.compile(
    rb"\xfe(?=....[\x02\x1e\x21\xb4])|\xfd(?=.[\0\1]....(?:[\x02\x1e\x21\xb4]\0|\x07\x01)\0)", re.S
)
_MIRRORED = bytes(int(f"{byte:08b}"[::-1], 2) for byte in range(256))


class Packet(NamedTuple):
    arrived_s: float
    system: int
    message: int
    fields: tuple[float, ...]


def packets(content: bytes) -> Iterator[Packet]:
    """The packets named above whose checksums hold."""
    for found in _HEADER.finditer(content, 8):
        at = found.start()
        if content[at] == 0xFE:
            system, message, start = content[at + 3], content[at + 5], at + 6
        else:
            system, message, start = (
                content[at + 5],
                int.from_bytes(content[at + 7 : at + 10], "little"),
                at + 10,
            )
        end = start + content[at + 1]
        seed, layout = _MESSAGES[message]
        if checksum(content[at + 1 : end] + bytes([seed])) == content[end : end + 2]:
            payload = content[start:end].ljust(layout.size, b"\0")  # MAVLink 2 drops trailing zeros
            yield Packet(
                int.from_bytes(content[at - 8 : at]) / 1e6, system, message, layout.unpack_from(payload)
            )


def checksum(content: bytes) -> bytes:
    """CRC-16/MCRF4XX, which is the standard library's CRC-CCITT with every byte's bits mirrored."""
    return crc_hqx(content.translate(_MIRRORED), 0xFFFF).to_bytes(2).translate(_MIRRORED)
