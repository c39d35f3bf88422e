import re
import socket
import sys
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

from stemwalk_device.cameras.pair import Exposure
from stemwalk_device.cli import main
from stemwalk_device.faults import Fault
from stemwalk_device.self_test import self_test, write_self_test


def verdicts(text):
    return {line.split()[1]: line.split()[0] for line in text.splitlines()[1:]}


@pytest.mark.parametrize(("covered", "order"), [("lower", "ok"), ("upper", "FAULT")])
def test_a_builder_covers_the_lower_lens_and_presses_the_button(bench, jpeg, monkeypatch, covered, order):
    monkeypatch.setattr("stemwalk_device.self_test.BUTTON_PATIENCE_S", 30 if order == "ok" else 0)
    photos, gaps_ms = {"lower": jpeg(), "upper": jpeg()}, [0.02, 31.0, 44.0]
    cameras = SimpleNamespace(
        prepare=lambda: None,
        expose=lambda: Exposure(dict(photos), gap_ms=gaps_ms.pop() if gaps_ms else 0.02),
        fault=None,
    )

    def builder(step):
        if "lens" in step:
            photos[covered] = jpeg(np.full((64, 96, 3), 90, np.uint8))
        elif order == "ok":
            button = bench.parts.hardware.pin_factory.pin(bench.parts.hardware.settings.pins.button)
            button.drive_low()
            button.drive_high()

    parts = replace(bench.parts, cameras=cameras)
    text = write_self_test(parts, self_test(parts, builder)).read_text()
    found = verdicts(text)
    assert (found["order"], found["button"], found["shutters"]) == (order, order, "ok")
    assert "0.020 ms apart" in text and "7 decimals of a minute, with GST" in text
    assert "simulated pole" in text.splitlines()[0]
    assert not re.search(r"60\.[12]|24\.[89]|601[12]\.|245[34]\.", text)  # in degrees, and as NMEA has it


def test_a_pole_with_nothing_working_still_writes_its_file_and_no_secret(tmp_path, capsys, monkeypatch):
    def no_bus(number):
        raise Fault("I2C bus 1 cannot be opened.")

    for module in ("picamera2", "lgpio"):
        monkeypatch.setitem(sys.modules, module, None)
    monkeypatch.setattr("stemwalk_device.parts.open_bus", no_bus)
    monkeypatch.setenv("PATH", str(tmp_path))
    (tmp_path / "rig.json").write_text("{}")
    (tmp_path / "pairing-code").write_text("48203917")
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        ntrip = f"host = '127.0.0.1'\nport = {deaf.getsockname()[1]}\nmount = 'EVO'\nuser = 'crew7'"
        settings = f"[gnss]\nport = '{tmp_path / 'no-port'}'\n[ntrip]\n{ntrip}\npassword = 'larch'\n"
        (tmp_path / "pole.toml").write_text(settings)
        with pytest.raises(SystemExit) as stopped:
            main(["self-test", "--data", str(tmp_path)])
    out, text = capsys.readouterr().out, (tmp_path / "self-test.txt").read_text()
    assert stopped.value.code == 1 and "127.0.0.1" in out and str(tmp_path / "self-test.txt") in out
    faults = {part for part, verdict in verdicts(text).items() if verdict == "FAULT"}
    assert faults == {
        *("rig", "attitude", "gnss", "corrections", "cameras", "signals"),
        *("installed", "gpio", "shutters"),
    }
    assert not [
        word for word in ("127.0.0.1", "EVO", "crew7", "larch", "48203917", str(tmp_path)) if word in text
    ]
