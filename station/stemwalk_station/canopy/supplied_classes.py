"""What the classes of a LAS cloud mean for a canopy, and whether its ground class can be believed."""

import numpy as np

from stemwalk_station.geometry.voxels import voxel_keys

WATER = 9
BUILT = (6, 17)  # roofs and bridge decks, under which nothing grows
OVERHEAD = (13, 14, 15, 16, 19)  # wires, towers, insulators and gantries, under which trees may grow

_CUBE_M, _MOST_MINGLED = 1.5, 0.4  # the share of a class that has other points in the same cube
_BURIED_M, _MOST_BURIED = 2.0, 0.03
_SHEER, _MOST_SHEER = 2.5, 0.03  # rise over run, and its share of the area


def is_overhead(xyz_m: np.ndarray, classes: np.ndarray) -> np.ndarray:
    """Points of the overhead classes that stand in the free air.

    Older files use the same numbers for other things, such as a part of the foliage.
    """
    overhead = np.isin(classes, OVERHEAD)
    if overhead.any():
        cubes = voxel_keys(xyz_m, _CUBE_M)
        mingled = np.isin(cubes, cubes[~overhead])
        for kind in np.unique(classes[overhead]):
            if mingled[classes == kind].mean() > _MOST_MINGLED:
                overhead[classes == kind] = False
    return overhead


def is_false_ground(terrain_m: np.ndarray, seen: np.ndarray, cell_m: float, height_m: np.ndarray) -> bool:
    """Whether a terrain runs over crowns: many points lie under it, or it is sheer where their rims are.

    `height_m` are those of the cloud's points above it, and `seen` are its cells near ground points.
    """
    step = max(1, round(1 / cell_m))
    z_m = np.where(seen, terrain_m, np.nan)[::step, ::step]
    slope = np.hypot(z_m[1:, 1:] - z_m[1:, :-1], z_m[1:, 1:] - z_m[:-1, 1:]) / (step * cell_m)
    sheer = (slope > _SHEER).sum() > _MOST_SHEER * np.isfinite(slope).sum()
    return bool(sheer or (height_m < -_BURIED_M).sum() > _MOST_BURIED * len(height_m))
