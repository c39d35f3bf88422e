"""The background thread of a part that can be unplugged and plugged in again."""

import logging
import threading
from typing import Self

from stemwalk_device.faults import Fault

_log = logging.getLogger(__name__)


class Worker:
    """Runs `_serve` until it is closed, starting it again after each failure.

    `fault` says what is wrong. `_serve` clears it once the part works.
    """

    retry_s = 1.0

    def __init__(self) -> None:
        self.fault: str | None = None
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._keep_serving, name=type(self).__name__, daemon=True)

    def __enter__(self) -> Self:
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._closing.set()
        self._thread.join(timeout=3)

    def _serve(self) -> None:
        raise NotImplementedError

    def _keep_serving(self) -> None:
        while not self._closing.is_set():
            try:
                self._serve()
            except Fault as fault:
                self.fault = str(fault)
            except Exception as error:  # a bug must not silence a sensor for the rest of the day
                _log.exception("%s failed", self._thread.name)
                self.fault = f"{self._thread.name} failed ({error}). Restart the pole if this stays."
            self._closing.wait(self.retry_s)
