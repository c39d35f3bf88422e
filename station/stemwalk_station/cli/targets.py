from pathlib import Path
from typing import Annotated

from typer import Option


def targets(
    out: Annotated[Path, Option("-o", "--out", metavar="FILE.pdf", help="The PDF to write.")],
) -> None:
    """Write scale and control targets and a chessboard to print."""
    from stemwalk_station.stages.targets import write_targets

    write_targets(out)
