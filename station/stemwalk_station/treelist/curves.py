"""The stem curve of a plot's tree, in agreement with the DBH and height that people have given it."""

import numpy as np

from stemwalk_station.geometry.frame import Frame
from stemwalk_station.stems.curve import SAME_CUT_M, trusted_sections
from stemwalk_station.timber.profile import BLUNTEST_TOP_M_CM, StemCurve
from stemwalk_station.treelist.trees import Tree

_NEAR_BREAST_M, _USUAL_THINNING = 1.0, 0.05  # the latter of the diameter, for each metre up the lower stem
_OTHER_STEM = 1.25  # a curve that is off a given DBH by this factor was fitted to something else
_TAPE_SE = 0.01


def curve_of(tree: Tree, frame: Frame, breast_height_m: float) -> StemCurve | None:
    """Its trusted sections, with the DBH among them; None where there is nothing but a DBH."""
    if tree.dbh_cm is None or tree.stem.ground_z_m is None:
        return None
    sections = trusted_sections(tree.stem.curve, tree.fit)
    rows = np.array([(one.along_m, one.diameter_cm, one.se_cm, *one.centre_m) for one in sections])
    if len(rows) and tree.fit is None:
        rows = _scaled_to(rows, tree.dbh_cm, breast_height_m)
    if len(rows) and tree.field_height_m:
        rows = rows[rows[:, 0] + BLUNTEST_TOP_M_CM * rows[:, 1] <= tree.field_height_m]
    if len(rows) < 2:
        return None
    # Rounded as stem_curves.csv is, so that a plot and its folder give one volume.
    along_m, diameter_cm, se_cm = rows[:, :3].T.round(2)
    return StemCurve(along_m, diameter_cm, se_cm, frame.to_output(rows[:, 3:]).round(3))


def _scaled_to(rows: np.ndarray, dbh_cm: float, breast_height_m: float) -> np.ndarray:
    """Rows of height, diameter, error and centre that pass through a given DBH; or none, if far from it."""
    over_m = rows[:, 0] - breast_height_m
    near = np.abs(over_m) < _NEAR_BREAST_M
    scale = dbh_cm / np.median((rows[:, 1] * np.exp(_USUAL_THINNING * over_m))[near]) if near.any() else 0
    if not 1 / _OTHER_STEM < scale < _OTHER_STEM:
        return rows[:0]
    # What made the fit wrong at breast height may not hold farther up.
    se_cm = np.hypot(rows[:, 2], (scale - 1) * rows[:, 1] / 2)
    scaled = np.column_stack([rows[:, 0], scale * rows[:, 1], se_cm, rows[:, 3:]])
    centre_m = [np.interp(0, over_m, column) for column in rows[:, 3:].T]
    given = [breast_height_m, dbh_cm, _TAPE_SE * dbh_cm, *centre_m]
    return np.vstack([scaled[over_m <= -SAME_CUT_M], given, scaled[over_m >= SAME_CUT_M]])
