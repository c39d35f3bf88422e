"""The last lines of a command: what it found, and where to read on."""

import logging
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

STAND = (
    "Live stems: {stems:,}",
    "{stems_per_ha:,.0f} a hectare",
    "basal area {basal_area_m2_ha:.1f} m2/ha",
    "quadratic mean DBH {quadratic_mean_dbh_cm:.1f} cm",
)


def show_headline(out: Path, summary: Mapping[str, Any], *parts: str) -> None:
    """Fill each part in from the summary. One whose figure could not be had is left out."""
    known, said = {name: value for name, value in summary.items() if value is not None}, []
    for part in parts:
        with suppress(KeyError):
            said.append(part.format_map(known))
    log, report = logging.getLogger("stemwalk"), out / "report.html"
    if said:
        remarks = [word for word in ("simulated", "provisional") if summary.get(word)]
        log.info("; ".join(said) + f" ({', '.join(remarks)})" * bool(remarks))
    log.info(f"Report: {report}" if report.is_file() else f"Results: {out}")
