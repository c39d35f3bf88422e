"""Carbon density as a map, and a total with an interval."""

from collections.abc import Sequence
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import shapely

from stemwalk_shared.errors import InputError
from stemwalk_station.canopy import carbon
from stemwalk_station.canopy.bias import CELL_M
from stemwalk_station.formats.gis.rasters import write_raster
from stemwalk_station.formats.gis.vectors import read_boundary
from stemwalk_station.formats.store.hashes import file_sha256
from stemwalk_station.formats.store.results import result_folder
from stemwalk_station.formats.tables.csv_out import write_csv
from stemwalk_station.report.carbon import carbon_page
from stemwalk_station.stages.carbon.canopy_cells import SLIVER, Cells, read_cells
from stemwalk_station.stages.carbon.carbon_plots import read_plots
from stemwalk_station.stages.engine.run import Run

_RAINFOREST = (
    "The published carbon equation comes from Southeast Asian rainforest, and the interval rests on an "
    "assumed error that holds only there. For any other forest, fit your own with --plots."
)


def map_carbon(
    canopy: str | PathLike[str],
    out: str | PathLike[str],
    *,
    plots: str | PathLike[str] | None = None,
    columns: Sequence[str] = (),
    boundary: str | PathLike[str] | None = None,
    crs: str | None = None,
    out_crs: str | None = None,
) -> dict[str, Any]:
    """Write `carbon.tif` and `cells.csv` in `out`, and return the summary.

    `canopy` is a raster of heights, or a folder of `drone canopy` or `drone correct`. `plots` is a table
    of field plots to fit the equation to; without it, the published equation is used.
    """
    source = Path(canopy)
    if columns and plots is None:
        raise InputError("--column", "names a column of the field plots", "Add --plots TABLE.")
    with result_folder(out, "drone carbon", inputs=[source, plots]) as results:
        run = Run(results.cache)
        with run.timed("averaging cells"):
            cells = read_cells(source, crs, out_crs, run.warn)
        area_ha = cells.area_ha * (1 if boundary is None else _inside(cells, str(boundary), run))
        kept = np.nonzero(np.isfinite(cells.height_m) & (area_ha > 0))
        if not len(kept[0]):
            raise InputError(
                f"--boundary {boundary}", "holds none of the canopy's cells", "Check its coordinates."
            )
        height_m, left_out_ha = cells.height_m[kept], float(area_ha[np.isnan(cells.height_m)].sum())
        if left_out_ha > 0.02 * area_ha.sum():
            run.warn(
                f"{left_out_ha:.2f} ha are not in the total: "
                f"they lie in cells that are under {SLIVER:.0%} covered."
            )
        measured, shared_se_m = np.empty((2, 0)), 0.0
        if plots is None:
            equation, shared_se_m = carbon.published_equation(), float(cells.summary.get("shared_se_m") or 0)
            run.warn(_RAINFOREST)
            if "stemwalk_corrected" not in cells.raster.tags and cells.summary.get("ground") not in (
                "given",
                "raster",
            ):
                run.warn(
                    "Heights over ground that was found from photos run low. For those, "
                    "run 'drone correct' first."
                )
        else:
            measured = read_plots(Path(plots), columns, cells, run)
            equation = carbon.fit_equation(*measured)
            beyond = np.mean((height_m > measured[0].max()) | (height_m < measured[0].min()))
            if beyond > 0.1:
                run.warn(
                    f"{beyond:.0%} of the cells are taller or lower than every plot, "
                    "so the equation is stretched there."
                )
        total_t, low_t, high_t = carbon.total_t(equation, height_m, area_ha[kept], shared_se_m)

        density = np.full(cells.grid.shape, np.nan)
        density[kept] = equation.density_t_ha(height_m)
        write_raster(results.path("carbon.tif"), density, cells.grid, cells.crs, band_names=["carbon_t_ha"])
        x_m, y_m = cells.grid.centres(*kept).T
        table = {"x_m": x_m, "y_m": y_m, "area_ha": area_ha[kept], "height_m": height_m}
        table |= {"carbon_t_ha": density[kept], "carbon_t": density[kept] * area_ha[kept]}
        write_csv(results.path("cells.csv"), table, dict.fromkeys(table, 2) | {"area_ha": 4})
        summary = {
            "simulated": bool(cells.summary.get("simulated")),
            "crs": cells.crs,
            "area_ha": float(area_ha[kept].sum()),
            "area_left_out_ha": left_out_ha,
            "carbon_t_ha": total_t / float(area_ha[kept].sum()),
            "carbon_t": total_t,
            "carbon_low_t": low_t,
            "carbon_high_t": high_t,
            "source": "published" if plots is None else "fitted",
            "factor": equation.factor,
            "power": equation.power,
            "plots": measured.shape[1],
            "rmse_t_ha": equation.held_out_rmse_t_ha,
            "inputs": {Path(p).name: file_sha256(Path(p)) for p in (cells.raster.path, plots) if p},
        }
        return run.finish(
            results, summary, carbon_page(summary, equation, measured, height_m, density, cells.grid)
        )


def _inside(cells: Cells, boundary: str, run: Run) -> np.ndarray:
    """The share of each cell that lies in the boundary."""
    polygon = read_boundary(boundary, cells.crs, run.warn).polygon
    middles = np.moveaxis(cells.grid.centres(*np.indices(cells.grid.shape)), -1, 0)
    boxes = shapely.box(*(middles - CELL_M / 2), *(middles + CELL_M / 2))
    return shapely.area(shapely.intersection(boxes, polygon)) / CELL_M**2
