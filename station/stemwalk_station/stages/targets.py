"""Write the sheets to print."""

from os import PathLike
from pathlib import Path

from stemwalk_shared.errors import InputError
from stemwalk_station.formats.photos.target_sheets import write_target_sheets
from stemwalk_station.formats.store.lock import locked_beside
from stemwalk_station.stages.engine.run import log


def write_targets(out: str | PathLike[str]) -> None:
    """Write scale targets, ground control targets and a chessboard to the PDF file `out`."""
    path = Path(out)
    if path.suffix.lower() != ".pdf" or path.is_dir():
        raise InputError(path, "is not the name of a PDF file", "Give one, as in -o targets.pdf.")
    with locked_beside(path):
        write_target_sheets(path)
    log.info("Wrote %s. Print it at actual size, and check the ruler on the page.", path)
