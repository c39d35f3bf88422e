"""Spread work over this machine's cores, or over a dask cluster.

with cluster(scheduler, tasks=len(tiles), memory_gb=1.5, shared=[source]) as workers:
    for result in workers.map(partial(measure_tile, settings), tiles): ...
"""

import asyncio
import logging
import signal
import sys
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from tempfile import TemporaryDirectory
from types import ModuleType
from typing import Any, TypeVar

from stemwalk_shared.errors import InputError, StemwalkError
from stemwalk_station.stages.engine.code import CODE_VERSION
from stemwalk_station.stages.engine.run import CORES

T = TypeVar("T")
R = TypeVar("R")

CONNECT_S, WAIT_FOR_WORKERS_S = 15, 120
_USABLE_MEMORY = 0.85
_LOST = "its worker was killed again and again, most likely for lack of memory"


@dataclass(frozen=True)
class Workers:
    client: Any = None  # None runs the work here, one item at a time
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
        if self.client is None:
            yield from map(work, items)
            return
        from distributed import KilledWorker

        # Wrapped, so that dask does not search the item for tasks of its own.
        submitted = ((item, self.client.submit(_Task(work, item), pure=False)) for item in items)
        waiting = deque(islice(submitted, ahead * self.slots))
        while waiting:
            item, future = waiting.popleft()
            try:
                result = self._result_of(future)
            except KilledWorker:
                if lost is None:
                    raise StemwalkError(f"A part of the work was lost: {_LOST}. Run fewer workers.") from None
                result = lost(item, _LOST)
            except BaseException as error:
                if future.status in ("cancelled", "lost") and not isinstance(error, KeyboardInterrupt):
                    raise StemwalkError(
                        "The scheduler was lost. Start it, and run the command again."
                    ) from None
                raise
            waiting.extend(islice(submitted, 1))
            yield result

    def _result_of(self, future: Any) -> Any:
        """Dask would wait for ever for workers that have all gone."""
        looks_without_workers = 0
        while looks_without_workers < 2:
            try:
                return future.result(timeout=WAIT_FOR_WORKERS_S)
            except TimeoutError:
                if future.done():
                    return future.result()
            looks_without_workers = 0 if self.client.nthreads() else looks_without_workers + 1
        raise StemwalkError("Every worker was lost. Start some, and run the command again.")


@dataclass(frozen=True, eq=False, repr=False)
class _Task:
    work: Callable[[Any], Any]
    item: Any

    def __call__(self) -> Any:
        return self.work(self.item)


@contextmanager
def cluster(
    scheduler: str | None, *, tasks: int, memory_gb: float, shared: Sequence[Path] = ()
) -> Iterator[Workers]:
    """The workers of `--scheduler`, or else as many local ones as cores and memory allow.

    A task needs `memory_gb`. Remote workers must see the absolute paths in `shared`. TLS is set up by
    dask's own configuration.
    """
    count = 1 if scheduler else local_workers(tasks, memory_gb)
    if tasks == 0 or (count == 1 and not scheduler):
        yield Workers()
        return
    with _quiet(), _remote(scheduler, shared) if scheduler else _local(count) as client:
        yield Workers(client, max(sum(client.nthreads().values()), 1))


@contextmanager
def _quiet() -> Iterator[None]:
    """Dask logs tracebacks. What matters in them comes back as an error, in one line."""
    import distributed  # which sets these levels

    logs = [
        logging.getLogger(name)
        for name in (distributed.__name__, "distributed.client", "tornado.application")
    ]
    levels = [log.level for log in logs]
    for log in logs:
        log.setLevel(logging.CRITICAL + 1)
    try:
        yield
    finally:
        for log, level in zip(logs, levels, strict=True):
            log.setLevel(level)


def local_workers(tasks: int, memory_gb: float) -> int:
    if min(tasks, CORES) <= 1:
        return 1
    return max(1, min(tasks, CORES, int(_USABLE_MEMORY * _free_memory_gb() / memory_gb)))


def _free_memory_gb() -> float:
    import psutil
    from distributed.system import MEMORY_LIMIT  # which knows a container's limit

    return min(psutil.virtual_memory().available, MEMORY_LIMIT) / 1e9


@contextmanager
def _local(count: int) -> Iterator[Any]:
    import dask
    from distributed import Client, LocalCluster

    # A long call into native code keeps a worker from answering, and dask would take it for dead.
    patient: dict[str, Any] = {
        "distributed.scheduler.worker-ttl": None,
        "distributed.worker.profile.enabled": False,
    }
    # Nor may it give up on a killed worker that is slow to start again.
    patient |= {"distributed.deploy.lost-worker-timeout": "1000 days"}
    with (
        TemporaryDirectory(prefix="stemwalk-") as scratch,
        dask.config.set(patient | {"temporary-directory": scratch, "logging.distributed": "critical"}),
        _without_main(),
        ExitStack() as started,
    ):
        with _deaf_to_ctrl_c():
            local = LocalCluster(
                n_workers=count,
                threads_per_worker=1,
                memory_limit=0,  # dask can only pause a worker for memory that it cannot free
                host="127.0.0.1",
                dashboard_address="127.0.0.1:0",
                scheduler_kwargs={"dashboard": False},
                silence_logs=logging.CRITICAL,
            )
            started.enter_context(local)
        yield started.enter_context(Client(local, set_as_default=False))


@contextmanager
def _deaf_to_ctrl_c() -> Iterator[None]:
    """A terminal sends it to the workers too, and each would print a traceback. They inherit this mask."""
    if sys.platform == "win32":
        yield
        return
    from multiprocessing import resource_tracker

    resource_tracker.ensure_running()  # whose start would lift the mask
    before = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


@contextmanager
def _without_main() -> Iterator[None]:
    """A spawned worker runs the caller's script again, unless there is none to find."""
    main = sys.modules["__main__"]
    sys.modules["__main__"] = ModuleType("__main__")
    try:
        yield
    finally:
        sys.modules["__main__"] = main


@contextmanager
def _remote(address: str, shared: Sequence[Path]) -> Iterator[Any]:
    from distributed import Client

    option = f"--scheduler {address}"
    try:
        _ping(address)  # a client that fails to start hangs, and complains when it is collected
        client = Client(address, timeout=CONNECT_S, set_as_default=False)
    except (OSError, ValueError, TypeError, RuntimeError, AssertionError) as error:
        cure = "Check that it runs, its address (tcp://HOST:8786 or tls://HOST:8786) and dask's TLS settings."
        raise InputError(
            option, f"cannot be reached ({str(error) or type(error).__name__:.160})", cure
        ) from None
    with client:
        try:
            client.wait_for_workers(1, timeout=WAIT_FOR_WORKERS_S)
            answers = client.run(_inspect, [str(path.resolve()) for path in shared])
        except TimeoutError:
            raise InputError(option, "has no workers", "Start some with 'dask worker ADDRESS'.") from None
        except (ImportError, AttributeError, RuntimeError):
            answers = {"": ("none", [])}
        for worker, (version, unseen) in answers.items():
            if version != CODE_VERSION:
                cause = f"a worker {worker} has stemwalk {version}, and this is {CODE_VERSION}"
                raise InputError(option, cause, "Install the same version on every machine.")
            if unseen:
                cure = "Keep inputs and results on shared storage, at the same path on every machine."
                raise InputError(option, f"the worker {worker} cannot see {unseen[0]}", cure)
        yield client


def _ping(address: str) -> None:
    from distributed import Security, rpc

    async def ask() -> None:
        async with rpc(
            address, connection_args=Security().get_connection_args("client"), timeout=CONNECT_S
        ) as remote:
            await asyncio.wait_for(remote.identity(), 2 * CONNECT_S)

    with ThreadPoolExecutor(1) as thread:  # a notebook's own thread has an event loop already
        thread.submit(asyncio.run, ask()).result()


def _inspect(paths: list[str]) -> tuple[str, list[str]]:
    return CODE_VERSION, [path for path in paths if not Path(path).exists()]
