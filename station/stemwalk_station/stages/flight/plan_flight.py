"""From an outline on a map to a mission that keeps its height above the ground."""

import math
from dataclasses import replace
from os import PathLike, fspath
from pathlib import Path
from typing import Any

import numpy as np
import shapely

from stemwalk_shared.errors import InputError
from stemwalk_station.flight.clearance import CANOPY_MARGIN_M, DRIFT_M, Airspace, Ground, Unflyable
from stemwalk_station.flight.corridor import farthest_outside_m
from stemwalk_station.flight.coverage import fewest_views
from stemwalk_station.flight.route import (
    OutOfReach,
    above_ground_m,
    plan_route,
    straight_home_m,
)
from stemwalk_station.flight.spacing import Spacing, find_spacing
from stemwalk_station.formats.flights.missions import ENCODERS
from stemwalk_station.formats.gis.height_units import given_unit_m
from stemwalk_station.stages.engine.option_ranges import check_range
from stemwalk_station.stages.engine.run import Run
from stemwalk_station.stages.flight.plan_inputs import MOST_SPAN_M, Site, camera_named, read_ground, read_site
from stemwalk_station.stages.flight.plan_results import cautions_of, mission_of, write_plan

MOST_LINES = 2000
MOST_ROUTE_M = 1_500_000.0
_SLOWEST_M_S = 0.3


def plan_flight(
    area: str | PathLike[str],
    out: str | PathLike[str],
    *,
    camera: str | PathLike[str],
    height_m: float,
    overlap_percent: float,
    terrain: str | PathLike[str] | None = None,
    level_ground: bool = False,
    z_unit: str | None = None,
    canopy_height_m: float | None = None,
    ceiling_m: float = 120.0,
    side_overlap_percent: float | None = None,
    home: tuple[float, float] | None = None,
    direction_deg: float | None = None,
    cross: bool = False,
    speed_m_s: float = 10.0,
    shutter_per_s: float = 1000.0,
    battery_minutes: float = 20.0,
    crs: str | None = None,
) -> dict[str, Any]:
    """Write the mission `out`, in the format of its suffix, and return its figures.

    Beside it go a part for each battery, a page with the map and profile, and suggested ground control.
    It needs `canopy_height_m`, which may be 0, and `terrain` or `level_ground`.
    `home` is the take-off point's latitude and longitude; `shutter_per_s` is 1000 for 1/1000 s.
    """
    area, out, run = Path(area), Path(out), Run(Path(out).parent)
    side_percent = overlap_percent if side_overlap_percent is None else side_overlap_percent
    canopy_m, z_unit_m = _stated_canopy_m(area, canopy_height_m, terrain, level_ground), given_unit_m(z_unit)
    check_range("--ceiling", ceiling_m, 10, 1500, "metres")
    check_range("--height", height_m, 10, 1500, "metres")
    check_range("--canopy-height", canopy_m, 0, 130, "metres")
    check_range("--overlap", overlap_percent, 10, 97, "percent")
    check_range("--side-overlap", side_percent, 10, 97, "percent")
    check_range("--direction", direction_deg, -360, 360, "degrees")
    check_range("--speed", speed_m_s, 1, 15, "m/s")
    check_range("--shutter", shutter_per_s, 30, 32_000)
    check_range("--battery-minutes", battery_minutes, 2, 600)
    _check_heights(height_m, canopy_m, ceiling_m)
    if out.suffix.lower() not in ENCODERS or out.is_dir():
        raise InputError(out, "names no mission format", f"End -o with one of {', '.join(ENCODERS)}.")
    if out.exists() and area.exists() and out.samefile(area):
        raise InputError(out, "is the outline, which is never changed", "Give -o another name.")
    camera_name, lens = camera_named(fspath(camera))
    spacing = find_spacing(
        lens, height_m, canopy_m, overlap_percent / 100, side_percent / 100, speed_m_s, 1 / shutter_per_s
    )
    spacing = replace(spacing, speed_m_s=math.floor(10 * spacing.speed_m_s + 1e-9) / 10)
    site = read_site(area, crs, run.warn)
    _check_size(area, site, spacing)
    home_m = _home_m(home, site) if home is not None else None
    ground, datum = Ground.flat(), None
    if terrain is not None:
        reach = shapely.GeometryCollection([site.area, *([] if home_m is None else [shapely.Point(home_m)])])
        ground, datum = read_ground(
            Path(terrain), crs, z_unit_m, site, reach.envelope.buffer(spacing.line_m + 4 * DRIFT_M), run.warn
        )
    airspace = Airspace(ground, height_m, canopy_m, ceiling_m)
    try:
        route = plan_route(site.area, airspace, spacing, 60 * battery_minutes, home_m, direction_deg, cross)
    except Unflyable as refusal:
        raise _refusal(refusal, site, terrain or area, ceiling_m) from None
    except OutOfReach:
        cause = "is too short to reach the far end of the area and come back"
        cure = "Choose a --home nearer the area, or plan it in blocks."
        raise InputError(f"--battery-minutes {battery_minutes:g}", cause, cure) from None

    failsafe_m = math.ceil(
        max(straight_home_m(route, airspace), route.whole.xyz_m[0, 2] - route.home_m[2]) - 1e-6
    )
    flights = {out: route.whole}
    if len(route.parts) > 1:
        flights |= {out.with_stem(f"{out.stem}-battery-{n}"): part for n, part in enumerate(route.parts, 1)}
    missions = {
        path: mission_of(f, route, site, spacing, failsafe_m, camera_name) for path, f in flights.items()
    }
    lowest_m, highest_m = zip(*(above_ground_m(flight, ground) for flight in flights.values()), strict=True)
    figures = {
        "camera": camera_name,
        "area_ha": site.area.area / 1e4,
        "height_m": height_m,
        "canopy_height_m": canopy_m,
        "ceiling_m": ceiling_m,
        "overlap_percent": overlap_percent,
        "side_overlap_percent": side_percent,
        "ground_cm_px": spacing.ground_cm_px,
        "line_spacing_m": spacing.line_m,
        "trigger_distance_m": spacing.shot_m,
        "speed_m_s": spacing.speed_m_s,
        "lines": route.lines,
        "photos": len(route.whole.photos_m(spacing.shot_m)[0]),
        "fewest_views": fewest_views(site.area, route.whole, ground, canopy_m, lens, spacing.shot_m),
        "minutes": sum(part.seconds for part in route.parts) / 60,
        "batteries": len(route.parts),
        "above_ground_m": [min(lowest_m), max(highest_m)],
        "outside_m": max(farthest_outside_m(site.area, f.xyz_m[:, :2]) for f in flights.values()),
        "slowest_m_s": min(float(flight.speeds_m_s.min()) for flight in flights.values()),
        "home": list(missions[out].home),
        "vertical_datum": datum,
        "failsafe_height_m": failsafe_m,
    }
    if (views := figures["fewest_views"]) in (0, 1, 2):
        run.warn(
            f"Some tree tops are in only {views} photos, too few to map well. Raise --overlap or --height."
        )
    if terrain is not None and home is None:
        run.warn(
            "Heights are above home: take off at {:.6f}, {:.6f}, or plan again with --home.".format(
                *figures["home"]
            )
        )
    for message in cautions_of(out, missions, route, ground, failsafe_m, ceiling_m):
        run.warn(message)
    write_plan(out, missions, site, route, ground, spacing, figures, run.remarks)
    return figures | {"files": [fspath(path) for path in missions]} | run.remark_fields


def _stated_canopy_m(
    area: Path, canopy_m: float | None, terrain: str | PathLike[str] | None, level_ground: bool
) -> float:
    """Neither level nor treeless ground is ever assumed: a route over either would hit a wooded hill."""
    if terrain is not None and level_ground:
        raise InputError("--level-ground", "says that --terrain is not needed", "Give only one.")
    needed = []
    if terrain is None and not level_ground:
        needed.append("--terrain TIF, or --level-ground if all of it is level with home")
    if canopy_m is None:
        needed.append("--canopy-height M for the tallest trees, or 0 if there are none")
    if canopy_m is None or needed:
        raise InputError(area, "does not show what the drone must clear", f"Give {'; and '.join(needed)}.")
    return canopy_m


def _check_heights(height_m: float, canopy_m: float, ceiling_m: float) -> None:
    if height_m > ceiling_m:
        cure = "Fly lower, or raise --ceiling if you hold a permit."
        raise InputError(f"--height {height_m:g}", f"is over the ceiling of {ceiling_m:g} m", cure)
    if height_m < canopy_m + CANOPY_MARGIN_M:
        cause = f"does not clear a canopy of {canopy_m:g} m by {CANOPY_MARGIN_M:g} m"
        raise InputError(f"--height {height_m:g}", cause, "Fly higher: the height is above the ground.")


def _check_size(area: Path, site: Site, spacing: Spacing) -> None:
    cure = "Fly higher, ask for less overlap, or plan a smaller area."
    if spacing.speed_m_s < _SLOWEST_M_S:
        raise InputError(
            "--overlap", f"needs a photo every {spacing.shot_m:.2f} m, closer than can be flown", cure
        )
    lines = site.area.length / 2 / spacing.line_m
    if lines > MOST_LINES or site.area.area / spacing.line_m > MOST_ROUTE_M:
        cause = (
            f"needs over {MOST_LINES:,} lines or {MOST_ROUTE_M / 1000:,.0f} km at {spacing.line_m:.1f} m "
            "apart"
        )
        raise InputError(area, cause, cure)


def _home_m(home: tuple[float, float], site: Site) -> np.ndarray:
    home_m = site.xy_m(*home)
    if not np.hypot(*home_m) <= MOST_SPAN_M:
        cure = "Give latitude first, as in --home {:.5f},{:.5f}.".format(*site.lat_lon(np.zeros(2))[0])
        raise InputError(
            "--home {:g},{:g}".format(*home), f"is over {MOST_SPAN_M / 1000:g} km from the area", cure
        )
    return home_m


def _refusal(refusal: Unflyable, site: Site, terrain: str | PathLike[str], ceiling_m: float) -> InputError:
    place = "{:.6f}, {:.6f}".format(*site.lat_lon(refusal.xy_m)[0])
    if refusal.needed_m is None:
        cause = f"has a gap or ends at {place}, where the drone would fly (a void of zeros is a gap)"
        return InputError(
            terrain, cause, "Give a model that covers the area, the turns and the way from home."
        )
    cause = (
        f"is too low: to clear the slope at {place} the drone needs {refusal.needed_m:.1f} m above the ground"
    )
    return InputError(
        f"--ceiling {ceiling_m:g}", cause, "Lower --height, or leave that slope out of the area."
    )
