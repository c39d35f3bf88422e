"""The workers of the dask cluster that `--scheduler` names. Dask's own configuration sets up TLS."""

import asyncio
import logging
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from distributed import Client, Future, KilledWorker, Security, rpc

from stemwalk_shared.errors import InputError, StemwalkError
from stemwalk_station.stages.engine.code import CODE_VERSION
from stemwalk_station.stages.engine.pool import Pool, WorkerKilled

CONNECT_S, WAIT_FOR_WORKERS_S = 15, 120


@contextmanager
def dask_pool(address: str, shared: Sequence[Path]) -> Iterator[Pool]:
    """Refuses a cluster that runs other code than this, or does not see the paths in `shared`."""
    with _quiet(), _connected(address, shared) as client:

        def start(work: Callable[[Any], Any], item: Any) -> Callable[[], Any]:
            return partial(_result_of, client, client.submit(_Task(work, item), pure=False))

        yield Pool(start, max(sum(client.nthreads().values()), 1))


@dataclass(frozen=True, eq=False, repr=False)
class _Task:
    """A wrapper, so that dask does not search the item for tasks of its own."""

    work: Callable[[Any], Any]
    item: Any

    def __call__(self) -> Any:
        return self.work(self.item)


def _result_of(client: Client, future: Future) -> Any:
    try:
        return _while_workers_last(client, future)
    except KilledWorker:
        raise WorkerKilled from None
    except BaseException as error:
        if future.status in ("cancelled", "lost") and not isinstance(error, KeyboardInterrupt):
            raise StemwalkError("The scheduler was lost. Start it, and run the command again.") from None
        raise


def _while_workers_last(client: Client, future: Future) -> Any:
    """Dask would wait for ever for workers that have all gone."""
    looks_without_workers = 0
    while looks_without_workers < 2:
        try:
            return future.result(timeout=WAIT_FOR_WORKERS_S)
        except TimeoutError:
            if future.done():
                return future.result()
        looks_without_workers = 0 if client.nthreads() else looks_without_workers + 1
    raise StemwalkError("Every worker was lost. Start some, and run the command again.")


@contextmanager
def _quiet() -> Iterator[None]:
    """Dask logs tracebacks. What matters in them comes back as an error, in one line."""
    logs = [logging.getLogger(name) for name in ("distributed", "distributed.client", "tornado.application")]
    levels = [log.level for log in logs]
    for log in logs:
        log.setLevel(logging.CRITICAL + 1)
    try:
        yield
    finally:
        for log, level in zip(logs, levels, strict=True):
            log.setLevel(level)


@contextmanager
def _connected(address: str, shared: Sequence[Path]) -> Iterator[Client]:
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
    async def ask() -> None:
        async with rpc(
            address, connection_args=Security().get_connection_args("client"), timeout=CONNECT_S
        ) as remote:
            await asyncio.wait_for(remote.identity(), 2 * CONNECT_S)

    with ThreadPoolExecutor(1) as thread:  # a notebook's own thread has an event loop already
        thread.submit(asyncio.run, ask()).result()


def _inspect(paths: list[str]) -> tuple[str, list[str]]:
    return CODE_VERSION, [path for path in paths if not Path(path).exists()]
