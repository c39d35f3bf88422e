from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from stemwalk_station.cli import options
from stemwalk_station.cli.headline import show_headline


def reflectance(
    source: Annotated[
        Path, Argument(metavar="CAPTURES", help="A folder of band files; or, for indices, their orthophoto.")
    ],
    out: options.Out,
    panel: Annotated[
        list[str] | None,
        Option(
            metavar="CAPTURE[@X,Y]=R,...",
            help="A capture of a panel, and its reflectance in the order of the band files. Can be repeated.",
        ),
    ] = None,
) -> None:
    """Turn multispectral captures into reflectance and indices."""
    from stemwalk_station.stages.flight.reflectance import measure_reflectance

    summary = measure_reflectance(source, out, panels=panel or ())
    show_headline(out, summary, "Captures: {captures:,}")
