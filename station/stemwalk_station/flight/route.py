"""Join flight lines into flights that start and end above home."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

import numpy as np
import shapely
from shapely.geometry.base import BaseGeometry

from stemwalk_station.flight.clearance import STEP_M, Airspace, Ground, Unflyable
from stemwalk_station.flight.corridor import Corridor
from stemwalk_station.flight.lines import lay_lines, likely_directions, order_lines
from stemwalk_station.flight.spacing import Spacing

# The slowest defaults of the autopilots: ArduPilot's WPNAV_SPEED_UP and WPNAV_SPEED_DN. PX4 has 3 and 1.5.
CLIMB_M_S, DESCENT_M_S = 2.5, 1.5
TURN_S = 4.0
_SPEED_STEP_M_S = 0.1  # never 0, which Litchi reads as "cruise"
_SHORTEST_SHARE = 0.1  # of a battery: a line is not cut into shorter pieces than this


_Kind = Literal["line", "turn", "transit"]  # transit is from home or back to it


class OutOfReach(Exception):
    """A battery cannot get to a part of the area, photograph it and come back."""


@dataclass(frozen=True)
class Flight:
    """The first and last waypoints are straight above home."""

    xyz_m: np.ndarray  # (n, 3); z is an elevation
    shooting: np.ndarray  # (n,) bool: the camera runs from this waypoint to the next
    speeds_m_s: np.ndarray  # (n,) from this waypoint to the next
    seconds: float  # with take-off and landing

    @property
    def along_m(self) -> np.ndarray:
        """Level distance flown to each waypoint."""
        return np.append(0, np.cumsum(np.hypot(*np.diff(self.xyz_m[:, :2], axis=0).T)))

    @property
    def runs(self) -> list[tuple[int, int]]:
        """The first and last waypoint of each stretch that is photographed."""
        edges = np.flatnonzero(np.diff(self.shooting, prepend=False)).tolist()
        return list(zip(edges[::2], edges[1::2], strict=True))

    def at(self, along_m: np.ndarray) -> np.ndarray:
        flown_m = self.along_m
        return np.column_stack([np.interp(along_m, flown_m, axis) for axis in self.xyz_m.T])

    def photos_m(self, shot_m: float) -> tuple[np.ndarray, np.ndarray]:
        """Photos (n, 3) at both ends of each line and every `shot_m` between, and their complex headings."""
        along_m, xy = self.along_m, self.xyz_m[:, :2] @ np.array([1, 1j])
        taken_m = [np.append(np.arange(along_m[a], along_m[b], shot_m), along_m[b]) for a, b in self.runs]
        ways = [(xy[b] - xy[a]) / abs(xy[b] - xy[a]) for a, b in self.runs]
        return self.at(np.concatenate(taken_m)), np.repeat(ways, [len(line) for line in taken_m])


@dataclass(frozen=True, kw_only=True)
class Route:
    home_m: np.ndarray  # (3,) on the ground
    whole: Flight
    parts: list[Flight]  # one a battery
    lines: int
    direction_deg: float
    cut_to_hull: bool


def plan_route(
    area: BaseGeometry,
    airspace: Airspace,
    spacing: Spacing,
    battery_s: float,
    home_m: np.ndarray | None = None,
    direction_deg: float | None = None,
    cross: bool = False,
) -> Route:
    """The quickest grid that can be flown. Raises Unflyable, for the quickest, if none can.

    Without a home, the drone takes off where the first line starts.
    """
    _check_covered(area, airspace.ground)
    refusals, corridor = [], Corridor(area, math.hypot(spacing.line_m, spacing.shot_m) / 2 + 1)
    for within_hull in (False, True):
        grids = {}
        for direction in likely_directions(area) if direction_deg is None else [direction_deg]:
            lines = lay_lines(area, direction, spacing.line_m, spacing.shot_m, within_hull)
            if len(lines):
                grids[direction] = lines
        for direction in sorted(grids, key=lambda d: _rough_seconds(grids[d], airspace.ground, spacing)):
            lines = order_lines(grids[direction], home_m)
            if cross:
                across = lay_lines(area, direction + 90, spacing.line_m, spacing.shot_m, within_hull)
                lines = np.vstack([lines, order_lines(across, lines[-1, 1])]) if len(across) else lines
            try:
                builder = _Builder(airspace, corridor, spacing, lines[0, 0] if home_m is None else home_m)
                whole = builder.flight(list(lines))
                return Route(
                    home_m=builder.home_m,
                    whole=whole,
                    parts=[whole] if whole.seconds <= battery_s else builder.split(list(lines), battery_s),
                    lines=len(lines),
                    direction_deg=direction % 180,
                    cut_to_hull=within_hull,
                )
            except Unflyable as refusal:
                refusals.append(refusal)
    raise refusals[0]


def _check_covered(area: BaseGeometry, ground: Ground) -> None:
    """A gap that lies between the lines is a gap all the same: the pilot may have to fly there."""
    gaps_m = ground.grid.centres(*np.nonzero(np.isnan(ground.level_m)))
    inner = area.buffer(-ground.grid.cell_m)
    shapely.prepare(inner)
    inside = shapely.contains_xy(inner, *gaps_m.T)
    if inside.any():
        raise Unflyable(gaps_m[inside.argmax()])


def _rough_seconds(lines: np.ndarray, ground: Ground, spacing: Spacing) -> float:
    xy_m = np.linspace(lines[:, 0], lines[:, 1], 20, axis=1)
    level_m = ground.under(xy_m.reshape(-1, 2))[0].reshape(len(lines), -1)
    level_s = np.linalg.norm(np.diff(xy_m, axis=1), axis=2) / spacing.speed_m_s
    # Climbing costs charge even where it costs no time, so contours win a tie.
    climb_s = np.nan_to_num(np.abs(np.diff(level_m))) / DESCENT_M_S
    turn_s = 2 * TURN_S + spacing.line_m / spacing.speed_m_s
    return float(np.sum(np.maximum(level_s, climb_s) + 0.1 * climb_s) + len(lines) * turn_s)


class _Builder:
    def __init__(self, airspace: Airspace, corridor: Corridor, spacing: Spacing, home_m: np.ndarray) -> None:
        self._airspace, self._corridor, self._spacing = airspace, corridor, spacing
        above_m = airspace.leg(home_m, home_m)[0]
        self.home_m = np.append(home_m, airspace.ground.under(home_m[None])[0])
        self._up_and_down_s = (above_m[2] - self.home_m[2]) * (1 / CLIMB_M_S + 1 / DESCENT_M_S)

    def flight(self, lines: list[np.ndarray]) -> Flight:
        corners = [self.home_m[:2], *np.vstack(lines), self.home_m[:2]]
        points, seconds = [self._airspace.leg(corners[0], corners[0])[0]], self._up_and_down_s
        shooting: list[bool] = []
        speeds_m_s: list[float] = []
        for number, end in enumerate(corners[1:]):
            kind: _Kind = "line" if number % 2 else "transit" if number in (0, len(corners) - 2) else "turn"
            for leg in self._legs(points[-1][:2], end, kind):
                points += list(leg[1:])
                shooting += [kind == "line"] * (len(leg) - 1)
                speeds_m_s += self._speeds_m_s(leg, kind).tolist()
                seconds += self._seconds(leg, kind)
        return Flight(
            np.array(points),
            np.array([*shooting, False]),
            np.append(speeds_m_s, speeds_m_s[-1]),
            float(seconds),
        )

    def split(self, lines: list[np.ndarray], battery_s: float) -> list[Flight]:
        """Change batteries between lines, and within a line only if it is too long for one."""
        home, waiting, parts = self.home_m[:2], lines[::-1], []
        while waiting:
            taken: list[np.ndarray] = []
            spent_s, here = self._up_and_down_s, home
            while waiting:
                start, end = waiting[-1]
                line_s = self._between_s(start, end, "line")
                more_s = self._between_s(here, start, "turn" if taken else "transit") + line_s
                if spent_s + more_s + self._between_s(end, home, "transit") <= battery_s:
                    taken.append(waiting.pop())
                    spent_s, here = spent_s + more_s, end
                elif taken:
                    break
                elif line_s < max(_SHORTEST_SHARE * battery_s, 2 * TURN_S):
                    raise OutOfReach
                else:
                    middle = (start + end) / 2
                    waiting[-1:] = [np.array([middle, end]), np.array([start, middle])]
            parts.append(self.flight(taken))
        return parts

    def _legs(self, start: np.ndarray, end: np.ndarray, kind: _Kind) -> Iterator[np.ndarray]:
        """The waypoints (n, 3) of each straight stretch."""
        for corner in [end] if kind == "line" else self._corridor.way(start, end):
            if math.dist(start, corner) >= STEP_M:
                yield self._airspace.leg(start, corner)
                start = corner

    def _between_s(self, start: np.ndarray, end: np.ndarray, kind: _Kind) -> float:
        return sum(self._seconds(leg, kind) for leg in self._legs(start, end, kind))

    def _speeds_m_s(self, leg: np.ndarray, kind: _Kind) -> np.ndarray:
        """Slow enough to climb and sink, whether the autopilot takes a speed as level or along the slope."""
        east, north, up = np.diff(leg, axis=0).T
        rise_s = np.maximum(up / CLIMB_M_S, -up / DESCENT_M_S) + 0.01  # heights are exported in centimetres
        steps = np.floor(np.hypot(east, north) / rise_s / _SPEED_STEP_M_S).clip(1)
        most_m_s = self._spacing.transit_m_s if kind == "transit" else self._spacing.speed_m_s
        return np.minimum((steps * _SPEED_STEP_M_S).round(1), most_m_s)

    def _seconds(self, leg: np.ndarray, kind: _Kind) -> float:
        """With the speeds taken along the slope, which is the slower reading."""
        length_m = np.linalg.norm(np.diff(leg, axis=0), axis=1)
        return float(np.sum(length_m / self._speeds_m_s(leg, kind))) + TURN_S


def above_ground_m(flight: Flight, ground: Ground) -> tuple[float, float]:
    """The least and greatest height above the ground along a flight."""
    length_m = flight.along_m[-1]
    xyz_m = flight.at(np.linspace(0, length_m, int(length_m / STEP_M) + 2))
    height_m = xyz_m[:, 2] - ground.under(xyz_m)[0]
    return float(np.nanmin(height_m)), float(np.nanmax(height_m))


def straight_home_m(route: Route, airspace: Airspace) -> float:
    """The height above home at which a failsafe can fly straight home from anywhere on the route."""
    hull = shapely.MultiPoint(route.whole.xyz_m[:, :2]).convex_hull.buffer(airspace.ground.grid.cell_m)
    grid, highest_m = airspace.ground.grid, airspace.ground.highest_m
    step = max(1, int(3 / grid.cell_m))  # `highest_m` has already looked this far around
    rows, columns = np.mgrid[0 : grid.shape[0] : step, 0 : grid.shape[1] : step]
    shapely.prepare(hull)
    inside = shapely.contains_xy(hull, *np.moveaxis(grid.centres(rows, columns), -1, 0))
    top_m = np.max(highest_m[rows, columns][inside], initial=route.home_m[2])
    return float(top_m + airspace.least_m - route.home_m[2])
