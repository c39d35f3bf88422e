"""A forest with a camera pole in it. The simulated pole finds it through the entry point `stemwalk.scene`."""

import zlib
from collections.abc import Sequence
from dataclasses import asdict, replace
from functools import cached_property
from os import PathLike
from pathlib import Path

import cv2
import numpy as np
from numpy.typing import ArrayLike

from stemwalk_shared.frames import enu_from_pole, pole_from_camera
from stemwalk_shared.survey import Rig, RigCamera
from stemwalk_station.simulate.conditions import ROUGH, Conditions
from stemwalk_station.simulate.forest import grow_forest
from stemwalk_station.simulate.render.camera import Studio, make_lens
from stemwalk_station.simulate.render.textures import Surface
from stemwalk_station.simulate.route import Station, plan_route
from stemwalk_station.simulate.scenery import forest_parts
from stemwalk_station.simulate.truth import ORIGIN, write_forest

# Focal length and height, as shares of the width. With its barrel distortion the wide lens sees 102 degrees.
_WIDE_LENS, _NORMAL_LENS = (1964 / 4608, 9 / 16), (0.69, 2 / 3)
_MOUNTS = {"lower": ((0.0, 0.05, 1.4), 0.0), "upper": ((0.0, 0.05, 1.8), 30.0)}
_ANTENNA_M = (0.0, 0.0, 2.1)


class PoleScene:
    """The plot runs from (0, 0) to (`side_m`, `side_m`), in metres east and north of `origin`.

    `rig` is what the builder believes; the photos come from mounts and lenses that are a little off.
    """

    origin = ORIGIN

    def __init__(
        self,
        seed: int = 1,
        side_m: float = 12.0,
        width_px: int = 1500,
        conditions: Conditions = ROUGH,
        barks: Sequence[Surface] = (),
    ) -> None:
        self.forest = grow_forest(seed, side_m, conditions)
        self._route = plan_route(self.forest)
        self._barks = barks
        focal, height = _WIDE_LENS if conditions.wide_lens else _NORMAL_LENS
        stored_px = conditions.enlarged_px or width_px
        self._stored_px = (stored_px, round(stored_px * height))
        cameras = {
            name: RigCamera(position_m=position_m, pitch_deg=pitch_deg, focal_px=focal * stored_px)
            for name, (position_m, pitch_deg) in _MOUNTS.items()
        }
        self.rig = Rig(antenna_m=_ANTENNA_M, cameras=cameras)
        rng = np.random.default_rng([seed, 7])
        size_px = (width_px, round(width_px * height))
        self.lenses = {
            name: make_lens(rng, size_px, focal * width_px, off_centre=conditions.rough) for name in cameras
        }
        slip_m = self.rig.baseline_sigma_m / np.sqrt(2) if conditions.rough else 0.0
        self._mounts = {
            name: replace(
                camera,
                position_m=tuple(camera.position_m + rng.normal(0, slip_m, 3)),
                yaw_deg=rng.normal(0, 0.7),
                pitch_deg=camera.pitch_deg + rng.normal(0, 0.9),
                roll_deg=rng.normal(0, 0.6),
            )
            for name, camera in cameras.items()
        }

    @cached_property
    def studio(self) -> Studio:
        """Built on first use, since it is the slow part of a scene."""
        feet_m = np.array([station.foot_enu[:2] for station in self._route])
        return Studio(self.forest, forest_parts(self.forest, feet_m, self._barks), self._barks)

    def ground_z(self, east: float, north: float) -> float:
        return float(self.forest.ground.z(east, north))

    def route(self) -> list[Station]:
        """(`foot_enu`, `heading_deg`, `corner`) of each station, a step apart and clear of the stems."""
        return list(self._route)

    def poses(
        self, foot_enu: ArrayLike, heading_deg: float, pitch_deg: float, roll_deg: float
    ) -> dict[str, tuple[np.ndarray, np.ndarray]]:
        """Each camera's true centre, and its rotation to east-north-up."""
        pole = enu_from_pole(heading_deg, pitch_deg, roll_deg)
        return {
            name: (
                np.asarray(foot_enu, float) + pole @ mount.position_m,
                pole @ pole_from_camera(mount.yaw_deg, mount.pitch_deg, mount.roll_deg),
            )
            for name, mount in self._mounts.items()
        }

    def render(
        self, foot_enu: ArrayLike, heading_deg: float, pitch_deg: float = 0.0, roll_deg: float = 0.0
    ) -> dict[str, np.ndarray]:
        """Each camera's RGB photo. The same arguments give the same photos."""
        moment = zlib.crc32(np.append(foot_enu, [heading_deg, pitch_deg, roll_deg]).tobytes())
        photos = {}
        for sensor, (name, pose) in enumerate(self.poses(foot_enu, heading_deg, pitch_deg, roll_deg).items()):
            photo = self.studio.photograph(self.lenses[name], *pose, moment, sensor)
            if self.forest.conditions.enlarged_px:
                photo = self.studio.with_noise(
                    cv2.resize(photo, self._stored_px), np.random.default_rng(moment)
                )
            photos[name] = photo
        return photos

    def write_truth(self, folder: str | PathLike[str]) -> None:
        """The trees, and the true mounts and lenses (at the size they are rendered)."""
        cameras = {name: asdict(mount) | asdict(self.lenses[name]) for name, mount in self._mounts.items()}
        write_forest(Path(folder), self.forest, width_px=self.lenses["lower"].size_px[0], cameras=cameras)
