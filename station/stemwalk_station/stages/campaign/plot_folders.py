"""The plots' own result folders. Each follows its plot, and none is ever deleted."""

import json
from collections import defaultdict
from collections.abc import Mapping, Sequence
from itertools import count
from pathlib import Path, PurePosixPath
from typing import Any

from stemwalk_shared.durable import naming_an_open_file, write_durably
from stemwalk_station.formats.store.results import summary_if_any
from stemwalk_station.stages.campaign.plot_input import PLOTS, PlotInput
from stemwalk_station.stages.engine.run import log

_STAMP = ".campaign.json"


def read_stamp(folder: Path) -> dict[str, Any]:
    """What a campaign noted when it last ran the plot there; empty if none has."""
    try:
        return dict(json.loads((folder / _STAMP).read_bytes()))
    except (OSError, ValueError, TypeError):
        return {}


def write_stamp(folder: Path, stamp: dict[str, Any]) -> None:
    write_durably(folder / _STAMP, json.dumps(stamp).encode())


class LastEstimate:
    """Which of today's plots the results in `out` rest on, and which of theirs today's inputs lack."""

    def __init__(self, out: Path, plots: Sequence[PlotInput]) -> None:
        summary = summary_if_any(out)
        self.input_names = {Path(path).name for path in summary.get("settings", {}).get("inputs", ())}
        rows = {PurePosixPath(row["folder"]).name: row for row in summary.get("plots", ())}
        known = {folder: row.get("fingerprint") for folder, row in rows.items()}
        matched, kept = _match(plots, known), _folders(out / PLOTS)
        self.counted = {plot.name for plot in plots if plot.name in matched or plot.folder_name in rows}
        gone = {folder: rows[folder]["plot"] for folder in rows.keys() - set(matched.values())}
        self.gone = sorted(gone.values())
        # Taking a plot's folder away says that the plot is to be left out.
        self.missing = {
            name: folder
            for folder, name in sorted(gone.items())
            if folder in kept or (known[folder] and known[folder] in kept.values())
        }


def follow_renames(home: Path, plots: Sequence[PlotInput]) -> None:
    """Give each plot the folder that holds its edits and tree numbers, under its present name."""
    matched = _match(plots, _folders(home))
    moving = [plot for plot in plots if matched.get(plot.name, plot.folder_name) != plot.folder_name]
    # In two steps, as two plots may have changed places. A stop between them is mended by the next run.
    waiting = [set_aside(home / matched[plot.name]) for plot in moving]
    for plot, folder in zip(moving, waiting, strict=True):
        if (home / plot.folder_name).exists():
            set_aside(home / plot.folder_name)
        folder.rename(home / plot.folder_name)
        log.info("The plot %s was called %s, and keeps its results", plot.name, matched[plot.name])


def set_aside(folder: Path) -> Path:
    aside = next(path for n in count(1) if not (path := folder.with_name(f"{folder.name}.kept{n}")).exists())
    with naming_an_open_file(folder):
        return folder.rename(aside)


def _folders(home: Path) -> dict[str, str | None]:
    """The fingerprint of the input from which each was made."""
    return {path.name: read_stamp(path).get("fingerprint") for path in sorted(home.glob("*/"))}


def _match(plots: Sequence[PlotInput], known: Mapping[str, str | None]) -> dict[str, str]:
    """The folder of each plot that has one. A scan or a walk goes first by content, a table by name."""
    named, holding = defaultdict(list), defaultdict(list)
    for folder, fingerprint in known.items():
        named[folder.casefold()].append(folder)
        holding[fingerprint].append(folder)
    matched: dict[str, str] = {}
    free = set(known)
    for rule in ("both", "field content", "name", "content"):
        for plot in (plot for plot in plots if plot.name not in matched):
            by_name, by_content = named[plot.folder_name.casefold()], holding[plot.fingerprint]
            folders = {
                "both": [folder for folder in by_name if known[folder] == plot.fingerprint],
                "field content": by_content if plot.kind == "field" else [],
                "name": by_name,
                "content": by_content,
            }[rule]
            if found := next((folder for folder in folders if folder in free), None):
                matched[plot.name] = found
                free.remove(found)
    return matched
