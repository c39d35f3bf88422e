"""Carbon density as a map, and a total with an interval."""

from collections.abc import Sequence
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from stemwalk_shared.errors import InputError
from stemwalk_station.canopy import carbon
from stemwalk_station.canopy.bias import CELL_M
from stemwalk_station.formats.gis.rasters import open_raster, write_raster
from stemwalk_station.formats.gis.vectors import read_boundary
from stemwalk_station.formats.store.hashes import file_sha256
from stemwalk_station.formats.store.results import result_folder
from stemwalk_station.formats.tables.csv_out import write_csv
from stemwalk_station.report.drone.carbon import carbon_page
from stemwalk_station.stages.carbon.canopy_cells import PIXELS, Cells, clipped, read_cells
from stemwalk_station.stages.carbon.carbon_plots import read_plots
from stemwalk_station.stages.engine.run import Run

_PUBLISHED = "swinfield2019"
_COARSE_M, _MUCH_OF_AREA = 10.0, 0.02
_RAINFOREST = (
    "The published carbon equation comes from Southeast Asian rainforest, and the interval rests on an "
    "assumed error that holds only there. For any other forest, fit your own with --plots."
)


def map_carbon(
    canopy: str | PathLike[str],
    out: str | PathLike[str],
    *,
    plots: str | PathLike[str] | None = None,
    equation: str | None = None,
    columns: Sequence[str] = (),
    boundary: str | PathLike[str] | None = None,
    crs: str | None = None,
    out_crs: str | None = None,
    z_unit: str | None = None,
    zero: str | None = None,
) -> dict[str, Any]:
    """Write `carbon.tif` and `cells.csv` in `out`, and return the summary.

    `canopy` is a raster of heights, or a folder of `drone canopy` or `drone correct`. `plots` is a table
    of field plots to fit the equation to; or `equation` is "swinfield2019", for the published one.
    """
    source = Path(canopy)
    if columns and plots is None:
        raise InputError("--column", "names a column of the field plots", "Add --plots TABLE.")
    if equation not in (None, _PUBLISHED):
        raise InputError(
            f"--equation {equation}", "is not known", f"Give {_PUBLISHED}, or fit one with --plots."
        )
    if equation and plots is not None:
        raise InputError("--equation", "takes the place of the one that --plots would fit", "Give only one.")
    with result_folder(out, "drone carbon", inputs=[source, plots]) as results:
        run = Run(results.cache)
        with run.timed("averaging cells"):
            cells, left_out_ha = read_cells(source, crs, out_crs, z_unit, zero, run.warn), 0.0
            if plots is None and equation is None:
                cure = f"Fit one with --plots TABLE. For Southeast Asian rainforest: --equation {_PUBLISHED}."
                raise InputError(source, "needs a carbon equation that holds for its kind of forest", cure)
            if boundary is not None:
                cells, left_out_ha = _inside(source, cells, str(boundary), run)
        kept, area_ha = np.nonzero(np.isfinite(cells.height_m) & (cells.area_ha > 0)), cells.area_ha
        height_m = cells.height_m[kept]
        measured, shared_se_m = np.empty((2, 0)), 0.0
        if plots is None:
            curve, shared_se_m = carbon.published_equation(), float(cells.summary.get("shared_se_m") or 0)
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
            curve = carbon.fit_equation(*measured)
            beyond = np.average(
                (height_m > measured[0].max()) | (height_m < measured[0].min()), weights=area_ha[kept]
            )
            if beyond > 0.1:
                (run.doubt if beyond > 0.5 else run.warn)(
                    f"{beyond:.0%} of the area is taller or lower than every plot, "
                    "so the equation is stretched there. Add plots in it."
                )
        total_t, low_t, high_t = carbon.total_t(curve, height_m, area_ha[kept], shared_se_m)

        density = np.full(cells.grid.shape, np.nan)
        density[kept] = curve.density_t_ha(height_m)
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
            "factor": curve.factor,
            "power": curve.power,
            "plots": measured.shape[1],
            "rmse_t_ha": curve.held_out_rmse_t_ha,
            "inputs": {Path(p).name: file_sha256(Path(p)) for p in (cells.raster.path, plots) if p},
        }
        return run.finish(
            results, summary, carbon_page(summary, curve, measured, height_m, density, cells.grid)
        )


def _inside(source: Path, cells: Cells, boundary: str, run: Run) -> tuple[Cells, float]:
    """The cells of the boundary's own pixels, and its hectares that have no heights."""
    polygon = read_boundary(boundary, cells.crs, run.warn).polygon
    raster = open_raster(source / PIXELS) if (source / PIXELS).is_file() else cells.raster
    inside = clipped(cells, raster, polygon)
    if inside is None or not inside.area_ha.any():
        raise InputError(
            f"--boundary {boundary}", "holds none of the canopy's cells", "Check its coordinates."
        )
    pixel_m = raster.grid(cells.crs).cell_m
    if pixel_m > _COARSE_M and polygon.length * pixel_m / 4 > _MUCH_OF_AREA * polygon.area:
        run.doubt(
            f"The boundary cuts pixels of {pixel_m:.0f} m, which hold the neighbours' trees too. "
            "Give a finer raster, or the folder of a new run of 'drone correct'."
        )
    known_share = min(1.0, inside.cover.sum() * CELL_M**2 / polygon.area)
    left_out_ha = float(inside.area_ha.sum() * (1 / known_share - 1))
    if known_share < 1 - _MUCH_OF_AREA:
        run.assume(f"{left_out_ha:.2f} ha of the boundary have no heights, and are not in the total.")
    return inside, left_out_ha
