"""What a canopy raster leaves open, and the user must settle: the unit of its heights, and its zeros."""

import math
from dataclasses import replace
from pathlib import Path

import numpy as np

from stemwalk_shared.errors import InputError
from stemwalk_station.canopy.elevations import TALLEST_TREE_M
from stemwalk_station.canopy.slenderness import doubt_of_unit
from stemwalk_station.canopy.trees import Trees
from stemwalk_station.formats.gis.height_units import FOOT_M, SAY_UNIT
from stemwalk_station.formats.gis.rasters import RasterFile
from stemwalk_station.stages.engine.tiling import tiles_over

_MANY_ZEROS = 0.02  # of the cells; fewer move the area and the mean height by no more than that
_WINDOWS, _WINDOW_CELLS = 16, 512


def with_zeros_settled(raster: RasterFile, zero: str | None) -> RasterFile:
    """Where 0 is declared as no data, bare ground is 0 as well. `zero` is the answer of --zero."""
    if zero not in (None, "ground", "missing"):
        raise InputError(f"--zero {zero}", "is not known", "Give ground or missing.")
    if zero or raster.nodata != 0:
        return replace(raster, zero_is_data={"ground": True, "missing": False}.get(zero or ""))
    grid, whole = raster.grid(), replace(raster, zero_is_data=True)
    tiles = tiles_over(grid, _WINDOW_CELLS * grid.cell_m, 0)
    some = tiles[:: math.ceil(len(tiles) / _WINDOWS)]
    values_m = np.concatenate([whole.heights_m(tile.core, resampling="nearest").ravel() for tile in some])
    share = np.mean(values_m == 0)
    if _MANY_ZEROS < share < 1 and np.nanmedian(values_m[values_m != 0]) < TALLEST_TREE_M:
        cause = f"declares 0 as no data, and {share:.0%} of its cells are 0, as bare ground is too"
        cure = "Give --zero ground if those cells were surveyed, or --zero missing if they were not."
        raise InputError(raster.path, cause, cure)
    return raster


def check_unit(source: Path, trees: Trees, z_unit_m: float, stated: bool, cure: str = SAY_UNIT) -> None:
    """Ask for the unit if the trees that were found have no likely shape in this one."""
    if doubt := doubt_of_unit(trees, math.isclose(z_unit_m, FOOT_M, rel_tol=1e-4), stated):
        raise InputError(source, doubt, cure)
