"""The review page's server. It listens on this computer only, and takes edits only from its own page."""

import json
import logging
import secrets
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from typing import Any, Protocol
from urllib.parse import parse_qsl, urlsplit

from stemwalk_shared.errors import InputError, StemwalkError
from stemwalk_station.report.page import style

MAX_REQUEST_BYTES = 64 * 1024
_FILES = {
    "/": ("review.html", "html"),
    "/review.js": ("review.js", "javascript"),
    "/review.css": ("review.css", "css"),
}
_POLICY = "default-src 'self'; img-src data:; frame-ancestors 'none'; form-action 'none'; base-uri 'none'"

log = logging.getLogger("stemwalk")


class Reviewed(Protocol):
    """A plot under review. Its methods are called from several threads."""

    def state(self) -> dict[str, Any]: ...

    def pictures(self, tree_id: int) -> dict[str, Any]: ...

    def edit(self, request: dict[str, Any]) -> dict[str, Any]: ...


class ReviewServer(ThreadingHTTPServer):
    def __init__(self, plots: dict[str, Reviewed], port: int = 0) -> None:
        super().__init__(("127.0.0.1", port), _Handler)
        self.plots = plots
        self.token = secrets.token_urlsafe(24)

    @property
    def url(self) -> str:
        return f"http://127.0.0.1:{self.server_port}/"

    def handle_error(self, request: Any, client_address: Any) -> None:
        log.debug("A request to the review page was cut short", exc_info=True)


class _Refusal(Exception):
    """A status, and what to tell the page."""


class _Handler(BaseHTTPRequestHandler):
    server: ReviewServer
    timeout = 30

    def do_GET(self) -> None:
        try:
            self._send(HTTPStatus.OK, *self._answer())
            return
        except _Refusal as refusal:
            status, message = refusal.args
        except StemwalkError as error:
            status, message = HTTPStatus.BAD_REQUEST, str(error)
        except OSError as error:
            status, message = HTTPStatus.INTERNAL_SERVER_ERROR, f"Not saved: {error.strerror or error}."
        self._send(status, json.dumps({"error": message}), "application/json")

    do_POST = do_GET

    def log_message(self, format: str, *args: Any) -> None:
        log.debug(format, *args)

    def _answer(self) -> tuple[str, str]:
        # Another site's name can be made to resolve to this computer, so the name counts too.
        host = self.headers.get("Host", "")
        if host.partition(":")[0] not in ("127.0.0.1", "localhost"):
            raise _Refusal(HTTPStatus.FORBIDDEN, f"Open {self.server.url}")
        url = urlsplit(self.path)
        if self.command == "GET" and url.path in _FILES:
            name, kind = _FILES[url.path]
            text = Path(__file__).with_name(name).read_text("utf-8").replace("{token}", self.server.token)
            return (style() if kind == "css" else "") + text, f"text/{kind}"
        origin = self.headers.get("Origin", "" if self.command == "POST" else f"http://{host}")
        token = self.headers.get("X-Review-Token", "").encode()
        if origin != f"http://{host}" or not secrets.compare_digest(token, self.server.token.encode()):
            raise _Refusal(HTTPStatus.FORBIDDEN, "Only this server's own page may ask that. Reload the page.")
        query, names = dict(parse_qsl(url.query)), list(self.server.plots)
        name = query.get("plot", names[0])
        plot = self.server.plots.get(name)
        match self.command, url.path:
            case "GET", "/state" if plot:
                answer = plot.state() | {"plots": names, "plot": name}
            case "GET", "/pictures" if plot and query.get("tree", "")[:10].isdecimal():
                answer = plot.pictures(int(query["tree"][:10]))
            case "POST", "/edit" if plot:
                answer = plot.edit(self._request()) | {"plots": names, "plot": name}
            case _:
                raise _Refusal(HTTPStatus.NOT_FOUND, "There is no such page or plot.")
        return json.dumps(answer), "application/json"

    def _request(self) -> dict[str, Any]:
        length = self.headers.get("Content-Length", "")
        if not (length.isdecimal() and len(length) < 10 and int(length) <= MAX_REQUEST_BYTES):
            cause = f"An edit must state its length, at most {MAX_REQUEST_BYTES} bytes."
            raise _Refusal(HTTPStatus.REQUEST_ENTITY_TOO_LARGE, cause)
        try:
            request = json.loads(self.rfile.read(int(length)))
        except (ValueError, RecursionError):
            request = None
        if not isinstance(request, dict):
            raise InputError("The edit", "is not a JSON object", "Reload the page.")
        return request

    def _send(self, status: HTTPStatus, text: str, kind: str) -> None:
        body = text.encode()
        self.send_response(status)
        self.send_header("Content-Type", f"{kind}; charset=utf-8")
        self.send_header("Content-Length", str(len(body)))
        self.send_header("Content-Security-Policy", _POLICY)
        self.send_header("X-Content-Type-Options", "nosniff")
        self.send_header("Cache-Control", "no-store")
        self.end_headers()
        self.wfile.write(body)
