"""Hold a cloud of any size in memory: the same points in the same order, however its file is ordered."""

from collections.abc import Iterable

import numpy as np

from stemwalk_station.formats.clouds.records import Cloud, join_clouds
from stemwalk_station.geometry.voxels import nested_keys, point_ranks

_FINEST_BOX_M = 0.005
_SPARE = 1.2  # points are gathered to this many times the limit before they are sorted again


def thin_chunks(chunks: Iterable[Cloud], most_points: int) -> tuple[Cloud, float]:
    """At most `most_points` of one or more chunks, one to a box, and the boxes' width (0 if all are kept).

    The boxes grow as the points come in, so dense parts are thinned and sparse parts keep every point.
    Each keeps its point of least rank, and lies whole within the next size, so their order cannot matter.
    """
    parts: list[Cloud] = []
    doublings, keys, ranks = -1, np.empty(0, np.int64), np.empty(0, np.uint64)

    def thin() -> None:
        nonlocal parts, doublings, keys, ranks
        cloud = join_clouds(parts)
        parts, doublings = [], max(doublings, 0)
        while True:
            keys, ranks, kept = _least_in_each_box(cloud.xyz_m, _box_m(doublings))
            cloud = cloud.select(kept)
            if len(cloud) <= most_points:
                break
            doublings += 1
        parts = [cloud]

    for chunk in chunks:
        if len(keys) and len(chunk):
            new_keys, new_ranks, kept = _least_in_each_box(chunk.xyz_m, _box_m(doublings))
            at = np.minimum(np.searchsorted(keys, new_keys), len(keys) - 1)
            chunk = chunk.select(kept[(keys[at] != new_keys) | (new_ranks < ranks[at])])
        parts.append(chunk)
        if sum(map(len, parts)) > _SPARE * most_points:
            thin()
    if len(keys) or sum(map(len, parts)) > most_points:
        thin()
    cloud = join_clouds(parts)
    width_m = float(_box_m(doublings)[0]) if len(keys) else 0.0
    return cloud.select(np.argsort(point_ranks(cloud.xyz_m))).without_black(), width_m


def _box_m(doublings: int) -> np.ndarray:
    """Height and width double by turns, the height first, since a stem changes least along its length."""
    return _FINEST_BOX_M * 2.0 ** ((doublings + np.array([0, 0, 1])) // 2)


def _least_in_each_box(xyz_m: np.ndarray, box_m: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The boxes' keys in order, and the rank and the index of the point that each keeps."""
    ranks = point_ranks(xyz_m)
    order = np.argsort(ranks)
    keys, first = np.unique(nested_keys(xyz_m, box_m)[order], return_index=True)
    return keys, ranks[order[first]], order[first]
