"""Diameters from one camera: the real trunk, and rendered photos and video with each source of scale.

python tests/bench/phone.py [trunk targets geotags video]
"""

import csv
import json
import sys
import tempfile
from pathlib import Path

import numpy as np

from stemwalk_station import plot
from stemwalk_station.photogrammetry.targets.markers import white_cells
from stemwalk_station.simulate.handheld import HandheldScene
from stemwalk_station.simulate.scoring import score_result

TRUNK = Path(__file__).resolve().parents[3] / "shared/data/photos/trunk_phone/images"


def trunk(work):
    for distance_m in (0.955, 0.955 / 2):
        plot(TRUNK, work, scale=("20240808_145127.png", "20240808_145310.png", distance_m))
        with (work / "trees.csv").open(encoding="utf-8") as file:
            print(f"  at {distance_m} m: DBH {[tree['dbh_cm'] for tree in csv.DictReader(file)]} cm")


def scored(work, source, **options):
    plot(work / source, work / "out", **options)
    summary = json.loads((work / "out/summary.json").read_text())
    score = score_result(work / "out", work / "truth").figures()
    print(f"  {summary['photos_placed']} of {summary['photos']} placed;", end=" ")
    print({name: score[name] for name in ("stems", "found", "false", "dbh_rmse_cm")})


def targets(work):
    HandheldScene(targets=[white_cells(number) for number in (1, 2, 3, 4)]).write_photos(work)
    scored(work, "photos")


def geotags(work):
    HandheldScene(2).write_photos(work, rtk=True)
    scored(work, "photos")


def video(work):
    scene = HandheldScene(2)
    scene.write_video(work)
    scored(work, "walk.mp4", scale=("0", "15", float(np.linalg.norm(scene.pose(0)[0] - scene.pose(180)[0]))))


if __name__ == "__main__":
    cases = {case.__name__: case for case in (trunk, targets, geotags, video)}
    for name in sys.argv[1:] or cases:
        print(name, flush=True)
        with tempfile.TemporaryDirectory() as folder:
            cases[name](Path(folder))
