"""Find the stray points of a cloud."""

import numpy as np

from stemwalk_station.geometry.voxels import voxel_sample

_COMPANY = 30  # points in the cube of a typical point


def denoise(xyz_m: np.ndarray) -> np.ndarray:
    """Which points to keep: all but those nearly alone in a cube whose size follows the cloud's density."""
    if len(xyz_m) <= _COMPANY:
        return np.ones(len(xyz_m), bool)
    voxel_m = 0.2
    for _ in range(2):  # on a surface, the count grows with the square of the side
        typical = np.median(_company(xyz_m, voxel_m))
        voxel_m = float(np.clip(voxel_m * np.sqrt(_COMPANY / typical), 0.1, 2.0))
    # A second grid, half a cube off, spares the points that the first cuts from their neighbours.
    return np.maximum(_company(xyz_m, voxel_m), _company(xyz_m + voxel_m / 2, voxel_m)) > _COMPANY / 15


def _company(xyz_m: np.ndarray, voxel_m: float) -> np.ndarray:
    cube = voxel_sample(xyz_m, voxel_m)[1]
    return np.bincount(cube)[cube]
