from pathlib import Path
from typing import Annotated

from typer import Argument, Option, echo

from stemwalk_station.cli import options

_SUMMARY = """\
{ground_cm_px:.3f} cm/px on the ground; {line_spacing_m:.2f} m between lines, \
{trigger_distance_m:.2f} m between shots, at {speed_m_s:g} m/s
{area_ha:.1f} ha, {lines} lines, {photos} photos, {minutes:.0f} min; batteries: {batteries}
{above_ground_m[0]:.1f} to {above_ground_m[1]:.1f} m above the ground, and at \
most {outside_m:.0f} m outside the area
Heights are relative to home at {home[0]:.6f}, {home[1]:.6f}, elevation {home[2]:.1f} m
Set the return-to-home height to at least {failsafe_height_m} m
Wrote {files[0]}. Look at {files[0]}.html before flying."""


def plan(
    area: Annotated[
        Path, Argument(metavar="AREA", help="The outline: GeoJSON, KML, GeoPackage or a shapefile.")
    ],
    out: Annotated[
        Path, Option("-o", "--out", metavar="FILE", help="The mission: .plan, .waypoints, .kmz or .csv.")
    ],
    camera: Annotated[
        str, Option(metavar="NAME_OR_JSON", help="A name such as phantom-4-pro, or a calibration.")
    ],
    height: Annotated[float, Option(metavar="M", help="Height above the ground.")],
    overlap: Annotated[float, Option(metavar="PERCENT", help="Overlap of photos at the top of the canopy.")],
    terrain: Annotated[Path | None, Option(metavar="TIF", help="Ground elevations to follow.")] = None,
    level_ground: Annotated[
        bool, Option("--level-ground", help="The area is level with home, so no --terrain is needed.")
    ] = False,
    z_unit: options.ZUnit = None,
    canopy_height: Annotated[
        float | None, Option(metavar="M", help="The tallest trees. Required; 0 if there are none.")
    ] = None,
    ceiling: Annotated[float, Option(metavar="M", help="The most height allowed above the ground.")] = 120.0,
    side_overlap: Annotated[
        float | None, Option(metavar="PERCENT", help="Between lines. Default: --overlap.")
    ] = None,
    home: Annotated[
        str | None,
        Option(metavar="LAT,LON", help="Where the drone takes off. Default: the first line's start."),
    ] = None,
    direction: Annotated[
        float | None, Option(metavar="DEGREES", help="Of the lines, from north. Default: the quickest.")
    ] = None,
    cross: Annotated[bool, Option("--cross", help="Fly a second grid at right angles.")] = False,
    speed: Annotated[float, Option(metavar="M/S", help="The most; blur and the camera may lower it.")] = 10.0,
    shutter: Annotated[float, Option(metavar="N", help="The exposure is 1/N s.")] = 1000.0,
    battery_minutes: Annotated[float, Option(metavar="MIN", help="Flying time, less the reserve.")] = 20.0,
    crs: options.Crs = None,
) -> None:
    """Plan a mapping flight that follows the terrain."""
    from stemwalk_station.stages.flight.plan_flight import plan_flight

    figures = plan_flight(
        area,
        out,
        camera=camera,
        height_m=height,
        overlap_percent=overlap,
        terrain=terrain,
        level_ground=level_ground,
        z_unit=z_unit,
        canopy_height_m=canopy_height,
        ceiling_m=ceiling,
        side_overlap_percent=side_overlap,
        home=options.lat_lon("--home", home),
        direction_deg=direction,
        cross=cross,
        speed_m_s=speed,
        shutter_per_s=shutter,
        battery_minutes=battery_minutes,
        crs=crs,
    )
    echo(_SUMMARY.format(**figures))
