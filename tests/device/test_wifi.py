"""deploy/stemwalk-wifi.sh, against a stand-in written from NetworkManager's manual and source.

Like the real one, it does not scan as an access point, never leaves an active connection by itself,
and does not start a connection again that was taken down by hand.
"""

import subprocess
from pathlib import Path

import pytest

SCRIPT = Path(__file__).resolve().parents[2] / "deploy/stemwalk-wifi.sh"
HOTSPOT, PHONE = "stemwalk-hotspot", "-Åsa's phone: 5G [2].*"
NMCLI = """
active=$(<active)
case "$*" in
    *"GENERAL.CONNECTION device show wlan0") echo "$active" ;;
    *"GENERAL.STATE device show wlan0") [[ $active ]] && echo "100 (connected)" || echo "30 (disconnected)" ;;
    *"UUID,TYPE,AUTOCONNECT connection show")
        printf '%s\\n' 0:802-3-ethernet:yes 1:802-11-wireless:yes
        [[ ! -s taught ]] || echo 2:802-11-wireless:yes ;;
    *"mode connection show uuid 1") echo ap ;;
    *"mode connection show uuid 2") echo infrastructure ;;
    "--escape no "*"ssid connection show uuid 2") echo "$(<taught)" ;;
    "--escape no "*"wifi list ifname wlan0 --rescan yes")
        [[ $active == stemwalk-hotspot ]] && echo stemwalk-1234 || echo "$(<in_reach)" ;;
    *"connection down id $active") : >active && echo down >>changes ;;
    *"connection up id stemwalk-hotspot") echo stemwalk-hotspot >active && echo hotspot >>changes ;;
    *"connection up uuid 2") [[ ! -s refuses ]] || exit 4; echo phone >active && echo phone >>changes ;;
    *) echo "Error: unknown arguments $*" >&2; exit 2 ;;
esac
"""


@pytest.fixture
def minute(tmp_path, program):
    """Set what has changed, run the script once, and give the active connection and the switches made."""
    for name, body in {"nmcli": NMCLI, "iw": 'echo "$(<joined)"'}.items():
        (tmp_path / name).write_text(f"#!/usr/bin/env bash\n{body}\n")
        (tmp_path / name).chmod(0o755)
    for name in ("bash", "grep"):
        (tmp_path / name).symlink_to(program(name))
    for name, text in {"active": HOTSPOT, "taught": PHONE, "in_reach": "", "joined": ""}.items():
        (tmp_path / name).write_text(text)

    def run(**changed):
        for name, text in (changed | {"changes": ""}).items():
            (tmp_path / name).write_text(text)
        done = subprocess.run([SCRIPT], cwd=tmp_path, env={"PATH": str(tmp_path)}, capture_output=True)
        assert (done.returncode, done.stderr) == (0, b"")
        return (tmp_path / "active").read_text().strip(), (tmp_path / "changes").read_text().split()

    return run


def test_the_pole_follows_the_phones_hotspot_as_it_comes_and_goes(minute):
    assert minute(in_reach=f"{PHONE} of another")[0] == HOTSPOT
    for _ in range(2):
        assert minute(in_reach=f"Office\n{PHONE}") == ("phone", ["down", "phone"])
        assert minute() == ("phone", [])
        assert minute(active="", in_reach="") == (HOTSPOT, ["hotspot"])


def test_the_hotspot_comes_back_when_the_phone_refuses_the_password(minute):
    assert minute(in_reach=PHONE, refuses="yes") == (HOTSPOT, ["down", "hotspot"])


def test_the_hotspot_is_left_alone_while_in_use_or_with_nowhere_else_to_go(minute):
    assert minute(in_reach=PHONE, joined="Station 02:00:00:00:00:01 (on wlan0)") == (HOTSPOT, [])
    assert minute(joined="", taught="") == (HOTSPOT, [])
