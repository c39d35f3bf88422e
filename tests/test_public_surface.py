"""What has been released keeps working: lines may be added to public_surface.txt, and never removed."""

import inspect
from pathlib import Path

from typer.main import get_command

import stemwalk_shared
import stemwalk_station
from stemwalk_station.cli import app


def commands(command, name):
    yield name
    for parameter in command.params:
        yield from (
            f"{name} {flag}" for flag in (*parameter.opts, *parameter.secondary_opts) if flag[0] == "-"
        )
    for word, inner in getattr(command, "commands", {}).items():
        yield from commands(inner, f"{name} {word}")


def names(package):
    for name in package.__all__:
        yield f"{package.__name__}.{name}"
        member = getattr(package, name)
        if inspect.isfunction(member):
            for place, parameter in enumerate(inspect.signature(member).parameters.values()):
                where = "keyword" if parameter.kind is parameter.KEYWORD_ONLY else place
                need = "required" if parameter.default is parameter.empty else "optional"
                yield f"{package.__name__}.{name} {parameter.name} ({where}, {need})"


def surface():
    return [*commands(get_command(app), "stemwalk"), *names(stemwalk_station), *names(stemwalk_shared)]


def test_the_public_names_and_options_are_those_listed():
    assert set(surface()) == set(Path(__file__).with_name("public_surface.txt").read_text().splitlines())
