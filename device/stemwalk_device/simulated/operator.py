"""The person who holds the simulated pole, and does as its guide says."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from stemwalk_device.capture.guide import VIEW_DEG, Guide
from stemwalk_device.capture.route import turn_deg
from stemwalk_shared.survey import Rig

MOVE_S = 0.15
CONTOUR_DEG = 90.0  # the plot's x axis points east, so the plot's frame is the scene's

_CLEAR_M = 0.5
_DEFAULT_SIDE_M = 12.0
_MAX_SIDE_M = 40.0


@dataclass(frozen=True)
class Pose:
    foot_enu: np.ndarray
    heading_deg: float  # not wrapped, so that a gyro can follow it
    pitch_deg: float = 0.0
    roll_deg: float = 0.0


class Operator:
    """`make_scene(side_m)` gives a forest whose plot runs from (0, 0) to (`side_m`, `side_m`)."""

    def __init__(self, make_scene: Callable[[float], Any], seed: int) -> None:
        self._make_scene, self._seed = make_scene, seed
        self._side_m = _DEFAULT_SIDE_M
        self.scene = make_scene(self._side_m)
        standing = Pose(np.array([0.0, 0.0, self.scene.ground_z(0, 0)]), CONTOUR_DEG)
        self._move = (standing, standing, -math.inf)
        self.steps = 0

    @property
    def rig(self) -> Rig:
        return self.scene.rig

    def pose(self) -> Pose:
        start, end, began = self._move
        share = (time.monotonic() - began) / MOVE_S
        if share >= 1:
            return end
        heading_deg = start.heading_deg + share * (end.heading_deg - start.heading_deg)
        return Pose(start.foot_enu + share * (end.foot_enu - start.foot_enu), heading_deg)

    def follow(self, guide: Guide | None) -> None:
        if not guide:
            return
        header, station = guide.walk.header, guide.progress.station
        is_circle = header.shape == "circle"
        side_m = max(header.size_m or [_DEFAULT_SIDE_M]) * (2 if is_circle else 1)
        if min(side_m, _MAX_SIDE_M) != self._side_m:
            self._side_m = min(side_m, _MAX_SIDE_M)
            self.scene = self._make_scene(self._side_m)
        if guide.stop:
            place_m = np.array([guide.stop.x_m, guide.stop.y_m]) + (side_m / 2 if is_circle else 0)
            facing_deg, on_a_stake = guide.stop.facing_deg, guide.stop.mark in ("corner", "centre")
        else:  # with no route left, round and round the middle of the plot
            turn = (guide.index - len(guide.walk.route)) / (side_m / 4)
            place_m = side_m / 2 + side_m / 4 * np.array([math.sin(turn), -math.cos(turn)])
            facing_deg, on_a_stake = -math.degrees(turn), False
        rng = np.random.default_rng([self._seed, station])
        if not on_a_stake:
            place_m = self._clear_of_stems(place_m + rng.normal(0, 0.05, 2))
        start = self._move[1]
        wanted_deg = CONTOUR_DEG + facing_deg + VIEW_DEG[guide.progress.view] + rng.normal(0, 2)
        foot_enu = np.append(place_m, self.scene.ground_z(*place_m))
        end = Pose(
            foot_enu, start.heading_deg + turn_deg(start.heading_deg, wanted_deg), *rng.normal(0, 0.5, 2)
        )
        carried = not np.allclose(start.foot_enu, end.foot_enu)
        if carried or abs(end.heading_deg - start.heading_deg) > 1e-6:
            self._move = (start, end, time.monotonic())
            self.steps += carried

    def _clear_of_stems(self, place_m: np.ndarray) -> np.ndarray:
        around = np.exp(2j * np.pi * np.arange(12) / 12) * np.arange(0, 1.3, 0.15)[:, None]
        places_m = place_m + np.column_stack([around.real.ravel(), around.imag.ravel()])
        return places_m[np.argmax(np.minimum(self.scene.forest.clearance_m(places_m), _CLEAR_M))]
