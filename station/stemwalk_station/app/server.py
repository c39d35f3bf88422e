"""The review page's server. It listens on this computer only, and takes edits only from its own page."""

import errno
import logging
import secrets
import socket
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, Protocol

from bottle import Bottle, abort, request, response

from stemwalk_shared.errors import InputError, StemwalkError
from stemwalk_shared.web import header, json_app, json_body, serving_app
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


@contextmanager
def serving(plots: Mapping[str, Reviewed], port: int = 0) -> Iterator[str]:
    """Serve in the background, and yield the page's address."""
    try:
        listener = socket.create_server(("127.0.0.1", port))
    except OSError as error:
        cause = "is in use" if error.errno == errno.EADDRINUSE else f"cannot be used ({error.strerror})"
        raise InputError(f"--port {port}", cause, "Give another, or leave the option out.") from None
    url = f"http://127.0.0.1:{listener.getsockname()[1]}/"
    app = _guarded_app(url)
    _add_review_routes(app, plots)
    with serving_app(app, listener, MAX_REQUEST_BYTES):
        yield url


def wait_for_ctrl_c() -> None:
    with suppress(KeyboardInterrupt):
        while True:
            time.sleep(1)


def _guarded_app(url: str) -> Bottle:
    """The page's files. Every route added to it answers only to the page, which holds the token."""
    app, token = json_app(_POLICY, _explain), secrets.token_urlsafe(24)

    @app.hook("before_request")
    def guard() -> None:
        # Another site's name can be made to resolve to this computer, so the name counts too.
        host = header("Host")
        if host.partition(":")[0] not in ("127.0.0.1", "localhost"):
            abort(403, f"Open {url}")
        if request.method == "GET" and request.path in _FILES:
            return
        own_origin = header("Origin") == f"http://{host}" or (
            request.method == "GET" and not header("Origin")
        )
        if not (own_origin and secrets.compare_digest(header("X-Review-Token").encode(), token.encode())):
            abort(403, "Only this server's own page may ask that. Reload the page.")

    @app.get(list(_FILES))
    def page_file() -> str:
        name, kind = _FILES[request.path]
        response.content_type = f"text/{kind}; charset=utf-8"
        text = Path(__file__).with_name(name).read_text("utf-8").replace("{token}", token)
        return (style() if kind == "css" else "") + text

    return app


def _add_review_routes(app: Bottle, plots: Mapping[str, Reviewed]) -> None:
    def chosen() -> str:
        name = request.query.getunicode("plot", next(iter(plots)))
        if name not in plots:
            abort(404, "There is no such plot.")
        return str(name)

    @app.get("/state")
    def state() -> dict[str, Any]:
        return plots[chosen()].state() | {"plots": list(plots), "plot": chosen()}

    @app.get("/pictures")
    def pictures() -> dict[str, Any]:
        tree = request.query.getunicode("tree", "")[:10]
        if not tree.removeprefix("-").isdecimal():
            abort(404, "There is no such tree.")
        return plots[chosen()].pictures(int(tree))

    @app.post("/edit")
    def edit() -> dict[str, Any]:
        return plots[chosen()].edit(json_body()) | {"plots": list(plots), "plot": chosen()}


def _explain(error: Exception) -> tuple[int, str]:
    if isinstance(error, StemwalkError):
        return 400, str(error)
    if isinstance(error, OSError):
        return 500, f"Not saved: {error.strerror or error}."
    log.debug("%s %r failed", request.method, request.path, exc_info=error)
    return 500, f"stemwalk failed ({type(error).__name__}: {error}). Please report this."
