from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from stemwalk_station.cli import options


def classify(
    source: Annotated[Path, Argument(metavar="INPUT", help="The folder of 'drone canopy', or an image.")],
    labels: Annotated[
        Path,
        Option(metavar="FILE", help="Points or polygons, or boxes in pixels, with a species or a status."),
    ],
    out: options.Out,
    image: Annotated[
        Path | None, Option(metavar="TIF", help="Another image than the canopy's own, such as multispectral.")
    ] = None,
    column: options.Columns = None,
) -> None:
    """Name each crown's species, and whether it is dead, from a few labelled ones."""
    from stemwalk_station.stages.classify import classify_crowns

    classify_crowns(source, labels, out, image=image, columns=column or ())
