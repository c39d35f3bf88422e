"""Share a cloud's points among its stems.

Each point goes to the stem that the shortest path through the cloud reaches.
"""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_matrix
from scipy.sparse.csgraph import dijkstra
from scipy.spatial import cKDTree

from stemwalk_station.geometry.voxels import voxel_means
from stemwalk_station.stems.centreline import Centreline
from stemwalk_station.stems.heights.height_curve import usual_height_m

_VOXEL_M = 0.35
_LINKS = 8
_LONGEST_LINK_M = 1.5
_FARTHEST_M = 12.0  # along branches from a stem


@dataclass(frozen=True)
class Branchwork:
    """What stands on the ground, as cubes that are linked to their neighbours."""

    standing: np.ndarray  # indices into the cloud
    node_of: np.ndarray  # the cube of each of those
    nodes: cKDTree  # of the cubes' mean points
    links: tuple[np.ndarray, np.ndarray, np.ndarray]  # from, to, cost


def link_cloud(xyz_m: np.ndarray, above_m: np.ndarray) -> Branchwork | None:
    """The part of `label_points` that needs no stems; None where nothing stands."""
    standing = np.flatnonzero(above_m > 0.1)
    if len(standing) == 0:
        return None
    nodes_m, node_of = voxel_means(xyz_m.take(standing, axis=0), _VOXEL_M)
    node_above_m = np.bincount(node_of, above_m[standing]) / np.bincount(node_of)
    tree = cKDTree(nodes_m, balanced_tree=False)
    lengths_m, ends = tree.query(
        nodes_m, _LINKS + 1, eps=0.3, distance_upper_bound=_LONGEST_LINK_M, workers=-1
    )
    linked = np.isfinite(lengths_m) & (lengths_m > 0) & (node_above_m[:, None] > 1.0)
    lengths_m = lengths_m[linked]
    # A jump across a gap costs more than the same way along a branch.
    costs = lengths_m * np.maximum(lengths_m / (1.5 * _VOXEL_M), 1)
    return Branchwork(standing, node_of, tree, (np.nonzero(linked)[0], ends[linked], costs))


def label_points(
    xyz_m: np.ndarray,
    above_m: np.ndarray,
    centrelines: list[Centreline],
    branchwork: Branchwork | None = None,
) -> np.ndarray:
    """For each point the index of its stem, or -1: the stem that the shortest path through the cloud reaches.

    `above_m` is each point's height over the ground. Near the ground only bark is taken, not undergrowth.
    `branchwork` is that of `link_cloud`, if it has been made already.
    """
    stem_of = np.full(len(xyz_m), -1, np.int32)
    if not centrelines or (branchwork := branchwork or link_cloud(xyz_m, above_m)) is None:
        return stem_of
    standing, nodes_m = branchwork.standing, branchwork.nodes.data

    # Each stem is one more node, joined to what lies about its axis: freely where the stem was followed,
    # and at a rising cost where the axis is only carried on into the crown.
    lines = [_line(centreline, branchwork.nodes) for centreline in centrelines]
    line = np.vstack(lines)
    line_stem = np.repeat(np.arange(len(centrelines)), [len(one) for one in lines])
    line_tree = cKDTree(line[:, :3])
    thickest_m = line[:, 3].max()
    apart_m, at = line_tree.query(nodes_m, distance_upper_bound=thickest_m + _VOXEL_M, workers=-1)
    near = np.flatnonzero(np.isfinite(apart_m))
    near = near[apart_m[near] < line[at[near], 3] + _VOXEL_M]
    joins = len(nodes_m) + line_stem[at[near]], near, 0.01 + line[at[near], 4]

    starts, ends, costs = (np.concatenate(column) for column in zip(branchwork.links, joins, strict=True))
    graph = csr_matrix((costs, (starts, ends)), (len(nodes_m) + len(centrelines),) * 2)
    roots = len(nodes_m) + np.arange(len(centrelines))
    source = dijkstra(graph, False, roots, True, min_only=True, limit=_FARTHEST_M)[2][: len(nodes_m)]
    stem_of[standing] = np.where(source < 0, -1, source - len(nodes_m))[branchwork.node_of]

    low = standing[above_m[standing] < 2.0]
    apart_m, at = line_tree.query(xyz_m[low], distance_upper_bound=thickest_m + 0.15, workers=-1)
    at = np.minimum(at, len(line) - 1)
    stem_of[low] = np.where(apart_m < 1.1 * line[at, 3] + 0.08, line_stem[at], -1)
    return stem_of


def _line(centreline: Centreline, nodes: cKDTree) -> np.ndarray:
    """Rows of x, y, z, radius and the cost of joining there, up a stem and on until it meets open air."""
    unfollowed_m = 0.6 * usual_height_m(200 * centreline.radius_m[len(centreline.z_m) // 2 :].min())
    z_m = np.arange(centreline.z_m[0] - 3, centreline.z_m[-1] + unfollowed_m, 0.1)
    beyond_m = np.maximum(z_m - centreline.z_m[-1], 0)
    line = np.column_stack(
        [centreline.centre_at(z_m), centreline.radius_at(z_m), 0.1 * beyond_m + 0.02 * beyond_m**2]
    )
    in_air = np.isinf(nodes.query(line[beyond_m > 0, :3], distance_upper_bound=0.8)[0])
    return line[: len(line) - len(in_air) + np.argmax(np.append(in_air, True))]
