import http.client
import json
import re
import signal
import subprocess
import sys
from urllib.parse import urlsplit
from urllib.request import Request, urlopen

import pytest
from playwright.sync_api import expect, sync_playwright

from stemwalk_station.app.review import PlotUnderReview, review
from stemwalk_station.app.server import MAX_REQUEST_BYTES, serving
from stemwalk_station.geometry.frame import Frame
from stemwalk_station.stages.plot.measure_plot import plot


def test_an_edit_in_the_browser_is_kept_through_a_rerun(walk, scan, tmp_path, monkeypatch, program):
    monkeypatch.undo()
    walk.frame = Frame()
    plot(scan(tmp_path / "scan.xyz"), walk.out, boundary="rect:0,0,12,12")
    first, second = ((float(row["x_m"]), float(row["y_m"])) for row in walk.trees[:2])
    command = [sys.executable, "-m", "stemwalk_station", "review", walk.out, "--no-browser"]
    with (
        subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as server,
        sync_playwright() as playwright,
    ):
        try:
            url = re.search(r"http://\S+", server.stderr.readline())[0]
            page = playwright.chromium.launch(executable_path=program("chromium")).new_page()
            errors = []
            page.on("pageerror", lambda error: errors.append(error))
            page.on("console", lambda line: errors.append(line.text) if "400" not in line.text else None)
            expect.set_options(timeout=60_000)
            page.goto(url)
            expect(page.locator("#pictures svg")).to_be_visible()
            page.keyboard.type("s<b>Föhre\n")
            expect(page.locator("#title")).to_have_text("Tree 2")
            expect(page.locator("#rows")).to_contain_text("<b>Föhre")
            page.keyboard.type("dthick\n")
            expect(page.locator("#error")).to_contain_text("not a number")
            page.keyboard.press("Escape")
            page.keyboard.type("x")
            expect(page.locator("#title")).to_have_text("Tree 3")
            page.keyboard.type("a")
            page.locator("#map").click()
            page.keyboard.type("14\n")
            expect(page.locator("#title")).to_have_text("Tree 8")
            expect(page.locator("#saved")).to_contain_text("up to date")
            assert walk.at(6, 6)["dbh_cm"] == "14"

            plot(scan(tmp_path / "scan.xyz", seed=1), walk.out, boundary="rect:0,0,12,12")
            assert [walk.at(*first)["species"], walk.at(*second), walk.at(6, 6)["dbh_cm"]] == [
                "<b>Föhre",
                None,
                "14",
            ]
            page.set_viewport_size({"width": 360, "height": 740})
            for address in (url, (walk.out / "report.html").as_uri()):
                page.goto(address)
                expect(page.locator("main")).to_contain_text("<b>Föhre")
                assert page.evaluate("document.documentElement.scrollWidth") <= 360
            assert not errors
        finally:
            server.send_signal(signal.SIGINT)
    assert server.returncode == 0


def token_of(url):
    with urlopen(url) as page:
        assert "default-src 'self'" in page.headers["Content-Security-Policy"]
        return re.search(r'"([\w-]{32})"', page.read().decode())[1]


def ask(url, route, body=None):
    headers = {"Origin": url.rstrip("/"), "X-Review-Token": token_of(url)}
    with urlopen(Request(url + route, body and json.dumps(body).encode(), headers)) as answer:
        return json.load(answer)


@pytest.fixture
def server(walk):
    walk.run()
    review = PlotUnderReview(walk.out)
    with serving({"plot": review}) as url:
        yield url
    review.close()


def test_only_its_own_page_may_edit(walk, server):
    token = token_of(server)

    def post(body, **headers):
        own = {"Origin": server.rstrip("/"), "X-Review-Token": token}
        sent = {name: value for name, value in (own | headers).items() if value is not None}
        connection = http.client.HTTPConnection(urlsplit(server).netloc)
        connection.request("POST", "/edit", body, sent)
        status = connection.getresponse().status
        connection.close()
        return status

    edit = {"action": "drop", "tree_id": 1, "run": ask(server, "state")["run"]}
    body = json.dumps(edit).encode()
    assert urlsplit(server).hostname == "127.0.0.1"
    for headers in (
        {"X-Review-Token": None},
        {"X-Review-Token": "stale"},
        {"Origin": None},
        {"Origin": "http://example.org"},
        {"Origin": "http://example.org", "Host": "example.org"},
    ):
        assert post(body, **headers) == 403
    assert post(b"", **{"Content-Length": str(MAX_REQUEST_BYTES + 1)}) == 413
    for bad in ({"tree_id": 99}, {"run": "old"}, {"values": {"dbh_cm": "nan"}}, {"values": {"flags": "x"}}):
        assert post(json.dumps(edit | bad).encode()) == 400
    assert post(b"[") == 400
    assert not (walk.out / "edits.json").exists()
    assert post(body) == 200
    assert (walk.out / "edits.json").exists()


def test_a_campaigns_plots_are_reviewed_each_in_its_own_folder(walk, monkeypatch, caplog):
    campaign = walk.out
    for name in ("north", "s\u00fcd"):
        walk.out = campaign / "plots" / name
        walk.run()

    def drop_a_tree():
        url = re.search(r"http://\S+", caplog.text)[0]
        state = ask(url, "state?plot=s%C3%BCd")
        assert state["plots"] == ["north", "s\u00fcd"]
        ask(url, "edit?plot=s%C3%BCd", {"action": "drop", "tree_id": 1, "run": state["run"]})

    caplog.set_level("INFO", "stemwalk")
    monkeypatch.setattr("stemwalk_station.app.review.wait_for_ctrl_c", drop_a_tree)
    review(campaign, browser=False)
    assert walk.summary["stems"] == 6
    assert not (campaign / "plots" / "north" / "edits.json").exists()


def test_one_key_accepts_a_possible_stem_and_one_dismisses_it(walk, program):
    walk.possible = [(9, 8, 33), (6, 4, None)]
    walk.run()
    walk.take_photos()
    review = PlotUnderReview(walk.out)
    with serving({"plot": review}, 0) as url, sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=program("chromium")).new_page()
        expect.set_options(timeout=60_000)
        page.goto(url)
        expect(page.locator("#pictures image")).to_have_count(4)
        expect(page.locator("#flags")).to_have_text("Seen in <3> photos.")
        page.keyboard.press("Enter")  # which decides nothing
        for key, title in (("x", "P2"), ("u", "P1"), ("y", "P2"), ("x", "Tree")):
            page.keyboard.type(key)
            expect(page.locator("#title")).to_contain_text(title)
        expect(page.locator("#saved")).to_contain_text("up to date")
        expect(page.locator("#figures")).not_to_contain_text("provisional")
    review.close()
    assert (walk.at(9, 8)["dbh_cm"], walk.at(6, 4), walk.summary["edits"]) == ("33", None, 2)
