"""When a campaign stops, and what it says. No plot leaves the estimates unless a person says so."""

from collections.abc import Iterable, Sequence
from pathlib import Path

from stemwalk_shared.errors import InputError
from stemwalk_station.stages.campaign.plot_folders import LastEstimate
from stemwalk_station.stages.campaign.plot_input import PLOTS, PlotInput

_MOST_NAMED = 8


def check_none_missing(
    last: LastEstimate, plots: Sequence[PlotInput], names: Sequence[str], out: Path
) -> None:
    """Refuse inputs that lack a plot of the last results. `names` are those of the command's inputs."""
    is_unrelated = not last.counted and last.input_names.isdisjoint(names)
    if not last.missing or (is_unrelated and not any(plot.refusal for plot in plots)):
        return
    name, folder = next(iter(last.missing.items()))
    cure = next((plot.refusal for plot in plots if plot.is_unreadable), None) or (
        f"Restore the input of {name:.40}. If it has a new name, give that to the folder {PLOTS}/{folder}; "
        "to leave the plot out, move that folder away."
    )
    cause = f"has plots that no input has now ({listed(last.missing)}), so its results are left as they were"
    raise InputError(out, cause, cure)


def check_none_lost(last: LastEstimate, plots: Sequence[PlotInput], out: Path) -> None:
    """Refuse to replace the last results with ones that lack a plot of theirs, or have no plot at all."""
    refused = sorted((plot for plot in plots if plot.refusal), key=lambda plot: plot.name not in last.counted)
    if refused and (refused[0].name in last.counted or len(refused) == len(plots)):
        raise refusal_of(refused, len(plots), out, "its results are left as they were")


def refusal_of(refused: Sequence[PlotInput], total: int, out: Path, outcome: str) -> InputError:
    first = next((plot for plot in refused if plot.is_unreadable), refused[0])  # the others may be in it
    names = listed([plot.name for plot in refused])
    cause = f"{len(refused)} of {total} plots were refused ({names}), and {outcome}"
    return InputError(out, cause, f"Plot {first.name:.40}: {first.refusal}")


def listed(names: Iterable[str]) -> str:
    shown = [f"{name:.40}" for name in names]
    return ", ".join(shown[:_MOST_NAMED]) + ", ..." * (len(shown) > _MOST_NAMED)
