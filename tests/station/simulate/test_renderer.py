from dataclasses import replace

import cv2
import numpy as np
import pytest

from stemwalk_shared.frames import pole_from_camera
from stemwalk_station.simulate.conditions import ROUGH
from stemwalk_station.simulate.forest import grow_forest
from stemwalk_station.simulate.render.camera import Studio, TrueLens
from stemwalk_station.simulate.render.mesh import board, sheet
from stemwalk_station.simulate.render.textures import Material

LENS = TrueLens((750, 500), 520.0, (379.3, 246.1), (-0.07, 0.02, 3e-4, -2e-4))


@pytest.fixture(scope="module")
def forest():
    return grow_forest(1, 6.0, ROUGH)


def in_photo(xyz_m, centre_m, rotation):
    return LENS.project((xyz_m - centre_m) @ rotation)


@pytest.mark.parametrize(("distance_m", "yaw_deg"), [(2.0, -25), (3.5, 4), (8.0, 28)])
def test_a_silhouette_is_where_the_true_surface_projects(forest, distance_m, yaw_deg):
    stem = forest.trees[0].stem
    rings_m = np.concatenate([stem.rings_m, stem.rings_m[:, :1]], axis=1)
    studio = Studio(forest, [sheet(rings_m, np.zeros((*rings_m.shape[:2], 2)), Material.PAINT, (0, 0, 0))])
    centre_m, rotation = stem.centre_m - [0, distance_m, 0], pole_from_camera(yaw_deg, 1, 2)
    grey = studio.photograph(LENS, centre_m, rotation, 1)[..., 0].astype(float)

    near = slice(stem.breast - 8, stem.breast + 9)
    seams = np.stack([in_photo(line, centre_m, rotation) for line in stem.rings_m[near].swapaxes(0, 1)])
    rows = np.arange(int(seams[:, -1, 1].max()) + 1, int(seams[:, 0, 1].min()))
    across = np.array([np.interp(rows, seam[::-1, 1], seam[::-1, 0]) for seam in seams])
    for edge, outward in ((across.min(axis=0), -1), (across.max(axis=0), 1)):
        start = np.rint(edge).astype(int)
        profile = grey[rows[:, None], start[:, None] + outward * np.arange(-5, 6)]
        dark, light = profile[:, :2].mean(), np.minimum(profile[:, -2:].mean(axis=1), 255)
        covered = ((light[:, None] - profile[:, 2:-2]) / (light[:, None] - dark)).sum(axis=1)
        error_px = start + outward * (covered - 3.5) - edge
        assert abs(error_px.mean()) < 0.03
        assert error_px.std() < 0.1


def test_bark_stays_on_the_surface_between_views(forest):
    """Two photos of a textured wall, warped onto the wall, show the same thing in the same place."""
    x, z = np.meshgrid([-3.0, 0.3, 3.0], [-2.0, 2.0])
    wall_m = np.dstack([x, np.zeros_like(x), z])
    studio = Studio(forest, [sheet(wall_m, 300 * np.dstack([x, z]), Material.FURROWED_BARK)])
    x, z = np.meshgrid(*[np.linspace(-0.4, 0.4, 160)] * 2)
    patch_m = np.column_stack([x.ravel(), np.zeros(x.size), z.ravel()])
    patches = []
    for moment, (centre_m, yaw_deg) in enumerate([((0, -2.0, 0), 0), ((-1.5, -2.5, 0.3), 20)]):
        rotation = pole_from_camera(yaw_deg, 0, 0)
        photo = studio.photograph(LENS, np.array(centre_m), rotation, moment)[..., 1].astype(np.float32)
        where = in_photo(patch_m, centre_m, rotation).reshape(160, 160, 2).astype(np.float32)
        patches.append(cv2.remap(photo, where, None, cv2.INTER_LINEAR))
    assert np.corrcoef(patches[0].ravel(), patches[1].ravel())[0, 1] > 0.9
    assert np.hypot(*cv2.phaseCorrelate(*patches, cv2.createHanningWindow((160, 160), cv2.CV_32F))[0]) < 0.1


def test_a_printed_marker_reads_rightly_and_is_not_mirrored(forest):
    markers = cv2.aruco.getPredefinedDictionary(cv2.aruco.DICT_4X4_50)
    pattern = np.pad(cv2.aruco.generateImageMarker(markers, 7, 6), 1, constant_values=255)
    corners_m = np.array([[-0.2, 2, 0.2], [0.2, 2, 0.2], [0.2, 2, -0.2], [-0.2, 2, -0.2]])
    studio = Studio(replace(forest, conditions=replace(ROUGH, sun=0.0)), board(pattern, corners_m))
    rotation = pole_from_camera(15, 0, 0)
    found, ids, _ = cv2.aruco.ArucoDetector(markers).detectMarkers(
        studio.photograph(LENS, np.zeros(3), rotation, 1)
    )
    assert ids.tolist() == [[7]]
    assert found[0][0] == pytest.approx(in_photo(corners_m * [0.75, 1, 0.75], np.zeros(3), rotation), abs=1.0)
