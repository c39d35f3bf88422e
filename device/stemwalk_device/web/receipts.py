"""What each of the page's requests came to, so that a repeat gets the same answer and does nothing."""

import json
import threading
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from bottle import HTTPError, abort

from stemwalk_shared.durable import write_durably

_KEPT = 200  # a page repeats only its newest request, and the survey's journals keep theirs for good
_WAIT_S = 5.0


class Receipts:
    """A refusal is kept too, or a copy that came late could do what the operator saw refused."""

    def __init__(self, data: Path, explain: Callable[[Exception], tuple[int, str]]) -> None:
        self._path, self._explain = data / "receipts.json", explain
        self._answers: dict[str, tuple[int, str]] = {}
        self._running: set[str] = set()
        self._changed = threading.Condition()
        with suppress(OSError, ValueError, TypeError):
            stored = json.loads(self._path.read_bytes())
            self._answers = {key: (int(status), str(text)) for key, (status, text) in stored}

    def once(self, action_id: str, act: Callable[[], None]) -> None:
        """Return if the action is done, now or earlier. Otherwise abort with its refusal."""
        with self._changed:
            if not self._changed.wait_for(lambda: action_id not in self._running, _WAIT_S):
                abort(503, "The pole is still at it.")
            if not (answer := self._answers.get(action_id)):
                self._running.add(action_id)
        if not answer:
            self._keep(action_id, answer := self._answer(act))
        if answer[0] != 200:
            abort(*answer)

    def _answer(self, act: Callable[[], None]) -> tuple[int, str]:
        try:
            act()
        except HTTPError as error:
            return error.status_code, error.body
        except Exception as error:
            return self._explain(error)
        return 200, ""

    def _keep(self, action_id: str, answer: tuple[int, str]) -> None:
        with self._changed:
            kept = [*self._answers.items(), (action_id, answer)][-_KEPT:]
            self._answers = dict(kept)
            self._running.remove(action_id)
            self._changed.notify_all()
            with suppress(OSError):  # a plot can be finished on a full card
                write_durably(self._path, json.dumps(kept).encode())
