from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from stemwalk_station.cli import options
from stemwalk_station.cli.headline import STAND, show_headline
from stemwalk_station.cli.startup import importing


def plot(
    source: Annotated[
        Path, Argument(metavar="INPUT", help="A survey, a photo folder, a video, or a point cloud.")
    ],
    out: options.Out,
    boundary: options.Boundary = None,
    scale: Annotated[
        tuple[str, str, str] | None,
        Option(metavar="PHOTO PHOTO METRES", help="The distance between where two photos were taken."),
    ] = None,
    centre: Annotated[
        str | None, Option(metavar="LAT,LON", help="The plot's centre, to place a walk without GNSS.")
    ] = None,
    crs: options.Crs = None,
    out_crs: options.OutCrs = None,
    z_unit: options.ZUnit = None,
    protocol: options.Protocol = None,
    edge: options.Edge = None,
    min_dbh: options.MinDbh = None,
    units: options.Units = None,
    field_sheet: Annotated[
        Path | None, Option(metavar="TABLE", help="Species, heights and taped diameters, by tag or position.")
    ] = None,
    column: options.Columns = None,
    species: Annotated[
        str | None, Option(metavar="NAME", help="Of every stem that is given no other.")
    ] = None,
    explain: Annotated[
        bool, Option("--explain", help="Draw every stem and rejected candidate on the photos, in explain/.")
    ] = False,
) -> None:
    """Measure a plot: its tree list, stand figures and report."""
    with importing():
        from stemwalk_station.formats.lengths import length_option
        from stemwalk_station.stages.plot.measure_plot import plot

    summary = plot(
        source,
        out,
        boundary=boundary,
        scale=scale and (*scale[:2], length_option("--scale", scale[2], "m", str(units).lower())),
        centre=options.lat_lon("--centre", centre),
        crs=crs,
        out_crs=out_crs,
        z_unit=z_unit,
        protocol=protocol,
        edge=edge,
        min_dbh_cm=min_dbh,
        units=units,
        field_sheet=field_sheet,
        columns=column or (),
        explain=explain,
        species=species,
    )
    show_headline(out, summary, *STAND)
