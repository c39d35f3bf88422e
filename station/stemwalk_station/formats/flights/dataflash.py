"""ArduPilot's DataFlash log, binary or as text. The log describes its own messages, in FMT records."""

import struct
from collections.abc import Collection, Iterator
from contextlib import suppress

MAGIC = b"\xa3\x95"
_FMT, _FMT_BODY = 128, struct.Struct("<BB4s16s64s")
_CODES = {code: code for code in "bBhHiIfdqQ"} | {"g": "e", "M": "B", "n": "4s", "N": "16s", "Z": "64s"}
_CODES |= {"a": "64s", "c": "h", "C": "H", "e": "i", "E": "I", "L": "i"}
_DIVISORS = {"c": 100, "C": 100, "e": 100, "E": 100, "L": 1e7}

Message = tuple[str, dict[str, float]]


def binary_messages(content: bytes, wanted: Collection[str]) -> Iterator[Message]:
    """The numeric fields of the `wanted` messages. Damage costs only the messages that it touches."""
    lengths = {_FMT: 3 + _FMT_BODY.size}
    layouts: dict[int, tuple[str, struct.Struct, str, list[str]]] = {}
    at = content.find(MAGIC)
    while 0 <= at < len(content) - 2:
        kind = content[at + 2]
        end = at + lengths.get(kind, 0)
        # There is no checksum, so a message counts only if the next one, or padding, starts where it ends.
        if not at < end <= len(content) or content[end : end + 2] not in (
            MAGIC,
            MAGIC[:1],
            b"",
            b"\0\0",
            b"\xff\xff",
        ):
            at = content.find(MAGIC, at + 1)
            continue
        if kind == _FMT:
            described, length, *texts = _FMT_BODY.unpack_from(content, at + 3)
            name, codes, columns = (text.split(b"\0")[0].decode("latin-1") for text in texts)
            if described not in lengths and length >= 3:
                lengths[described] = length
                if name in wanted and set(codes) <= _CODES.keys():
                    body = struct.Struct("<" + "".join(_CODES[code] for code in codes))
                    if body.size == length - 3:
                        layouts[described] = name, body, codes, columns.split(",")
        elif kind in layouts:
            name, body, codes, names = layouts[kind]
            fields = zip(names, codes, body.unpack_from(content, at + 3), strict=False)
            yield name, {n: v / _DIVISORS.get(code, 1) for n, code, v in fields if not isinstance(v, bytes)}
        at = content.find(MAGIC, end)


def text_messages(text: str, wanted: Collection[str]) -> Iterator[Message]:
    """The same from the .log that Mission Planner converts a log to."""
    columns: dict[str, list[str]] = {}
    for line in text.splitlines():
        name, _, rest = line.partition(",")
        if name == "FMT":
            cells = [cell.strip() for cell in rest.split(",")]
            if len(cells) > 4 and cells[2] in wanted:
                columns[cells[2]] = cells[4:]
        elif name in columns:
            with suppress(ValueError):
                yield name, dict(zip(columns[name], map(float, rest.split(",")), strict=True))
