"""`gnss.log`: every byte that the receiver sends while a plot is open."""

import threading
from contextlib import suppress
from pathlib import Path

from stemwalk_device.card import Card


class RawLog:
    """The receiver's thread only hands bytes over, so a slow card cannot delay a position."""

    def __init__(self, card: Card) -> None:
        self._card = card
        self._path: Path | None = None
        self._waiting = bytearray()
        self._adding, self._writing = threading.Lock(), threading.RLock()

    def add(self, chunk: bytes) -> None:
        with self._adding:
            if self._path:
                self._waiting += chunk

    def follow(self, survey: Path | None) -> None:
        with self._writing:
            self.flush()
            with self._adding:
                self._path, self._waiting = survey and survey / "gnss.log", bytearray()

    def flush(self) -> None:
        with self._writing:
            with self._adding:
                content, self._waiting = self._waiting, bytearray()
            # The card's own fault tells the operator when it is full.
            if content and self._path and self._card.free_bytes():
                with suppress(OSError), self._path.open("ab") as file:
                    file.write(content)
