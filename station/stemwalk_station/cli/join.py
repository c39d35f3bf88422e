from pathlib import Path
from typing import Annotated

from typer import Argument

from stemwalk_station.cli import options


def join(
    plot: Annotated[Path, Argument(metavar="PLOT", help="The results of plot, stand or campaign.")],
    canopy: Annotated[Path, Argument(metavar="CANOPY", help="The results of drone canopy.")],
    out: options.Out,
) -> None:
    """Give walked stems their crowns and heights, and carry the inventory over the flight."""
    from stemwalk_station.stages.join import join

    join(plot, canopy, out)
