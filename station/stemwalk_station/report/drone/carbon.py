"""The reports of `drone correct` and `drone carbon`."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from stemwalk_station.canopy.carbon import ASSUMED_SITE_ERROR, Equation
from stemwalk_station.geometry.grid import Grid
from stemwalk_station.report import page
from stemwalk_station.report.charts import AMBER, GREY, Chart, Map, bars
from stemwalk_station.report.page import Figure, number

_CELL_MEANS = "These are modelled means of 0.25 ha cells. They say nothing of a single tree's height."


def correction_page(
    summary: Mapping[str, Any], columns: Mapping[str, np.ndarray], corrected_m: np.ndarray, grid: Grid
) -> page.Page:
    tested = "on cells left out of the fit" if summary["models"] else "at the paper's test site, not here"
    headline = [
        Figure("From photos", number(summary["photo_height_m"], 2), "m", f"{summary['cells']} cells"),
        Figure("Corrected", number(summary["corrected_height_m"], 2), "m", "modelled"),
        Figure("RMSE of a cell", number(summary["rmse_m"], 2), "m", tested),
    ]
    chart = Chart("Height from photos (m)", "Height (m)").guide(1, 0, label="1:1")
    chart.points(columns["photo_height_m"], columns["lidar_height_m"], colour=GREY, label="LiDAR")
    chart.points(columns["photo_height_m"], columns["corrected_height_m"], colour=AMBER, label="corrected")
    rows = [[fit["model"], fit["equation"], number(fit["rmse_m"], 2)] for fit in summary["models"]]
    sections = [
        page.section(
            "Correction",
            page.figures(headline),
            page.paragraph(
                "Model {model} of Swinfield et al. 2019, {source}: {equation}. ".format(**summary)
                + _CELL_MEANS
            ),
            page.beside(_cell_map(corrected_m, grid, "corrected height (m)"), page.figure(chart.svg())),
        ),
        page.section(
            "Models", page.table(["Model", "Equation", "Cross-validated RMSE (m)"], rows) if rows else None
        ),
    ]
    return page.Page(
        "Canopy height correction", sections, notices=[page.simulated_notice()] * summary["simulated"]
    )


def carbon_page(
    summary: Mapping[str, Any],
    equation: Equation,
    plots: np.ndarray,
    height_m: np.ndarray,
    density: np.ndarray,
    grid: Grid,
) -> page.Page:
    """`plots` holds heights and carbon densities (2, n); `height_m` is that of the cells."""
    bounds = f"95%: {number(summary['carbon_low_t'])} to {number(summary['carbon_high_t'])} t"
    headline = [
        Figure("Above-ground carbon", number(summary["carbon_t"]), "t", bounds),
        Figure("Mean density", number(summary["carbon_t_ha"], 1), "t/ha", "modelled"),
        Figure("Area", number(summary["area_ha"], 2), "ha"),
    ]
    method = f"Density is {equation.factor:.4g} times a 0.25 ha cell's mean canopy height "
    method += f"to the power {equation.power:.3f}, "
    if plots.size:
        method += f"fitted to {plots.shape[1]} plots. A plot left out of the fit "
        method += f"has an RMSE of {summary['rmse_t_ha']:.1f} t/ha."
    else:
        method += "as in Swinfield et al. 2019. The interval assumes "
        method += f"that it errs by {ASSUMED_SITE_ERROR:.0%} from site to site."
    along_m = np.linspace(0.5, max(height_m.max(), plots[0].max(initial=1)), 50)
    low, high = np.percentile(equation.draws[:, :1] * along_m ** equation.draws[:, 1:], [2.5, 97.5], axis=0)
    chart = Chart("Mean canopy height (m)", "Carbon (t/ha)").band(
        along_m, low, high, label="95% for the curve"
    )
    chart.points(*plots, label="plots").line(along_m, equation.density_t_ha(along_m))
    counts, edges = np.histogram(height_m, np.arange(0, height_m.max() + 2.01, 2))
    sections = [
        page.section("Carbon", page.figures(headline), _cell_map(density, grid, "carbon (t/ha)")),
        page.section(
            "Equation",
            page.paragraph(method),
            page.beside(
                page.figure(chart.svg()),
                page.figure(
                    bars([f"{e:g}" for e in edges[:-1]], counts, "Mean canopy height from (m)", "Cells")
                ),
            ),
        ),
    ]
    return page.Page("Carbon", sections, notices=[page.simulated_notice()] * summary["simulated"])


def _cell_map(values: np.ndarray, grid: Grid, label: str) -> str:
    times = max(1, 600 // max(values.shape))  # or the browser would blur the cells into one another
    limits = (0.0, max(float(np.nanmax(values)), 1.0))
    sharp = values.repeat(times, axis=0).repeat(times, axis=1)
    return page.figure(Map(grid.bounds).raster(sharp, grid.bounds, label=label, limits=limits).svg(label))
