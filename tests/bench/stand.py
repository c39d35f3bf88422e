"""Time `stemwalk stand` on a large table, `compare` on two, and `campaign` on many small plots.

    python tests/bench/stand.py [--trees 100000] [--plots 20]

The tables are random. No other program makes the same report, so there is no peer.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from stemwalk_station.formats.tables.csv_out import write_csv


def random_trees(count, side_m, random):
    dbh_cm = random.lognormal(3.1, 0.35, count).round(1)
    height_m = (1.3 + (dbh_cm / (1.5 + 0.17 * dbh_cm)) ** 2) * random.lognormal(0, 0.08, count)
    return {
        "x_m": random.uniform(0, side_m, count).round(2),
        "y_m": random.uniform(0, side_m, count).round(2),
        "dbh_cm": dbh_cm,
        "height_m": np.where(random.random(count) < 0.2, height_m.round(1), np.nan),
        "species": random.choice(["pine", "spruce", "birch"], count),
    }


def timed(label, out, *arguments):
    started = time.perf_counter()
    command = [sys.executable, "-m", "stemwalk_station", *map(str, arguments), "-o", out]
    _, status, usage = os.wait4(subprocess.Popen(command, stderr=subprocess.DEVNULL).pid, 0)
    if status:
        sys.exit(f"{label} failed")
    print(
        f"{label}: {time.perf_counter() - started:.1f} s, {usage.ru_utime + usage.ru_stime:.1f} CPU-s, "
        f"{usage.ru_maxrss / 1e6:.2f} GB, report {(out / 'report.html').stat().st_size / 1e6:.2f} MB"
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trees", type=int, default=100_000)
    parser.add_argument("--plots", type=int, default=20)
    options = parser.parse_args()
    random, side_m = np.random.default_rng(1), round(np.sqrt(options.trees / 0.08))
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        large, again, many = (folder / f"{name}.csv" for name in ("large", "again", "many"))
        trees = random_trees(options.trees, side_m, random)
        write_csv(large, trees)
        write_csv(again, trees | {"x_m": trees["x_m"] + random.normal(2, 0.1, options.trees)})
        write_csv(
            many,
            {"plot": np.repeat(range(options.plots), 40), **random_trees(40 * options.plots, 20, random)},
        )
        timed(
            f"stand, {options.trees} trees",
            folder / "a",
            "stand",
            large,
            "--boundary",
            f"rect:0,0,{side_m},{side_m}",
        )
        timed(f"compare, {options.trees} trees", folder / "b", "compare", again, large)
        for label in (f"campaign, {options.plots} plots of 40 trees", "the same again"):
            timed(label, folder / "c", "campaign", many, "--boundary", "rect:0,0,20,20")


if __name__ == "__main__":
    main()
