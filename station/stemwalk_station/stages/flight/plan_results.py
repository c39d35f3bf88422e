"""A planned route as missions: what to warn the pilot of, and the files to write."""

import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from stemwalk_shared.errors import InputError
from stemwalk_station.flight.clearance import Ground
from stemwalk_station.flight.control import suggest_control
from stemwalk_station.flight.route import (
    Flight,
    Route,
)
from stemwalk_station.flight.spacing import Spacing
from stemwalk_station.formats.flights.mission import Mission
from stemwalk_station.formats.flights.missions import ENCODERS
from stemwalk_station.formats.flights.wpml import AIRCRAFT
from stemwalk_station.formats.store.file_set import write_together
from stemwalk_station.report.drone.flight_plan import plan_page
from stemwalk_station.report.page import Remarks, render_page
from stemwalk_station.stages.flight.plan_inputs import Site

_LITCHI_HEIGHTS_M, _LITCHI_WAYPOINTS = (-200, 500), 99


def mission_of(
    flight: Flight, route: Route, site: Site, spacing: Spacing, failsafe_m: float, camera: str
) -> Mission:
    lat, lon = site.lat_lon(route.home_m)[0].tolist()
    elevation_m = round(float(route.home_m[2]), 2)
    return Mission(
        home=(lat, lon, elevation_m),
        waypoints=np.column_stack([site.lat_lon(flight.xyz_m), (flight.xyz_m[:, 2] - elevation_m).round(2)]),
        runs=flight.runs,
        shot_m=round(spacing.shot_m, 2),
        speeds_m_s=flight.speeds_m_s.tolist(),
        speed_m_s=spacing.speed_m_s,
        transit_m_s=spacing.transit_m_s,
        failsafe_m=failsafe_m,
        length_m=float(flight.along_m[-1]),
        seconds=flight.seconds,
        camera=camera,
    )


def cautions_of(
    out: Path,
    missions: dict[Path, Mission],
    route: Route,
    ground: Ground,
    failsafe_m: float,
    ceiling_m: float,
) -> Iterator[str]:
    whole, suffix = missions[out], out.suffix.lower()
    heights_m = whole.waypoints[:, 2]
    if (
        suffix == ".csv"
        and not _LITCHI_HEIGHTS_M[0] <= heights_m.min() <= heights_m.max() <= _LITCHI_HEIGHTS_M[1]
    ):
        cause = "would need heights beyond Litchi's limits of {} to {} m from home".format(*_LITCHI_HEIGHTS_M)
        raise InputError(out, cause, "Choose a --home nearer the middle of the slope.")
    if route.cut_to_hull:
        yield (
            "The lines stay inside the outline, since the ground beyond is unknown or too steep. "
            "Its corners get less overlap."
        )
    if len(route.parts) > 1:
        yield (
            f"The whole mission is too long for one battery. Fly its {len(route.parts)} parts, "
            "which are beside it."
        )
    over_lowest_m = route.home_m[2] + failsafe_m - np.nanmin(ground.under(route.whole.xyz_m)[0])
    if over_lowest_m > ceiling_m + 1:
        yield (
            f"A failsafe return in a straight line needs {failsafe_m:g} m above home, "
            "which is over the ceiling above the lowest ground."
        )
    if heights_m.max() > ceiling_m:
        yield (
            f"The route climbs to {heights_m.max():.0f} m above home. "
            "Check that the drone's own height limit allows that."
        )
    if suffix == ".kmz" and whole.camera not in AIRCRAFT:
        yield (
            "WPML is for DJI's enterprise drones, and this file names a Mavic 3E. "
            "For a Phantom or Mavic 2, use Litchi's .csv."
        )
    flown = list(missions.values())[len(missions) > 1 :]
    if suffix == ".csv" and max(len(mission.waypoints) for mission in flown) > _LITCHI_WAYPOINTS:
        yield (
            f"Litchi uploads {_LITCHI_WAYPOINTS} waypoints at a time, "
            "so this flight needs a radio link throughout."
        )


def write_plan(
    out: Path,
    missions: dict[Path, Mission],
    site: Site,
    route: Route,
    ground: Ground,
    spacing: Spacing,
    figures: dict[str, Any],
    remarks: Remarks,
) -> None:
    control_m, checks_m = suggest_control(site.area)
    names = [f"GCP{n}" for n in range(1, len(control_m) + 1)] + [
        f"CHECK{n}" for n in range(1, len(checks_m) + 1)
    ]
    targets_m = np.vstack([control_m, checks_m])
    targets = dict(zip(names, site.lat_lon(targets_m).tolist(), strict=True))
    features = [
        {
            "type": "Feature",
            "properties": {"name": name},
            "geometry": {"type": "Point", "coordinates": place[::-1]},
        }
        for name, place in targets.items()
    ]
    files = [path.name for path in missions]
    report = plan_page(files, site.area, route, ground, spacing, figures, targets, targets_m)
    # A part that was left from another plan would be flown by mistake.
    part = re.compile(rf"{re.escape(out.stem)}-battery-\d+{re.escape(out.suffix)}")
    stale = (path for path in out.parent.glob("*-battery-*") if part.fullmatch(path.name))
    collection = json.dumps({"type": "FeatureCollection", "features": features}, indent=1)
    contents = {path: ENCODERS[out.suffix.lower()](mission) for path, mission in missions.items()}
    contents[out.with_name(f"{out.name}.control.geojson")] = collection.encode() + b"\n"
    contents[out.with_name(f"{out.name}.html")] = render_page(report, remarks).encode(errors="replace")
    write_together(out, contents, stale)
