import json
import os
import signal
import subprocess
import sys
import time

import psutil
import pytest

from stemwalk_station.stages.engine import workers

BUSY = """
import time
from stemwalk_station.stages.engine import workers
workers.local_workers = lambda *_: 2
def rest(seconds):
    print(flush=True)
    time.sleep(seconds)
try:
    with workers.cluster(None, tasks=3, memory_gb=1) as pool:
        list(pool.map(rest, [900] * 3))
except KeyboardInterrupt:
    raise SystemExit(130)
"""
CAMPAIGN = """
import sys
from stemwalk_station import run_campaign
from stemwalk_station.stages.engine import workers
workers.local_workers = lambda *_: 2
run_campaign(sys.argv[1], sys.argv[2], boundary="rect:0,0,20,20")
assert "distributed" not in sys.modules
"""


def test_an_item_that_kills_its_worker_costs_no_other(monkeypatch, tmp_path):
    def work(item):
        if item == "always" or (item == "once" and not (tmp_path / item).exists()):
            (tmp_path / item).touch()
            os._exit(9)
        return item

    monkeypatch.setattr(workers, "local_workers", lambda *_: 2)
    with workers.cluster(None, tasks=4, memory_gb=1) as pool:
        done = list(pool.map(work, ["a", "always", "once", "b"], lost=lambda *_: "lost"))
    assert done == ["a", "lost", "once", "b"]


@pytest.mark.parametrize("stop", ["ctrl-c", "kill"])
def test_busy_workers_end_with_their_run(stop):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", BUSY], start_new_session=True, **pipes) as run:
        run.stdout.readline(), run.stdout.readline()
        os.killpg(run.pid, signal.SIGINT) if stop == "ctrl-c" else run.kill()
        run.wait()
        said = run.communicate(timeout=120)[1].decode()  # the pipes close only when the workers have gone
    assert (said, run.returncode) == ("", 130) if stop == "ctrl-c" else "Traceback" not in said


def test_a_campaign_listens_on_no_port(tmp_path):
    rows = "".join(f"{plot},5,5,{20 + plot}\n" for plot in range(4))
    (tmp_path / "trees.csv").write_text("plot,x_m,y_m,dbh_cm\n" + rows)
    (tmp_path / "script.py").write_text(CAMPAIGN)  # with no guard on __main__, as users write them
    run = psutil.Popen([sys.executable, "script.py", "trees.csv", "out"], cwd=tmp_path)
    children, sockets = set(), []
    while run.poll() is None:
        try:
            children.update(family := run.children(recursive=True))
            sockets += [found for process in (run, *family) for found in process.net_connections("inet")]
        except psutil.Error:  # one has just ended
            continue
        time.sleep(0.05)
    assert (run.returncode, sockets) == (0, [])
    assert len(children) >= 2
    assert json.loads((tmp_path / "out" / "summary.json").read_bytes())["stems_per_ha"] == 25
