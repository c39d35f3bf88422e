"""The report of plots joined to a flight."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from markupsafe import Markup

from stemwalk_station.canopy.joining.records import FLAGS, JoinedPlot
from stemwalk_station.canopy.joining.totals import CrownDiameters, Total
from stemwalk_station.geometry.grid import Grid
from stemwalk_station.report import page, stand_charts
from stemwalk_station.report.charts import AMBER, INK, RED, Chart, Map
from stemwalk_station.report.page import Figure, number
from stemwalk_station.report.stand import stand_sections
from stemwalk_station.report.units import UNITS, Unit, Units, label_and_unit

_MOST_MAPS = 24
_CARRIERS = {"canopy_height_m": ("Mean canopy height", "length"), "crowns_per_ha": ("Crowns", "density")}
_TOTAL_UNITS = {"stems_per_ha": "count", "basal_area_m2_ha": "basal_area", "volume_m3_ha": "volume"}


@dataclass(frozen=True)
class Carried:
    """The plots' inventory over the flight. Each dict is by figure, but `at_plots` by carrier."""

    grid: Grid
    area_ha: float
    totals: dict[str, Total]
    maps: dict[str, np.ndarray]
    figures: dict[str, np.ndarray]  # of the plots that were used
    at_plots: dict[str, np.ndarray]


def join_report(
    plots: list[JoinedPlot],
    carried: Carried | None,
    diameters: CrownDiameters | None,
    summary: dict[str, Any],
) -> page.Page:
    units, north_deg = UNITS[plots[0].inventory.protocol.units], 0.0 if summary["crs"] else None
    alone = stand_sections(plots[0].inventory) if len(plots) == 1 else {}
    maps = [_plot_map(plot, units, north_deg) for plot in plots if plot.alignment][:_MOST_MAPS]
    used = [
        (flag, text)
        for flag, text in FLAGS.items()
        if any(p.inventory.trees.has_flag(flag).any() for p in plots)
    ]
    flags = page.facts((flag.replace("_", " "), text) for flag, text in used)
    curve = (
        stand_charts.height_curves(plots[0].inventory.trees, plots[0].inventory.curves, units)
        if alone
        else None
    )
    sections = [
        page.section("The plot, with drone heights", alone["summary"].body, curve) if alone else None,
        page.section("The flight", *_flight(plots, carried, diameters, units, north_deg)),
        page.section("Alignment", _alignments(plots, units), page.beside(*maps)),
        page.section(
            "Trees", alone["trees"].body if alone else page.paragraph("They are in trees.csv."), flags
        ),
    ]
    notices = [page.simulated_notice() if summary["simulated"] else None]
    title = plots[0].name if alone else summary["settings"]["plot"]
    return page.Page(
        title, sections, subtitle=f"Joined to the flight {summary['settings']['canopy']}", notices=notices
    )


def _flight(
    plots: list[JoinedPlot],
    carried: Carried | None,
    diameters: CrownDiameters | None,
    units: Units,
    north_deg: float | None,
) -> Iterator[Markup]:
    if carried is None:
        yield page.paragraph(
            "There are no totals: they need a plot with a boundary, trees, and the flight all over it."
        )
        return
    tiles, rows = [Figure("Area flown", number(units.land.of(carried.area_ha), 2), units.land.label)], []
    for name, total in carried.totals.items():
        label, unit = label_and_unit(name, units)
        whole: Unit = getattr(units, _TOTAL_UNITS.get(name, "tonnes"))
        low, best, high = (
            number(whole.of(value)) for value in (total.total_low, total.total, total.total_high)
        )
        note = f"95%: {low} to {high}" if total.se is not None else "modelled, error unknown"
        tiles.append(Figure("Stems" if name == "stems_per_ha" else label, best, whole.label, note))
        checks = (total.mean, total.se, total.left_out_rmse, total.left_out_bias, total.plain_rmse)
        rows.append([f"{label} ({unit.label})", total.plots, *map(unit.text, checks)])
    yield page.figures(tiles)
    yield page.paragraph(
        "Crowns miss suppressed stems, so these are not sums of crowns. Each plot's whole figure is related "
        "to the canopy over it, and the relation is applied to the flight. The errors are those of plots "
        "left out of the fit. All of these are modelled, and the errors leave out those of the plots' own "
        "volume and biomass.",
        soft=True,
    )
    yield page.table(
        ["Figure", "Plots", "Mean", "SE", "RMSE, left out", "Bias, left out", "RMSE without the flight"], rows
    )
    checked = [name for name, total in carried.totals.items() if total.se is not None]
    yield page.beside(*(_fit_chart(name, carried, units) for name in checked[:2]))
    name = "basal_area_m2_ha" if "basal_area_m2_ha" in carried.maps else next(iter(carried.maps))
    label, unit = label_and_unit(name, units)
    plan = Map(carried.grid.bounds, north_deg=north_deg, unit=units.length.label)
    times = max(1, 600 // max(carried.grid.shape))  # or the browser would blur the cells
    cells = np.kron(unit.of(carried.maps[name]), np.ones((times, times)))
    plan.raster(cells, carried.grid.bounds, label=f"{label} ({unit.label})")
    outlined = [plot for plot in plots if plot.outline]
    plan.shapes([plot.outline for plot in outlined], colour=RED, width=2, label="plot")
    plan.labels(
        [plot.outline.centroid.coords[0] for plot in outlined if plot.outline],
        [p.name[:12] for p in outlined],
    )
    yield page.figure(plan.svg(label), f"{label}, modelled. inventory.tif has every figure.")
    if diameters:
        yield page.paragraph(
            f"In crowns.gpkg, a crown without a walked stem has a modelled DBH. The model rests on "
            f"{diameters.crowns} crowns, with an RMSE of {units.dbh.full(round(diameters.rmse_cm, 1))}."
        )


def _fit_chart(name: str, carried: Carried, units: Units) -> Markup:
    total, (label, unit) = carried.totals[name], label_and_unit(name, units)
    carrier, x_unit = _CARRIERS[total.carrier][0], getattr(units, _CARRIERS[total.carrier][1])
    x = carried.at_plots[total.carrier]
    along = np.linspace(1e-6, 1.05 * x.max(), 40)
    chart = Chart(f"{carrier} ({x_unit.label})", f"{label} ({unit.label})", from_zero=True)
    chart.points(x_unit.of(x), unit.of(carried.figures[name]), label="plot")
    return page.figure(chart.line(x_unit.of(along), unit.of(total.predict(along)), label="fit").svg())


def _alignments(plots: list[JoinedPlot], units: Units) -> Markup:
    length, rows = units.length, []
    for plot in plots:
        found, offset = plot.alignment, plot.offset
        moves = [
            length.text(float(np.linalg.norm(plot.placement.shift_m))),
            number(plot.placement.turn_deg, 1),
        ]
        rows.append(
            [
                plot.name,
                *(moves if found else ["", ""]),
                length.text(offset.metres if offset else None),
                offset.source if offset else "not solved",
                f"{len(plot.paired)} of {len(plot.top_of)}",
                number(found.log_odds / np.log(10) if found else None, 1),
            ]
        )
    headers = ["Plot", f"Shift ({length.label})", "Turn (\u00b0)", f"Raised ({length.label})", "Raised by"]
    note = "Evidence is the base-10 logarithm of the odds that this is the plot's stand and not another."
    return page.join(
        [page.table([*headers, "Stems with a crown", "Evidence"], rows), page.paragraph(note, soft=True)]
    )


def _plot_map(plot: JoinedPlot, units: Units, north_deg: float | None) -> Markup:
    canopy, stems_m = plot.canopy, plot.xyz_m[:, :2]
    tops_m, owners_m = canopy.xy_m[plot.top_of[plot.paired]], stems_m[plot.paired]
    plan = Map.around(stems_m, tops_m, north_deg=north_deg, unit=units.length.label)
    plan.raster(units.length.of(canopy.height_m), canopy.grid.bounds, label=f"Canopy ({units.length.label})")
    plan.shapes([plot.outline] if plot.outline else [], colour=INK, label="boundary")
    plan.line(np.stack([owners_m, tops_m, tops_m * np.nan], axis=1).reshape(-1, 2), colour=AMBER, width=2.5)
    plan.points(tops_m, colour=AMBER, radius_px=5, hollow=True, label="its top")
    plan.points(owners_m, colour=AMBER, radius_px=4, label="stem with a crown")
    plan.points(stems_m[plot.top_of < 0], colour=RED, radius_px=4, label="stem without")
    return page.figure(plan.svg("Stems under the canopy"), f"Plot {plot.name}, as aligned.")
