import resource
import subprocess
import sys
import threading
from contextlib import ExitStack, contextmanager

import pytest


@pytest.fixture(scope="session")
def room_for():
    """As on a full disk, the system refuses to let any file grow past a number of bytes."""

    @contextmanager
    def limited(size):
        before = resource.getrlimit(resource.RLIMIT_FSIZE)
        resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
        try:
            yield
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, before)

    return limited


@pytest.fixture
def failing_cluster(tmp_path):
    """A scheduler with two worker processes. One is killed at its work, once a file matches `kill_at`."""

    @contextmanager
    def running(kill_at):
        from distributed import LocalCluster

        with ExitStack() as stack:
            loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
            cluster = stack.enter_context(
                LocalCluster(n_workers=0, scheduler_kwargs={"dashboard": False}, **loopback)
            )
            command = [sys.executable, "-m", "distributed.cli.dask_worker", cluster.scheduler_address]
            command += ["--host=127.0.0.1", "--dashboard-address=127.0.0.1:0", "--no-dashboard", "--no-nanny"]
            command += ["--nthreads=1", f"--local-directory={tmp_path}"]
            processes = {}
            for name in ("one", "other"):
                processes[name] = stack.enter_context(
                    subprocess.Popen([*command, "--name", name], stderr=subprocess.DEVNULL)
                )
                stack.callback(processes[name].kill)
            cluster.wait_for_workers(2, timeout=300)
            workers, ended = list(cluster.scheduler.workers.values()), threading.Event()
            stack.callback(ended.set)

            def kill_midway():
                while not ended.wait(0.005):
                    busy = [worker.name for worker in workers if worker.processing]
                    if busy and any(tmp_path.glob(kill_at)):
                        return processes[busy[0]].kill()

            threading.Thread(target=kill_midway).start()
            yield cluster.scheduler_address
            assert sum(process.poll() is not None for process in processes.values()) == 1

    return running
