"""A stem as the photos are searched for it: a line of centres, each with a radius."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Spine:
    ground_z_m: float  # what `rise_m` counts from
    rise_m: np.ndarray  # (k,) at least two, rising
    xy_m: np.ndarray  # (k, 2)
    radius_m: np.ndarray  # (k,)

    @classmethod
    def straight(cls, ground_z_m: float, centre_m: np.ndarray, lean: np.ndarray, radius_m: float) -> "Spine":
        """Through `centre_m`, with `lean` in metres east and north for each metre up."""
        steps_m = np.array([-1.0, 1.0])
        xy_m = centre_m[:2] + steps_m[:, None] * lean
        return cls(ground_z_m, centre_m[2] - ground_z_m + steps_m, xy_m, np.full(2, radius_m))

    def centres(self, rise_m: np.ndarray) -> np.ndarray:
        """(n, 3). Past its ends the spine runs straight on, as its last two metres do."""
        rise_m = np.asarray(rise_m, float)
        ends = self.rise_m[[0, -1]]
        inner = np.clip(ends + [2.0, -2.0], *ends)  # noqa: RUF005
        xy_m, at_ends, at_inner = (
            np.column_stack([np.interp(at, self.rise_m, column) for column in self.xy_m.T])
            for at in (rise_m, ends, inner)
        )
        lean = (at_ends - at_inner) / (ends - inner)[:, None]
        beyond_m = np.column_stack([np.minimum(rise_m - ends[0], 0), np.maximum(rise_m - ends[1], 0)])
        return np.column_stack([xy_m + beyond_m @ lean, self.ground_z_m + rise_m])

    def directions(self, rise_m: np.ndarray) -> np.ndarray:
        steps = self.centres(np.add(rise_m, 0.3)) - self.centres(np.subtract(rise_m, 0.3))
        return steps / np.linalg.norm(steps, axis=1, keepdims=True)

    def radii(self, rise_m: np.ndarray | float) -> np.ndarray:
        return np.asarray(np.interp(rise_m, self.rise_m, self.radius_m))

    def outside_m(self, xyz_m: np.ndarray) -> np.ndarray:
        """How far points lie outside the bark, measured level."""
        rise_m = xyz_m[:, 2] - self.ground_z_m
        return np.hypot(*(xyz_m - self.centres(rise_m))[:, :2].T) - self.radii(rise_m)

    def along_m(self, rise_m: float) -> float:
        """The length of the axis from the ground up to a rise."""
        return float(np.interp(rise_m, *self._lengths()))

    def rise_of(self, along_m: float) -> float:
        return float(np.interp(along_m, *self._lengths()[::-1]))

    def through(self, centres_m: np.ndarray, radius_m: np.ndarray) -> "Spine":
        return Spine(self.ground_z_m, centres_m[:, 2] - self.ground_z_m, centres_m[:, :2], radius_m)

    def standing_on(self, ground_z_m: float) -> "Spine":
        return Spine(ground_z_m, self.rise_m + self.ground_z_m - ground_z_m, self.xy_m, self.radius_m)

    def _lengths(self) -> tuple[np.ndarray, np.ndarray]:
        rise_m = np.concatenate([[0], self.rise_m[self.rise_m > 0], [max(self.rise_m[-1], 0) + 10]])
        return rise_m, np.append(0, np.cumsum(np.linalg.norm(np.diff(self.centres(rise_m), axis=0), axis=1)))
