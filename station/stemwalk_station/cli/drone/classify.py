from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from stemwalk_station.cli import options
from stemwalk_station.cli.headline import show_headline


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
    """Name each crown's species or status from labelled ones."""
    from stemwalk_station.stages.canopy.classify_crowns import classify_crowns

    summary = classify_crowns(source, out, labels=labels, image=image, columns=column or ())
    show_headline(out, summary, "Crowns: {trees:,}")
