"""The page beside a mission: its map, its height profile, and what to check before flying."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from shapely.geometry.base import BaseGeometry

from stemwalk_station.flight.clearance import Ground
from stemwalk_station.flight.route import Flight, Route
from stemwalk_station.flight.spacing import Spacing
from stemwalk_station.report import page
from stemwalk_station.report.charts import AMBER, BLUE, GREEN, GREY, INK, RED, Chart, Map
from stemwalk_station.report.page import Figure, number

_PROFILE_POINTS, _MOST_PROFILES, _MOST_PHOTO_DOTS = 1500, 12, 1500
_LITCHI = (
    "Litchi's file cannot hold these, so set them after importing: Path Mode to Straight Lines, Heading "
    "Mode to Auto, and Finish Action to RTH. Leave Above Ground off."
)


def plan_page(
    files: Sequence[str],
    area: BaseGeometry,
    route: Route,
    ground: Ground,
    spacing: Spacing,
    figures: Mapping[str, Any],
    targets: Mapping[str, Sequence[float]],
    targets_m: np.ndarray,
) -> page.Page:
    """`files` are the whole mission and then its parts; `targets` are latitudes and longitudes by name."""
    at_canopy = f"{spacing.canopy_cm_px:.2f} at the canopy"
    overlap = "{overlap_percent:g}% overlap", "{side_overlap_percent:g}% overlap"
    headline = [
        Figure(
            "Area",
            number(figures["area_ha"], 1),
            "ha",
            "{photos} photos; each tree top in {fewest_views} or more".format(**figures),
        ),
        Figure("Ground resolution", number(spacing.ground_cm_px, 2), "cm/px", at_canopy),
        Figure("Between lines", number(spacing.line_m, 2), "m", overlap[1].format(**figures)),
        Figure("Between shots", number(spacing.shot_m, 2), "m", overlap[0].format(**figures)),
        Figure(
            "Speed",
            number(spacing.speed_m_s, 1),
            "m/s",
            f"set by {spacing.speed_limit}; blur {spacing.blur_px:.2f} px",
        ),
        Figure(
            "Flying time", number(figures["minutes"]), "min", f"in still air; batteries: {len(route.parts)}"
        ),
        Figure("Above the ground", "{:.0f} to {:.0f}".format(*figures["above_ground_m"]), "m"),
    ]
    lat, lon, elevation_m = figures["home"]
    datum = figures["vertical_datum"] or "the terrain model's datum"
    elevation = f"{elevation_m:.1f} m in {datum}" if ground.level_m.size > 1 else "taken as 0 m"
    checks = [
        f"Take off at home: {lat:.6f}, {lon:.6f}. Every height in the mission is above that point, whose "
        f"elevation is {elevation}. From anywhere else, every height is wrong.",
        f"Set the return-to-home height to at least {figures['failsafe_height_m']} m.",
        "The plan knows nothing of masts, cables, airspace or people.",
        "The route goes at most {outside_m:.0f} m outside the area. Where it climbs or sinks steeply, "
        "it slows to as little as {slowest_m_s:g} m/s.".format(**figures),
        *[_LITCHI] * files[0].lower().endswith(".csv"),
    ]
    parts = list(zip(files[len(files) > 1 :], route.parts, strict=True))
    rows = [
        [name, len(f.runs), len(f.xyz_m), number(f.along_m[-1] / 1000, 2), number(f.seconds / 60, 1)]
        for name, f in parts
    ]
    profiles = [page.figure(_profile(f, ground, figures), name) for name, f in parts[:_MOST_PROFILES]]
    sections = [
        page.section("Plan", page.figures(headline), page.heading("Before flying"), page.bullets(checks)),
        page.section("Map", page.figure(_map(area, route, ground, spacing, list(targets), targets_m))),
        page.section(
            "Flights",
            page.table(["File", "Lines", "Waypoints", "Length (km)", "Time (min)"], rows),
            *(page.beside(*profiles[first : first + 2]) for first in range(0, len(profiles), 2)),
        ),
        page.section(
            "Ground control",
            page.paragraph(
                "Put each target in the nearest opening that can be seen from the air, and survey it there."
            ),
            page.table(
                ["Target", "Latitude", "Longitude"],
                [[n, *(f"{v:.6f}" for v in at)] for n, at in targets.items()],
            ),
        ),
    ]
    subtitle = "{camera}, {height_m:g} m above the ground, canopy {canopy_height_m:g} m".format(**figures)
    return page.Page(f"Flight plan {files[0]}", sections, subtitle=subtitle)


def _map(
    area: BaseGeometry,
    route: Route,
    ground: Ground,
    spacing: Spacing,
    names: list[str],
    targets_m: np.ndarray,
) -> Any:
    drawn = Map.around(np.reshape(area.bounds, (2, 2)), route.whole.xyz_m)
    if ground.level_m.size > 1:
        drawn.raster(ground.level_m, ground.grid.bounds, label="elevation (m)")
    drawn.shapes([area], width=2.5, label="area")
    gap = np.full((1, 3), np.nan)
    paths = np.vstack([row for part in route.parts for row in (part.xyz_m, gap)])
    lines = np.vstack(
        [row for part in route.parts for a, b in part.runs for row in (part.xyz_m[a : b + 1], gap)]
    )
    drawn.line(paths, colour=AMBER, dashed=True, label="transit").line(
        lines, colour=AMBER, width=2, label="lines"
    )
    photos_m = route.whole.photos_m(spacing.shot_m)[0]
    if len(photos_m) <= _MOST_PHOTO_DOTS:
        drawn.points(photos_m, radius_px=1.5, colour=INK, label="photos")
    drawn.points(targets_m, radius_px=5, colour=RED, label="targets").labels(targets_m, names)
    return drawn.points(route.home_m, radius_px=8, colour=BLUE, label="home").svg("The route")


def _profile(flight: Flight, ground: Ground, figures: Mapping[str, Any]) -> Any:
    along_m = np.linspace(0, flight.along_m[-1], _PROFILE_POINTS)
    level_m = ground.under(flight.at(along_m))[0]
    chart = Chart("Distance flown (m)", "Elevation (m)")
    if figures["canopy_height_m"]:
        chart.band(along_m, level_m, level_m + figures["canopy_height_m"], colour=GREEN, label="canopy")
    chart.line(along_m, level_m, label="ground")
    chart.line(along_m, level_m + figures["ceiling_m"], colour=GREY, dashed=True, label="ceiling")
    return chart.line(flight.along_m, flight.xyz_m[:, 2], colour=AMBER, label="drone").svg()
