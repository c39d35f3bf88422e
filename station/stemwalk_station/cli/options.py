"""Options that several commands share."""

from pathlib import Path
from typing import Annotated

from typer import Option

Out = Annotated[Path, Option("-o", "--out", metavar="OUT", help="Folder for the results.")]
Crs = Annotated[str | None, Option(metavar="EPSG:N", help="What an input without a CRS is in.")]
OutCrs = Annotated[
    str | None,
    Option(metavar="EPSG:N", help="CRS of the results, projected in metres. Default: the input's, or UTM."),
]
Boundary = Annotated[
    str | None,
    Option(
        metavar="SHAPE",
        help="rect:X0,Y0,X1,Y1 or circle:X,Y,RADIUS in the output's coordinates, or a vector file.",
    ),
]
Protocol = Annotated[
    Path | None,
    Option(metavar="FILE.toml", help="The inventory's rules: breast height, thresholds, equations, units."),
]
Edge = Annotated[
    str | None,
    Option(metavar="RULE", help="Edge correction of the structure: nn1 (default), buffer:METRES or none."),
]
MinDbh = Annotated[float | None, Option(metavar="CM", help="Count stems from this DBH up. Default: 0.")]
Units = Annotated[
    str | None,
    Option(metavar="metric|us", help="Units of the report and workbook; us puts breast height at 4.5 ft."),
]
Columns = Annotated[
    list[str] | None,
    Option(
        "--column",
        metavar="FIELD=HEADER[:UNIT]",
        help="Name a table's column or its unit, as in dbh=Diam, dbh=Diam:mm or x=:ft. Can be repeated.",
    ),
]
