"""Trunks from one shot: ten real ones against a tape, and drawn shapes against their geometry."""

import csv
import json

import cv2
import numpy as np
import pytest

from stemwalk_shared.survey import Header, Rig, RigCamera
from stemwalk_shared.survey_writer import SurveyWriter
from stemwalk_station import plot
from stemwalk_station.stages.engine.run import Run
from stemwalk_station.stages.plot.measured import MeasureSettings
from stemwalk_station.stages.plot.photos.survey_plot import measure_survey

OTHER_TRUNKS = {"T19": 1}  # within reach and not taped; model-labelled, from the photos


def stems_of(folder, tmp_path):
    return measure_survey(folder, MeasureSettings(), Run(tmp_path / "cache", quiet=True)).stand.stems


def test_real_trunks_against_a_tape(shared_data, tmp_path):
    folder, errors_cm, se_cm = shared_data / "real/trunks_taped", [], []
    for row in csv.DictReader((folder / "truth.csv").read_text().splitlines()):
        stems = stems_of(folder / row["survey"], tmp_path)
        assert len(stems) == 1 + OTHER_TRUNKS.get(row["survey"], 0), row["survey"]
        place_m = float(row["right_m"]), float(row["ahead_m"])
        (stem,) = (stem for stem in stems if np.linalg.norm(stem.centre_m[:2] - place_m) < 0.4)
        errors_cm.append(stem.breast.diameter_cm - float(row["taped_dbh_cm"]))
        se_cm.append(stem.breast.se_cm)
    assert np.sqrt(np.mean(np.square(errors_cm))) < 2.1
    assert np.count_nonzero(np.abs(errors_cm) < 2 * np.array(se_cm)) >= 9
    assert np.mean(se_cm) < 2.1


def test_one_shot_is_no_plot(shared_data, tmp_path):
    summary = plot(shared_data / "real/trunks_taped/T05", tmp_path, boundary="circle:0,0,5")
    (tree,) = csv.DictReader((tmp_path / "trees.csv").read_text(encoding="utf-8-sig").splitlines())
    assert (float(tree["x_m"]), float(tree["y_m"])) == pytest.approx((-0.08, 2.84), abs=0.15)
    assert "one_view" in tree["flags"]
    assert summary["provisional"]
    assert not [name for name, value in summary.items() if name.endswith("_ha") and value is not None]
    assert "--boundary was not used" in json.dumps(summary["warnings"])


def drawn_survey(folder, shape, roll_deg=0.0):
    """A pair 0.15 m apart, 2.5 m from the axis of something 0.6 m wide, with a wall 9 m away."""
    rng = np.random.default_rng(0)
    grain = cv2.GaussianBlur(rng.normal(0, 130, (700, 700)).astype(np.float32), (0, 0), 1.3)
    across, up = np.meshgrid((np.arange(720) - 359.5) / 700, (239.5 - np.arange(480)) / 700)
    cameras, jpegs = {}, {}
    for name, x_m in (("lower", 0.0), ("upper", 0.15)):
        square, half = 1 + across**2, 2.5 - x_m * across
        gap = half**2 - square * (x_m**2 + 2.5**2 - 0.3**2)
        ahead_m = np.full(gap.shape, 2.5) if shape == "board" else (half - np.sqrt(gap.clip(0))) / square
        hit = (gap > 0) & (1.3 + up * ahead_m < (1.6 if shape == "stump" else np.inf))
        ahead_m, px_per_m = np.where(hit, ahead_m, 9.0), np.where(hit, 200, 55)
        at = np.dstack([x_m + across * ahead_m, up * ahead_m]) * px_per_m[..., None] + 350
        shade = cv2.remap(grain, at.astype(np.float32), None, cv2.INTER_LINEAR)
        photo = np.where(hit[..., None], [70, 90, 130], [110, 170, 120]) + shade[..., None]
        jpegs[name] = cv2.imencode(".jpg", photo.clip(0, 255).astype(np.uint8))[1].tobytes()
        stated_deg = roll_deg if x_m else 0.0
        cameras[name] = RigCamera(position_m=(x_m, 0, 1.3), pitch_deg=0, roll_deg=stated_deg, focal_px=700)
    started = "2026-06-04T13:00:00+00:00"
    writer = SurveyWriter(
        folder, Header(plot=shape, started=started, rig=Rig(antenna_m=(0, 0, 2), cameras=cameras))
    )
    writer.add_shot(1, "ahead", started, jpegs, None, None)
    return folder


def test_the_range_is_to_the_axis_and_the_edges_are_tangents(tmp_path):
    (stem,) = stems_of(drawn_survey(tmp_path / "shot", "trunk", roll_deg=0.6), tmp_path)  # rows 4 px apart
    assert stem.centre_m == pytest.approx([0, 2.5, 1.3], abs=0.05)
    assert stem.breast.diameter_cm == pytest.approx(60, abs=1.2)


@pytest.mark.parametrize("shape", ["board", "stump"])
def test_a_board_and_a_stump_are_not_trunks(tmp_path, shape):
    assert stems_of(drawn_survey(tmp_path / "shot", shape, roll_deg=0.1), tmp_path) == []
