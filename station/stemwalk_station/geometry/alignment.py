"""Lay one tree map on another by a shift, a turn and perhaps a scale, and say how well they fit."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import shapely
from scipy import sparse
from scipy.sparse.csgraph import connected_components, min_weight_full_bipartite_matching
from scipy.spatial import KDTree

_VOTERS = 50  # neighbouring trees: enough to outvote chance, and close enough for coarse steps of the turn
_MOST_VOTED_ON, _MOST_CELLS_ACROSS = 3000, 300  # bound the cost of the vote at each turn
_CANDIDATES = 14  # the vote's best placements, which are refined and weighed
_GROWTH = 4  # times as many trees in each wider fit, so twice the radius
_SCALES_TRIED = (1.0, 1.035, 0.965)  # the vote bears 2% of error in the scale, so these cover 5%
# Two trees vote for less if the logs of their sizes differ by more than this: in two lists, or two runs.
_UNLIKE_IN_LISTS, _UNLIKE_IN_RUNS, _UNLIKE_VOTE = 0.6, 0.15, 0.4
_GROUPS_AT_ONCE = 500
_MOST_WEIGHED = 3000  # trees of a map that are used to weigh a placement
_FOUND_SHARE = 0.75  # of the trees where the maps overlap, how many a true placement is expected to pair
_SIZE_SCATTER = 0.15  # of the log of a tree's size between two lists
_NEAR_M, _NEAR_RAD = 6.0, np.radians(15)  # the errors of GNSS under trees and of a compass
_LEAST_LOG_ODDS = 6.0  # 400 to 1
_MOST_RIVAL_SHARE = 0.6  # of the best placement's log odds; planted rows give rivals that come nearer
_LEAST_OVERLAP = 2 / 3  # neighbouring plots overlap by less


@dataclass(frozen=True)
class Placement:
    """Turn about `pivot_m`, clockwise as seen from above, and scale about it; then shift."""

    turn_rad: float
    pivot_m: np.ndarray
    shift_m: np.ndarray
    scale: float = 1.0

    @classmethod
    def none(cls) -> "Placement":
        return cls(0.0, np.zeros(2), np.zeros(2))

    @property
    def turn_deg(self) -> float:
        return float((np.degrees(self.turn_rad) + 180) % 360 - 180)

    def apply(self, xy_m: np.ndarray) -> np.ndarray:
        cos, sin = self.scale * np.cos(self.turn_rad), self.scale * np.sin(self.turn_rad)
        return (xy_m - self.pivot_m) @ np.array([[cos, -sin], [sin, cos]]) + self.pivot_m + self.shift_m

    def undone(self) -> "Placement":
        return Placement(-self.turn_rad, self.pivot_m + self.shift_m, -self.shift_m, 1 / self.scale)

    def about(self, pivot_m: np.ndarray) -> "Placement":
        """The same placement, with its shift measured at another point."""
        return Placement(self.turn_rad, pivot_m, self.apply(pivot_m) - pivot_m, self.scale)


@dataclass(frozen=True)
class Fit:
    placement: Placement
    log_odds: float  # that the maps show the same trees so placed, against that they are unrelated
    rival_log_odds: float  # of the best different placement
    is_sure: bool  # the trees agree there far better than by chance, and than anywhere else
    overlap: float  # the share of a map's trees that stand within the other, for the map where it is larger
    is_as_given: bool  # the maps were in one frame already

    @property
    def holds(self) -> bool:
        """Neighbouring plots may share some trees, and are still not one plot."""
        return self.is_sure and (self.overlap >= _LEAST_OVERLAP or self.is_as_given)


def pair_within(first_m: np.ndarray, second_m: np.ndarray, limit_m: float) -> np.ndarray:
    """One-to-one index pairs (k, 2) no farther apart than `limit_m`, with the least total distance.

    A point left unpaired costs the limit. Points that are NaN are never paired.
    """
    rows, columns = (np.flatnonzero(np.isfinite(points).all(axis=1)) for points in (first_m, second_m))
    if not len(rows) or not len(columns):
        return np.empty((0, 2), int)
    distance_m, near = KDTree(second_m[columns]).query(
        first_m[rows], range(1, 9), distance_upper_bound=limit_m + 1e-9
    )
    row, rank = np.nonzero(np.isfinite(distance_m))
    column, cost = near[row, rank], distance_m[row, rank]
    # The solver's time grows with the square of the rows, so it gets a few whole groups at a time.
    nodes = len(rows) + len(columns)
    links = sparse.coo_matrix((np.ones(len(row)), (row, len(rows) + column)), (nodes, nodes))
    batch = connected_components(links, directed=False)[1][row] // _GROUPS_AT_ONCE
    pairs = [np.empty((0, 2), int)]
    pairs += [
        _cheapest(row[batch == n], column[batch == n], cost[batch == n], 2 * limit_m)
        for n in np.unique(batch)
    ]
    left, right = np.concatenate(pairs).T
    return np.column_stack([rows[left], columns[right]])[np.argsort(left)]


def _cheapest(row: np.ndarray, column: np.ndarray, cost: np.ndarray, cost_alone: float) -> np.ndarray:
    (rows, row), (columns, column) = (np.unique(ends, return_inverse=True) for ends in (row, column))
    alone = np.arange(len(rows))
    costs = np.append(cost, np.full(len(rows), cost_alone)) + 1  # a cost of 0 would be no link
    links = (np.append(row, alone), np.append(column, len(columns) + alone))
    left, right = min_weight_full_bipartite_matching(sparse.csr_matrix((costs, links)))
    paired = right < len(columns)
    return np.column_stack([rows[left[paired]], columns[right[paired]]])


def fit_pairs(
    moving_m: np.ndarray, fixed_m: np.ndarray, weights: np.ndarray | None = None, scaled: bool = False
) -> Placement:
    """The least-squares placement of points on their partners; if `scaled`, with their spread too."""
    weights = np.ones(len(moving_m)) if weights is None else weights
    pivot_m, target_m = weights @ moving_m / weights.sum(), weights @ fixed_m / weights.sum()
    from_m, to_m = moving_m - pivot_m, fixed_m - target_m
    (xx, xy), (yx, yy) = (weights[:, None] * from_m).T @ to_m
    spreads = weights @ (from_m**2).sum(axis=1), weights @ (to_m**2).sum(axis=1)
    scale = float(np.sqrt(spreads[1] / spreads[0])) if scaled and min(spreads) > 1e-6 else 1.0
    return Placement(float(np.arctan2(yx - xy, xx + yy)), pivot_m, target_m - pivot_m, scale)


def fit_pairs_robustly(moving_m: np.ndarray, fixed_m: np.ndarray) -> Placement:
    """The same, where up to half of the pairs may be wrong."""
    draws = np.random.default_rng(0).integers(len(moving_m), size=(60, 3))
    tries = [fit_pairs(moving_m, fixed_m), *(fit_pairs(moving_m[draw], fixed_m[draw]) for draw in draws)]
    placement = min(tries, key=lambda p: np.median(np.linalg.norm(p.apply(moving_m) - fixed_m, axis=1)))
    for _ in range(5):
        placement = fit_pairs(
            moving_m, fixed_m, _trust(np.linalg.norm(placement.apply(moving_m) - fixed_m, axis=1))
        )
    return placement


def fit_maps(
    moving_m: np.ndarray,
    fixed_m: np.ndarray,
    limit_m: float = 1.0,
    sizes: tuple[np.ndarray, np.ndarray] | None = None,
) -> Fit:
    """Search every turn and shift. The maps (n, 2) may overlap only in part, and each may lack trees.

    `sizes`, such as the DBH of each map's trees, only help to choose between placements: in planted
    rows many look alike.
    """
    sizes = sizes or (np.full(len(moving_m), np.nan), np.full(len(fixed_m), np.nan))
    moving, fixed = _Map(moving_m, sizes[0], limit_m), _Map(fixed_m, sizes[1], limit_m)
    if min(len(moving.xy_m), len(fixed.xy_m)) == 0:
        return Fit(Placement.none(), 0.0, 0.0, False, 0.0, True)
    unmoved = Placement.none().about(moving.xy_m.mean(axis=0))
    starts = [unmoved, *_voted(moving, fixed, limit_m)]
    placements = [_refined(start, moving.some_m, fixed, limit_m).about(unmoved.pivot_m) for start in starts]
    odds = np.array([_log_odds(placement, moving, fixed, limit_m) for placement in placements])
    as_given = _log_odds(unmoved, moving, fixed, limit_m, fitted=False)
    odds[0] = max(odds[0], as_given)
    best = int(np.argmax(odds))
    moved_m = [placement.apply(moving.some_m) for placement in placements]
    apart = np.array([np.linalg.norm(xy - moved_m[best], axis=1).mean() > limit_m for xy in moved_m])
    rival = float(np.max(odds[apart], initial=0))
    stands_out = rival < _MOST_RIVAL_SHARE * odds[best]
    if not stands_out:  # rows fit any other rows: then the sizes must agree, or nothing had to move
        by_size = _log_size_odds(placements[best], moving, fixed, limit_m)
        in_place = not apart[0] and as_given > rival and by_size > -_LEAST_LOG_ODDS
        stands_out = in_place or min(by_size, odds[best] - rival) > _LEAST_LOG_ODDS
    overlap = max(
        shapely.contains_xy(fixed.outline, *moved_m[best].T).mean(),
        shapely.contains_xy(moving.outline, *placements[best].undone().apply(fixed.some_m).T).mean(),
    )
    is_sure = bool(odds[best] > _LEAST_LOG_ODDS and stands_out)
    return Fit(placements[best], float(odds[best]), rival, is_sure, float(overlap), not apart[0])


def scaled_placements(
    moving_m: np.ndarray,
    fixed_m: np.ndarray,
    limit_m: float,
    sizes: tuple[np.ndarray, np.ndarray],
    scale: float,
) -> Iterator[list[Placement]]:
    """Placements for the caller to judge, of two runs that agree closely but for a `scale`, known to 5%.

    Each list comes from a search at another scale, the likeliest first. Neither map may be empty.
    """
    fixed = _Map(fixed_m, sizes[1], limit_m)
    for tried in scale * np.array(_SCALES_TRIED):
        moving = _Map(tried * moving_m, tried * sizes[0], limit_m)
        middle_m = moving.xy_m.mean(axis=0)
        centred = Placement(0.0, middle_m, fixed.xy_m.mean(axis=0) - middle_m)
        starts = [centred, *_voted(moving, fixed, limit_m, scaled=True)]
        found = [_refined(start, moving.some_m, fixed, limit_m, scaled=True) for start in starts]
        yield [
            Placement(
                p.turn_rad, p.pivot_m / tried, p.pivot_m + p.shift_m - p.pivot_m / tried, p.scale * tried
            )
            for p in found
        ]


class _Map:
    def __init__(self, xy_m: np.ndarray, sizes: np.ndarray, limit_m: float) -> None:
        placed = np.isfinite(xy_m).all(axis=1)
        if placed.sum() > 4:  # a mistyped coordinate would swell the outline and the search
            away_m = np.linalg.norm(xy_m - np.median(xy_m[placed], axis=0), axis=1)
            placed &= away_m <= 10 + 4 * np.percentile(away_m[placed], 75)
        rows = np.flatnonzero(placed)[np.lexsort(xy_m[placed].T)]  # so that a list's order decides nothing
        self.xy_m = xy_m[rows]
        self.log_size = np.log(np.where(sizes[rows] > 0, sizes[rows], np.nan))
        self.index = KDTree(self.xy_m)
        self.outline = shapely.multipoints(self.xy_m).convex_hull.buffer(limit_m, quad_segs=2)
        shapely.prepare(self.outline)
        self.some_m = self.xy_m[:: len(self.xy_m) // _MOST_WEIGHED + 1]


def _voted(moving: _Map, fixed: _Map, limit_m: float, scaled: bool = False) -> list[Placement]:
    """Placements that the trees in the middle of the smaller map vote for, fitted outward from there."""
    swapped = moving.outline.area > fixed.outline.area
    small, large = (fixed, moving) if swapped else (moving, fixed)
    middle_m = np.median(small.xy_m, axis=0)
    outward = np.argsort(np.linalg.norm(small.xy_m - middle_m, axis=1), kind="stable")
    # Of a list that is much the denser, the thin trees are those that the other lacks.
    surplus = len(small.xy_m) / small.outline.area / (len(large.xy_m) / large.outline.area)
    voters = outward[: int(_VOTERS * np.clip(surplus, 1, 4))]
    placements, unlike = [], _UNLIKE_IN_RUNS if scaled else _UNLIKE_IN_LISTS
    for others in _voted_on(large, middle_m):
        for placement in _vote(small, voters, middle_m, large, others, limit_m, unlike):
            # A turn that is a degree off misses by metres at the edge of a large map.
            count = len(voters)
            while _GROWTH * count < len(outward):
                near_m = small.xy_m[outward[: count : count // _MOST_WEIGHED + 1]]
                placement, count = _refined(placement, near_m, large, limit_m, scaled), _GROWTH * count
            placements.append(placement.undone() if swapped else placement)
    return placements


def _voted_on(large: _Map, place_m: np.ndarray) -> list[np.ndarray]:
    """Where to seek the voters: among all trees, or around the middle and around the voters' own place."""
    if len(large.xy_m) <= _MOST_VOTED_ON:
        return [np.arange(len(large.xy_m))]
    middle_m = np.median(large.xy_m, axis=0)
    distances_m, central = large.index.query(middle_m, _MOST_VOTED_ON)
    if (
        shapely.contains_xy(large.outline, *place_m)
        and np.linalg.norm(place_m - middle_m) > distances_m[-1] / 4
    ):
        return [large.index.query(place_m, _MOST_VOTED_ON)[1], central]
    return [central]


def _vote(
    small: _Map,
    voters: np.ndarray,
    middle_m: np.ndarray,
    large: _Map,
    others: np.ndarray,
    limit_m: float,
    unlike: float,
) -> list[Placement]:
    """At each turn, every pair of a voter and another tree votes for the shift that would join them."""
    offsets_m, targets_m = small.xy_m[voters] - middle_m, large.xy_m[others]
    reach_m = max(np.linalg.norm(offsets_m, axis=1).max(), limit_m)
    low_m, span_m = targets_m.min(axis=0) - reach_m, np.ptp(targets_m, axis=0) + 2 * reach_m
    spacing_m = np.sqrt(large.outline.area / len(large.xy_m))
    cell_m = max(min(0.6 * limit_m, 0.25 * spacing_m), span_m.max() / _MOST_CELLS_ACROSS)
    shape = (span_m / cell_m).astype(int) + 3
    differences = small.log_size[voters, None] - large.log_size[others]
    votes = np.where(np.abs(differences) > unlike, _UNLIKE_VOTE, 1.0).ravel()
    turns = np.linspace(0, 2 * np.pi, int(np.clip(2 * np.pi * reach_m / cell_m, 36, 360)), endpoint=False)
    peaks = []
    for turn in turns:
        turned_m = Placement(turn, np.zeros(2), low_m).apply(offsets_m)
        column, row = (
            ((targets_m[:, axis] - turned_m[:, axis, None]) / cell_m).astype(int) for axis in (0, 1)
        )
        grid = np.bincount((column * shape[1] + row).ravel(), votes, shape.prod()).reshape(shape)
        grid = grid[1:] + grid[:-1]
        grid = grid[:, 1:] + grid[:, :-1]
        for _ in range(2):
            i, j = np.unravel_index(grid.argmax(), grid.shape)
            peaks.append(
                (grid[i, j], Placement(turn, middle_m, low_m + cell_m * np.array([i + 1, j + 1]) - middle_m))
            )
            grid[max(i - 2, 0) : i + 3, max(j - 2, 0) : j + 3] = 0
    chosen: list[Placement] = []
    for _, peak in sorted(peaks, key=lambda peak: -peak[0]):
        moved_m = peak.apply(small.xy_m[voters])
        if all(np.abs(other.apply(small.xy_m[voters]) - moved_m).mean() > 1.5 * cell_m for other in chosen):
            chosen.append(peak)
        if len(chosen) == _CANDIDATES:
            break
    return chosen


def _refined(
    placement: Placement, moving_m: np.ndarray, fixed: _Map, limit_m: float, scaled: bool = False
) -> Placement:
    for reach_m in limit_m * np.array([1.5, 1.2, 1, 1, 1, 1, 1, 1]):
        distance_m, near = fixed.index.query(placement.apply(moving_m), distance_upper_bound=reach_m)
        close = np.isfinite(distance_m)
        if close.sum() < 3:
            break
        placement = fit_pairs(moving_m[close], fixed.xy_m[near[close]], _trust(distance_m[close]), scaled)
    return placement


def _trust(distance_m: np.ndarray) -> np.ndarray:
    return 1 / (1 + (distance_m / max(2 * np.median(distance_m), 1e-3)) ** 2)


def _log_odds(placement: Placement, moving: _Map, fixed: _Map, limit_m: float, fitted: bool = True) -> float:
    """Each tree of the sparser map, where the two overlap, has a partner or stands there by chance."""
    sides = []
    for own, other, move in ((moving, fixed, placement), (fixed, moving, placement.undone())):
        xy_m = move.apply(own.xy_m)
        sides.append((own, other, xy_m, np.flatnonzero(shapely.contains_xy(other.outline, *xy_m.T))))
    own, other, xy_m, inside = min(sides, key=lambda side: len(side[3]))
    inside = inside[:: len(inside) // _MOST_WEIGHED + 1]
    if len(inside) < (3 if fitted else 1):
        return -np.inf
    distances_m, near = other.index.query(xy_m[inside], range(1, 6))
    distance_m, partner = distances_m[:, 0].copy(), near[:, 0]
    # In a clump a close neighbour proves less.
    density = np.maximum(len(other.xy_m) / other.outline.area, 3 / (np.pi * distances_m[:, -1] ** 2 + 1e-6))
    density = density if len(other.xy_m) > 4 else np.minimum(density, 0.1)
    order = np.argsort(distance_m, kind="stable")
    distance_m[np.delete(order, np.unique(partner[order], return_index=True)[1])] = np.inf
    by_size = _size_odds(own.log_size[inside], other.log_size[partner], other.log_size, distance_m < limit_m)
    spread_m = max(np.sqrt(np.var(xy_m[inside], axis=0).sum()), limit_m)
    anywhere = 1 / (2 * np.pi * (np.sqrt(moving.outline.area) + np.sqrt(fixed.outline.area)) ** 2)
    is_near = np.linalg.norm(placement.shift_m) < _NEAR_M and abs(np.radians(placement.turn_deg)) < _NEAR_RAD
    prior = (anywhere + is_near / (np.pi * _NEAR_M**2 * 2 * _NEAR_RAD)) / 3
    best = -np.inf
    for sigma_m in limit_m * np.array([0.03, 0.06, 0.12, 0.2, 0.3, 0.45]):
        by_place = np.exp(-0.5 * (distance_m / sigma_m) ** 2) / (2 * np.pi * sigma_m**2 * density)
        ratio = _FOUND_SHARE * by_place * by_size
        paired = max(np.sum(ratio / (ratio + 1 - _FOUND_SHARE)), 1)
        # The fit's three free numbers are paid for by how little of their range would do as well.
        freedom = (
            np.log(prior * (2 * np.pi * sigma_m**2 / paired) ** 1.5 / spread_m) if fitted else np.log(1 / 3)
        )
        best = max(best, np.log(ratio + 1 - _FOUND_SHARE).sum() + min(freedom, 0))
    return float(best)


def _log_size_odds(placement: Placement, moving: _Map, fixed: _Map, limit_m: float) -> float:
    distance_m, near = fixed.index.query(placement.apply(moving.xy_m))
    close = distance_m < limit_m
    return float(
        np.log(_size_odds(moving.log_size, fixed.log_size[near], fixed.log_size, close)[close]).sum()
    )


def _size_odds(
    own: np.ndarray, partners: np.ndarray, all_others: np.ndarray, close: np.ndarray
) -> np.ndarray:
    """How much likelier each pair's log sizes are for one tree than for two."""
    difference = own - partners
    usable = close & np.isfinite(difference)
    if usable.sum() < 3 or np.nanstd(all_others) < 0.02:
        return np.ones(len(own))
    by_chance = np.sqrt(2) * np.nanstd(all_others)
    alike = min(_SIZE_SCATTER, 0.6 * by_chance)
    difference = difference - np.median(difference[usable])  # growth, a bias, or another unit
    exponent = 0.5 * difference**2 * (by_chance**-2 - alike**-2)
    return np.nan_to_num(0.15 + 0.85 * by_chance / alike * np.exp(exponent), nan=1.0)
