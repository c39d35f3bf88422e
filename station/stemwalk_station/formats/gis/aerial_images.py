"""An orthophoto of any bands and depth, as values from 0 to 1 on a grid of ours."""

import re
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from stemwalk_shared.errors import InputError
from stemwalk_station.formats.gis.rasters import RasterFile, open_raster
from stemwalk_station.geometry.grid import Bounds, Grid

_OVERVIEW_PX = 500
_BRIGHTEST_PERCENTILE = 99.5
_MIDDLE_GREY, _LEAST_GAMMA = 0.5, 0.4


@dataclass(frozen=True, kw_only=True)
class AerialImage:
    file: RasterFile
    crs: str | None  # of the grids that it is asked for
    pixel_m: float
    white: float = 255.0  # the stored value that becomes 1
    gamma: float = 1.0  # the power that makes linear values, such as reflectance, look like a photo
    shift_m: tuple[float, float] = (0.0, 0.0)  # east and north, by which it is moved

    @property
    def rgb_bands(self) -> list[int] | None:
        """The numbers of red, green and blue; None if it cannot be told which they are."""
        names = [re.sub(r"[\W\d_]|nm", "", name.lower()) for name in self.file.band_names]
        if {"red", "green", "blue"} <= set(names):
            return [self.file.bands[names.index(colour)] for colour in ("red", "green", "blue")]
        is_picture = len(names) == 3 or (len(names) == 4 and self.file.dtype == "uint8")
        return list(self.file.bands[:3]) if is_picture and not any(names) else None

    @property
    def shown_bands(self) -> list[int]:
        bands = self.file.bands
        return self.rgb_bands or [bands[round(share * (len(bands) - 1))] for share in (0.6, 0.35, 0.1)]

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
        return self.bands(grid, self.shown_bands).clip(0, 1) ** np.float32(self.gamma)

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
    image = AerialImage(file=file, crs=crs, pixel_m=grid.cell_m)
    if file.dtype == "uint8":
        return image
    coarse = Grid.covering(grid.bounds, grid.cell_m * max(1, max(grid.shape) / _OVERVIEW_PX))
    values = file.read(coarse, crs, "nearest", image.shown_bands)
    if not (values > 0).any():
        return image
    middle, white = np.percentile(values[values > 0], [50, _BRIGHTEST_PERCENTILE]).tolist()
    gamma = np.log(_MIDDLE_GREY) / np.log(min(middle / white, _MIDDLE_GREY))
    return replace(image, white=white, gamma=max(float(gamma), _LEAST_GAMMA))


def overlaps(one: Bounds, other: Bounds) -> bool:
    return all(max(one[i], other[i]) < min(one[i + 2], other[i + 2]) for i in (0, 1))
