"""The installer runs under a prefix, with stand-ins for every command that would change a system."""

import ast
import configparser
import re
import subprocess
import sys
import tomllib
from dataclasses import fields
from pathlib import Path

import pytest

from stemwalk_device.settings import Settings, read_settings
from stemwalk_device.web.pairing import pairing_code

PROJECT = Path(__file__).resolve().parents[2]
DEPLOY = PROJECT / "deploy"
HARMLESS = ("bash", "cat", "chmod", "dirname", "grep", "mkdir", "mv", "sed", "shuf", "tr")
STAND_INS = {
    "dpkg": "echo arm64",
    "id": "echo 0",
    "getent": '[ "$1" = group ] || grep -q "^useradd .* $2$" "$DESTDIR/calls"',
    # As on a fresh card, there is no country, and the radio is off until there is one.
    "raspi-config": """case $2 in
        get_wifi_country) grep -s . "$DESTDIR/country" ;;
        do_wifi_country) echo "$3" >"$DESTDIR/country" ;;
    esac""",
    "nmcli": """[ "$1" = radio ] || exit 0
        [ -f "$DESTDIR/country" ] && [ ! -f "$DESTDIR/blocked" ] && echo enabled || echo disabled""",
    **dict.fromkeys(["apt-get", "useradd", "usermod", "chown", "systemctl"], ""),
}


@pytest.fixture
def pi(tmp_path, program):
    root, commands = tmp_path / "the pi", tmp_path / "commands"
    scripts = {commands / name: body for name, body in STAND_INS.items()}
    scripts |= {root / "usr/bin/python3": "echo 1.24.2", root / "usr/bin/ip": ""}
    scripts |= {root / "opt/stemwalk/bin" / name: "" for name in ("pip", "stemwalk-pole")}
    files = {
        path: f'#!/bin/sh\necho "{path.name} $*" >>"$DESTDIR/calls"\n{body}\n'
        for path, body in scripts.items()
    }
    files[root / "proc/device-tree/model"] = "Raspberry Pi 5 Model B Rev 1.0\0"
    files[root / "usr/share/zoneinfo/iso3166.tab"] = "FI\tFinland\nGB\tBritain (UK)\n"
    files[root / "boot/firmware/config.txt"] = "#dtparam=i2c_arm=on\n[cm4]\notg_mode=1"
    for path, text in files.items():
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text)
        path.chmod(0o755)
    for name in HARMLESS:
        (commands / name).symlink_to(program(name))
    return root


def install(root, *arguments):
    environment = {"PATH": str(root.parent / "commands"), "DESTDIR": str(root)}
    return subprocess.run(
        [DEPLOY / "install.sh", *arguments], env=environment, capture_output=True, text=True
    )


def contents(root):
    return {path: path.read_bytes() for path in root.rglob("*") if path.is_file() and path.name != "calls"}


def test_installing_twice_changes_nothing_and_keeps_what_is_the_users(pi):
    first, data = install(pi, "--country", "fi"), pi / "var/lib/stemwalk"
    assert (first.returncode, first.stderr) == (0, "")
    assert f"Pairing code  {pairing_code(data)}" in first.stdout
    (data / "pole.toml").write_text("[gnss]\nbaud = 9600\n")
    before = contents(pi)
    assert install(pi).stdout == first.stdout and contents(pi) == before

    calls = (pi / "calls").read_text()
    assert calls.count("useradd") == 2 and "do_wifi_country FI" in calls
    assert re.search(r"apt-get install .* libgphoto2-6 ", calls)
    assert re.search(r"systemctl enable .*stemwalk-wifi.timer", calls)
    assert "requirements.txt numpy==1.24.2" in calls and "pip install --no-deps" in calls
    assert re.search(r"\n\[all\]\n#.*\ndtparam=i2c_arm=on\n$", (pi / "boot/firmware/config.txt").read_text())
    (profile,) = pi.rglob("*.nmconnection")
    hotspot = configparser.ConfigParser()
    hotspot.read(profile)
    assert hotspot["wifi"]["mode"] == "ap" and len(hotspot["wifi-security"]["psk"]) == 16
    assert all(
        path.stat().st_mode & 0o077 == 0 for path in (profile, data / "pole.toml", data / "pairing-code")
    )


def test_it_refuses_a_wrong_option_and_a_machine_that_is_no_pi(pi):
    refusals = [install(pi, "--country", "Finland"), install(pi, "--now")]
    (pi / "proc/device-tree/model").unlink()
    for refusal in [*refusals, install(pi)]:
        assert (refusal.returncode, refusal.stderr.count("\n")) == (2, 1)
    assert not (pi / "calls").exists()


def test_no_label_is_printed_for_a_wifi_that_stays_off(pi):
    for refusal in (install(pi), install(pi, "--country", "UK")):
        assert (refusal.returncode, refusal.stdout) == (2, "") and "--country" in refusal.stderr
    assert "apt-get" not in (pi / "calls").read_text()
    (pi / "blocked").touch()
    refusal = install(pi, "--country", "GB")
    assert refusal.returncode == 2 and "label" not in refusal.stdout and "radio wifi on" in refusal.stderr


def test_the_units_verify_and_run_without_root(pi, program):
    install(pi, "--country", "FI")
    root = pi.rename(pi.with_name("root"))
    units = sorted((root / "etc/systemd/system").iterdir())
    services = [unit.read_text() for unit in units if unit.suffix == ".service"]
    assert len(services) == 3 and all(re.search(r"\nUser=stemwalk(-wifi)?\n", text) for text in services)

    def verify():
        command = [program("systemd-analyze"), "verify", "--recursive-errors=no", f"--root={root}", *units]
        return subprocess.run(command, capture_output=True, text=True)

    done = verify()
    assert (done.returncode, done.stderr) == (0, "")
    units[1].write_text(units[1].read_text().replace("RestartSec", "RestartSek"))
    assert verify().returncode == 1


def test_the_requirements_are_what_the_pole_imports_at_the_projects_versions():
    imported = set()
    for path in [*(PROJECT / "device").rglob("*.py"), *(PROJECT / "shared").rglob("*.py")]:
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import | ast.ImportFrom):
                modules = [node.module] if isinstance(node, ast.ImportFrom) else [a.name for a in node.names]
                imported |= {module.split(".")[0] for module in modules}
    imported -= {*sys.stdlib_module_names, "stemwalk_device", "stemwalk_shared"}
    imported -= {"picamera2", "libcamera", "lgpio"}  # from apt
    wanted = {{"PIL": "pillow", "serial": "pyserial"}.get(module, module) for module in imported}
    project = tomllib.loads((PROJECT / "pyproject.toml").read_text())
    declared = project["project"]["dependencies"] + project["dependency-groups"]["dev"]
    lines = [line for line in (DEPLOY / "requirements.txt").read_text().splitlines() if line[0] != "#"]
    assert {line.split(">=")[0] for line in lines} == wanted
    assert set(lines) <= set(declared)


def test_the_example_settings_show_every_default(tmp_path):
    text = re.sub(r"(?m)^# (\w+ = )", r"\1", (DEPLOY / "pole.toml").read_text())
    (tmp_path / "pole.toml").write_text(text)
    assert read_settings(tmp_path) == Settings()
    for section in tomllib.loads(text):
        assert all(setting.name in text for setting in fields(getattr(Settings(), section)))
