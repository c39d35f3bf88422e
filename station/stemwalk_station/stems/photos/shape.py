"""The lowest few metres of a stem as nine numbers, for compiled loops to work on."""

import numba
import numpy as np

from stemwalk_station.stems.centreline import Centreline
from stemwalk_station.stems.rules import on_uphill_ground
from stemwalk_station.terrain.model import Terrain

MIDDLE_M = 1.75
# A shape is x, y and radius at MIDDLE_M, the lean, the taper (a share a metre), the bend, and that z.
X, Y, RADIUS, LEAN_X, LEAN_Y, TAPER, BEND_X, BEND_Y, Z = range(9)
USUAL_TAPER = 0.035
NO_STEMS = np.empty((0, 9))


def shape_of(centre_m: np.ndarray, radius_m: float, lean: np.ndarray, ground_z_m: float) -> np.ndarray:
    up_m = ground_z_m + MIDDLE_M - centre_m[2]
    return np.array(
        [*(centre_m[:2] + up_m * lean), radius_m, *lean, USUAL_TAPER, 0, 0, ground_z_m + MIDDLE_M]
    )


def centreline_of(shape: np.ndarray, terrain: Terrain | None = None) -> Centreline:
    """Its lowest three metres: over the uphill ground, or over that guessed when it was proposed."""
    ground_z_m, rise_m = shape[Z] - MIDDLE_M, np.linspace(0.5, 3.0, 5)
    if terrain is not None:
        ground_z_m = on_uphill_ground(centreline_of(shape), terrain).ground_z_m
    discs = np.array([disc_at(shape, up_m) for up_m in ground_z_m + rise_m - shape[Z]])
    return Centreline(ground_z_m, rise_m, discs[:, :2], discs[:, 2])


@numba.njit(cache=True, nogil=True, fastmath=True)
def disc_at(shape: np.ndarray, up_m: float) -> tuple[float, float, float]:
    """x, y and radius at a height over MIDDLE_M."""
    return (
        shape[X] + up_m * (shape[LEAN_X] + up_m * shape[BEND_X]),
        shape[Y] + up_m * (shape[LEAN_Y] + up_m * shape[BEND_Y]),
        shape[RADIUS] * max(1 - shape[TAPER] * up_m, 0.3),
    )
