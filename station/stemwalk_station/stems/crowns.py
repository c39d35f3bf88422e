"""Share a cloud's points among its stems."""

import numpy as np
from scipy.sparse import csr_matrix
from scipy.sparse.csgraph import dijkstra
from scipy.spatial import cKDTree

from stemwalk_station.geometry.voxels import voxel_means
from stemwalk_station.stems.axis import Axis
from stemwalk_station.stems.height_curve import usual_height_m

_VOXEL_M = 0.35
_LINKS = 8
_LONGEST_LINK_M = 1.5
_FARTHEST_M = 12.0  # along branches from a stem


def label_points(xyz_m: np.ndarray, above_m: np.ndarray, axes: list[Axis]) -> np.ndarray:
    """For each point the index of its stem, or -1: the stem that the shortest path through the cloud reaches.

    `above_m` is each point's height over the ground. Near the ground only bark is taken, not undergrowth.
    """
    stem_of = np.full(len(xyz_m), -1, np.int32)
    standing = np.flatnonzero(above_m > 0.1)
    if not axes or len(standing) == 0:
        return stem_of
    nodes_m, node_of = voxel_means(xyz_m[standing], _VOXEL_M)
    node_above_m = np.bincount(node_of, above_m[standing]) / np.bincount(node_of)
    tree = cKDTree(nodes_m, balanced_tree=False)
    lengths_m, ends = tree.query(
        nodes_m, _LINKS + 1, eps=0.3, distance_upper_bound=_LONGEST_LINK_M, workers=-1
    )
    linked = np.isfinite(lengths_m) & (lengths_m > 0) & (node_above_m[:, None] > 1.0)
    starts, ends, lengths_m = np.nonzero(linked)[0], ends[linked], lengths_m[linked]
    # A jump across a gap costs more than the same way along a branch.
    links = [(starts, ends, lengths_m * np.maximum(lengths_m / (1.5 * _VOXEL_M), 1))]

    # Each stem is one more node, joined to what lies about its axis: freely where the stem was followed,
    # and at a rising cost where the axis is only carried on into the crown.
    lines = [_line(axis, tree) for axis in axes]
    line = np.vstack(lines)
    line_stem = np.repeat(np.arange(len(axes)), [len(one) for one in lines])
    line_tree = cKDTree(line[:, :3])
    apart_m, at = line_tree.query(nodes_m, distance_upper_bound=line[:, 3].max() + 2 * _VOXEL_M)
    near = np.flatnonzero(np.isfinite(apart_m))
    near = near[apart_m[near] < line[at[near], 3] + _VOXEL_M]
    links.append((len(nodes_m) + line_stem[at[near]], near, 0.01 + line[at[near], 4]))

    starts, ends, costs = (np.concatenate(column) for column in zip(*links, strict=True))
    graph = csr_matrix((costs, (starts, ends)), (len(nodes_m) + len(axes),) * 2)
    roots = len(nodes_m) + np.arange(len(axes))
    source = dijkstra(graph, False, roots, True, min_only=True, limit=_FARTHEST_M)[2][: len(nodes_m)]
    stem_of[standing] = np.where(source < 0, -1, source - len(nodes_m))[node_of]

    low = standing[above_m[standing] < 2.0]
    apart_m, at = line_tree.query(xyz_m[low], distance_upper_bound=line[:, 3].max() + 0.15)
    at = np.minimum(at, len(line) - 1)
    stem_of[low] = np.where(apart_m < 1.1 * line[at, 3] + 0.08, line_stem[at], -1)
    return stem_of


def _line(axis: Axis, nodes: cKDTree) -> np.ndarray:
    """Rows of x, y, z, radius and the cost of joining there, up a stem and on until it meets open air."""
    unfollowed_m = 0.6 * usual_height_m(200 * axis.pieces.radius_m[len(axis.z_m) // 2 :].min())
    z_m = np.arange(axis.z_m[0] - 3, axis.z_m[-1] + unfollowed_m, 0.1)
    beyond_m = np.maximum(z_m - axis.z_m[-1], 0)
    line = np.column_stack([axis.centre_at(z_m), axis.radius_at(z_m), 0.1 * beyond_m + 0.02 * beyond_m**2])
    in_air = np.isinf(nodes.query(line[beyond_m > 0, :3], distance_upper_bound=0.8)[0])
    return line[: len(line) - len(in_air) + np.argmax(np.append(in_air, True))]
