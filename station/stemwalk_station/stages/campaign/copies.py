"""One measurement is one plot, however many copies of it the inputs hold."""

from collections import defaultdict
from collections.abc import Callable, Collection, Sequence
from pathlib import Path

import numpy as np

from stemwalk_station.formats.tables.tree_table import plot_key
from stemwalk_station.stages.campaign.plot_input import PlotInput
from stemwalk_station.stand.campaign import SamplePlot

_LEAST_TREES = 5  # two plots of fewer may be tallied alike by chance


def without_copies(
    plots: list[PlotInput], listed: Collection[str], home: Path, say: Callable[[str], None]
) -> list[PlotInput]:
    """Copies that are `listed` under names of their own stay: one scan may hold several plots."""
    groups = defaultdict(list)
    for plot in plots:
        groups[plot.fingerprint, "" if _is_telling(plot) else plot_key(plot.name)].append(plot)
    copies: set[int] = set()
    for (fingerprint, _), group in groups.items():
        original, *others = sorted(
            group,
            key=lambda plot: (
                plot_key(plot.name) not in listed,
                not (home / plot.folder_name).exists(),
                len(plot.path.name),
            ),
        )
        for plot in others if fingerprint else ():
            if plot_key(plot.name) not in listed or plot_key(plot.name) == plot_key(original.name):
                say(f"{plot.path.name} is a copy of {original.path.name}, and is not counted again.")
                copies.add(id(plot))
    return [plot for plot in plots if id(plot) not in copies]


def same_inputs(plots: Sequence[PlotInput]) -> dict[str, str]:
    """Why each plot is refused that has the input and the boundary of an earlier one."""
    return _repeats({plot.name: (plot.fingerprint, plot.boundary) for plot in plots if _is_telling(plot)})


def same_trees(plots: Sequence[SamplePlot]) -> dict[str, str]:
    """The same for the trees, as of a scan in two formats, or a scan and its result."""
    keys = {}
    for plot in plots:
        if len(plot.trees) >= _LEAST_TREES:
            stems = np.nan_to_num(np.column_stack([plot.trees.xy_m, plot.trees.dbh_cm])).tolist()
            keys[plot.name] = (*sorted(map(tuple, stems)), plot.site.boundary and plot.site.boundary.text)
    return _repeats(keys)


def _is_telling(plot: PlotInput) -> bool:
    """Whether another plot of this content can only be a copy."""
    is_short = plot.rows is not None and len(plot.rows) < _LEAST_TREES
    return bool(plot.fingerprint) and not (plot.is_split or is_short)


def _repeats(keys: dict[str, tuple]) -> dict[str, str]:
    first: dict[tuple, str] = {}
    return {
        name: f"It is a copy of the plot '{first[key]:.60}'. Leave one of them out, or give it its own input."
        for name, key in keys.items()
        if first.setdefault(key, name) != name
    }
