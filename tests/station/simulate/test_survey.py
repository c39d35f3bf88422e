import csv
import hashlib
import json
import shutil
from dataclasses import replace
from importlib.metadata import entry_points

import numpy as np
import pytest

from stemwalk_shared.errors import InputError
from stemwalk_shared.frames import enu_from_geodetic, enu_from_pole, pole_from_camera
from stemwalk_shared.survey_reader import read_survey
from stemwalk_station import simulate_survey
from stemwalk_station.simulate.conditions import CLEAN, ROUGH
from stemwalk_station.simulate.sensors import Receiver
from stemwalk_station.simulate.truth import ORIGIN
from stemwalk_station.stages import simulate


@pytest.fixture(scope="module")
def out(tmp_path_factory, stemwalk):
    out = tmp_path_factory.mktemp("simulate") / "forêt simulée"
    done = stemwalk("simulate", out, "--seed", 5, "--side", 4, "--width", 180)
    assert done.returncode == 0, done.stderr
    return out


def test_it_is_a_whole_survey_that_says_it_is_simulated(out):
    survey = read_survey(out / "walk")
    assert survey.header.simulated and not survey.warnings
    assert len(survey.shots) == 13 * 3
    assert [(note.kind, note.station) for note in survey.notes] == [("corner", n) for n in (1, 5, 9, 13)]
    for image in (image for shot in survey.shots for image in shot.images.values()):
        assert hashlib.sha256((out / "walk" / image.path).read_bytes()).hexdigest() == image.sha256
    assert sorted(path.name for path in out.iterdir()) == ["truth", "walk"]


def test_the_sensors_and_the_nominal_rig_are_near_the_true_poses(out):
    survey = read_survey(out / "walk")
    poses = json.loads((out / "truth" / "poses.json").read_text())
    rig, turns_deg, misses_m = survey.header.rig, [], []
    for shot in survey.shots:
        pole = enu_from_pole(shot.attitude.heading_deg, shot.attitude.pitch_deg, shot.attitude.roll_deg)
        for name, camera in rig.cameras.items():
            centre_m, rotation = poses[shot.images[name].path]
            between = (pole @ pole_from_camera(0, camera.pitch_deg, 0)).T @ rotation
            turns_deg.append(np.degrees(np.arccos((np.trace(between) - 1) / 2)))
            if shot.gnss and shot.gnss.quality == "fixed":
                antenna_m = enu_from_geodetic(
                    [shot.gnss.lat, shot.gnss.lon, shot.gnss.ellipsoid_height_m], ORIGIN
                )
                misses_m.append(
                    np.linalg.norm(
                        antenna_m + pole @ np.subtract(camera.position_m, rig.antenna_m) - centre_m
                    )
                )
    assert 1 < np.median(turns_deg) < 8
    assert 0.005 < np.median(misses_m) < 0.06


def test_the_truth_agrees_with_itself(out):
    with (out / "truth" / "truth.csv").open() as file:
        trees = list(csv.DictReader(file))
    assert list(trees[0])[:8] == [
        "lat",
        "lon",
        "east",
        "north",
        "dbh_cm",
        "height_m",
        "smooth_bark",
        "inside",
    ]
    lat, lon, east, north, dbh_cm, _, _, inside = np.array([list(t.values())[:8] for t in trees], float).T
    enu_m = enu_from_geodetic(np.column_stack([lat, lon, np.full(len(lat), ORIGIN[2])]), ORIGIN)
    assert enu_m[:, :2] == pytest.approx(np.column_stack([east, north]), abs=0.001)
    assert np.array_equal(inside, (np.abs(enu_m[:, :2] - 2).max(axis=1) <= 2) & (dbh_cm >= 5))


def test_the_pole_finds_a_scene_that_repeats_itself():
    (entry,) = entry_points(group="stemwalk.scene")
    scene = entry.load()(5, 4.0, 180, replace(CLEAN, enlarged_px=300))
    foot_enu, heading_deg, _ = scene.route()[2]
    first, again, turned = (scene.render(foot_enu, heading_deg + turn, 0, 0) for turn in (0, 0, 30))
    assert first["upper"].shape == (169, 300, 3) and scene.rig.cameras["upper"].focal_px == pytest.approx(
        1964 * 300 / 4608
    )
    assert np.array_equal(first["lower"], again["lower"])
    assert np.abs(first["lower"].astype(int) - turned["lower"]).mean() > 10


@pytest.mark.parametrize(
    ("kind", "expected"),
    [("mixed", {"fixed", "float", "standalone", None}), ("float", {"float"}), ("none", {None})],
)
def test_gnss_is_poor_in_the_way_asked_for(kind, expected):
    receiver, fixes = Receiver(np.random.default_rng(1), kind), []
    for _ in range(400):
        receiver.move_on()
        fixes.append(receiver.read(np.zeros(3)))
    assert {fix and fix.quality for fix in fixes} == expected
    fixed = [(fix.lat, fix.lon, fix.ellipsoid_height_m) for fix in fixes if fix and fix.quality == "fixed"]
    if fixed:
        assert 0.02 < np.mean(np.linalg.norm(enu_from_geodetic(fixed, ORIGIN), axis=1) > 0.15) < 0.25


@pytest.mark.parametrize(
    "option",
    [
        {"seed": -1},
        {"side_m": 0.0},
        {"side_m": float("nan")},
        {"width_px": 10**6},
        {"hard": "x"},
        {"hard": "herbs", "clean": True},
    ],
)
def test_an_option_out_of_range_is_refused(tmp_path, option):
    with pytest.raises(InputError, match=r"^--(seed|side|width|hard) "):
        simulate_survey(tmp_path / "out", **option)
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("header", ['{"format": 1}', '{"simulated": true}', "[1"])
def test_a_walk_that_it_did_not_make_is_left_alone(tmp_path, header):
    (tmp_path / "walk").mkdir()
    (tmp_path / "walk" / "survey.json").write_text(header)
    with pytest.raises(InputError, match="did not make it"):
        simulate_survey(tmp_path)
    assert (tmp_path / "walk" / "survey.json").read_text() == header


def test_a_rerun_replaces_the_walk_only_when_it_finishes(out, tmp_path, monkeypatch):
    again = shutil.copytree(out, tmp_path / "again")

    def interrupt(*_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr("stemwalk_station.simulate.walk.write_poses", interrupt)
        simulate_survey(again, side_m=2, width_px=160, clean=True)
    assert simulate.is_rendered(again, 5, 4.0, 180, ROUGH)
    simulate_survey(again, side_m=2, width_px=160, clean=True)
    assert simulate.is_rendered(again, 1, 2.0, 160, CLEAN) and not simulate.is_rendered(
        again, 5, 4.0, 180, ROUGH
    )
    assert len(list((again / "walk").rglob("*.jpg"))) == 7 * 6
    assert sorted(path.name for path in again.iterdir()) == ["truth", "walk"]
