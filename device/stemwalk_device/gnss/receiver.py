"""The receiver on its serial port: set up on each connection, read in the background, fed corrections."""

import struct
import threading
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import serial

from stemwalk_device.faults import Fault
from stemwalk_device.gnss.epochs import Epoch, EpochJoiner
from stemwalk_device.gnss.framing import Framer, ubx_frame
from stemwalk_device.settings import GnssSettings
from stemwalk_device.worker import Worker
from stemwalk_shared.survey import Gnss

FRESH_S = 1.5  # long enough for a receiver that gives one epoch a second
SILENT_S = 4.0

# u-blox configuration keys. Bits 28 to 30 of a key give the size of its value.
_F9P_SETUP = {
    0x10930006: 1,  # CFG-NMEA-HIGHPREC: millimetres, not 18 mm steps
    0x209100D6: 1,  # GST on USB
    0x209100D4: 1,  # GST on UART1
    0x209100C5: 0,  # GSV and GSA off on UART1, so that 5 Hz fits in 38400 baud
    0x209100C0: 0,
    0x209100C7: 5,  # GSV on USB once a second
    0x30210001: 200,  # CFG-RATE-MEAS, in ms
}
_ACCEPTED = ubx_frame(0x05, 0x01, b"\x06\x8a")
_SETUP_TRIES = 3


class Heard(NamedTuple):
    moment: float  # when the receiver measured it, on `time.monotonic`
    epoch: Epoch


def f9p_setup() -> bytes:
    """UBX-CFG-VALSET to RAM only: the receiver's stored settings stay as they are."""
    pairs = (struct.pack("<IH" if key >> 28 == 3 else "<IB", key, value) for key, value in _F9P_SETUP.items())
    return ubx_frame(0x06, 0x8A, b"\x00\x01\x00\x00" + b"".join(pairs))


class Receiver(Worker):
    def __init__(self, settings: GnssSettings) -> None:
        super().__init__()
        self.set_up = False  # whether it took the ZED-F9P's settings
        self.on_bytes: Callable[[bytes], None] = lambda chunk: None
        self._settings = settings
        self._port: serial.SerialBase | None = None
        self._writing = threading.Lock()
        self._news = threading.Condition()
        self._heard: deque[Heard] = deque(maxlen=300)
        self._delays_s: deque[float] = deque(maxlen=300)

    def latest(self) -> Heard | None:
        """The newest epoch, with a fix or without, unless it is stale."""
        recent = self.since(time.monotonic() - FRESH_S)
        return recent[-1] if recent else None

    def since(self, moment: float) -> list[Heard]:
        with self._news:
            return [heard for heard in self._heard if heard.moment >= moment]

    def fix_after(self, moment: float) -> Gnss | None:
        """The first position measured after `moment`, waiting briefly for it. Never an earlier one."""
        with self._news:
            if (latest := self.latest()) and latest.epoch.gnss:
                self._news.wait_for(lambda: self.since(moment), moment + FRESH_S - time.monotonic())
            after = self.since(moment)
        if not after or after[0].moment > moment + FRESH_S:
            return None
        epoch = after[0].epoch
        if epoch.gnss and not epoch.gnss.sigma_m and self.set_up:
            with self._news:  # its GST is a few sentences behind
                self._news.wait_for(lambda: epoch.gnss and epoch.gnss.sigma_m, 0.15)
        return epoch.gnss

    def send(self, content: bytes) -> None:
        """Write to the receiver. What cannot be written is dropped: old corrections are of no use."""
        with self._writing, suppress(OSError):
            if self._port:
                self._port.write(content)

    def _serve(self) -> None:
        name = self._settings.port or _find_port()
        try:
            port = serial.serial_for_url(
                name, self._settings.baud, timeout=0.03, write_timeout=1, exclusive=True
            )
        except (OSError, ValueError) as error:
            cure = "Plug it in, and check [gnss] port and that this user is in the group dialout."
            raise Fault(f"The GNSS receiver cannot be opened ({error}). {cure}") from None
        self._port, self.set_up = port, False
        try:
            self._listen(port)
        except OSError:
            raise Fault("The GNSS receiver is unplugged. Plug it in again.") from None
        finally:
            with self._writing, suppress(OSError):
                self._port = None
                port.close()

    def _listen(self, port: serial.SerialBase) -> None:
        framer, joiner = Framer(), EpochJoiner(max_undated=0)
        opened = last_gga = time.monotonic()
        tries = 0
        self._delays_s.clear()
        while not self._closing.is_set():
            if not self.set_up and tries < _SETUP_TRIES and time.monotonic() >= opened + tries:
                self.send(f9p_setup())
                tries += 1
            if chunk := port.read(4096):
                self.on_bytes(chunk)
            with self._news:
                for frame in framer.feed(chunk):
                    self.set_up |= frame.content == _ACCEPTED
                    before = joiner.newest
                    if frame.protocol == "nmea":
                        joiner.add(frame.content)
                    if joiner.newest and joiner.newest is not before and self._hear(joiner.newest, before):
                        last_gga, self.fault = time.monotonic(), None
                self._news.notify_all()
            if time.monotonic() - last_gga > SILENT_S:
                raise Fault("The GNSS receiver sends no new positions. Check its cable and [gnss] baud.")

    def _hear(self, epoch: Epoch, before: Epoch | None) -> bool:
        """Place an epoch on our own clock. False if it only repeats the one before."""
        now, second = time.monotonic(), epoch.second_of_day
        if second is None:
            epoch.gnss = None  # with no time, it cannot be told from a stale one
            self._heard.append(Heard(now, epoch))
            return True
        if before and before.second_of_day is not None:
            if second == before.second_of_day:
                return False
            if second < before.second_of_day:  # midnight, or the receiver has set its clock
                self._delays_s.clear()
        # An epoch that waited in a buffer arrives late. The least delay seen tells when it was measured.
        self._delays_s.append(now - second)
        self._heard.append(Heard(second + min(self._delays_s), epoch))
        return True


def _find_port() -> str:
    for port in sorted(Path("/dev/serial/by-id").glob("*u-blox*")):
        return str(port)
    raise Fault("No u-blox GNSS receiver is on USB. Plug it in, or name another's port as [gnss] port.")
