"""Export the printed parts, and measure the meshes."""

import ast
import re
import subprocess
from collections import Counter
from dataclasses import asdict
from functools import cache
from pathlib import Path

import numpy as np
import pytest

from stemwalk_device.rig_file import DESIGN_RIG
from stemwalk_device.settings import PinSettings

HARDWARE = Path(__file__).resolve().parents[2] / "hardware"
PARTS = (
    "lower_mount",
    "upper_mount",
    "hood",
    "enclosure",
    "lid",
    "sensor_shelf",
    "antenna_cap",
    "pole_socket",
)
PUPIL_AHEAD_MM = 10  # of the posts that the camera's board lies on
SPINE_FOOT_MM = 1254


@pytest.fixture(scope="module")
def export(tmp_path_factory, program):
    path = tmp_path_factory.mktemp("stl") / "part.stl"

    @cache
    def triangles_and_echoes(part, *settings):
        defines = [word for setting in (f'part="{part}"', *settings) for word in ("-D", setting)]
        command = [program("openscad"), "--hardwarnings", *defines, "-o", path, HARDWARE / "mounts.scad"]
        log = subprocess.run(command, capture_output=True, text=True, check=True).stderr
        corners = np.array(re.findall(r"vertex (\S+) (\S+) (\S+)", path.read_text()), float)
        echoes = {name: ast.literal_eval(value) for name, value in re.findall(r"ECHO: (\w+) = (.*)", log)}
        return corners.reshape(-1, 3, 3), echoes

    return triangles_and_echoes


def measure_camera(triangles):
    """The pitch of the largest face that looks forward, and the pupil from the four posts on it."""
    normals = np.cross(triangles[:, 1] - triangles[:, 0], triangles[:, 2] - triangles[:, 0])
    facing = np.where(triangles[:, :, 1].min(axis=1) > 40, normals[:, 1], 0)
    axis = normals[facing.argmax()] / np.linalg.norm(normals[facing.argmax()])
    corners = np.unique(triangles.reshape(-1, 3), axis=0)
    posts = corners[corners @ axis > (corners @ axis).max() - 0.01]
    heights = posts @ np.cross((1, 0, 0), axis)
    lower, upper = posts[heights < heights.mean()], posts[heights > heights.mean()]
    assert np.linalg.norm(upper.mean(axis=0) - lower.mean(axis=0)) == pytest.approx(12.5, abs=0.01)
    assert 2 * np.abs(posts[:, 0]).mean() == pytest.approx(21, abs=0.01)
    return np.degrees(np.arctan2(axis[2], axis[1])), lower.mean(axis=0) + PUPIL_AHEAD_MM * axis


def bolt_heights(triangles):
    corners = np.unique(triangles.reshape(-1, 3), axis=0)
    z = corners[(np.abs(corners[:, 1]) < 3) & (np.abs(corners[:, 0]) < 15), 2]
    return np.array([z[z < z.mean()].mean(), z[z > z.mean()].mean()])


@pytest.mark.parametrize("part", PARTS)
def test_each_part_is_one_closed_solid_that_fits_a_small_printer(export, part):
    triangles, _ = export(part)
    _, index = np.unique(triangles.reshape(-1, 3), axis=0, return_inverse=True)
    faces = index.reshape(-1, 3)
    edges = Counter((a, b) for face in faces.tolist() for a, b in zip(face, face[1:] + face[:1], strict=True))
    assert all(edges[b, a] == count for (a, b), count in edges.items())
    joined = np.arange(faces.max() + 1) == 0
    for _ in range(100):
        joined[faces[joined[faces].any(axis=1)]] = True
    assert joined.all() and np.ptp(triangles.reshape(-1, 3), axis=0).max() < 200


def test_the_mounts_bolted_to_the_drilled_spine_are_the_poles_default_rig(export):
    pupils_mm = []
    for name, holes in (("lower", 1), ("upper", 2)):
        triangles, echoes = export(f"{name}_mount")
        pitch_deg, pupil_mm = measure_camera(triangles)
        lifts_mm = SPINE_FOOT_MM + np.array(echoes["side_holes"][holes]) - bolt_heights(triangles)
        assert lifts_mm[0] == pytest.approx(lifts_mm[1], abs=0.01)
        pupils_mm.append(pupil_mm + np.array([0, 0, lifts_mm[0]]))
        assert pitch_deg == pytest.approx(DESIGN_RIG.cameras[name].pitch_deg, abs=0.01)
        assert pupils_mm[-1] / 1000 == pytest.approx(DESIGN_RIG.cameras[name].position_m, abs=2e-5)
    assert np.linalg.norm(pupils_mm[1] - pupils_mm[0]) == pytest.approx(400, abs=0.02)
    assert pitch_deg == pytest.approx(30, abs=0.01)
    readme = (HARDWARE / "README.md").read_text()
    assert all(f"{a} and {b}" in readme for a, b in [*echoes["side_holes"], echoes["front_holes"]])


def test_the_parameters_drive_the_parts(export):
    triangles, echoes = export("upper_mount", "upper_pitch=20", "baseline=450", "reach=90")
    pitch_deg, pupil_mm = measure_camera(triangles)
    assert [pitch_deg, *pupil_mm] == pytest.approx([20, 0, 90, 0], abs=0.01)
    assert echoes["side_holes"][2][0] - echoes["side_holes"][1][0] == 450


def test_nothing_stands_in_the_cameras_view(export):
    weights = np.random.default_rng(0).dirichlet((0.3, 0.3, 0.3), 300)
    x, y, z = (weights @ export("hood")[0]).reshape(-1, 3).T
    assert y.max() > 15
    assert not ((np.abs(x) < y * np.tan(np.radians(51))) & (np.abs(z) < y * np.tan(np.radians(33.5)))).any()
    assert export("lid")[0][:, :, 1].max() < 1000 * DESIGN_RIG.cameras["lower"].position_m[1]


def test_the_lid_goes_over_the_enclosure(export):
    box, lid = (export(part)[0].reshape(-1, 3) for part in ("enclosure", "lid"))
    for axis in (0, 2):
        skirt_mm = np.unique(np.abs(lid[lid[:, 1] == lid[:, 1].min(), axis]))[0]
        assert skirt_mm - np.abs(box[:, axis]).max() == pytest.approx(0.2, abs=0.01)


def test_the_wiring_diagram_has_the_default_pins():
    for name in ("wiring.dot", "wiring.svg"):
        text = (HARDWARE / name).read_text()
        assert all(f"GPIO{pin} ({part})" in text for part, pin in asdict(PinSettings()).items())
