"""The `stemwalk` command. Its modules only parse, and load heavy libraries inside each command."""

import errno
import sys
from importlib import import_module
from typing import Annotated, NoReturn

import typer

from stemwalk_shared.errors import StemwalkError
from stemwalk_station.cli.progress import one_line, showing_progress

app = typer.Typer(add_completion=False, rich_markup_mode=None, pretty_exceptions_enable=False)
drone = typer.Typer(rich_markup_mode=None, help="Plan flights, map them, and measure the canopy.")
app.add_typer(drone, name="drone")

# Command: its module, which has a function of the same name.
_COMMANDS = {
    app: "demo plot stand compare review view campaign join sync import_cards calibrate targets simulate",
    drone: "drone.plan drone.geotag drone.map_flight drone.reflectance drone.canopy drone.classify "
    "drone.correct drone.carbon",
}
for _group, _modules in _COMMANDS.items():
    for _module in _modules.split():
        _name = _module.split(".")[-1]
        try:
            _function = getattr(import_module(f"{__name__}.{_module}"), _name)
        except (ImportError, SyntaxError):
            continue
        _group.command(_name.split("_")[0])(_function)

_REFUSED, _FAILED, _INTERRUPTED = 2, 1, 130


@app.callback(invoke_without_command=True)
def _stemwalk(
    context: typer.Context,
    version: Annotated[bool, typer.Option("--version", help="Print the version.")] = False,
) -> None:
    """Forest inventory from a walk with a camera pole, a phone or a scanner."""
    if version:
        from importlib import metadata

        typer.echo(f"stemwalk {metadata.version('stemwalk')}")
        raise typer.Exit
    if context.invoked_subcommand is None:
        typer.echo(context.get_help())


def main() -> NoReturn:
    """Run a command. Whatever stops it on purpose is one line on stderr."""
    try:
        with showing_progress():
            status = app(prog_name="stemwalk", standalone_mode=False)
    except StemwalkError as error:
        _stop(str(error), _REFUSED)
    except typer.TyperException as error:
        context = getattr(error, "ctx", None)
        command = context.command_path if context else "stemwalk"
        _stop(f"{error.format_message()} See '{command} --help'.", _REFUSED)
    except OSError as error:
        _stop(_explain(error), _FAILED if error.errno in (errno.ENOSPC, errno.EIO) else _REFUSED)
    except MemoryError:
        _stop("The memory ran out. Close other programs, or cut the input into parts.", _FAILED)
    except (KeyboardInterrupt, typer.Abort):
        status = _INTERRUPTED
    if status == _INTERRUPTED:
        _stop("Interrupted. Run the same command again to go on from the last finished stage.", status)
    sys.exit(status if isinstance(status, int) else 0)


def _explain(error: OSError) -> str:
    cause = f"{error.filename}: {error.strerror}" if error.filename else str(error.strerror or error)
    if error.errno == errno.ENOSPC:
        return f"{cause}. Free some space, then run the same command again."
    return f"{cause.rstrip('.')}. Check the path and its permissions."


def _stop(message: str, status: int) -> NoReturn:
    typer.echo(f"error: {one_line(message)}", err=True)
    sys.exit(status)
