"""Diameters from single shots: ten real trunks against a tape, and every ninth shot of a rendered walk.

python tests/bench/one_shot.py
"""

import csv
import json
import shutil
import tempfile
from pathlib import Path

import numpy as np

from stemwalk_shared.errors import InputError
from stemwalk_station.stages.engine.run import Run
from stemwalk_station.stages.plot.measured import MeasureSettings
from stemwalk_station.stages.plot.photos.survey_plot import measure_survey

DATA = Path(__file__).resolve().parents[3] / "shared/data"


def rows(path):
    return list(csv.DictReader(path.read_text().splitlines()))


def stems_of(folder, work):
    return measure_survey(folder, MeasureSettings(), Run(work, quiet=True)).stand.stems


def report(name, pairs, others):
    error_cm, se_cm = np.array([(stem.breast.diameter_cm - cm, stem.breast.se_cm) for stem, cm in pairs]).T
    print(
        f"{name}: {len(pairs)} measured, {others}; RMSE {np.sqrt(np.mean(error_cm**2)):.2f} cm, bias "
        f"{error_cm.mean():+.2f}, mean SE {se_cm.mean():.2f}, {np.sum(abs(error_cm) < 2 * se_cm)} within two"
    )


def real(work):
    pairs, others = [], 0
    for row in rows(DATA / "real/trunks_taped/truth.csv"):
        for stem in stems_of(DATA / "real/trunks_taped" / row["survey"], work):
            if np.linalg.norm(stem.centre_m[:2] - (float(row["right_m"]), float(row["ahead_m"]))) < 0.4:
                pairs.append((stem, float(row["taped_dbh_cm"])))
            else:
                others += 1
    report("real", pairs, f"{others} more listed")


def rendered(work):
    walk, truth = DATA / "survey/walk", rows(DATA / "survey/truth/truth.csv")
    poses = json.loads((DATA / "survey/truth/poses.json").read_text())
    north, east, dbh_cm = np.array(
        [[row[key] for key in ("north", "east", "dbh_cm")] for row in truth], float
    ).T
    pairs, false, due, found = [], 0, 0, 0
    for line in (walk / "shots.jsonl").read_text().splitlines()[5::9]:
        shot = json.loads(line) | {"gnss": None}
        shot["attitude"]["heading_deg"] = None
        for name in ("survey.json", *(image["path"] for image in shot["images"].values())):
            (work / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(walk / name, work / name)
        (work / "shots.jsonl").write_text(json.dumps(shot) + "\n")
        centre, rotation = poses[shot["images"]["lower"]["path"]]
        ahead = complex(rotation[1][2], rotation[0][2])
        seen = (north - centre[1] + 1j * (east - centre[0])) * abs(ahead) / ahead
        near = (abs(seen) > 2) & (abs(seen) < 5) & (abs(np.angle(seen)) < 0.55) & (dbh_cm >= 5)
        due += near.sum()
        try:
            stems = stems_of(work, work)
        except InputError as error:
            print(error)
            continue
        for stem in stems:
            apart = np.log(complex(*stem.centre_m[1::-1]) / seen)
            cost = np.where(dbh_cm >= 5, np.hypot(apart.real / 0.3, apart.imag / 0.07), 9)
            if cost.min() < 1:
                pairs.append((stem, dbh_cm[cost.argmin()]))
                found += near[cost.argmin()]
            else:
                false += 1
    report("simulated", pairs, f"{false} false, {found} of the {due} in view at 2 to 5 m")


if __name__ == "__main__":
    for bench in (real, rendered):
        with tempfile.TemporaryDirectory() as folder:
            bench(Path(folder))
