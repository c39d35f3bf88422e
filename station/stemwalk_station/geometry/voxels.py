"""Thin points to one a cube."""

import numpy as np

# Large odd numbers that spread cube indices over 64 bits, so that a cloud may have any extent.
_SPREAD = np.array([0x9E3779B97F4A7C15, 0xC2B2AE3D27D4EB4F, 0x165667B19E3779F9], np.uint64).view(np.int64)


def voxel_keys(xyz_m: np.ndarray, voxel_m: float) -> np.ndarray:
    """A number for each point, shared by the points of one cube."""
    keys = np.zeros(len(xyz_m), np.int64)
    for axis in range(xyz_m.shape[1]):
        keys += np.floor(xyz_m[:, axis] / voxel_m + 0.5001).astype(np.int64) * _SPREAD[axis]
    return keys


def voxel_sample(xyz_m: np.ndarray, voxel_m: float) -> tuple[np.ndarray, np.ndarray]:
    """The index of the first point in each cube, and for every point the number of its cube."""
    keys = voxel_keys(xyz_m, voxel_m)
    order = np.argsort(keys)
    starts = np.ones(len(keys), bool)
    starts[1:] = np.diff(keys[order]) != 0
    cube = np.empty(len(keys), np.int64)
    cube[order] = np.cumsum(starts) - 1
    return np.minimum.reduceat(order, np.flatnonzero(starts)), cube


def voxel_means(xyz_m: np.ndarray, voxel_m: float) -> tuple[np.ndarray, np.ndarray]:
    """The mean point of each cube, and for every point the number of its cube."""
    _, cube = voxel_sample(xyz_m, voxel_m)
    sums = np.column_stack([np.bincount(cube, column) for column in xyz_m.T])
    return sums / np.bincount(cube)[:, None], cube
