import csv
import json

import pytest

from stemwalk_station.stand import structure


@pytest.fixture(autouse=True)
def few_random_stands(monkeypatch):
    """The envelopes take most of a plot's time, and only their own tests need them sharp."""
    monkeypatch.setattr(structure, "RUNS", 15)


@pytest.fixture(scope="session")
def rows_of():
    def read(path):
        with path.open(encoding="utf-8-sig", newline="") as file:
            return list(csv.DictReader(file))

    return read


@pytest.fixture(scope="session")
def json_of():
    return lambda path: json.loads(path.read_bytes())


@pytest.fixture
def write(tmp_path):
    """A file from its text, or a table from its header and rows."""

    def write_file(name, text, rows=()):
        path = tmp_path / name
        path.parent.mkdir(parents=True, exist_ok=True)
        with path.open("w", encoding="utf-8", newline="") as file:
            file.write(text + "\n")
            csv.writer(file).writerows(rows)
        return path

    return write_file


@pytest.fixture(scope="session")
def stemmaps(shared_data):
    return shared_data / "ground" / "stemmaps"
