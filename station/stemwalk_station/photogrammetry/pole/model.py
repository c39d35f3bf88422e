"""A walk with the pole: what its sensors read, and the unknowns that the photos settle."""

from dataclasses import dataclass, replace

import numpy as np

from stemwalk_station.geometry.cameras import Lens


@dataclass(frozen=True)
class Mounts:
    """The cameras on the pole, a row each."""

    pole_from_camera: np.ndarray  # (c, 3, 3)
    position_m: np.ndarray  # (c, 3)
    lenses: list[Lens]

    @property
    def baseline_m(self) -> float:
        return float(np.linalg.norm(self.position_m[-1] - self.position_m[0]))


@dataclass(frozen=True, kw_only=True)
class Walk:
    """The readings of each shot, NaN where there are none, and the photos that each shot gave."""

    station: np.ndarray  # (s,) numbered from 0, in the order walked
    turn_deg: np.ndarray  # (s,) of the view from straight ahead, as the operator is asked to make it
    heading_deg: np.ndarray  # (s,)
    up: np.ndarray  # (s, 3) the vertical, in the pole's frame
    antenna_enu_m: np.ndarray  # (s, 3)
    antenna_se_m: np.ndarray  # (s, 3)
    fixed: np.ndarray  # (s,) True for an RTK fix
    antenna_m: np.ndarray  # (3,) on the pole
    mounts: Mounts  # as the survey states them
    baseline_se_m: float
    shot_of: np.ndarray  # (p,) for each photo
    camera_of: np.ndarray  # (p,) index into the mounts; 0 is the lowest


@dataclass(frozen=True)
class PoleModel:
    """Where the pole stood for each shot."""

    world_from_pole: np.ndarray  # (s, 3, 3)
    foot_m: np.ndarray  # (s, 3)
    mounts: Mounts

    def on_pole(self, point_m: np.ndarray) -> np.ndarray:
        """Where a point of the pole was at each shot."""
        return self.foot_m + self.world_from_pole @ point_m

    def cameras(self, walk: Walk) -> tuple[np.ndarray, np.ndarray]:
        """`world_from_camera` and the centre of each photo."""
        pole = self.world_from_pole[walk.shot_of]
        lever_m = np.einsum("nij,nj->ni", pole, self.mounts.position_m[walk.camera_of])
        return pole @ self.mounts.pole_from_camera[walk.camera_of], self.foot_m[walk.shot_of] + lever_m

    def moved(self, shots: np.ndarray, rotation: np.ndarray, shift_m: np.ndarray) -> "PoleModel":
        """The chosen shots taken to `rotation @ x + shift_m`."""
        poles, feet = self.world_from_pole.copy(), self.foot_m.copy()
        poles[shots], feet[shots] = rotation @ poles[shots], feet[shots] @ rotation.T + shift_m
        return replace(self, world_from_pole=poles, foot_m=feet)
