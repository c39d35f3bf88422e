"""The pole's HTTP server. Only the page's own files are served without the pairing code."""

import json
import logging
import re
import socketserver
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler
from pathlib import Path
from typing import Any
from urllib.parse import unquote

from stemwalk_device.capture.pole import Pole
from stemwalk_device.capture.watch import Watch
from stemwalk_device.card import NotHere
from stemwalk_device.web.messages import NO_ROUTE, Answer, HttpError, Request
from stemwalk_device.web.page_routes import answer_page
from stemwalk_device.web.pairing import Gate
from stemwalk_device.web.sync_routes import answer_sync
from stemwalk_shared.errors import InputError, StemwalkError

MAX_BODY_BYTES = 16_000_000

_STATIC = Path(__file__).parent / "static"
_TYPES = {".html": "text/html; charset=utf-8", ".css": "text/css", ".js": "text/javascript"}
_POLICY = "default-src 'self'; img-src 'self' blob: data:; frame-ancestors 'none'; form-action 'none'"
_TURNED_AWAY = {
    401: "The pairing code is missing or wrong. 'stemwalk-pole check' prints it.",
    429: "Too many wrong pairing codes. Wait a minute.",
}
_log = logging.getLogger(__name__)


class _Server(socketserver.ThreadingTCPServer):
    """Not `HTTPServer`, which looks its own name up, and so stalls where there is no DNS."""

    allow_reuse_address = daemon_threads = True
    request_queue_size = 32
    pole: Pole
    watch: Watch
    gate: Gate

    def handle_error(self, request: Any, client_address: Any) -> None:
        _log.debug("A connection broke", exc_info=True)  # phones walk out of range


class _Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True
    timeout = 60
    server: _Server

    def log_message(self, format: str, *arguments: Any) -> None:
        pass

    def do_GET(self) -> None:
        try:
            answer = self._answer()
        except HttpError as error:
            return self._refuse(error.status, str(error))
        except StemwalkError as error:
            return self._refuse(404 if isinstance(error, NotHere) else 409, str(error))
        except (ConnectionError, TimeoutError):
            raise
        except OSError as error:
            return self._refuse(507, f"The pole's card failed ({error.strerror}).")
        except Exception as error:
            _log.exception("%s %r failed", self.command, self.path)
            return self._refuse(500, f"The pole failed ({error}).")
        if isinstance(answer, Path):
            self._send_file(answer)
        elif isinstance(answer, bytes):
            self._send(200, "image/jpeg", answer)
        else:
            self._send(200, "application/json", json.dumps(answer).encode())

    do_POST = do_PUT = do_DELETE = do_GET

    def _answer(self) -> Answer:
        path = tuple(unquote(part) for part in self.path.partition("?")[0].split("/")[1:])
        static = {(file.name,): file for file in _STATIC.iterdir()} | {("",): _STATIC / "index.html"}
        if self.command == "GET" and path in static:
            return static[path]
        status = self.server.gate.check(self.client_address[0], self.headers.get("Authorization", ""))
        if status != 200:
            raise HttpError(status, _TURNED_AWAY[status])
        body = self._body()
        if path[:2] == ("api", "v1"):
            return answer_sync(self.server.pole, Request(self.command, path[2:], body))
        if path[:1] == ("page",):
            return answer_page(self.server.pole, self.server.watch, Request(self.command, path[1:], body))
        raise HttpError(404, NO_ROUTE)

    def _body(self) -> dict[str, Any]:
        length = self.headers.get("Content-Length", "0")
        if not re.fullmatch(r"[0-9]{1,18}", length) or "Transfer-Encoding" in self.headers:
            raise HttpError(400, "The body needs a Content-Length.")
        if int(length) > MAX_BODY_BYTES:
            raise HttpError(413, f"The body is over {MAX_BODY_BYTES // 10**6} MB.")
        try:
            body = json.loads(self.rfile.read(int(length)) or b"{}")
        except (ValueError, RecursionError):
            body = None
        if not isinstance(body, dict):
            raise HttpError(400, "The body is not a JSON object.")
        return body

    def _refuse(self, status: int, text: str, **headers: str) -> None:
        # The request's body may be unread, so the connection cannot carry another.
        self._send(
            status, "application/json", json.dumps({"error": text}).encode(), Connection="close", **headers
        )

    def _send(self, status: int, kind: str, content: bytes, **headers: str) -> None:
        self._start(status, kind, len(content), headers)
        self.wfile.write(content)

    def _send_file(self, path: Path) -> None:
        # A survey's files are never given a type that a browser would run.
        kind = _TYPES[path.suffix] if path.parent == _STATIC else "application/octet-stream"
        with path.open("rb") as file:
            size = file.seek(0, 2)
            first, end, headers = 0, size, {"Accept_Ranges": "bytes"}
            wanted = re.fullmatch(r"bytes=([0-9]{1,18})-([0-9]{0,18})", self.headers.get("Range", ""))
            if wanted:
                first, end = int(wanted[1]), min(size, int(wanted[2] or size) + 1)
                if first >= end:
                    return self._refuse(
                        416, "The range is outside the file.", Content_Range=f"bytes */{size}"
                    )
                headers["Content_Range"] = f"bytes {first}-{end - 1}/{size}"
            self._start(206 if wanted else 200, kind, end - first, headers)
            if end > first:
                self.connection.sendfile(file, first, end - first)

    def _start(self, status: int, kind: str, length: int, headers: dict[str, str]) -> None:
        self.send_response(status)
        always = {
            "Content_Type": kind,
            "Content_Length": str(length),
            "Cache_Control": "no-store",
            "Content_Security_Policy": _POLICY,
            "X_Content_Type_Options": "nosniff",
        }
        for name, value in (always | headers).items():
            self.send_header(name.replace("_", "-"), value)
        self.end_headers()


@contextmanager
def serving(pole: Pole, watch: Watch, code: str, host: str, port: int) -> Iterator[int]:
    """Serve in the background, and yield the port, which the system chooses when `port` is 0."""
    try:
        server = _Server((host, port), _Handler)
    except (OSError, OverflowError) as error:
        cure = "Stop the program that uses it, or name another with --port."
        raise InputError(f"{host}:{port}", f"cannot be served ({error})", cure) from None
    server.pole, server.watch, server.gate = pole, watch, Gate(code)
    with server:
        threading.Thread(target=server.serve_forever, args=(0.1,), daemon=True).start()
        try:
            yield server.server_address[1]
        finally:
            server.shutdown()
