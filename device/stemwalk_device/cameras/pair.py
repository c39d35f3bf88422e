"""The two cameras behind a watchdog, so that one that hangs cannot stop the pole."""

import logging
import threading
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Protocol, Self, TypeVar

from stemwalk_device.faults import Fault

CAMERAS = ("lower", "upper")

_OPENING_S = 30.0
_MAX_HUNG_CALLS = 3
_log = logging.getLogger(__name__)
T = TypeVar("T")


@dataclass
class Exposure:
    """What one trigger gave. Each camera is in `jpegs` or in `faults`."""

    jpegs: dict[str, bytes] = field(default_factory=dict)
    faults: dict[str, str] = field(default_factory=dict)
    gap_ms: float | None = None  # between the two shutters, where the driver can tell


class Driver(Protocol):
    """Open cameras. `expose` gives photos whose exposure began after it was called."""

    def expose(self) -> Exposure: ...
    def close(self) -> None: ...


def in_background(call: Callable[[], T]) -> Future[T]:
    """Run `call` on a daemon thread. An executor's threads would block the exit if it never returned."""
    future: Future[T] = Future()

    def run() -> None:
        try:
            future.set_result(call())
        except Exception as error:
            future.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    return future


class CameraPair:
    """Opens the driver in the background, and opens it afresh after any failure."""

    def __init__(self, open_driver: Callable[[], Driver], timeout_s: float) -> None:
        self.fault: str | None = None
        self._open_driver, self._timeout_s = open_driver, timeout_s
        self._driver: Future[Driver] = Future()
        self._hung: list[Future] = []

    def __enter__(self) -> Self:
        self._reopen(None)
        return self

    def __exit__(self, *_: object) -> None:
        with suppress(Exception):
            in_background(self._driver.result(timeout=0).close).result(timeout=3)

    @property
    def stuck(self) -> bool:
        """Calls that never returned hold the cameras, and only a new process can free them."""
        return sum(not call.done() for call in self._hung) >= _MAX_HUNG_CALLS

    def prepare(self) -> None:
        """Wait until the cameras are open, trying once more if they were not. Raises `Fault`."""
        if self._driver.done() and self._driver.exception():
            self._reopen(None)
        try:
            self._driver.result(timeout=_OPENING_S)
        except TimeoutError:
            self._hung.append(self._driver)
            self.fault = "The cameras do not start. Switch the pole off and check their cables."
            raise Fault(self.fault) from None

    def expose(self) -> Exposure:
        """The photos of at least one camera. Raises `Fault`."""
        self.prepare()
        driver = self._driver.result()
        call = in_background(driver.expose)
        try:
            exposure = call.result(timeout=self._timeout_s)
        except TimeoutError:
            self._hung.append(call)
            exposure = Exposure(faults={"": "A camera hung and is being restarted. Shoot again."})
        except Exception as error:
            exposure = Exposure(faults={"": _explain(error)})
        self.fault = " ".join(dict.fromkeys(exposure.faults.values())) or None
        if self.fault:
            self._reopen(driver)
        if not exposure.jpegs:
            raise Fault(self.fault)
        return exposure

    def _reopen(self, old: Driver | None) -> None:
        def reopen() -> Driver:
            if old:
                with suppress(Exception):
                    in_background(old.close).result(timeout=self._timeout_s)
            try:
                return self._open_driver()
            except Exception as error:
                self.fault = _explain(error)
                raise Fault(self.fault) from None

        self._driver = in_background(reopen)


def _explain(error: Exception) -> str:
    if isinstance(error, Fault):
        return str(error)
    _log.error("The cameras failed", exc_info=error)
    return f"The cameras failed ({error}). Check their cables, and shoot again."
