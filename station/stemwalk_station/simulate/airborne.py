"""The forest of a walk as it is seen from the air. Coordinates are east, north and up, as in its truth."""

from dataclasses import dataclass

import numpy as np

from stemwalk_station.simulate.forest import Forest
from stemwalk_station.simulate.scenery import crown_radius_m

_SHARES = np.linspace(1, 0.16, 60)  # from a crown's tip down to where it is widest
_PENETRATION_M = 0.25  # mean depth in a crown at which a pulse returns
_REACHES_GROUND = 0.2


@dataclass(frozen=True)
class AirborneCloud:
    xyz_m: np.ndarray  # (n, 3)
    tree_id: np.ndarray  # (n,) as in truth.csv; 0 for the ground


@dataclass(frozen=True)
class TrueTops:
    tree_id: np.ndarray
    xyz_m: np.ndarray
    height_m: np.ndarray
    dominant: np.ndarray  # no other crown covers the tip


def airborne_cloud(forest: Forest, per_m2: float = 20.0, margin_m: float = 15.0) -> AirborneCloud:
    """A laser scan of the plot and a margin: a return from each pulse, and a second from some."""
    rng = np.random.default_rng([forest.seed, 13])
    count = round(per_m2 * (forest.side_m + 2 * margin_m) ** 2)
    xy = rng.uniform(-margin_m, forest.side_m + margin_m, (count, 2))
    z_m, tree_id = _surface(forest, xy)
    z_m -= (tree_id > 0) * rng.exponential(_PENETRATION_M, count)
    second_m = forest.ground.under(xy[(tree_id > 0) & (rng.random(count) < _REACHES_GROUND)])
    xyz_m = np.vstack([np.column_stack([xy, z_m]), second_m])
    return AirborneCloud(xyz_m + rng.normal(0, 0.03, xyz_m.shape), np.pad(tree_id, (0, len(second_m))))


def true_tops(forest: Forest) -> TrueTops:
    tops_m = np.array([tree.stem.axis_m[-1] for tree in forest.trees])
    tree_id = np.arange(1, len(tops_m) + 1)
    tall = np.array([not tree.sapling for tree in forest.trees])
    dominant = tall & (_surface(forest, tops_m[:, :2])[1] == tree_id)
    return TrueTops(tree_id, tops_m, np.array([tree.stem.height_m for tree in forest.trees]), dominant)


def _surface(forest: Forest, xy: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The highest thing at each point, and the tree that it belongs to."""
    z_m, tree_id = forest.ground.z(xy[:, 0], xy[:, 1]), np.zeros(len(xy), int)
    order = np.argsort(xy[:, 0])
    east = xy[order, 0]
    for number, tree in enumerate(forest.trees, 1):
        axis_m = tree.stem.axis_at(tree.crown_base_m + _SHARES * (tree.stem.along_m[-1] - tree.crown_base_m))
        radii_m = crown_radius_m(tree, _SHARES)
        low_m, high_m = (axis_m - radii_m[:, None]).min(axis=0), (axis_m + radii_m[:, None]).max(axis=0)
        near = order[np.searchsorted(east, low_m[0]) : np.searchsorted(east, high_m[0], "right")]
        near = near[(xy[near, 1] >= low_m[1]) & (xy[near, 1] <= high_m[1])]
        within_m = radii_m - np.linalg.norm(xy[near, None] - axis_m[:, :2], axis=2)
        hit = (within_m >= 0).any(axis=1)
        near, within_m = near[hit], within_m[hit]
        # Between the highest level that holds the point and the one above it.
        level, row = np.argmax(within_m >= 0, axis=1), np.arange(len(near))
        above = np.maximum(level - 1, 0)
        share = within_m[row, level] / np.maximum(within_m[row, level] - within_m[row, above], 1e-9)
        crown_m = axis_m[level, 2] + share * (axis_m[above, 2] - axis_m[level, 2])
        higher = crown_m > z_m[near]
        z_m[near[higher]], tree_id[near[higher]] = crown_m[higher], number
    return z_m, tree_id
