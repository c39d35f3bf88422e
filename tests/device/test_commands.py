import subprocess
import sys
from dataclasses import replace

import pytest

from stemwalk_device.card import Card
from stemwalk_device.check import check_pole
from stemwalk_device.cli import main
from stemwalk_device.faults import Fault
from stemwalk_device.power import power_fault
from stemwalk_device.settings import Settings, read_settings
from stemwalk_shared import InputError


def command(capsys, *arguments):
    with pytest.raises(SystemExit) as stopped:
        main([str(argument) for argument in arguments])
    return stopped.value.code, *capsys.readouterr()


def verdicts(parts):
    return {finding.part: finding for finding in check_pole(parts)}


def test_check_passes_on_the_simulated_pole(tmp_path, capsys, monkeypatch, meadow):
    monkeypatch.setattr("stemwalk_device.simulated.hardware.installed_scene", lambda: meadow)
    status, out, _ = command(capsys, "check", "--simulate", "--data", tmp_path)
    assert status == 0 and "FAULT" not in out
    assert f"simulated pole's pairing code is {(tmp_path / 'pairing-code').read_text()}" in out


def test_check_names_each_missing_part_and_never_falls_back_to_the_simulator(tmp_path, capsys, monkeypatch):
    def no_bus(number):
        raise Fault("I2C bus 1 cannot be opened.")

    monkeypatch.setitem(sys.modules, "picamera2", None)
    monkeypatch.setattr("stemwalk_device.parts.open_bus", no_bus)
    monkeypatch.setitem(sys.modules, "lgpio", None)
    (tmp_path / "pole.toml").write_text(f"[gnss]\nport = '{tmp_path / 'no-port'}'\n")
    (tmp_path / "rig.json").write_text("{}")
    status, out, _ = command(capsys, "check", "--data", tmp_path)
    faults = {line.split()[1]: line for line in out.splitlines() if line.startswith("FAULT")}
    cures = {
        "rig": "calibrate",
        "attitude": "I2C",
        "gnss": "Plug it in",
        "cameras": "install.sh",
        "signals": "lgpio",
    }
    assert status == 1 and faults.keys() == cures.keys()
    assert all(cure in faults[part] for part, cure in cures.items())


def test_check_tells_a_fault_from_a_note(bench, until):
    bench.simulation.receiver.has_fix = False
    bench.parts.sensor.calibration = replace(bench.parts.sensor.calibration, field_ut=None)
    until(lambda: (heard := bench.parts.receiver.latest()) and not heard.epoch.gnss)
    found = verdicts(bench.parts)
    assert (found["gnss"].verdict, found["attitude"].verdict) == ("note", "FAULT")
    assert "stemwalk-pole calibrate" in found["attitude"].text


def test_refusals_are_one_line(tmp_path, capsys):
    (tmp_path / "file").touch()
    with Card(tmp_path).locked():
        for arguments in (
            ["walk"],
            ["run", "--port", "x"],
            ["check", "--data", tmp_path],
            ["check", "--data", tmp_path / "file"],
        ):
            status, out, err = command(capsys, *arguments)
            assert (status, out, err.count("\n")) == (2, "", 1) and "usage" not in err


def test_low_voltage_and_heat(tmp_path):
    assert power_fault(tmp_path) is None
    files = {
        "thermal/thermal_zone0/temp": "83000",
        "hwmon/hwmon2/name": "rpi_volt",
        "hwmon/hwmon2/in0_lcrit_alarm": "1",
    }
    found = []
    for name, content in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{content}\n")
        found.append(power_fault(tmp_path))
    assert "83 °C" in found[1] and "voltage is low" in found[2]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig"])
def test_settings_as_editors_save_them(tmp_path, encoding):
    text = '[ntrip]\r\nhost = "h"\r\nmount = "M"\r\npassword = "clé"\r\n[cameras]\r\nlower = 6001234\r\n'
    (tmp_path / "pole.toml").write_bytes(text.encode(encoding))
    settings = read_settings(tmp_path)
    assert (settings.ntrip.password, settings.cameras.lower, settings.gnss) == (
        "clé",
        "6001234",
        Settings().gnss,
    )
    (tmp_path / "pole.toml").write_bytes(text.encode("cp1252"))
    with pytest.raises(InputError, match="is not UTF-8 text"):
        read_settings(tmp_path)


@pytest.mark.parametrize(
    ("text", "named"),
    [
        ("[gnss]\nbaudrate = 1", "try baud"),
        ("[gps]", "gps"),
        ("gnss = 3", "section"),
        ("[gnss]\nbaud = 'fast'", "baud"),
        ("[cameras]\nfocus_m = 0", "focus_m"),
        ("[cameras]\ndriver = 'sony'", "picamera2 or gphoto2"),
        ("[attitude]\nmotion_axes = 'xyz'", "right-handed"),
        ("[ntrip]\nhost = 'h'", "mount"),
        ("[ntrip]\nhost = 'h:2101'\nmount = 'M'", "name alone"),
        ("[gnss", "line 1|end of document"),
        pytest.param("#" * 200_000, "larger", id="huge"),
    ],
)
def test_a_wrong_setting_is_named(tmp_path, text, named):
    (tmp_path / "pole.toml").write_text(text)
    with pytest.raises(InputError, match=named):
        read_settings(tmp_path)


def test_the_package_loads_nothing_of_the_station():
    script = """
import importlib, pkgutil, sys, stemwalk_device
for module in pkgutil.walk_packages(stemwalk_device.__path__, "stemwalk_device."):
    if not module.name.endswith("__main__"):
        importlib.import_module(module.name)
print(*{name.split(".")[0] for name in sys.modules})
"""
    loaded = set(subprocess.check_output([sys.executable, "-c", script], text=True).split())
    assert "pynmea2" in loaded
    assert not loaded & {"stemwalk_station", "scipy", "cv2", "numba", "typer", "rich", "pyproj", "shapely"}
