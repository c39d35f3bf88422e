"""A stem as it is found in a cloud, before it is measured."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from stemwalk_station.stems.cylinders import Cylinders

LEAST_DIAMETER_M = 0.05


@dataclass(frozen=True)
class Axis:
    """A stem as a chain of short cylinders, from the lowest up."""

    pieces: Cylinders

    @property
    def z_m(self) -> np.ndarray:
        return self.pieces.centre_m[:, 2]

    @cached_property
    def noise_m(self) -> float:
        """The scatter of the bark's points low on the stem."""
        return float(np.median(self.pieces.noise_m[:6]))

    @cached_property
    def _end_directions(self) -> list[np.ndarray]:
        return [self.direction_at(self.z_m[end], 2.5) for end in (0, -1)]

    def centre_at(self, z_m: np.ndarray | float) -> np.ndarray:
        """The centre (..., 3) at any height; past the ends the stem runs straight on."""
        z_m, centres = np.asarray(z_m, float), self.pieces.centre_m
        east, north = (np.interp(z_m, self.z_m, centres[:, i]) for i in (0, 1))
        within = np.stack([east, north, np.clip(z_m, self.z_m[0], self.z_m[-1])], axis=-1)
        for end, beyond in [(0, np.minimum(z_m - self.z_m[0], 0)), (-1, np.maximum(z_m - self.z_m[-1], 0))]:
            if beyond.any():
                direction = self._end_directions[end]
                within = within + beyond[..., None] * direction / direction[2]
        return within

    def direction_at(self, z_m: float, reach_m: float = 0.8) -> np.ndarray:
        """The unit vector up the stem, from the pieces within about `reach_m`."""
        apart_m = np.abs(self.z_m - z_m)
        weights = np.exp(-0.5 * ((apart_m - apart_m.min()) / reach_m) ** 2)
        offsets = self.pieces.centre_m - weights @ self.pieces.centre_m / weights.sum()
        # Two centres say far more than one piece's own tilt, which serves where there is only one.
        direction = (weights * offsets[:, 2]) @ offsets + 0.03 * weights @ self.pieces.direction
        return direction / np.linalg.norm(direction)

    def radius_at(self, z_m: np.ndarray | float) -> np.ndarray:
        return np.interp(z_m, self.z_m, self.pieces.radius_m)

    def outside_m(self, xyz_m: np.ndarray) -> np.ndarray:
        """How far points lie outside the bark, along the level."""
        return np.linalg.norm(xyz_m - self.centre_at(xyz_m[:, 2]), axis=1) - self.radius_at(xyz_m[:, 2])
