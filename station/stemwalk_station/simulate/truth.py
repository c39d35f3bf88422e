"""Write what is true of a simulated scene. Only scoring reads it."""

import csv
import json
from collections.abc import Iterable, Sequence
from datetime import UTC, datetime
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

from stemwalk_shared.durable import replacing, write_durably
from stemwalk_shared.frames import geodetic_from_enu
from stemwalk_station.simulate.conditions import SMALLEST_DBH_CM
from stemwalk_station.simulate.forest import Forest

ORIGIN = (48.93, 13.42, 760.0)  # far enough from its UTM meridian that grid north is 1.2 degrees off
STARTED = datetime(2026, 6, 16, 9, 30, tzinfo=UTC)
_FORMAT = 1
_CURVE_COLUMNS = "tree_id along_m east north up diameter_cm"
_COLUMNS = (
    "lat lon east north dbh_cm height_m smooth_bark inside tree_id up ground_up lean_deg fork_of "
    "top_east top_north top_up crown_radius_m"
)


def write_forest(folder: Path, forest: Forest, **facts: Any) -> None:
    """`truth.csv`, `stem_curves.csv`, and `scene.json` with `facts` added."""
    trees, curves = [], []
    for tree_id, tree in enumerate(forest.trees, 1):
        stem = tree.stem
        east, north, up = stem.centre_m
        lat, lon, _ = geodetic_from_enu(stem.centre_m, ORIGIN)
        inside = stem.dbh_cm >= SMALLEST_DBH_CM and forest.outside_m(stem.centre_m[:2]) == 0
        sizes = east, north, stem.dbh_cm, stem.height_m, int(stem.smooth_bark), int(inside)
        form = up, stem.ground_z_m, stem.lean_deg, tree.fork_of, *stem.axis_m[-1], tree.crown_radius_m
        trees.append([f"{lat:.10f}", f"{lon:.10f}", *sizes, tree_id, *form])
        if inside:
            rings = np.flatnonzero(stem.along_m >= 0).tolist()
            curves += [[tree_id, stem.along_m[i], *stem.axis_m[i], stem.taped_cm(i)] for i in rings]
    _write_table(folder / "truth.csv", _COLUMNS.split(), trees)
    _write_table(folder / "stem_curves.csv", _CURVE_COLUMNS.split(), curves)
    scene: dict[str, Any] = {
        "format": _FORMAT,
        "simulated": True,
        "seed": forest.seed,
        "side_m": forest.side_m,
    }
    scene |= {"version": version("stemwalk"), "origin": ORIGIN, "conditions": vars(forest.conditions)} | facts
    write_durably(folder / "scene.json", json.dumps(scene, indent=1).encode())


def write_poses(folder: Path, poses: dict[str, tuple[np.ndarray, np.ndarray]]) -> None:
    """`poses.json`: each photo's camera centre, and its rotation to east-north-up."""
    plain = {name: [centre.tolist(), rotation.tolist()] for name, (centre, rotation) in poses.items()}
    write_durably(folder / "poses.json", json.dumps(plain).encode())


def _write_table(path: Path, columns: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    with replacing(path) as partial, partial.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(columns)
        writer.writerows([f"{cell:.4f}" if isinstance(cell, float) else cell for cell in row] for row in rows)
