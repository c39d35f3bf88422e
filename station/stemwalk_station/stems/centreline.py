"""A stem as a line of centres, each with a radius: what photos and scans both find, and then measure on."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

_END_M = 2.0  # the length at each end that shows which way the stem runs on
_FAR_M = 10_000.0


@dataclass(frozen=True)
class Centreline:
    """`centres`, `directions` and `radii` take rises over the ground; `centre_at` and `radius_at` take z."""

    ground_z_m: float  # what `rise_m` counts from
    rise_m: np.ndarray  # (k,) rising; at least two, unless `end_leans` is given
    xy_m: np.ndarray  # (k, 2)
    radius_m: np.ndarray  # (k,)
    end_leans: np.ndarray | None = None  # (2, 2) past the lower and upper end; else as the last two metres

    @classmethod
    def straight(
        cls, ground_z_m: float, centre_m: np.ndarray, lean: np.ndarray, radius_m: float
    ) -> "Centreline":
        """Through `centre_m`, with `lean` in metres east and north for each metre up."""
        steps_m = np.array([-1.0, 1.0])
        xy_m = centre_m[:2] + steps_m[:, None] * lean
        return cls(ground_z_m, centre_m[2] - ground_z_m + steps_m, xy_m, np.full(2, radius_m))

    @cached_property
    def z_m(self) -> np.ndarray:
        return self.ground_z_m + self.rise_m

    def centre_at(self, z_m: np.ndarray | float) -> np.ndarray:
        """The centre (3,) at one z, or (n, 3) at many. Past its ends the stem runs straight on."""
        east_m, north_m, up_m = self._endless_m
        return np.array([np.interp(z_m, up_m, east_m), np.interp(z_m, up_m, north_m), z_m]).T

    def radius_at(self, z_m: np.ndarray | float) -> np.ndarray:
        return np.asarray(np.interp(z_m, self.z_m, self.radius_m))

    def centres(self, rise_m: np.ndarray) -> np.ndarray:
        return self.centre_at(np.add(rise_m, self.ground_z_m))

    def radii(self, rise_m: np.ndarray | float) -> np.ndarray:
        return self.radius_at(np.add(rise_m, self.ground_z_m))

    def directions(self, rise_m: np.ndarray) -> np.ndarray:
        steps = self.centres(np.add(rise_m, 0.3)) - self.centres(np.subtract(rise_m, 0.3))
        return steps / np.linalg.norm(steps, axis=1, keepdims=True)

    def outside_m(self, xyz_m: np.ndarray) -> np.ndarray:
        """How far points lie outside the bark, measured level."""
        east_m, north_m, _ = xyz_m.T - self.centre_at(xyz_m[:, 2]).T
        return np.sqrt(east_m**2 + north_m**2) - self.radius_at(xyz_m[:, 2])

    def along_m(self, rise_m: np.ndarray) -> np.ndarray:
        """The length of the line from the ground up to each rise."""
        return np.interp(rise_m, *self._lengths_m)

    def rise_of(self, along_m: float) -> float:
        return float(np.interp(along_m, *self._lengths_m[::-1]))

    def through(self, centres_m: np.ndarray, radius_m: np.ndarray) -> "Centreline":
        return Centreline(self.ground_z_m, centres_m[:, 2] - self.ground_z_m, centres_m[:, :2], radius_m)

    def standing_on(self, ground_z_m: float) -> "Centreline":
        return replace(self, ground_z_m=ground_z_m, rise_m=self.z_m - ground_z_m)

    @cached_property
    def _endless_m(self) -> np.ndarray:
        """Rows of x, y and z of the centres, and of a far point straight on from each end."""
        leans, ends_m = self.end_leans, self.rise_m[[0, -1]]
        if leans is None:
            inner_m = np.clip(ends_m + np.array([_END_M, -_END_M]), *ends_m)
            at_inner_m = np.column_stack([np.interp(inner_m, self.rise_m, column) for column in self.xy_m.T])
            leans = (self.xy_m[[0, -1]] - at_inner_m) / (ends_m - inner_m)[:, None]
        centres_m = np.column_stack([self.xy_m, self.z_m])
        down_m, up_m = _FAR_M * np.column_stack([leans, np.ones(2)])
        return np.vstack([centres_m[0] - down_m, centres_m, centres_m[-1] + up_m]).T.copy()

    @cached_property
    def _lengths_m(self) -> tuple[np.ndarray, np.ndarray]:
        rise_m = np.concatenate([[0], self.rise_m[self.rise_m > 0], [max(self.rise_m[-1], 0) + 10]])
        return rise_m, np.append(0, np.cumsum(np.linalg.norm(np.diff(self.centres(rise_m), axis=0), axis=1)))
