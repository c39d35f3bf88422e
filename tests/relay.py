"""A bad link between a page and its server, on loopback: it delays, repeats and drops what a test chooses."""

import http.client
import re
import threading
from contextlib import suppress
from dataclasses import dataclass, field
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import urlsplit

PATIENCE_S = 60


@dataclass
class Mishap:
    """What befalls the next `times` requests whose "METHOD /path" holds the pattern `route`."""

    kind: str
    route: str
    times: float
    reached: threading.Event = field(default_factory=threading.Event)
    ended: threading.Event = field(default_factory=threading.Event)
    passed: threading.Event = field(default_factory=threading.Event)

    def wait(self):
        """Until it has befallen a request."""
        assert self.reached.wait(PATIENCE_S), f"no request for {self.route} came"

    def end(self):
        """Spare later requests, let a held one go, and return once the server has answered that."""
        self.times = 0
        self.ended.set()
        if self.reached.is_set():
            assert self.passed.wait(PATIENCE_S)


class Relay:
    """Open `url` in place of `target`, which may be set anew when the server restarts on another port."""

    def __init__(self, target):
        self.target, self.asked = target, []
        self._mishaps, self._lock = [], threading.Lock()
        self._server = ThreadingHTTPServer(("127.0.0.1", 0), _Handler)
        self._server.relay = self
        parts = urlsplit(target)
        self.url = parts._replace(netloc=f"127.0.0.1:{self._server.server_port}").geturl()
        threading.Thread(target=self._server.serve_forever, args=(0.02,), daemon=True).start()

    def drop_request(self, route, times=1):
        """The server never hears of it, and the client's connection breaks."""
        return self._plan("drop request", route, times)

    def drop_answer(self, route, times=1):
        """The server acts, and the client's connection breaks."""
        return self._plan("drop answer", route, times)

    def hold_request(self, route, times=1):
        """The server hears of it only at `end()`, even if the client has given up by then."""
        return self._plan("hold request", route, times)

    def hold_answer(self, route, times=1):
        """The server acts, and the client hears nothing until `end()`."""
        return self._plan("hold answer", route, times)

    def repeat(self, route, times=1):
        """The server gets it twice, and the client gets the second answer."""
        return self._plan("repeat", route, times)

    def close(self):
        for mishap in self._mishaps:
            mishap.ended.set()
        self._server.shutdown()
        self._server.server_close()

    def mishap_of(self, request):
        with self._lock:
            self.asked.append(request)
            for mishap in self._mishaps:
                if mishap.times > 0 and re.search(mishap.route, request):
                    mishap.times -= 1
                    return mishap
        return Mishap("none", "", 0)

    def _plan(self, kind, route, times):
        self._mishaps.append(mishap := Mishap(kind, route, times))
        return mishap


class _Handler(BaseHTTPRequestHandler):
    def _relay(self):
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        mishap = self.server.relay.mishap_of(f"{self.command} {self.path}")
        if mishap.kind == "hold request":
            mishap.reached.set()
            mishap.ended.wait()
        if mishap.kind == "repeat":
            self._forward(body)
        answer = None if mishap.kind == "drop request" else self._forward(body)
        mishap.reached.set()
        mishap.passed.set()
        if mishap.kind == "hold answer":
            mishap.ended.wait()
        with suppress(OSError):  # the client may have given up
            # Noise, since Chromium itself asks again after a connection that closes with no byte.
            self.wfile.write(answer if answer and mishap.kind != "drop answer" else bytes(16))

    def _forward(self, body):
        """The server's whole answer, or None if it is down."""
        own, target = self.headers["Host"], urlsplit(self.server.relay.target).netloc
        headers = {name: value.replace(own, target) for name, value in self.headers.items()}
        connection = http.client.HTTPConnection(target, timeout=PATIENCE_S)
        try:
            connection.request(self.command, self.path, body or None, headers)
            response = connection.getresponse()
            content = response.read()
        except (OSError, http.client.HTTPException):
            return None
        finally:
            connection.close()
        framing = ("connection", "content-length", "transfer-encoding")
        kept = [f"{name}: {value}" for name, value in response.getheaders() if name.lower() not in framing]
        head = [f"HTTP/1.0 {response.status} {response.reason}", *kept, f"Content-Length: {len(content)}"]
        return "\r\n".join([*head, "", ""]).replace(target, own).encode("latin-1") + content

    do_GET = do_POST = do_PUT = do_DELETE = _relay
