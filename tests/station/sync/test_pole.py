"""Sync over HTTP on loopback: from the real pole program, and from a stand-in that misbehaves."""

import hashlib
import json
import re
import subprocess
import sys
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import unquote

import pytest

from stemwalk_shared import InputError
from stemwalk_station import sync_surveys


@pytest.fixture(scope="module")
def pole(tmp_path_factory):
    data = tmp_path_factory.mktemp("pole")
    command = [sys.executable, "-m", "stemwalk_device", "run", "--simulate", "--data", data, "--port", "0"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        try:
            url, code = re.search(r"(http://127\.0\.0\.1:\d+/).*?(\d{8})", process.stdout.readline()).groups()
            yield data, url, code
        finally:
            process.terminate()


def test_the_real_pole_is_copied_extended_given_a_rig_and_emptied(
    pole, tmp_path, add_station, contents, stemwalk
):
    data, url, code = pole
    survey = add_station(data / "Forêt #12 100%")
    (survey / "notes.jsonl").touch()
    done = stemwalk("sync", url, tmp_path / "dest", "--code", f"{code[:4]} {code[4:]}")
    assert done.returncode == 0, done.stderr
    assert contents(tmp_path / "dest" / survey.name) == contents(survey)
    expected = contents(add_station(survey, 2))
    rig = json.loads(expected["survey.json"])["rig"] | {"antenna_m": [0, 0, 2.5]}
    (tmp_path / "rig.json").write_text(json.dumps(rig))
    (copy,) = sync_surveys(url, tmp_path / "dest", code=code, rig=tmp_path / "rig.json", delete=True)
    assert contents(copy) == expected
    assert not survey.exists()
    assert json.loads((data / "rig.json").read_text())["rig"]["antenna_m"] == [0, 0, 2.5]


def test_the_real_pole_is_not_emptied_into_itself(pole):
    data, url, code = pole
    with pytest.raises(InputError, match="own data folder"):
        sync_surveys(url, data, code=code, delete=True)


def test_the_real_pole_asks_for_its_code(pole, tmp_path):
    with pytest.raises(InputError, match="asks for its pairing code"):
        sync_surveys(pole[1], tmp_path)


class StandIn(BaseHTTPRequestHandler):
    def do_GET(self):
        state, route = self.server, unquote(self.path).removeprefix("/api/v1/surveys")
        if "/files/" in route:
            first = int(re.match(r"bytes=(\d+)", self.headers["Range"])[1]) * state.ranges
            content = state.files[route.split("/files/")[1]][first:]
            sent = content[: min(state.each, state.budget)]
            state.budget -= len(sent)
            return self.answer(206 if state.ranges else 200, sent, len(content))
        files = [
            {"path": p, "size": len(c), "sha256": hashlib.sha256(c).hexdigest()}
            for p, c in state.files.items()
        ]
        survey = {"name": state.name, "id": "first", "open": True, "files": files}
        content = json.dumps(survey if route else {"api": 1, "surveys": [survey]}).encode()
        self.answer(200, content, len(content))

    def answer(self, status, content, length):
        self.send_response(status)
        self.send_header("Content-Length", str(length))
        self.end_headers()
        self.wfile.write(content)

    def log_message(self, *_):
        pass


@pytest.fixture(scope="module")
def files(tmp_path_factory, add_station, contents):
    return contents(add_station(tmp_path_factory.mktemp("survey")))


@pytest.fixture
def stand_in(files):
    with ThreadingHTTPServer(("127.0.0.1", 0), StandIn) as server:
        server.files = dict(files)
        server.name, server.ranges, server.each, server.budget = "plot", True, 10**9, 10**9
        server.url = f"http://127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        yield server
        server.shutdown()


def test_a_link_that_keeps_dropping_and_then_dies_costs_no_byte_twice(stand_in, tmp_path, contents):
    stand_in.each, stand_in.budget = 7000, 50_000
    with pytest.raises(InputError, match="run the same command"):
        sync_surveys(stand_in.url, tmp_path)
    stand_in.budget = sum(map(len, stand_in.files.values())) - 50_000
    assert contents(sync_surveys(stand_in.url, tmp_path)[0]) == stand_in.files
    assert [path.name for path in tmp_path.iterdir()] == ["plot"]


def test_a_server_without_ranges_and_an_open_survey(stand_in, tmp_path, contents, caplog):
    stand_in.ranges = False
    sync_surveys(stand_in.url, tmp_path)
    stand_in.files["shots.jsonl"] += b"\n"
    assert contents(sync_surveys(stand_in.url, tmp_path, delete=True)[0]) == stand_in.files
    assert "still open" in caplog.text


@pytest.mark.parametrize("name", ["../out", "a/../../out", "{}/out", "..\\out", "..", ".hidden", ""])
@pytest.mark.parametrize("where", ["name", "path"])
def test_no_name_reaches_outside_the_destination(stand_in, tmp_path, name, where):
    if where == "name":
        stand_in.name = name.format(tmp_path)
    else:
        stand_in.files[name.format(tmp_path)] = b"content"
    with pytest.raises(InputError, match="not a plain"):
        sync_surveys(stand_in.url, tmp_path / "deep/dest")
    assert not list(tmp_path.iterdir())
