"""The `stemwalk-pole` command. It only parses, and loads the drivers inside each command."""

import argparse
import json
import os
import platform
import signal
import sys
import threading
import warnings
from contextlib import ExitStack
from pathlib import Path
from typing import Any, NoReturn

from stemwalk_shared.errors import StemwalkError

PI_DATA = Path("/var/lib/stemwalk")
SIMULATED_DATA = Path("simulated-pole")
_REFUSED, _FAILED, _INTERRUPTED = 2, 1, 130


class _Parser(argparse.ArgumentParser):
    def __init__(self, **settings: Any) -> None:
        super().__init__(allow_abbrev=False, **settings)  # a later option would break a script's abbreviation

    def error(self, message: str) -> NoReturn:
        _stop(f"{message}. See '{self.prog} --help'.", _REFUSED)


def main(argv: list[str] | None = None) -> NoReturn:
    """Run a command. Whatever stops it on purpose is one line on stderr."""
    parser = command_line()
    options = parser.parse_args(argv)
    if "command" not in options:
        parser.print_help()
        sys.exit(0)
    warnings.filterwarnings("ignore", module="gpiozero")  # it names each pin library that it tries
    try:
        status = options.command(options)
    except StemwalkError as error:
        _stop(str(error), _REFUSED)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        status = 0
    except OSError as error:
        _stop(f"{error.filename}: {error.strerror}. Check the path and its permissions.", _REFUSED)
    except (KeyboardInterrupt, EOFError):
        _stop("Interrupted.", _INTERRUPTED)
    sys.exit(status)


def command_line() -> argparse.ArgumentParser:
    parser = _Parser(prog="stemwalk-pole", description="The camera pole: capture, its phone page and sync.")
    commands = parser.add_subparsers(metavar="COMMAND")
    made = {}
    for command in (_run, _check, _self_test, _calibrate, _gnss):
        name = command.__name__.lstrip("_").replace("_", "-")
        made[name] = commands.add_parser(name, help=command.__doc__, description=command.__doc__)
        made[name].set_defaults(command=command)
    for name in ("run", "check", "self-test"):
        made[name].add_argument(
            "--simulate", action="store_true", help="a simulated pole in a simulated forest"
        )
    for name in ("run", "check", "self-test", "calibrate"):
        where = f"surveys and settings (default: {PI_DATA}; simulated: ./{SIMULATED_DATA})"
        made[name].add_argument("--data", type=Path, metavar="DIR", help=where)
    made["run"].add_argument(
        "--port", type=int, default=8080, metavar="N", help="of the page (default: 8080)"
    )
    made["run"].add_argument(
        "--host", metavar="ADDRESS", help="to serve on (default: all; simulated: 127.0.0.1)"
    )
    made["gnss"].add_argument("source", metavar="SOURCE", help="a serial port or a receiver's log")
    made["gnss"].add_argument(
        "--baud", type=int, default=38400, metavar="N", help="of a port (default: 38400)"
    )
    return parser


def _run(options: argparse.Namespace) -> int:
    """Run the pole and serve its phone page."""
    from stemwalk_device.capture.pole import Pole
    from stemwalk_device.capture.watch import Watch
    from stemwalk_device.startup import start_pole
    from stemwalk_device.web.pairing import pairing_code
    from stemwalk_device.web.server import serving

    stopping = threading.Event()
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: stopping.set())
    host = options.host or ("127.0.0.1" if options.simulate else "0.0.0.0")
    with ExitStack() as stack:
        parts, follow = stack.enter_context(start_pole(_data(options), options.simulate, stopping.set))
        pole = Pole(parts)
        pole.on_change = follow
        follow(pole.guide)
        watch, code = stack.enter_context(Watch(pole)), pairing_code(parts.card.data)
        port = stack.enter_context(serving(pole, watch, code, host, options.port))
        kind = "simulated pole" if options.simulate else "pole"
        name = f"{platform.node()}.local" if host == "0.0.0.0" else host
        _say(f"The {kind} is at http://{name}:{port}/ and its pairing code is {code}")
        parts.signals.play("ready")
        logged: dict[str, str] = {}
        while not stopping.wait(0.25):
            for part, fault in watch.faults.items():
                if logged.get(part) != fault:
                    sys.stderr.write(f"warning: {fault}\n")
            logged = watch.faults
            if parts.cameras.stuck:
                _stop("The cameras stay hung. Start the pole again; systemd does so by itself.", _FAILED)
    return 0


def _check(options: argparse.Namespace) -> int:
    """Try each part, and name each fault and its cure. Exits 1 if there is a fault."""
    from stemwalk_device.check import check_pole
    from stemwalk_device.startup import start_pole
    from stemwalk_device.web.pairing import pairing_code

    with start_pole(_data(options), options.simulate, lambda: None) as (parts, _):
        verdicts = []
        for finding in check_pole(parts):
            _say(finding.line)
            verdicts.append(finding.verdict)
        _say(f"The {'simulated ' * options.simulate}pole's pairing code is {pairing_code(parts.card.data)}")
    return _FAILED if "FAULT" in verdicts else 0


def _self_test(options: argparse.Namespace) -> int:
    """Try a newly built pole, and write a file to send to the project. Exits 1 if there is a fault."""
    from stemwalk_device.self_test import self_test, write_self_test
    from stemwalk_device.startup import start_pole

    def ask(step: str) -> None:
        input(f"{step} Then press Enter. ")

    with start_pole(_data(options), options.simulate, lambda: None) as (parts, _):
        findings = []
        for finding in self_test(parts, ask if sys.stdin.isatty() and not options.simulate else None):
            _say(finding.line)
            findings.append(finding)
        _say(f"Send us {write_self_test(parts, findings)}. It holds no password, code or position.")
    return _FAILED if any(finding.verdict == "FAULT" for finding in findings) else 0


def _calibrate(options: argparse.Namespace) -> int:
    """Calibrate the attitude sensor: gyro, level and compass."""
    from stemwalk_device.attitude.calibration import Calibration, write_calibration
    from stemwalk_device.attitude.chips import open_bus
    from stemwalk_device.attitude.procedure import calibrate
    from stemwalk_device.attitude.sensor import AttitudeSensor
    from stemwalk_device.card import Card
    from stemwalk_device.settings import read_settings

    def ask(step: str) -> None:
        input(f"{step} Press Enter to begin. ")

    card = Card(options.data or PI_DATA)
    settings = read_settings(card.data).attitude
    with card.locked(), AttitudeSensor(lambda: open_bus(settings.bus), settings, Calibration()) as sensor:
        calibration = calibrate(sensor, settings, ask)
        write_calibration(card.data, calibration)
    _say(f"Calibrated. The field here is {calibration.field_ut:.1f} microtesla.")
    return 0


def _gnss(options: argparse.Namespace) -> int:
    """Print a JSON line for each valid GGA sentence of a port or a log."""
    from stemwalk_device.gnss.listing import epoch_record, read_epochs

    undated = 0
    for epoch in read_epochs(options.source, options.baud):
        _say(json.dumps(epoch_record(epoch)))
        undated += epoch.time is None
    if undated:
        sys.stderr.write(f"warning: {undated} lines have no time, for want of an RMC or ZDA sentence.\n")
    return 0


def _data(options: argparse.Namespace) -> Path:
    return options.data or (SIMULATED_DATA if options.simulate else PI_DATA)


def _say(line: str) -> None:
    sys.stdout.write(f"{line}\n")
    sys.stdout.flush()


def _stop(message: str, status: int) -> NoReturn:
    sys.stderr.write(f"error: {' '.join(message.splitlines())}\n")
    sys.exit(status)
