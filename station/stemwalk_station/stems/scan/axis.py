"""A stem as it is found in a cloud, before it is measured."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from stemwalk_station.stems.cylinders import Cylinders

LEAST_DIAMETER_M = 0.05
_FAR_M = 10_000.0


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
    def _line_m(self) -> np.ndarray:
        """Rows of x, y and z of the centres, and of a far point straight on from each end."""
        centres_m = self.pieces.centre_m
        down, up = (self.direction_at(self.z_m[end], 2.5) for end in (0, -1))
        below_m, above_m = centres_m[0] - _FAR_M * down / down[2], centres_m[-1] + _FAR_M * up / up[2]
        return np.vstack([below_m, centres_m, above_m]).T.copy()

    def centre_at(self, z_m: np.ndarray | float) -> np.ndarray:
        """The centre (3,) at a height, or (n, 3) at many; past the ends the stem runs straight on."""
        east_m, north_m, up_m = self._line_m
        return np.array([np.interp(z_m, up_m, east_m), np.interp(z_m, up_m, north_m), z_m]).T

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
        east_m, north_m, _ = xyz_m.T - self.centre_at(xyz_m[:, 2]).T
        return np.sqrt(east_m**2 + north_m**2) - self.radius_at(xyz_m[:, 2])
