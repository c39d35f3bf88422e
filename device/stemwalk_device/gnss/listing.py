"""`stemwalk-pole gnss`: the epochs of a log or a port. It only listens, and sends nothing to a receiver."""

import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import asdict, fields
from itertools import chain
from pathlib import Path
from typing import Any

import serial

from stemwalk_device.clock import iso_time
from stemwalk_device.gnss.epochs import MAX_UNDATED, Epoch, EpochJoiner
from stemwalk_device.gnss.framing import Framer
from stemwalk_shared.errors import InputError
from stemwalk_shared.survey import Gnss

_PAUSE_S = 2.0  # a port that is silent for this long has finished its epoch
_UNDATED_ON_A_PORT = 100


def read_epochs(source: str, baud: int) -> Iterator[Epoch]:
    """Every valid GGA of `source`, to the end of a log or until a port is unplugged."""
    is_port = bool(re.fullmatch(r"COM\d+", source, re.IGNORECASE)) or Path(source).is_char_device()
    framer, joiner = Framer(), EpochJoiner(_UNDATED_ON_A_PORT if is_port else MAX_UNDATED)
    count = 0
    for chunk in chain(_port_chunks(source, baud) if is_port else _log_chunks(source), [None]):
        frames = framer.feed(chunk or b"", last=chunk is None)
        epochs = [
            epoch for frame in frames if frame.protocol == "nmea" for epoch in joiner.add(frame.content)
        ]
        if not chunk:
            epochs += joiner.flush() if chunk is None else joiner.pause()
        count += len(epochs)
        yield from epochs
    if not count:
        cure = (
            "Check the baud rate." if is_port else "Name a receiver's port, or its NMEA log, not in UTF-16."
        )
        raise InputError(source, "gave no GGA sentence with a right checksum", cure)


def epoch_record(epoch: Epoch) -> dict[str, Any]:
    no_fix: dict[str, Any] = {field.name: None for field in fields(Gnss)} | {"quality": "none"}
    return {"time": epoch.time and iso_time(epoch.time)} | (asdict(epoch.gnss) if epoch.gnss else no_fix)


def _log_chunks(source: str) -> Iterator[bytes]:
    try:
        with Path(source).open("rb") as log:
            while chunk := log.read(1 << 16):
                yield chunk
    except OSError as error:
        raise InputError(source, f"cannot be read ({error.strerror})", "Name a log or a port.") from None


def _port_chunks(source: str, baud: int) -> Iterator[bytes]:
    """The port's bytes, with an empty chunk at each pause."""
    try:
        port = serial.Serial(source, baud, timeout=_PAUSE_S, exclusive=True)
    except (OSError, ValueError) as error:
        cure = "Stop the program that is using it, and check that you are in the group dialout."
        raise InputError(source, f"cannot be opened as a serial port ({error})", cure) from None
    with port, suppress(OSError, KeyboardInterrupt):
        while True:
            yield port.read(max(1, port.in_waiting))
