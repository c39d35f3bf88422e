"""The code that keeps others on the network out of the pole."""

import hmac
import re
import secrets
import threading
import time
from pathlib import Path

from stemwalk_shared.durable import write_durably

WRONG_TRIES = 5
LOCKED_S = 60.0


def pairing_code(data: Path) -> str:
    """The pole's code, made on first use."""
    path = data / "pairing-code"
    code = _digits(path.read_text(errors="replace")) if path.exists() else ""
    if not re.fullmatch(r"[0-9]{8}", code):
        code = f"{secrets.randbelow(10**8):08d}"
        write_durably(path, f"{code}\n".encode())
        path.chmod(0o600)
    return code


class Gate:
    def __init__(self, code: str) -> None:
        self._code = code.encode()
        self._wrong: dict[str, list[float]] = {}
        self._lock = threading.Lock()

    def check(self, address: str, authorization: str) -> int:
        """200, 401 or 429. A locked address learns nothing, even from the right code."""
        offered = _digits(authorization.partition(" ")[2]).encode()
        with self._lock:
            now = time.monotonic()
            self._wrong = {who: times for who, times in self._wrong.items() if now - times[-1] < LOCKED_S}
            if len(self._wrong.get(address, ())) >= WRONG_TRIES:
                return 429
            if hmac.compare_digest(offered, self._code):
                return 200
            if offered:
                self._wrong.setdefault(address, []).append(now)
            return 401


def _digits(typed: str) -> str:
    return re.sub(r"[\s-]", "", typed)
