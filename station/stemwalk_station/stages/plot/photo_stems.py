"""Find stems in a photo cloud, then check, measure and follow each in the photos themselves."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import KDTree

from stemwalk_station.stages.plot.photo_edges import EdgeReader
from stemwalk_station.stems.centreline import Centreline
from stemwalk_station.stems.flags import WEAK_EDGES
from stemwalk_station.stems.photos.breast import LowerStem, lower_bands, measure_lower
from stemwalk_station.stems.photos.choice import Candidate, Examined, distinct, real_stems, unexplained
from stemwalk_station.stems.photos.columns import HIGH_M, MIDDLE_M, Column, find_columns, halves
from stemwalk_station.stems.photos.cuts import Bands
from stemwalk_station.stems.photos.short_pieces import short_piece_centrelines
from stemwalk_station.stems.photos.trace import Trace, follow, upper_bands
from stemwalk_station.stems.photos.votes import BEHIND_M, column_bands, fork_bands, lock_on
from stemwalk_station.stems.rules import on_uphill_ground
from stemwalk_station.terrain.model import Terrain

_SEARCH_PX, _MEASURE_PX = 1000, 1400  # the least width at which photos are read
_STRETCHES = 4
_RIVALS_M = 0.8  # candidates this close may be one stem and its ghost
_FORK_M = 1.2  # how far about a stem a second is sought
_LEAST_FORK_POINTS, _LEAST_FORK_FILLED = 150, 0.8
_LIFT_M = 2.0
_LOW_CLOUD_M = HIGH_M + _LIFT_M


@dataclass(frozen=True)
class Found:
    lower: LowerStem
    trace: Trace
    points_m: np.ndarray  # the cloud about its lower stem


class _LowCloud:
    """The points where stems are sought."""

    def __init__(self, xyz_m: np.ndarray, terrain: Terrain) -> None:
        above_m = xyz_m[:, 2] - terrain.height_at(xyz_m)
        low = (above_m > 0.2) & (above_m < _LOW_CLOUD_M)
        self.xyz_m, self.above_m = xyz_m[low], above_m[low]
        self._tree = KDTree(self.xyz_m[:, :2], balanced_tree=False)

    def about(self, centreline: Centreline) -> np.ndarray:
        ends_m = centreline.centres(np.array([0, MIDDLE_M, _LOW_CLOUD_M]))[:, :2]
        reach_m = np.hypot(*(ends_m - ends_m[1]).T).max() + centreline.radius_m.max() + 0.2
        return np.array(self._tree.query_ball_point(ends_m[1], reach_m), int)

    def off(self, centrelines: list[Centreline]) -> np.ndarray:
        """Which points lie on none of the stems."""
        return unexplained(self.xyz_m, [self.about(centreline) for centreline in centrelines], centrelines)

    def beside(self, centrelines: list[Centreline]) -> np.ndarray:
        """Which of those lie where the other stem of a fork would."""
        near = np.zeros(len(self.xyz_m), bool)
        for centreline in centrelines:
            near[self._tree.query_ball_point(centreline.centres(np.array([MIDDLE_M]))[0, :2], _FORK_M)] = True
        return near & self.off(centrelines)


def find_stems(
    xyz_m: np.ndarray, terrain: Terrain, reader: EdgeReader, breast_height_m: float
) -> list[Found]:
    cloud = _LowCloud(xyz_m, terrain)

    def vetted(candidates: list[Candidate], known: list[Centreline]) -> list[Examined]:
        centrelines = [on_uphill_ground(candidate.lock.centreline, terrain) for candidate in candidates]
        points_m = [cloud.xyz_m[cloud.about(centreline)] for centreline in centrelines]
        bands = [lower_bands(centreline, breast_height_m) for centreline in centrelines]
        bands = [replace(b, behind_m=BEHIND_M) if known else replace(b, apart_m=_RIVALS_M) for b in bands]
        lowers = _measure_lowers(bands, known or centrelines, points_m, reader, breast_height_m, _SEARCH_PX)
        traces = _climb([Trace(lower.centreline, []) for lower in lowers], reader, 1, _SEARCH_PX)
        examined = list(map(Examined, (one.column for one in candidates), lowers, traces, points_m))
        return real_stems(examined, known, reader.poses.centre_m)

    real = vetted(_search(cloud, reader), [])
    # Not their traces, which may have strayed onto the very stem that is sought.
    known = [one.lower.centreline for one in real]
    beside = vetted(_search_beside(cloud, reader, known), known)
    real += [one for one in beside if WEAK_EDGES not in one.lower.flags]
    # Again, now that the cuts run along each stem and no ghost hides a view.
    centrelines, points_m = (
        [on_uphill_ground(one.lower.centreline, terrain) for one in real],
        [one.points_m for one in real],
    )
    bands = [lower_bands(centreline, breast_height_m) for centreline in centrelines]
    lowers = _measure_lowers(bands, centrelines, points_m, reader, breast_height_m, _MEASURE_PX)
    traces = _climb([one.trace for one in real], reader, _STRETCHES - 1, _MEASURE_PX)
    return list(map(Found, lowers, traces, points_m))


def find_short_pieces(
    xyz_m: np.ndarray, terrain: Terrain, reader: EdgeReader, breast_height_m: float
) -> list[Found]:
    """Where no stem was seen over a few metres of its length."""
    xyz_m = _LowCloud(xyz_m, terrain).xyz_m
    centrelines = [on_uphill_ground(centreline, terrain) for centreline in short_piece_centrelines(xyz_m)]
    points_m = [
        xyz_m[np.abs(centreline.outside_m(xyz_m)) < 0.5 * centreline.radius_m[0]]
        for centreline in centrelines
    ]
    bands = [lower_bands(centreline, breast_height_m) for centreline in centrelines]
    lowers = _measure_lowers(bands, centrelines, points_m, reader, breast_height_m, _MEASURE_PX)
    for i, centreline in enumerate(centrelines):
        # From so near, a stem overflows the photos, and its bark is matched far better than its edges.
        if np.median(centreline.outside_m(reader.poses.centre_m)) < 3 * centreline.radius_m[0]:
            lowers[i] = replace(lowers[i], centreline=centreline, sections=[], breast=None, flags=())
    return [
        Found(lower, Trace(lower.centreline, []), points)
        for lower, points in zip(lowers, points_m, strict=True)
    ]


def _measure_lowers(
    bands: list[Bands],
    hiding: list[Centreline],
    points_m: list[np.ndarray],
    reader: EdgeReader,
    breast_height_m: float,
    least_px: int,
) -> list[LowerStem]:
    cuts, profiles = reader.read(bands, hiding, least_px)
    return list(
        reader.run.each(
            lambda i: measure_lower(bands[i].centreline, cuts[i], profiles, points_m[i], breast_height_m),
            range(len(bands)),
        )
    )


def _search(cloud: _LowCloud, reader: EdgeReader) -> list[Candidate]:
    columns = find_columns(cloud.xyz_m, cloud.above_m)
    columns += [half for column in columns for half in halves(column)]
    first = distinct(_locked(columns, [], reader), [])
    # Then what stood against one of those, as in a fork, and what shows only above the shrubs.
    known = [candidate.lock.centreline for candidate in first]
    free = cloud.off(known)
    columns = [
        c for lift_m in (0, _LIFT_M) for c in find_columns(cloud.xyz_m[free], cloud.above_m[free], lift_m)
    ]
    return first + distinct(_locked(columns, known, reader), known)


def _search_beside(cloud: _LowCloud, reader: EdgeReader, known: list[Centreline]) -> list[Candidate]:
    """One stem of a fork lends its outline to the other, until it is known and those views are left out."""
    free = cloud.beside(known)
    columns = [
        column
        for column in find_columns(cloud.xyz_m[free], cloud.above_m[free])
        if column.filled >= _LEAST_FORK_FILLED and len(column.offsets_m) > _LEAST_FORK_POINTS
    ]
    return distinct(_locked(columns, known, reader, fork_bands), known)


def _locked(
    columns: list[Column],
    known: list[Centreline],
    reader: EdgeReader,
    bands_of: Callable[[Column], Bands] = column_bands,
) -> list[Candidate]:
    bands = list(map(bands_of, columns))
    cuts, profiles = reader.read(bands, known, _SEARCH_PX)
    locks = reader.run.each(
        lambda i: lock_on(columns[i], bands[i].centreline, cuts[i], profiles), range(len(columns))
    )
    return [Candidate(column, lock) for column, lock in zip(columns, locks, strict=True) if lock]


def _climb(traces: list[Trace], reader: EdgeReader, stretches: int, least_px: int) -> list[Trace]:
    going = [trace for trace in traces if trace.next_rise_m is not None]
    if not going or not stretches:
        return traces
    cuts, profiles = reader.read(
        list(map(upper_bands, going)), [trace.centreline for trace in traces], least_px
    )
    longer = iter(list(reader.run.each(lambda i: follow(going[i], cuts[i], profiles), range(len(going)))))
    return _climb(
        [t if t.next_rise_m is None else next(longer) for t in traces], reader, stretches - 1, least_px
    )
