"""Every command line in release 0.1's manual must still parse. Never edit `0.1-commands.txt`."""

import shlex
from pathlib import Path

import pytest
from typer.main import get_command

from stemwalk_device.cli import command_line
from stemwalk_station.cli import app

LINES = Path(__file__).with_name("0.1-commands.txt").read_text("utf-8").splitlines()
STEMWALK = get_command(app)


@pytest.mark.parametrize("line", LINES)
def test_the_command_still_parses(line):
    program, *words = shlex.split(line)
    if program == "stemwalk-pole":
        assert "command" in command_line().parse_args(words)
        return
    command = STEMWALK
    while hasattr(command, "commands"):
        command = command.commands[words.pop(0)]
    assert command.make_context(program, words).args == []
