"""Lay a walk onto its GNSS readings, which under canopy are mostly rough and sometimes wrong."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.transform import Rotation

from stemwalk_station.photogrammetry.pole.model import PoleModel, Walk

_COMPASS_SE = np.radians(5)  # a bias, which no number of shots averages away
_DRIFT = 3.0  # without a fix the error wanders slowly: about nine stations count as one
_LEAST_FIXES, _LONE_FIX_SE_M = 5, 0.15  # among fewer fixed stations a wrong one cannot be told
_SOFT = 1.5


@dataclass(frozen=True)
class Placement:
    """`rotation @ x + shift_m` takes the model onto the readings."""

    rotation: np.ndarray
    shift_m: np.ndarray
    se_m: float | None  # of a typical position in the walk; None without readings
    scale: float = 1.0  # what the readings alone would multiply lengths by
    scale_se: float = np.inf


def antenna_errors(walk: Walk) -> np.ndarray:
    """Standard errors (s, 3) that let each shot's reading count as independent; NaN where it has none."""
    read = np.isfinite(walk.antenna_se_m[:, 0])
    se_m = walk.antenna_se_m * np.where(walk.fixed, 1, _DRIFT)[:, None]
    if len(np.unique(walk.station[walk.fixed])) < _LEAST_FIXES:
        se_m = np.maximum(se_m, _LONE_FIX_SE_M)
    repeats = np.bincount(walk.station, read)[walk.station]
    return se_m * np.sqrt(repeats)[:, None]


def place(walk: Walk, model: PoleModel, shots: np.ndarray) -> Placement:
    """Turn and shift the chosen shots of an upright model. Without readings the compass gives north."""
    forward = model.world_from_pole[shots, :, 1]
    to_north = np.arctan2(forward[:, 0], forward[:, 1]) - np.radians(walk.heading_deg[shots])
    compass = np.exp(1j * to_north[np.isfinite(to_north)]).sum()
    se_m = antenna_errors(walk)[shots]
    read = np.isfinite(se_m[:, 0])
    if not read.any():
        return Placement(_about_up(float(np.angle(compass))), np.zeros(3), None)
    ours, theirs, se_m = model.on_pole(walk.antenna_m)[shots], walk.antenna_enu_m[shots][read], se_m[read]
    everywhere, ours = ours[:, 0] + 1j * ours[:, 1], ours[read]
    flat, goal = ours[:, 0] + 1j * ours[:, 1], theirs[:, 0] + 1j * theirs[:, 1]
    flat_se_m = np.hypot(se_m[:, 0], se_m[:, 1]) / np.sqrt(2)
    compass_weight = 1 / _COMPASS_SE**2 if compass else 1e-6
    misses_m = np.zeros(len(flat))
    # From least squares down to the readings' own errors, so that the majority decides who is wrong.
    for slack_m in (*np.geomspace(30, 0.01, 16), 0, 0, 0):
        weights = (
            1 / (flat_se_m**2 + slack_m**2 / 100) / (1 + (misses_m / (_SOFT * flat_se_m + slack_m)) ** 2) ** 2
        )
        middle, goal_middle = np.average(flat, weights=weights), np.average(goal, weights=weights)
        spread = float(weights @ np.abs(flat - middle) ** 2)
        moment = weights @ ((goal - goal_middle) * np.conj(flat - middle))
        turn = np.angle(moment + compass_weight * np.exp(1j * np.angle(compass)))
        # Free, so that a baseline that is off does not make the far fixes look wrong.
        scale = (abs(moment) + 1 / 0.03**2) / (spread + 1 / 0.03**2)
        misses_m = np.abs(scale * np.exp(1j * turn) * (flat - middle) + goal_middle - goal)
    shift = goal_middle - np.exp(1j * turn) * middle
    rises_m = theirs[:, 2] - ours[:, 2]
    order = np.argsort(rises_m)
    summed = np.cumsum((weights * (flat_se_m / se_m[:, 2]) ** 2)[order])
    rise_m = rises_m[order][np.searchsorted(summed, summed[-1] / 2)]
    repeats = len(flat) / len(np.unique(walk.station[shots][read]))
    scatter = max(1.0, float(np.median(misses_m / flat_se_m)) * np.sqrt(repeats) / 1.18)
    reach_m2 = np.mean(np.abs(everywhere - middle) ** 2)
    se = scatter * np.sqrt(2 / weights.sum() + min(reach_m2 / (spread + compass_weight), 2 * reach_m2))
    shift_m = np.array([shift.real, shift.imag, rise_m])
    if spread < 1:
        return Placement(_about_up(turn), shift_m, float(se))
    return Placement(_about_up(turn), shift_m, float(se), abs(moment) / spread, scatter / np.sqrt(spread))


def _about_up(angle: float) -> np.ndarray:
    return Rotation.from_rotvec([0, 0, angle]).as_matrix()
