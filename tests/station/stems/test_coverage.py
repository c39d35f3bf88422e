import numpy as np
import pytest
import shapely

from stemwalk_shared.frames import pole_from_camera
from stemwalk_station.geometry.cameras import Lens, Poses
from stemwalk_station.stems.records import Section, Stem
from stemwalk_station.terrain.model import Terrain
from stemwalk_station.treelist.coverage import GOOD, POOR, UNSEEN, cloud_coverage, photo_coverage


def grade_at(x, y, stems=()):
    """Seen from five places on the x axis, all looking north."""
    centres_m = np.array([[x, 0, 1.4] for x in (-2, -1, 0, 1, 2)])
    turns, lens = np.array([pole_from_camera(0, 0, 0)] * 5), Lens((300, 200), (120, 120), (150, 100))
    poses = Poses(
        list("abcde"), [lens], np.zeros(5, int), turns, centres_m, np.empty((0, 3)), np.empty((0, 2)), 0
    )
    return photo_coverage(
        shapely.box(x - 0.25, y - 0.25, x + 0.25, y + 0.25), poses, stems, None, 1.3
    ).grade.item()


def test_photos_must_be_near_face_the_ground_and_differ_in_direction():
    assert [grade_at(0, y) for y in (2.5, 8, 11, -2)] == [GOOD, POOR, UNSEEN, UNSEEN]


def test_a_thick_stem_hides_the_ground_behind_it():
    centre_m = np.array([0, 7, 1.3])
    fit = {"se_cm": 1, "shape": "circle", "arc_deg": 90, "residual_cm": 1, "count": 9}
    breast = Section(along_m=1.3, centre_m=centre_m, diameter_cm=100, **fit)
    stems = [Stem(centre_m=centre_m, ground_z_m=0, direction=np.array([0, 0, 1]), breast=breast)]
    assert [grade_at(0, y, stems) for y in (6, 7, 8)] == [POOR, POOR, UNSEEN]


def test_crowns_over_a_hole_in_a_cloud_do_not_fill_it():
    xyz_m = np.random.default_rng(0).random((40_000, 3)) * (20, 20, 0.1)
    xyz_m[np.hypot(xyz_m[:, 0] - 14, xyz_m[:, 1] - 5) < 3, 2] += 15
    terrain = Terrain(np.zeros(2), 20.0, np.zeros((2, 2)), np.ones((2, 2), bool))
    coverage = cloud_coverage(shapely.box(0, 0, 20, 20), xyz_m, terrain)
    (gap,) = coverage.gaps()
    assert gap.centre_m == pytest.approx((14, 5), abs=0.4)
    assert np.pi * 2**2 < gap.area_m2 < np.pi * 3**2
    assert coverage.outline(UNSEEN).area == gap.unseen_m2
