"""`join`: walked plots under a flight's canopy, and their inventory carried over the whole of it."""

from collections.abc import Callable
from dataclasses import asdict
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import shapely

from stemwalk_shared.errors import InputError
from stemwalk_station.canopy.joining.records import JoinedPlot
from stemwalk_station.canopy.joining.tops import TOP
from stemwalk_station.canopy.joining.totals import (
    CARRIERS,
    FEWEST_TO_VALIDATE,
    Total,
    carry,
)
from stemwalk_station.formats.gis.crs import frame_at
from stemwalk_station.formats.gis.rasters import write_raster
from stemwalk_station.formats.store.results import Results, result_folder
from stemwalk_station.geometry.frame import Frame
from stemwalk_station.report.drone.join import Carried, join_report
from stemwalk_station.stages.engine.run import Run
from stemwalk_station.stages.join.join_inputs import Flight, canopy_only, open_flight, open_plots
from stemwalk_station.stages.join.join_plot import join_plot
from stemwalk_station.stages.join.join_trees import write_trees

_LEAST_FLOWN = 0.9  # of a plot, for its canopy to stand for it
_LEAST_CELL_M = 10.0
_MUCH_BEYOND = 0.4


def join(plot: str | PathLike[str], canopy: str | PathLike[str], out: str | PathLike[str]) -> dict[str, Any]:
    """Join the results of a plot or a campaign to those of `drone canopy`, and write them to `out`.

    A plot that does not fit the canopy raises `InputError`; in a campaign it counts where it says it is.
    """
    with result_folder(out, "join", [plot, canopy]) as results:
        run = Run(results.cache)
        plots, is_campaign = open_plots(Path(plot), run.warn)
        flight = open_flight(Path(canopy))
        joined, refused = [], {}
        with run.timed("aligning"):
            for done, walked in enumerate(plots, 1):
                try:
                    joined.append(join_plot(walked, flight, _about(walked.name, run), is_campaign))
                except InputError as error:
                    if not is_campaign:
                        raise
                    refused[walked.name] = error.cause
                run.progress(done, len(plots))
        if not any(one.alignment for one in joined):
            why = "".join(f" ({name} {cause})" for name, cause in list(refused.items())[:1])
            raise InputError(
                plot, f"has no plot that fits the canopy{why}", "Give the flight over these plots."
            )
        for name, cause in refused.items():
            run.warn(f"Plot {name} was left out: it {cause}.")
        frame = frame_at(flight.crs, np.append(joined[0].canopy.grid.centres(np.array(0), np.array(0)), 0))
        with run.timed("carrying the inventory over the flight"):
            carried = _carry(results, joined, flight, frame, run)
            diameters = write_trees(results, joined, flight, frame, is_campaign)
        for one in joined:
            if one.inventory.provisional:
                run.doubt(f"Plot {one.name} is provisional.")
        if refused:
            run.doubt(f"{len(refused)} of the {len(plots)} plots could not be joined.")
        if carried and any(total.se is None for total in carried.totals.values()):
            run.doubt(f"Totals from fewer than {FEWEST_TO_VALIDATE} plots have no error and no check.")
        simulated = any(summary.get("simulated") for summary in (flight.summary, *(p.summary for p in plots)))
        summary = {
            "simulated": simulated,
            "date": flight.summary.get("date"),
            "crs": flight.crs,
            "vertical_datum": flight.summary.get("vertical_datum"),
            **({} if is_campaign else _plot_summary(joined[0])),
            "plots": [_plot_summary(one) for one in joined],
            "refused": [{"plot": name, "reason": cause} for name, cause in refused.items()],
            "flight_area_ha": carried and carried.area_ha,
            "totals": carried.totals if carried else {},
            "crown_diameters": diameters,
            "inputs": {f"{one.name}: trees.csv": one.sha256 for one in plots} | flight.hashes,
            "settings": {"plot": Path(plot).resolve().name, "canopy": flight.folder.resolve().name},
        }
        return run.finish(results, summary, join_report(joined, carried, diameters, summary))


def _about(name: str, run: Run) -> Callable[[str], None]:
    return lambda message: run.warn(f"Plot {name}: {message}")


def _plot_summary(plot: JoinedPlot) -> dict[str, Any]:
    found, offset = plot.alignment, plot.offset
    return {
        "plot": plot.name,
        "shift_m": found and plot.placement.shift_m.round(2),
        "turn_deg": found and round(plot.placement.turn_deg, 2),
        "log_odds": found and round(found.log_odds, 1),
        "vertical_offset_m": offset and round(offset.metres, 2),
        "vertical_offset_se_m": offset and round(offset.se_m, 2),
        "vertical_offset_source": offset and offset.source,
        "stems_with_crown": len(plot.paired),
        "drone_heights": int(np.isfinite(plot.drone_height_m).sum()),
        **asdict(plot.inventory.figures),
    }


def _carry(
    results: Results, joined: list[JoinedPlot], flight: Flight, frame: Frame, run: Run
) -> Carried | None:
    sampled, at_plots = [], {name: np.empty(0) for name in CARRIERS.values()}
    for plot in joined:
        grid, outline = plot.canopy.grid, plot.outline
        if outline is None or plot.inventory.figures.stems_per_ha is None:
            run.warn(f"Plot {plot.name} has no boundary, so it adds nothing to the totals.")
            continue
        inside = shapely.contains_xy(outline, *grid.centres(*np.indices(grid.shape)).transpose(2, 0, 1))
        heights_m = plot.canopy.height_m[inside & np.isfinite(plot.canopy.height_m)]
        if len(heights_m) * grid.cell_m**2 < _LEAST_FLOWN * outline.area:
            run.warn(f"The flight covers only part of plot {plot.name}, so it adds nothing to the totals.")
            continue
        crowns = shapely.contains_xy(outline, *plot.canopy.xy_m[plot.canopy.kind == TOP].T).sum()
        measures = {
            "canopy_height_m": canopy_only(heights_m).mean(),
            "crowns_per_ha": 1e4 * crowns / outline.area,
        }
        at_plots = {name: np.append(values, measures[name]) for name, values in at_plots.items()}
        sampled.append((plot, outline.area))
    if not sampled:
        return None
    grid, at_cells, cells_ha = flight.cells(
        max(_LEAST_CELL_M, float(np.sqrt(np.median([a for _, a in sampled]))))
    )
    cells_ha, flown = cells_ha / abs(np.linalg.det(frame.grid_from_ground)), cells_ha > 0
    figures = {
        name: np.array([getattr(p.inventory.figures, name) for p, _ in sampled], float) for name in CARRIERS
    }
    totals: dict[str, Total] = {}
    for name, carrier in CARRIERS.items():
        if total := carry(name, figures[name], at_plots[carrier], at_cells[carrier][flown], cells_ha[flown]):
            totals[name] = total
    if not totals:
        return None
    maps = {name: total.predict(at_cells[total.carrier]) for name, total in totals.items()}
    write_raster(
        results.path("inventory.tif"), np.array(list(maps.values())), grid, flight.crs, band_names=list(maps)
    )
    beyond = max(total.beyond_share for total in totals.values())
    if beyond > _MUCH_BEYOND and len(sampled) >= FEWEST_TO_VALIDATE:
        run.doubt(
            f"The canopy of {beyond:.0%} of the flight is outside the range of the plots'. Walk plots there."
        )
    return Carried(grid, float(cells_ha.sum()), totals, maps, figures, at_plots)
