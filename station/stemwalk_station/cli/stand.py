from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from stemwalk_station.cli import options
from stemwalk_station.cli.headline import STAND, show_headline


def stand(
    trees: Annotated[
        Path, Argument(metavar="TREES", help="A tree table, text or a workbook, or a plot's results.")
    ],
    out: options.Out,
    boundary: options.Boundary = None,
    plot: Annotated[str | None, Option(metavar="ID", help="The plot to take from a table of many.")] = None,
    protocol: options.Protocol = None,
    edge: options.Edge = None,
    min_dbh: options.MinDbh = None,
    units: options.Units = None,
    column: options.Columns = None,
    crs: options.Crs = None,
    out_crs: options.OutCrs = None,
    curves: Annotated[
        Path | None, Option(metavar="TABLE", help="Stem curves over bark: tree_id, along_m, diameter_cm.")
    ] = None,
) -> None:
    """Work out the stand figures and report of any tree table."""
    from stemwalk_station.stages.stand.describe_stand import describe_stand

    summary = describe_stand(
        trees,
        out,
        boundary=boundary,
        plot=plot,
        protocol=protocol,
        edge=edge,
        min_dbh_cm=min_dbh,
        units=units,
        columns=column or (),
        crs=crs,
        out_crs=out_crs,
        curves=curves,
    )
    show_headline(out, summary, *STAND)
