import numpy as np
import pytest

from stemwalk_station.stems.photos.close_up import close_up_stem

CAMERAS_M = np.array([[0.5, 0, 0], [0, 0.5, 0], [-0.5, 0, 0]])


def bark(radius_m, arc_deg, centre_y_m=0.0):
    rng = np.random.default_rng(1)
    turn, z_m = np.radians(arc_deg) * rng.uniform(-0.5, 0.5, 8000), rng.uniform(-0.3, 0.1, 8000)
    reach_m = rng.normal(radius_m, 0.004, 8000)
    trunk_m = np.column_stack([reach_m * np.sin(turn) + 0.1 * z_m, reach_m * np.cos(turn) + centre_y_m, z_m])
    return np.vstack([trunk_m, rng.uniform(-2, 2, (1500, 3))])


@pytest.mark.parametrize("scale", [0.25, 1, 3])
def test_a_leaning_trunk_among_clutter_at_any_scale(scale):
    stem = close_up_stem(scale * bark(0.2, 180), scale * CAMERAS_M)
    assert stem.breast.diameter_cm / scale == pytest.approx(40, abs=0.5)
    assert (stem.flags, round(stem.lean_deg)) == (("cloud_diameter", "no_ground"), 6)


def test_a_wall_a_hollow_and_a_bush_are_no_trunks():
    assert close_up_stem(bark(3.0, 15, -2.9), CAMERAS_M + 0.3) is None
    assert close_up_stem(bark(1.0, 200), CAMERAS_M) is None
    assert close_up_stem(np.random.default_rng(2).normal(0, 0.1, (5000, 3)), CAMERAS_M) is None
