"""Spatial structure: uniform angle, dominance and mingling of four neighbours, and Clark-Evans."""

import numpy as np
from scipy.spatial import KDTree
from scipy.special import stdtrit

from stemwalk_station.geometry.boundary import ON_LINE_M, Boundary
from stemwalk_station.stand.protocol import Edge
from stemwalk_station.stand.records import Envelope, Index, Structure

NEIGHBOURS = 4
RUNS = 999
_STANDARD_ANGLE_DEG = 72
_TIED_AT_MOST = 12  # candidates among which equal distances are put in order
_MOST_RANDOM_STEMS = 1_000_000  # over all runs; a larger stand gets fewer runs and a normal envelope
_FEWEST_RUNS = 15
_SEED = 1


def describe_structure(
    xy_m: np.ndarray,
    dbh_cm: np.ndarray,
    species: np.ndarray,
    in_plot: np.ndarray,
    boundary: Boundary | None,
    edge: Edge,
    simulate: bool = True,
) -> Structure:
    """Every stem is a neighbour, and those `in_plot` may be reference stems. `species` is "" if unknown.

    Without a boundary the stems' convex hull serves for the edge, and there is no Clark-Evans index.
    """
    count = len(xy_m)
    angle, dominance, mingling = np.full((3, count), np.nan)
    weight = np.zeros(count)
    outline = boundary or Boundary.hull(xy_m)
    if count > NEIGHBOURS:
        near, reach_m = _neighbours(xy_m, dbh_cm)
        angle = uniform_angle(xy_m[near] - xy_m[:, None])
        thicker = (dbh_cm[near] > dbh_cm[:, None] + 1e-9).mean(axis=1)
        dominance = np.where(np.isfinite(dbh_cm + dbh_cm[near].sum(axis=1)), thicker, np.nan)
        named = species != ""
        kind = np.unique(species, return_inverse=True)[1]
        mingling = np.where(
            named & named[near].all(axis=1), (kind[near] != kind[:, None]).mean(axis=1), np.nan
        )
        weight = in_plot * _weights(xy_m, reach_m, outline, edge)
    uniform = _index(angle, weight)
    clark_evans = angle_envelope = spacing_envelope = None
    if simulate and outline and in_plot.sum() > NEIGHBOURS and (boundary or uniform.mean is not None):
        angles, spacings_m = _random_stands(int(in_plot.sum()), outline, edge)
        angle_envelope = _envelope(uniform.mean, angles, ("regular", "clumped"))
        if boundary:
            expected_m = _donnelly_m(in_plot.sum(), boundary) if boundary.is_rectangle else spacings_m.mean()
            clark_evans = float(KDTree(xy_m[in_plot]).query(xy_m[in_plot], [2])[0].mean() / expected_m)
            spacing_envelope = _envelope(clark_evans, spacings_m / expected_m, ("clumped", "regular"))
    return Structure(
        uniform_angle=uniform,
        dominance=_index(dominance, weight),
        mingling=_index(mingling, weight),
        is_reference=weight > 0,
        uniform_angle_envelope=angle_envelope,
        clark_evans=clark_evans,
        clark_evans_envelope=spacing_envelope,
    )


def uniform_angle(offsets_m: np.ndarray) -> np.ndarray:
    """The share of gaps under 72 degrees between the neighbours at `offsets_m` (n, 4, 2)."""
    azimuths = np.sort(np.degrees(np.arctan2(offsets_m[..., 0], offsets_m[..., 1])), axis=1)
    gaps = np.diff(azimuths, axis=1, append=azimuths[:, :1] + 360)
    return (np.minimum(gaps, 360 - gaps) < _STANDARD_ANGLE_DEG - 1e-6).mean(axis=1)


def _neighbours(xy_m: np.ndarray, dbh_cm: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each stem's four, and the distance to the last. A tie goes to the first clockwise from north."""
    # A search among thousands of stems on one spot takes quadratic time, so part them by a hair.
    searched = xy_m + np.random.default_rng(_SEED).uniform(-1e-8, 1e-8, xy_m.shape)
    near = KDTree(searched).query(searched, min(_TIED_AT_MOST + 1, len(xy_m)))[1]
    offsets_m = (xy_m[near] - xy_m[:, None]).round(7) + 0.0
    distance_m = np.linalg.norm(offsets_m, axis=2)
    distance_m[near == np.arange(len(xy_m))[:, None]] = np.inf
    azimuth = np.arctan2(offsets_m[..., 0], offsets_m[..., 1]) % (2 * np.pi)
    order = np.lexsort((-dbh_cm[near], azimuth, distance_m.round(6)), axis=1)[:, :NEIGHBOURS]
    return np.take_along_axis(near, order, 1), np.take_along_axis(distance_m, order[:, -1:], 1)[:, 0]


def _weights(xy_m: np.ndarray, reach_m: np.ndarray, outline: Boundary | None, edge: Edge) -> np.ndarray:
    """Of each stem in the stand's means: 0 unless it is a reference stem."""
    if edge.rule == "none" or outline is None:
        return np.full(len(xy_m), float(edge.rule == "none"))
    depth_m = outline.depth_m(xy_m) + ON_LINE_M
    if edge.rule == "buffer":
        return (depth_m >= edge.buffer_m).astype(float)
    weight, kept = np.zeros(len(xy_m)), reach_m <= depth_m
    weight[kept] = 1 / np.maximum(outline.shrunk_area_m2(reach_m[kept]), 1e-3 * outline.area_m2)
    return weight


def _index(values: np.ndarray, weight: np.ndarray) -> Index:
    used = np.isfinite(values) & (weight > 0)
    if not used.any():
        return Index(values, None, (), 0)
    shares = np.bincount((values[used] * NEIGHBOURS).round().astype(int), weight[used], NEIGHBOURS + 1)
    mean = float(np.average(values[used], weights=weight[used]))
    return Index(values, mean, tuple((shares / shares.sum()).tolist()), int(used.sum()))


def _random_stands(count: int, outline: Boundary, edge: Edge) -> tuple[np.ndarray, np.ndarray]:
    """The mean uniform angle, and the mean distance to the nearest neighbour, of random stands."""
    runs = int(np.clip(_MOST_RANDOM_STEMS // count, _FEWEST_RUNS, RUNS))
    xy_m = outline.simplified().random_points(runs * count, np.random.default_rng(_SEED))
    # One search serves every run: they are stacked, farther apart than any two stems of one.
    stacked_m = np.column_stack([xy_m, np.repeat(np.arange(runs), count) * 4 * np.ptp(xy_m, axis=0).max()])
    tree = KDTree(stacked_m, balanced_tree=False, compact_nodes=False)
    distance_m, near = tree.query(stacked_m, NEIGHBOURS + 1)
    angles = uniform_angle(xy_m[near[:, 1:]] - xy_m[:, None]).reshape(runs, count)
    spacing_m = distance_m[:, 1].reshape(runs, count)
    weight = _weights(xy_m, distance_m[:, -1], outline.simplified(), edge).reshape(runs, count)
    some = weight.any(axis=1)
    return (angles * weight)[some].sum(axis=1) / weight[some].sum(axis=1), spacing_m.mean(axis=1)


def _envelope(value: float | None, random: np.ndarray, below_above: tuple[str, str]) -> Envelope | None:
    if value is None or len(random) < _FEWEST_RUNS:
        return None
    if len(random) > 200:
        low, high = np.percentile(random, [2.5, 97.5])
    else:
        spread = stdtrit(len(random) - 1, 0.975) * random.std(ddof=1) * np.sqrt(1 + 1 / len(random))
        low, high = random.mean() - spread, random.mean() + spread
    pattern = below_above[0] if value < low - 1e-9 else below_above[1] if value > high + 1e-9 else "random"
    return Envelope(float(low), float(high), len(random), pattern)


def _donnelly_m(count: int, rectangle: Boundary) -> float:
    edge_m = (0.0514 + 0.0412 / np.sqrt(count)) * rectangle.perimeter_m / count
    return 0.5 * np.sqrt(rectangle.area_m2 / count) + edge_m
