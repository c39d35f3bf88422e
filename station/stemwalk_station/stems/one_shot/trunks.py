"""The trunks of one shot, and their diameters with an error that admits to one view."""

from dataclasses import dataclass

import numpy as np

from stemwalk_station.stems import flags
from stemwalk_station.stems.one_shot.bark import LEAST_POINTS, Bark, axis_range, bark_between
from stemwalk_station.stems.one_shot.uprights import uprights
from stemwalk_station.stems.one_shot.view import Edges, ShotView, edges_of
from stemwalk_station.stems.records import Section, Stem
from stemwalk_station.stems.rules import LEAST_DIAMETER_M
from stemwalk_station.terrain.model import Terrain

_FARTHEST_M, _FARTHEST_BASELINES = 6.0, 35
_LOWEST_M, _HIGHEST_M = 0.4, 3.6  # over the ground: above the herbs, and below the crown
_TRIES = 2  # at outlining the same points
_HALF_CUT_M = 0.12  # the rows this near to breast height give the diameter

_OVALITY_SE = 0.03  # one width against a tape, for axes that differ by up to a tenth
_EDGE_SE_PX, _MATCH_SE = 0.7, 3e-4
_TAPER_PER_M = 0.08  # of the diameter, near breast height
_SEEN_GROUND_SE_M, _SLOPE_SE = 0.15, 0.12  # herbs hide seen ground; unseen ground may slope from the foot


@dataclass(frozen=True)
class RangeErrors:
    parallax_se: float  # radians
    scale_se: float  # relative, of the baseline


@dataclass(frozen=True)
class Trunk:
    stem: Stem
    points: np.ndarray  # indices of the stereo points on its bark


def farthest_m(baseline_m: float) -> float:
    return min(_FARTHEST_M, _FARTHEST_BASELINES * baseline_m)


def find_trunks(view: ShotView, ground: Terrain, breast_height_m: float, errors: RangeErrors) -> list[Trunk]:
    """Every trunk near the cameras that both of them show."""
    above_m = view.xyz_m[:, 2] - ground.height_at(view.xyz_m)
    low = above_m < _HIGHEST_M
    raised, near = low & (above_m > _LOWEST_M), view.sight.range_m < farthest_m(view.baseline_m)
    taken, tries, trunks = np.zeros(len(above_m), bool), np.zeros(len(above_m), int), []
    for band in uprights(view.sight.only(low), (raised & near)[low]):
        held = np.flatnonzero(band.holds(view.sight) & raised)
        if len(held) < LEAST_POINTS or taken[held].mean() > 0.4 or np.median(tries[held]) >= _TRIES:
            continue
        tries[held] += 1
        place_m = view.point_at(np.array([band.bearing]), np.zeros(1), band.range_m)
        ground_z_m = float(ground.height_at(place_m)[0])
        edges = edges_of(view, band, ground_z_m + _LOWEST_M, ground_z_m + _HIGHEST_M)
        bark = edges and bark_between(view, band, edges, ground_z_m)
        if edges and bark and taken[bark.points].mean() < 0.2:
            stem = _stem(view, edges, bark, ground_z_m, ground.was_seen(place_m[0]), breast_height_m, errors)
            if stem.breast and stem.breast.diameter_cm >= 100 * LEAST_DIAMETER_M:
                taken[bark.points] = True
                trunks.append(Trunk(stem, bark.points))
    return trunks


def _stem(
    view: ShotView,
    edges: Edges,
    bark: Bark,
    ground_z_m: float,
    ground_seen: bool,
    breast_height_m: float,
    errors: RangeErrors,
) -> Stem:
    camera_m = view.poses.centre_m[0, 2] - ground_z_m
    along_m = camera_m + edges.slope * np.median(bark.axis_range_m)
    cut = _clear_cut(bark.sound, along_m, breast_height_m)
    slope, middle, half, at_m = (
        np.median(rows[cut]) for rows in (edges.slope, edges.middle, edges.half_width, along_m)
    )
    range_m, range_se_m, lean_away = axis_range(bark, at_m - camera_m)
    around = np.abs(along_m - at_m) < 0.5
    lean_aside = np.polyfit(edges.slope[around], edges.middle[around], 1)[0]
    # The edges are tangents, so the radius is the sine of their half angle at the range of the axis.
    radius_m = range_m * np.sin(half) / np.hypot(1, lean_aside)

    waver = 1.48 * np.median(np.abs(edges.half_width[cut] - half)) / half
    parallax = view.baseline_m * range_m / (range_m**2 + np.mean(bark.rise_m) ** 2)
    ground_se_m = _SEEN_GROUND_SE_M if ground_seen else np.hypot(_SEEN_GROUND_SE_M, _SLOPE_SE * range_m)
    relative_se = [
        _OVALITY_SE,
        waver,
        _EDGE_SE_PX * edges.pixel / half,
        range_se_m / range_m,
        np.hypot(errors.parallax_se, _MATCH_SE) / parallax,
        errors.scale_se,
        _TAPER_PER_M * np.hypot(ground_se_m, at_m - breast_height_m),
    ]
    centre_m = view.point_at(middle, slope, range_m)
    sin, cos = np.sin(middle + view.heading), np.cos(middle + view.heading)
    direction = np.array([lean_away * sin + lean_aside * cos, lean_away * cos - lean_aside * sin, 1.0])
    turn = np.linspace(0, 2 * np.pi, 73)
    moved = bool(abs(at_m - breast_height_m) > _HALF_CUT_M)
    breast = Section(
        along_m=float(at_m) if moved else breast_height_m,
        centre_m=centre_m,
        diameter_cm=float(200 * radius_m),
        se_cm=float(200 * radius_m * np.linalg.norm(relative_se)),
        shape="circle",
        arc_deg=float(180 - 2 * np.degrees(half)),
        residual_cm=float(100 * radius_m * waver),
        count=2 * int(cut.sum()),
        outline_m=radius_m * np.column_stack([np.cos(turn), np.sin(turn)]),
        tangents_m=radius_m * np.array([[cos, -sin], [-cos, sin]]),
    )
    return Stem(
        centre_m=centre_m,
        ground_z_m=ground_z_m,
        direction=direction / np.linalg.norm(direction),
        breast=breast,
        flags=(flags.ONE_VIEW, *[flags.GROUND_GUESSED] * (not ground_seen), *[flags.HIDDEN] * moved),
    )


def _clear_cut(sound: np.ndarray, along_m: np.ndarray, breast_height_m: float) -> np.ndarray:
    """The rows of the cut nearest to breast height in which most are sound."""
    cuts = np.abs(along_m[:, None] - along_m) < _HALF_CUT_M
    unsound = (cuts & ~sound).sum(axis=1) > 0.3 * cuts.sum(axis=1)
    return cuts[np.lexsort((np.abs(along_m - breast_height_m), unsound))[0]]
