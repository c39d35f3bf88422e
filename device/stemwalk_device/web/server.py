"""The pole's HTTP server. Only the page's own files are served without the pairing code."""

import logging
import socket
from contextlib import AbstractContextManager
from pathlib import Path

from bottle import Bottle, abort, request, response

from stemwalk_device.capture.pole import Pole
from stemwalk_device.capture.read_back import Question
from stemwalk_device.capture.watch import Watch
from stemwalk_device.card import NotHere
from stemwalk_device.web.page_routes import add_page_routes
from stemwalk_device.web.pairing import Gate
from stemwalk_device.web.receipts import Receipts
from stemwalk_device.web.sync_routes import add_sync_routes
from stemwalk_shared.errors import InputError, StemwalkError
from stemwalk_shared.web import header, json_app, serving_app

MAX_BODY_BYTES = 16_000_000

_STATIC = Path(__file__).parent / "static"
_FILES = {f"/{file.name}": file for file in _STATIC.iterdir()} | {"/": _STATIC / "index.html"}
_TYPES = {".html": "text/html; charset=utf-8", ".css": "text/css", ".js": "text/javascript"}
_POLICY = "default-src 'self'; img-src 'self' blob: data:; frame-ancestors 'none'; form-action 'none'"
_TURNED_AWAY = {
    401: "The pairing code is missing or wrong. 'stemwalk-pole check' prints it.",
    429: "Too many wrong pairing codes. Wait a minute.",
}
_log = logging.getLogger(__name__)


def serving(pole: Pole, watch: Watch, code: str, host: str, port: int) -> AbstractContextManager[int]:
    """Serve in the background, and yield the port, which the system chooses when `port` is 0."""
    try:
        listener = socket.create_server((host, port))
    except (OSError, OverflowError) as error:
        cure = "Stop the program that uses it, or name another with --port."
        raise InputError(f"{host}:{port}", f"cannot be served ({error})", cure) from None
    return serving_app(_app(pole, watch, Gate(code)), listener, MAX_BODY_BYTES)


def _app(pole: Pole, watch: Watch, gate: Gate) -> Bottle:
    app = json_app(_POLICY, _explain)

    @app.hook("before_request")
    def ask_for_the_code() -> None:
        if not (request.method == "GET" and request.path in _FILES):
            # Not `request.remote_addr`, which believes a header.
            status = gate.check(request.environ["REMOTE_ADDR"], header("Authorization"))
            if status != 200:
                abort(status, _TURNED_AWAY[status])

    @app.get(list(_FILES))
    def page_file() -> bytes:
        file = _FILES[request.path]
        response.content_type = _TYPES[file.suffix]
        return file.read_bytes()

    add_page_routes(app, pole, watch, Receipts(pole.parts.card.data, _explain))
    add_sync_routes(app, pole)
    return app


def _explain(error: Exception) -> tuple[int, str]:
    if isinstance(error, Question):
        return 428, str(error)
    if isinstance(error, StemwalkError):
        return 404 if isinstance(error, NotHere) else 409, str(error)
    if isinstance(error, OSError):
        return 507, f"The pole's card failed ({error.strerror})."
    _log.error("%s %r failed", request.method, request.path, exc_info=error)
    return 500, f"The pole failed ({error})."
