"""OpenCV is the reference for the lens model and its slopes."""

import cv2
import numpy as np
from pytest import approx

from stemwalk_station.geometry.cameras import Lens
from stemwalk_station.geometry.projection import slopes_by_lens, slopes_by_point, to_pixel


def test_pixels_and_slopes_are_opencvs():
    lens = Lens((1600, 1200), (900.0, 940.0), (803.0, 596.0), (-0.2, 0.05, 0.003, -0.002))
    xyz_m, none = np.random.default_rng(0).uniform([-2, -2, 2], [2, 2, 9], (50, 3)), np.zeros(3)
    pixels, slopes = cv2.projectPoints(xyz_m, none, none, lens.matrix, np.array(lens.distortion))
    slopes = slopes.reshape(50, 2, -1).transpose(1, 2, 0)  # by turn (3), shift (3) and the lens
    x, y, depth = xyz_m[:, 0] / xyz_m[:, 2], xyz_m[:, 1] / xyz_m[:, 2], xyz_m[:, 2]
    assert np.column_stack(to_pixel(x, y, lens.terms)) == approx(pixels[:, 0], abs=1e-9)
    assert np.array(slopes_by_point(x, y, depth, lens.terms)) == approx(slopes[:, 3:6], abs=1e-9)
    assert np.array(slopes_by_lens(x, y, lens.terms)) == approx(slopes[:, 6:], abs=1e-9)
