from pathlib import Path
from typing import Annotated

from typer import Argument, Option


def import_cards(
    lower: Annotated[Path, Argument(metavar="LOWER", help="The lower camera's photos of one plot.")],
    upper: Annotated[Path, Argument(metavar="UPPER", help="The upper camera's photos.")],
    rig: Annotated[Path, Option(metavar="JSON", help="A rig from 'stemwalk calibrate', or a survey.json.")],
    out: Annotated[Path, Option("-o", "--out", metavar="SURVEY", help="A new folder for the survey.")],
    nmea: Annotated[Path | None, Option(metavar="LOG", help="The GNSS receiver's log of the walk.")] = None,
    clock_offset: Annotated[
        float | None, Option(metavar="SECONDS", help="The lower camera's clock minus UTC. Default: find it.")
    ] = None,
) -> None:
    """Make a survey from two cameras' cards and an NMEA log."""
    from stemwalk_station.stages.transfer.import_cards import import_cards

    import_cards(lower, upper, out, rig=rig, nmea=nmea, clock_offset_s=clock_offset)
