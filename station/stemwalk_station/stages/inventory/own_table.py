"""What is asked of a user's own tree table, whichever command is given it."""

from pathlib import Path

import numpy as np

from stemwalk_shared.errors import InputError
from stemwalk_station.formats.tables.codes import check_codes
from stemwalk_station.formats.tables.tree_table import TreeTable
from stemwalk_station.report.page import Remarks
from stemwalk_station.stages.engine.run import Run
from stemwalk_station.stand.protocol import Protocol


def accept_table(path: Path, table: TreeTable, rules: Protocol, run: Run, uses_codes: bool = True) -> None:
    """Refuse what the table and the rules leave in doubt, and tell `run` how it was read."""
    if rules.units == "us" and not table.dbh_unit and np.isfinite(table.trees.dbh_cm).any():
        cause = "gives no unit for its diameters, and with US units they may be in either"
        raise InputError(path, cause, "Add --column dbh=:in or --column dbh=:cm.")
    if uses_codes:
        check_codes(path, table.trees, rules)
    run.repeat(Remarks(assumptions=table.assumptions, warnings=table.warnings))
