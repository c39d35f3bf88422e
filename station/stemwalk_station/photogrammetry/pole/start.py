"""A first guess at every shot's pose, from pairs of photos alone: GNSS may be absent or wrong."""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import spsolve
from scipy.spatial.transform import Rotation

from stemwalk_station.photogrammetry.matching.two_view import TwoView
from stemwalk_station.photogrammetry.pole.model import PoleModel, Walk
from stemwalk_station.photogrammetry.pole.pairs import Pair

_STEP_M = 1.0  # between stations, as the operator is asked to walk
_WORST_TILT, _WORST_TURN = np.radians(10), np.radians(6)
_WORST_COMPASS_DEG = 30.0


def station_pieces(walk: Walk, pairs: list[Pair]) -> np.ndarray:
    """For each station, the piece of the walk that `pairs` join it to. Piece 0 is the largest."""
    ends = walk.station[walk.shot_of[np.array(pairs, int).reshape(-1, 2)]]
    count = walk.station.max() + 1
    graph = sparse.coo_array((np.ones(len(ends)), ends.T), shape=(count, count))
    piece = csgraph.connected_components(graph, directed=False)[1]
    return np.argsort(np.argsort(-np.bincount(piece), kind="stable"))[piece]


def plausible(walk: Walk, views: dict[Pair, TwoView]) -> dict[Pair, TwoView]:
    """Without the pairs that rest on few matches and contradict the attitude sensor."""
    if not views:
        return views
    shots, turns, counts = _shot_turns(walk, views)
    tilt = np.linalg.norm(np.einsum("nij,nj->ni", turns, walk.up[shots[:, 1]]) - walk.up[shots[:, 0]], axis=1)
    compass_deg = np.diff(walk.heading_deg[shots], axis=1)[:, 0]
    off_deg = (np.degrees(np.arctan2(turns[:, 0, 1], turns[:, 1, 1])) - compass_deg + 180) % 360 - 180
    odd = (tilt > _WORST_TILT) | (np.abs(off_deg) > _WORST_COMPASS_DEG) | (turns[:, 2, 2] < 0.8)
    return {pair: views[pair] for pair, drop in zip(views, odd & (counts < 40), strict=True) if not drop}


def agreeing(walk: Walk, model: PoleModel, views: dict[Pair, TwoView]) -> dict[Pair, TwoView]:
    """The pairs whose turn is that of `model`, but for its drift."""
    if not views:
        return views
    shots, turns, _ = _shot_turns(walk, views)
    good = np.linalg.norm(_misses(model.world_from_pole, shots, turns), axis=1) < _WORST_TURN
    return {pair: views[pair] for pair, keep in zip(views, good, strict=True) if keep}


def start_model(walk: Walk, views: dict[Pair, TwoView]) -> PoleModel:
    """Each piece of the walk upright, about its own origin and north."""
    poles = _average_turns(walk, *_shot_turns(walk, views))
    model = PoleModel(poles, np.zeros((len(poles), 3)), walk.mounts)
    views = agreeing(walk, model, views)
    pairs = np.array(list(views), int).reshape(-1, 2)
    local = np.array([view.direction for view in views.values()]).reshape(-1, 3)
    directions = np.einsum("nij,nj->ni", model.cameras(walk)[0][pairs[:, 0]], local)
    counts = np.array([len(view.matches) for view in views.values()])
    feet = _chain_steps(walk.station[walk.shot_of[pairs]], directions, counts, walk.station.max() + 1)
    return PoleModel(poles, feet[walk.station], walk.mounts)


def _shot_turns(walk: Walk, views: dict[Pair, TwoView]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each pair its two shots, the turn from the second to the first, and its number of matches."""
    pairs = np.array(list(views))
    first, second = walk.mounts.pole_from_camera[walk.camera_of[pairs.T]]
    turns = first @ np.array([view.first_from_second for view in views.values()]) @ second.transpose(0, 2, 1)
    return walk.shot_of[pairs], turns, np.array([len(view.matches) for view in views.values()])


def _misses(poles: np.ndarray, shots: np.ndarray, turns: np.ndarray) -> np.ndarray:
    return Rotation.from_matrix(
        poles[shots[:, 0]] @ turns @ poles[shots[:, 1]].transpose(0, 2, 1)
    ).as_rotvec()


def _average_turns(walk: Walk, shots: np.ndarray, turns: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """`world_from_pole` of each shot."""
    count = len(walk.station)
    # The views of a station are tied loosely by the compass, so that a blurred one still gets a pose.
    same = np.flatnonzero(walk.station[1:] == walk.station[:-1])
    turn_deg = np.diff(walk.heading_deg)[same]
    turn_deg = np.where(np.isnan(turn_deg), np.diff(walk.turn_deg)[same], turn_deg)
    shots = np.vstack([shots, np.column_stack([same, same + 1])])
    turns = np.vstack([turns, Rotation.from_rotvec(np.outer(-turn_deg, [0, 0, 1]), degrees=True).as_matrix()])
    counts = np.append(counts, np.full(len(same), 0.3))
    poles = _along_strongest(count, shots, turns, counts)
    up, known = np.nan_to_num(walk.up), np.isfinite(walk.up[:, 0])
    up[~known, 2] = 1
    piece = csgraph.connected_components(sparse.coo_array((counts, shots.T), shape=(count, count)))[1]
    for members in (piece == index for index in range(piece.max() + 1)):
        mean_up = np.einsum("nij,nj->i", poles[members], up[members])
        poles[members] = Rotation.align_vectors([0, 0, 1], mean_up)[0].as_matrix() @ poles[members]
    across = _differences(shots, count)
    for soft in np.radians([8, 4, 2, 1, 1, 1]):
        misses = _misses(poles, shots, turns)
        weights = sparse.diags_array(np.minimum(counts, 150) / (1 + (misses**2).sum(axis=1) / soft**2))
        lean = np.cross(np.einsum("nij,nj->ni", poles, up), [0, 0, 1])
        steps = np.empty((count, 3))
        for axis in range(3):
            hold = np.where(known, 20.0, 1.0) if axis < 2 else np.full(count, 1e-6)
            normal = (across.T @ weights @ across + sparse.diags_array(hold)).tocsc()
            steps[:, axis] = spsolve(normal, across.T @ weights @ misses[:, axis] + hold * lean[:, axis])
        poles = Rotation.from_rotvec(steps).as_matrix() @ poles
    return poles


def _along_strongest(count: int, shots: np.ndarray, turns: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Turns chained along the tree of the pairs with most matches."""
    best = {}
    for index in np.argsort(counts):
        a, b = shots[index]
        best[a, b], best[b, a] = (counts[index], turns[index]), (counts[index], turns[index].T)
    costs = [1 / strength for strength, _ in best.values()]
    tree = csgraph.minimum_spanning_tree(
        sparse.coo_array((costs, np.array(list(best)).T), shape=(count, count))
    )
    poles, done = np.tile(np.eye(3), (count, 1, 1)), np.zeros(count, bool)
    for root in range(count):
        if not done[root]:
            order, parent = csgraph.breadth_first_order(tree, root, directed=False)
            for shot in order[1:]:
                poles[shot] = poles[parent[shot]] @ best[parent[shot], shot][1]
            done[order] = True
    return poles


def _chain_steps(stations: np.ndarray, directions: np.ndarray, counts: np.ndarray, count: int) -> np.ndarray:
    """Each station's position: a pair gives the direction of a step well, and its length only roughly."""
    gap = np.abs(np.diff(stations, axis=1))[:, 0]
    stations, directions, counts, gap = (values[gap > 0] for values in (stations, directions, counts, gap))
    if not len(gap):
        return np.zeros((count, 3))
    across = sparse.kron(_differences(stations, count), sparse.eye_array(3), format="csr")
    along = directions[:, :, None] * directions[:, None, :]
    stiffness = (np.eye(3) - along) * 100 + along * np.where(gap == 1, 4, 0.1)[:, None, None]
    steps_m = directions * _STEP_M * np.minimum(gap, 3)[:, None]
    weights = strength = np.minimum(counts, 100) / 100
    for _ in range(6):
        blocks = sparse.bsr_array(
            (stiffness * weights[:, None, None], np.arange(len(gap)), np.arange(len(gap) + 1))
        )
        normal = (across.T @ blocks @ across + 1e-6 * sparse.eye_array(3 * count)).tocsc()
        feet = spsolve(normal, across.T @ (blocks @ steps_m.ravel()))
        misses = (across @ feet).reshape(-1, 3) - steps_m
        weights = strength / (1 + np.einsum("ni,nij,nj->n", misses, stiffness, misses))
    return feet.reshape(-1, 3)


def _differences(ends: np.ndarray, count: int) -> sparse.csr_array:
    """The matrix that takes values to the second end's minus the first's."""
    rows = np.repeat(np.arange(len(ends)), 2)
    return sparse.csr_array((np.tile([-1.0, 1.0], len(ends)), (rows, ends.ravel())), shape=(len(ends), count))
