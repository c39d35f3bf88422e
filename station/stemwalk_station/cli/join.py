from pathlib import Path
from typing import Annotated

from typer import Argument

from stemwalk_station.cli import options
from stemwalk_station.cli.headline import show_headline


def join(
    plot: Annotated[Path, Argument(metavar="PLOT", help="The results of plot, stand or campaign.")],
    canopy: Annotated[Path, Argument(metavar="CANOPY", help="The results of drone canopy.")],
    out: options.Out,
) -> None:
    """Give walked stems their crowns and heights from a flight."""
    from stemwalk_station.stages.join.join_flight import join

    summary = join(plot, canopy, out)
    show_headline(out, summary, "Stems with a crown: {stems_with_crown:,}", "drone heights {drone_heights:,}")
