"""What has been released keeps working: lines may be added to public_surface.txt, and never removed."""

import inspect
from dataclasses import is_dataclass
from pathlib import Path

from typer.main import get_command

import stemwalk_shared
import stemwalk_station
from stemwalk_device.cli import command_line
from stemwalk_shared import survey
from stemwalk_station.cli import app


def commands(command, name):
    yield name
    for parameter in command.params:
        yield from (
            f"{name} {flag}" for flag in (*parameter.opts, *parameter.secondary_opts) if flag[0] == "-"
        )
    for word, inner in getattr(command, "commands", {}).items():
        yield from commands(inner, f"{name} {word}")


def pole_commands(parser):
    yield parser.prog
    for action in parser._actions:
        yield from (f"{parser.prog} {flag}" for flag in action.option_strings if action.dest != "help")
        if isinstance(action.choices, dict):
            for inner in action.choices.values():
                yield from pole_commands(inner)


def names(owner, prefix, public):
    """Each name with its arguments, and a class's methods with theirs."""
    for name in public:
        yield f"{prefix}.{name}"
        member = getattr(owner, name)
        if inspect.isclass(member) and issubclass(member, Exception):
            continue
        parameters = [p for p in inspect.signature(member).parameters.values() if p.name != "self"]
        for place, parameter in enumerate(parameters):
            where = "keyword" if parameter.kind is parameter.KEYWORD_ONLY else place
            need = "required" if parameter.default is parameter.empty else "optional"
            yield f"{prefix}.{name} {parameter.name} ({where}, {need})"
        methods = [n for n, inner in vars(member).items() if inspect.isfunction(inner) and n[0] != "_"]
        yield from names(member, f"{prefix}.{name}", methods)


def surface():
    yield from commands(get_command(app), "stemwalk")
    yield from pole_commands(command_line())
    for package in (stemwalk_station, stemwalk_shared):
        yield from names(package, package.__name__, package.__all__)
    yield from names(
        survey, survey.__name__, [name for name, one in vars(survey).items() if is_dataclass(one)]
    )


def test_the_public_names_and_options_are_those_listed():
    assert set(surface()) == set(Path(__file__).with_name("public_surface.txt").read_text().splitlines())
