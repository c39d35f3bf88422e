import os
import runpy
import shutil
import signal
import subprocess
import sys
from contextlib import ExitStack, closing
from pathlib import Path

import pytest

SHARED_DATA = Path(__file__).resolve().parents[2] / "shared" / "data"

# A shell starts background jobs with Ctrl-C ignored, which the commands that tests interrupt would inherit.
signal.signal(signal.SIGINT, signal.default_int_handler)


def _absent(reason):
    (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)


@pytest.fixture(scope="session")
def shared_data():
    """The real test data, which is kept beside the checkout."""
    if not SHARED_DATA.is_dir():
        _absent("the test data in ../shared/data is absent")
    return SHARED_DATA


@pytest.fixture(scope="session")
def stemwalk():
    """Run the command as a user would."""

    def run(*arguments):
        command = [sys.executable, "-m", "stemwalk_station", *map(str, arguments)]
        return subprocess.run(command, capture_output=True, text=True, check=False)

    return run


@pytest.fixture(scope="session")
def program():
    """The path of a system program that `.ci/run` installs."""
    return lambda name: shutil.which(name) or _absent(f"the program {name} is not installed")


@pytest.fixture
def relay():
    """`relay(url)` puts a bad link before a server on loopback. See `relay.py`."""
    kind = runpy.run_path(str(Path(__file__).with_name("relay.py")))["Relay"]
    with ExitStack() as stack:
        yield lambda url: stack.enter_context(closing(kind(url)))
