"""An orthophoto of any bands and depth, as values from 0 to 1 on a grid of ours."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from stemwalk_shared.errors import InputError
from stemwalk_station.formats.rasters import RasterFile, open_raster
from stemwalk_station.geometry.grid import Bounds, Grid

_OVERVIEW_PX = 500
_BRIGHTEST_PERCENTILE = 99.5
_DISPLAY_GAMMA = 2.2


@dataclass(frozen=True, kw_only=True)
class AerialImage:
    file: RasterFile
    crs: str | None  # of the grids that it is asked for
    pixel_m: float
    white: float  # the stored value that becomes 1
    shift_m: tuple[float, float] = (0.0, 0.0)  # east and north, by which it is moved

    @property
    def rgb_bands(self) -> list[int] | None:
        """The numbers of red, green and blue; None if it cannot be told which they are."""
        names = [name.strip().lower() for name in self.file.band_names]
        if {"red", "green", "blue"} <= set(names):
            return [self.file.bands[names.index(colour)] for colour in ("red", "green", "blue")]
        return (
            list(self.file.bands[:3])
            if len(names) in (3, 4) and not any(names) and self.white == 255
            else None
        )

    def in_pixels(self) -> "AerialImage":
        """The image in a frame of its own pixels: x is the column, and y the negative of the row."""
        return replace(
            self, file=replace(self.file, transform=(1, 0, 0, 0, -1, 0), crs=None), crs=None, pixel_m=1
        )

    def bands(self, grid: Grid, which: list[int] | None = None) -> np.ndarray:
        """(bands, rows, columns), NaN where there is no image."""
        under = replace(grid, west_m=grid.west_m - self.shift_m[0], north_m=grid.north_m - self.shift_m[1])
        resampling = "average" if grid.cell_m > 1.5 * self.pixel_m else "bilinear"
        return self.file.read(under, self.crs, resampling, which) / np.float32(self.white)

    def rgb(self, grid: Grid) -> np.ndarray:
        """As a camera would show it. Unnamed bands give false colours."""
        count = len(self.file.bands)
        spread = [self.file.bands[round(share * (count - 1))] for share in (0.6, 0.35, 0.1)]
        values = self.bands(grid, self.rgb_bands or spread).clip(0, 1)
        return values if self.white == 255 else values ** np.float32(1 / _DISPLAY_GAMMA)

    def picture(self, grid: Grid) -> np.ndarray:
        """8-bit (rows, columns, 3), white where there is no image."""
        return np.nan_to_num(self.rgb(grid).transpose(1, 2, 0) * 255 + 0.5, nan=255).astype(np.uint8)


def open_aerial_image(
    path: Path, crs: str | None, over: Bounds | None, given_crs: str | None = None
) -> AerialImage:
    """An image that must overlap `over`, in `crs`; or with no `over`, any picture, in its own pixels."""
    file = open_raster(path, given_crs)
    if over is not None:
        if not file.georeferenced:
            raise InputError(path, "has no position on the map", "Give an orthophoto, as a GeoTIFF.")
        if not overlaps(file.bounds(crs), over):
            cure = "Check that both are of one place" + (
                "." if crs else ", and give the CRS with --crs EPSG:N."
            )
            raise InputError(path, "does not overlap the canopy", cure)
    grid = file.grid(crs)
    white = 255.0
    if file.dtype != "uint8":
        coarse = Grid.covering(grid.bounds, grid.cell_m * max(1, max(grid.shape) / _OVERVIEW_PX))
        values = file.read(coarse, crs, "nearest")
        white = float(np.nanpercentile(values, _BRIGHTEST_PERCENTILE)) if (values > 0).any() else 1.0
    return AerialImage(file=file, crs=crs, pixel_m=grid.cell_m, white=white or 1.0)


def overlaps(one: Bounds, other: Bounds) -> bool:
    return all(max(one[i], other[i]) < min(one[i + 2], other[i + 2]) for i in (0, 1))
