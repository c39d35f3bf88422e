from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from stemwalk_station.cli import options
from stemwalk_station.cli.headline import show_headline


def compare(
    ours: Annotated[
        Path, Argument(metavar="OURS", help="A tree table, or the results of plot or drone canopy.")
    ],
    field: Annotated[
        Path,
        Argument(metavar="FIELD", help="The reference: a tree table, drawn crowns, or the earlier visit."),
    ],
    out: options.Out,
    plot: Annotated[str | None, Option(metavar="ID", help="The plot to take from tables of many.")] = None,
    boundary: Annotated[
        str | None, Option(metavar="SHAPE", help="Clip both lists to this, in FIELD's coordinates.")
    ] = None,
    protocol: options.Protocol = None,
    min_dbh: options.MinDbh = None,
    max_distance: Annotated[
        str | None, Option(metavar="METRES", help="How far apart a pair of stems may be. Default: 1m.")
    ] = None,
    no_align: Annotated[bool, Option("--no-align", help="Do not shift or turn OURS first.")] = False,
    remeasure: Annotated[bool, Option("--remeasure", help="OURS is a later visit: report growth.")] = False,
    years: Annotated[float | None, Option(metavar="N", help="The years between the two visits.")] = None,
    units: Annotated[str | None, Option(metavar="metric|us", help="Units of the report.")] = None,
    column: options.Columns = None,
    ours_column: Annotated[
        list[str] | None,
        Option(metavar="FIELD=HEADER[:UNIT]", help="As --column, which is for FIELD, but for OURS."),
    ] = None,
    crs: options.Crs = None,
) -> None:
    """Pair a tree list with the field's, and report the errors."""
    from stemwalk_station.stages.stand.compare import compare

    summary = compare(
        ours,
        field,
        out,
        plot=plot,
        boundary=boundary,
        protocol=protocol,
        min_dbh_cm=min_dbh,
        max_distance_m=max_distance or 1.0,
        align=not no_align,
        remeasure=remeasure,
        years=years,
        units=units,
        columns=column or (),
        ours_columns=ours_column or (),
        crs=crs,
    )
    show_headline(
        out,
        summary,
        "Matched: {matched:,}",
        "missed {missed:,}, extra {extra:,}",
        "not found {not_found:,}, new {new:,}",
        "died {died:,}, cut {cut:,}",
        "live basal area {basal_area_before_m2_ha:.2f} to {basal_area_after_m2_ha:.2f} m2/ha "
        "({basal_area_net_m2_ha:+.2f})",
        "DBH bias {dbh_bias_cm:+.1f} cm, RMSE {dbh_rmse_cm:.1f} cm",
        "DBH growth of survivors {dbh_growth_cm:.1f} cm",
        "height RMSE {height_rmse_m:.1f} m",
    )
