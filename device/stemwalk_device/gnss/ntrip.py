"""An NTRIP client, versions 1 and 2. Version 1 is not HTTP, so both use a plain socket."""

import base64
import re
import socket
import time
from collections.abc import Callable
from urllib.parse import quote

from stemwalk_device.faults import Fault
from stemwalk_device.gnss.framing import Framer
from stemwalk_device.settings import NtripSettings
from stemwalk_device.worker import Worker

MAX_HEADER_BYTES = 16_384
GGA_EVERY_S = 10.0
SILENT_S = 20.0

_NO_SUCH_MOUNT = "The caster has no such mount point. Correct [ntrip] mount."
_NOT_NTRIP = "The caster's answer is not NTRIP. Check [ntrip] host and port."


class CasterRefusal(Fault):
    """The caster said no, so asking again soon would only get the account blocked."""


def ntrip_request(settings: NtripSettings) -> bytes:
    lines = [f"GET /{quote(settings.mount.lstrip('/'))} HTTP/1.{settings.version - 1}"]
    if settings.version == 2:
        lines += [f"Host: {settings.host}:{settings.port}", "Ntrip-Version: Ntrip/2.0", "Connection: close"]
    lines.append("User-Agent: NTRIP stemwalk")
    if settings.user:
        secret = base64.b64encode(f"{settings.user}:{settings.password}".encode()).decode()
        lines.append(f"Authorization: Basic {secret}")
    return "\r\n".join([*lines, "", ""]).encode()


class Reply:
    """A caster's answer, of either version. Only whole RTCM 3 frames come out, or a `Fault`."""

    def __init__(self) -> None:
        self.accepted = False
        self._held = b""
        self._chunked = False
        self._chunk_left = 0
        self._framer = Framer()

    def feed(self, received: bytes) -> bytes:
        self._held += received
        if not self.accepted:
            self._read_header()
        if not self.accepted:
            return b""
        if self._chunked:
            body = self._unchunk()
        else:
            body, self._held = self._held, b""
        return b"".join(frame.content for frame in self._framer.feed(body) if frame.protocol == "rtcm")

    def _read_header(self) -> None:
        status, ended, rest = self._held.partition(b"\n")
        if ended and status.startswith(b"ICY 200"):
            self.accepted, self._held = True, rest  # any header lines after it are noise to the framer
        elif ended:
            # A refusal may have no blank line after it, so the status is judged at once.
            _check_status(status)
            if end := re.search(rb"\n\r?\n", self._held):
                header = self._held[: end.start()].lower()
                if b"gnss/sourcetable" in header:
                    raise CasterRefusal(_NO_SUCH_MOUNT)
                if b"text/html" in header:
                    raise CasterRefusal(_NOT_NTRIP)
                self._chunked = bool(re.search(rb"transfer-encoding:[^\n]*chunked", header))
                self.accepted, self._held = True, self._held[end.end() :]
        if not self.accepted and len(self._held) > MAX_HEADER_BYTES:
            raise CasterRefusal(_NOT_NTRIP)

    def _unchunk(self) -> bytes:
        body = b""
        while self._held:
            if self._chunk_left:
                part, self._held = self._held[: self._chunk_left], self._held[self._chunk_left :]
                body, self._chunk_left = body + part, self._chunk_left - len(part)
                continue
            line, ended, rest = self._held.partition(b"\n")
            if not ended and len(line) < MAX_HEADER_BYTES:
                break
            # An empty line is the end of the chunk before.
            if not (size := re.fullmatch(rb"\s*([0-9A-Fa-f]{0,8})\s*(;.*)?", line[:100])) or not ended:
                raise Fault("The caster's stream is garbled. If this stays, set [ntrip] version = 1.")
            self._chunk_left, self._held = int(size[1] or b"0", 16), rest
        return body


def _check_status(status: bytes) -> None:
    found = re.match(rb"HTTP/\d\.\d +(\d{3})", status)
    code = int(found[1]) if found else None
    if status.startswith(b"SOURCETABLE") or code == 404:
        raise CasterRefusal(_NO_SUCH_MOUNT)
    if code in (401, 403) or b"bad password" in status.lower():
        raise CasterRefusal("The caster refused the login. Correct [ntrip] user and password.")
    if code is None:
        raise CasterRefusal(_NOT_NTRIP)
    if code != 200:
        raise Fault(f"The caster answered with status {code}. Ask its operator if this stays.")


class NtripClient(Worker):
    """Passes corrections to `deliver`, and gives the caster the rover's GGA, which some wait for."""

    def __init__(
        self, settings: NtripSettings, deliver: Callable[[bytes], None], gga: Callable[[], bytes | None]
    ) -> None:
        super().__init__()
        self.delivered_bytes = 0
        self._settings, self._deliver, self._gga = settings, deliver, gga

    def _serve(self) -> None:
        host, port = self._settings.host, self._settings.port
        self.retry_s = min(2 * self.retry_s, 15)
        try:
            with socket.create_connection((host, port), timeout=10) as caster:
                caster.sendall(ntrip_request(self._settings))
                caster.settimeout(0.25)
                self._relay(caster)
        except CasterRefusal:
            self.retry_s = 60
            raise
        except (OSError, UnicodeError) as error:
            cure = "Corrections need the internet: turn on the phone's hotspot, and leave the pole's Wi-Fi."
            raise Fault(f"The caster {host}:{port} cannot be reached ({error}). {cure}") from None

    def _relay(self, caster: socket.socket) -> None:
        reply = Reply()
        last_frame = next_gga = time.monotonic()
        while not self._closing.is_set():
            if reply.accepted and time.monotonic() >= next_gga and (gga := self._gga()):
                caster.sendall(gga + b"\r\n")
                next_gga = time.monotonic() + GGA_EVERY_S
            try:
                received = caster.recv(4096)
            except TimeoutError:
                received = None
            if received == b"":
                reply.feed(b"\n")  # a refusal may end without its line break
                raise Fault("The caster hung up. The pole is calling it again; go on shooting.")
            if received and (corrections := reply.feed(received)):
                self._deliver(corrections)
                self.delivered_bytes += len(corrections)
                last_frame, self.fault, self.retry_s = time.monotonic(), None, 1.0
            if time.monotonic() - last_frame > SILENT_S:
                cure = "Some wait for the pole's own fix; otherwise choose an RTCM 3 mount as [ntrip] mount."
                raise Fault(f"The caster sends no RTCM 3 corrections. {cure}")
