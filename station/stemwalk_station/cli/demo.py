from pathlib import Path
from typing import Annotated

from typer import Argument, echo


def demo(
    folder: Annotated[Path, Argument(metavar="DIR", help="Folder for the walk and its results.")] = Path(
        "stemwalk-demo"
    ),
) -> None:
    """Simulate a small walk, measure it, and print its errors."""
    from stemwalk_station.stages.demo import RESULT, run_demo

    score = run_demo(folder)
    echo("A simulated plot, against its truth. A real forest may be harder.")
    for line in score.lines():
        echo(f"  {line}")
    echo(f"Report: {folder / RESULT / 'report.html'}")
