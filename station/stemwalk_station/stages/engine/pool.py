"""What workers are to a stage, wherever they run."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import islice
from typing import Any, TypeVar

from stemwalk_shared.errors import StemwalkError

T = TypeVar("T")
R = TypeVar("R")

_KILLED = "its worker was killed again and again, most likely for lack of memory"


class WorkerKilled(Exception):
    """Every worker that took the item died."""


@dataclass(frozen=True)
class Pool:
    # Starts the work on one item, and gives the call that waits for its result. By default that call does it.
    start: Callable[[Callable[[Any], Any], Any], Callable[[], Any]] = partial
    slots: int = 1

    def map(
        self,
        work: Callable[[T], R],
        items: Iterable[T],
        *,
        ahead: int = 3,
        lost: Callable[[T, str], R] | None = None,
    ) -> Iterator[R]:
        """`work` on each item, in order, with at most `ahead` results a worker waiting to be taken.

        `work` is a module's function, or a `partial` of one. It must be safe to repeat, as it is run
        again when a worker dies. `lost` stands in for an item that keeps killing its worker.
        """
        started = ((item, self.start(work, item)) for item in items)
        waiting = deque(islice(started, ahead * self.slots))
        while waiting:
            item, wait = waiting.popleft()
            try:
                result = wait()
            except WorkerKilled:
                if lost is None:
                    raise StemwalkError(
                        f"A part of the work was lost: {_KILLED}. Run fewer workers."
                    ) from None
                result = lost(item, _KILLED)
            waiting.extend(islice(started, 1))
            yield result
