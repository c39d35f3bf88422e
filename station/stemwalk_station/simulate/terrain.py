"""The true ground: a slope with swells and hummocks."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

# Wavelength and amplitude in metres.
_FLOOR = ((31.0, 0.30), (17.0, 0.16), (9.0, 0.08), (5.3, 0.04), (3.1, 0.025), (2.2, 0.015))
RIDGES = ((130.0, 4.0), (70.0, 1.5))


@dataclass(frozen=True)
class Ground:
    gradient: np.ndarray  # (2,) rise per metre east and north
    waves: np.ndarray  # (n, 4): radians per metre east and north, phase, amplitude

    def z(self, east: ArrayLike, north: ArrayLike) -> np.ndarray:
        """Height of the ground, which passes through the origin."""
        x, y = np.asarray(east, float), np.asarray(north, float)
        kx, ky, phase, amplitude = self.waves.T
        swell = (np.sin(x[..., None] * kx + y[..., None] * ky + phase) - np.sin(phase)) @ amplitude
        return x * self.gradient[0] + y * self.gradient[1] + swell

    def under(self, xy: np.ndarray) -> np.ndarray:
        """The points (..., 3) of the ground at `xy` (..., 2)."""
        return np.concatenate([xy, self.z(xy[..., 0], xy[..., 1])[..., None]], axis=-1)


def shape_ground(
    rng: np.random.Generator, slope_deg: float, relief: tuple[tuple[float, float], ...] = ()
) -> Ground:
    wavelength_m, amplitude_m = np.array(_FLOOR + relief).T
    uphill, *turn = rng.uniform(0, 2 * np.pi, 1 + len(amplitude_m))
    k = 2 * np.pi / wavelength_m
    waves = np.column_stack([k * np.cos(turn), k * np.sin(turn), rng.uniform(0, 7, len(k)), amplitude_m])
    return Ground(np.tan(np.radians(slope_deg)) * np.array([np.cos(uphill), np.sin(uphill)]), waves)
