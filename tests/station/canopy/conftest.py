import csv
import json
from types import SimpleNamespace

import numpy as np
import pyogrio
import pytest
import shapely

from stemwalk_station import measure_canopy
from stemwalk_station.formats.clouds.cloud_files import Cloud


@pytest.fixture(scope="session")
def aerial(shared_data):
    return shared_data / "aerial"


@pytest.fixture(scope="session")
def results_in():
    """Read a result folder as an outside script would."""

    def read(out):
        with (out / "trees.csv").open(encoding="utf-8") as file:
            rows = list(csv.DictReader(file))
        summary = json.loads((out / "summary.json").read_text("utf-8"))
        found = SimpleNamespace(out=out, rows=rows, summary=summary)
        if summary["command"] == "drone canopy":
            found.tops = np.array([[float(r[k]) for k in ("x_m", "y_m", "height_m")] for r in rows]).reshape(
                -1, 3
            )
            found.crowns = shapely.from_wkb(pyogrio.raw.read(out / "crowns.gpkg", layer=0)[2])
        return found

    return read


@pytest.fixture
def canopy(tmp_path, results_in):
    """Run `drone canopy` into a folder, and read it."""

    def run(source, out="out", **options):
        measure_canopy(source, tmp_path / out, **options)
        return results_in(tmp_path / out)

    return run


@pytest.fixture(scope="session")
def hillside():
    """A simulated slope of 35 degrees with nine conical trees, seen from above as by photos."""
    west, south, random = 500_000.0, 4_000_000.0, np.random.default_rng(1)
    tops = np.array(
        [(10 + 15 * i, 10 + 15 * j, 8 + 2 * (3 * i + j)) for i in range(3) for j in range(3)], float
    )

    def ground_m(x, y):
        return 800 + 0.7 * (x - west) + 1.5 * np.sin((y - south) / 8)

    def height_m(x, y):
        away_m = np.hypot(x[..., None] - west - tops[:, 0], y[..., None] - south - tops[:, 1])
        return np.where(away_m < 3, tops[:, 2] - 1.5 * away_m, 0).max(axis=-1)

    x, y = random.uniform(0, 50, (2, 50_000)) + np.array([[west], [south]])
    bare = np.column_stack([x, y, ground_m(x, y) + random.normal(0, 0.02, len(x))])
    colours = np.where(height_m(x, y)[:, None] > 0, (60, 120, 50), (150, 130, 110)).astype(np.uint8)
    crs = "EPSG:32611"
    return SimpleNamespace(
        cloud=Cloud(bare + np.outer(height_m(x, y), [0, 0, 1]), colours, crs=crs),
        bare=Cloud(bare, crs=crs),
        tops=tops + np.array([west, south, 0]),
        bounds=(west, south, west + 50, south + 50),
        ground_m=ground_m,
        height_m=height_m,
        crs=crs,
    )
