from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from stemwalk_station.cli import options
from stemwalk_station.cli.headline import show_headline


def map_flight(
    photos: Annotated[Path, Argument(metavar="PHOTOS", help="The folder of one flight's photos.")],
    out: options.Out,
    gcp: Annotated[
        Path | None,
        Option(
            metavar="FILE",
            help="Ground control: an OpenDroneMap list, or the coordinates of printed targets. "
            "Points whose names start with 'check' or 'chk' are held out.",
        ),
    ] = None,
    camera: Annotated[Path | None, Option(metavar="JSON", help="From 'stemwalk calibrate'.")] = None,
    crs: options.Crs = None,
    out_crs: options.OutCrs = None,
    z_unit: options.ZUnit = None,
) -> None:
    """Make a cloud, a surface and an orthophoto from photos."""
    from stemwalk_station.stages.flight.map_flight import map_flight

    summary = map_flight(photos, out, gcp=gcp, camera=camera, crs=crs, out_crs=out_crs, z_unit=z_unit)
    show_headline(
        out, summary, "Photos placed: {photos_placed:,} of {photos:,}", "georeferenced by {georeferenced_by}"
    )
