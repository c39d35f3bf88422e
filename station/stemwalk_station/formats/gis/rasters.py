"""Read any georeferenced raster, whole or onto a grid of ours, and write cloud-optimised GeoTIFFs."""

import ctypes
import math
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import pyproj
import rasterio
import rasterio.shutil
from affine import Affine
from rasterio._err import CPLE_BaseError
from rasterio.enums import ColorInterp, MaskFlags, Resampling
from rasterio.errors import NotGeoreferencedWarning, RasterioError
from rasterio.warp import reproject, transform_bounds
from rasterio.windows import Window

from stemwalk_shared.durable import not_written, replacing
from stemwalk_shared.errors import InputError
from stemwalk_station.formats.gis.crs import crs_name
from stemwalk_station.geometry.grid import Bounds, Grid

SUFFIXES = (".tif", ".tiff", ".gtiff", ".asc", ".img", ".jp2")
MAX_VALUES_AT_ONCE = 500_000_000  # cells times bands in one read: 2 GB as float32

# Not VRT or the like: such a file can name other files, and addresses on the network.
_DRIVERS = ["GTiff", "AAIGrid", "HFA", "JP2OpenJPEG", "PNG", "JPEG"]
_GDAL_ERRORS = (RasterioError, CPLE_BaseError)
_CACHE_BYTES = 32 * 2**20  # GDAL's own default is a share of the machine's memory
_UNDECLARED_NODATA_BELOW, _UNDECLARED_NODATA_ABOVE = -9998.0, 1e30
_OWN_FRAME = "EPSG:3857"  # stands in on both sides of a warp, which needs some CRS
_UNITS_M = {"m": 1.0, "metre": 1.0, "meter": 1.0, "metres": 1.0, "meters": 1.0}
_UNITS_M |= {"dm": 0.1, "cm": 0.01, "centimetre": 0.01, "centimeter": 0.01, "mm": 0.001}
_UNITS_M |= {"ft": 0.3048, "foot": 0.3048, "feet": 0.3048, "international foot": 0.3048}
_UNITS_M |= dict.fromkeys(["us survey foot", "us survey feet", "us-ft", "ftus", "foot_us"], 1200 / 3937)


@dataclass(frozen=True, kw_only=True)
class RasterFile:
    """A raster's header. It holds no open file, so threads and worker processes can share it."""

    path: Path  # as the user typed it
    location: Path  # absolute
    shape: tuple[int, int]  # rows, columns
    transform: tuple[float, ...]  # (column, row) to x and y in the file's own units
    crs: str | None  # "EPSG:N" or WKT, of x and y only
    georeferenced: bool  # False for a plain picture
    dtype: str
    bands: tuple[int, ...]  # their numbers, from 1, without an alpha band
    band_names: tuple[str, ...]  # description, else colour, else ""
    z_unit_m: float  # metres in one unit of a height: as the file says, else the unit of x and y
    z_unit_stated: bool = False  # by the band or a vertical CRS
    nodata: float | None = None
    zero_is_data: bool | None = None  # overrules `nodata`
    vertical_datum: str | None = None
    tags: dict[str, str] = field(default_factory=dict)

    @property
    def in_metres(self) -> bool:
        """Whether x and y are, as they are taken to be without a CRS."""
        return self.crs is None or pyproj.CRS(self.crs).axis_info[0].unit_name.lower() in ("metre", "meter")

    def bounds(self, crs: str | None = None) -> Bounds:
        """The extent in `crs`; in the file's own coordinates if either has no CRS."""
        rows, columns = self.shape
        a, b, x0, d, e, y0 = self.transform
        corners = [(column, row) for column in (0, columns) for row in (0, rows)]
        x, y = [x0 + a * c + b * r for c, r in corners], [y0 + d * c + e * r for c, r in corners]
        own = (min(x), min(y), max(x), max(y))
        return own if self._is_in(crs) else transform_bounds(self.crs, crs, *own, densify_pts=21)

    def grid(self, crs: str | None = None) -> Grid:
        """The file's own grid if that is square, north up and in `crs`; else a grid as fine in `crs`."""
        a, b, x0, d, e, y0 = self.transform
        if self._is_in(crs):
            if b == d == 0 and a > 0 and math.isclose(a, -e, rel_tol=1e-7):
                return Grid(x0, y0, a, self.shape)
            cell = math.sqrt(abs(a * e - b * d))
        else:
            x, y = x0 + a * self.shape[1] / 2, y0 + e * self.shape[0] / 2
            project = pyproj.Transformer.from_crs(self.crs, crs, always_xy=True).transform
            (xc, xa, xb), (yc, ya, yb) = project([x, x + a, x + b], [y, y + d, y + e])
            cell = math.sqrt(abs((xa - xc) * (yb - yc) - (xb - xc) * (ya - yc)))
        if not 0 < cell < math.inf:
            raise InputError(self.path, "has coordinates that do not fit its CRS", "Correct its CRS.")
        return Grid.covering(self.bounds(crs), float(f"{cell:.2g}"))

    def read(
        self,
        grid: Grid | None = None,
        crs: str | None = None,
        resampling: str = "bilinear",
        bands: Sequence[int] | None = None,
    ) -> np.ndarray:
        """float32 (bands, rows, columns), scaled as the file says, and NaN where there is no data.

        With a `grid` (in `crs`), only that part is read, and resampled by a method of GDAL's
        ("nearest", "bilinear", "average", "max", ...) unless the cells coincide.
        """
        bands = list(bands or self.bands)
        if grid is None:
            return self._read_window(Window(0, 0, self.shape[1], self.shape[0]), bands)
        self._check_size(len(bands), grid.shape)
        values = np.full((len(bands), *grid.shape), np.nan, np.float32)
        window, aligned = self._window_of(grid, crs)
        first_row, first_column = max(window.row_off, 0), max(window.col_off, 0)
        rows = min(window.row_off + window.height, self.shape[0]) - first_row
        columns = min(window.col_off + window.width, self.shape[1]) - first_column
        if rows <= 0 or columns <= 0:
            return values
        inside = Window(first_column, first_row, columns, rows)
        if aligned:
            row, column = first_row - window.row_off, first_column - window.col_off
            values[:, row : row + rows, column : column + columns] = self._read_window(inside, bands)
            return values
        # A much finer file is thinned as it is read, so that memory follows the grid and not the file.
        finer = window.width / grid.shape[1]
        shrink = max(1, {"max": 1, "nearest": round(finer)}.get(resampling, int(finer / 2)))
        source = self._read_window(inside, bands, shrink)
        placed = Affine(*self.transform) @ Affine.translation(first_column, first_row)
        same = self._is_in(crs)
        reproject(
            source,
            values,
            src_transform=placed @ Affine.scale(columns / source.shape[2], rows / source.shape[1]),
            src_crs=_OWN_FRAME if same else self.crs,
            src_nodata=np.nan,
            dst_transform=transform_of(grid),
            dst_crs=_OWN_FRAME if same else crs,
            dst_nodata=np.nan,
            resampling=Resampling[resampling],
        )
        return values

    def heights_m(
        self, grid: Grid | None = None, crs: str | None = None, resampling: str = "bilinear"
    ) -> np.ndarray:
        """The first band as `read` gives it, (rows, columns), in metres."""
        return self.read(grid, crs, resampling, self.bands[:1])[0] * np.float32(self.z_unit_m)

    def in_unit(self, z_unit_m: float | None) -> "RasterFile":
        """The same file, with the unit that the user gave for its heights, if any."""
        return replace(self, z_unit_m=z_unit_m, z_unit_stated=True) if z_unit_m else self

    def _is_in(self, crs: str | None) -> bool:
        return crs is None or self.crs is None or crs == self.crs or pyproj.CRS(crs) == pyproj.CRS(self.crs)

    def _window_of(self, grid: Grid, crs: str | None) -> tuple[Window, bool]:
        """The file's cells under `grid`, with a margin to resample from unless they are its very cells."""
        same = self._is_in(crs)
        west, south, east, north = grid.bounds if same else transform_bounds(crs, self.crs, *grid.bounds)
        to_cell = ~Affine(*self.transform)
        corners = np.array([to_cell @ (x, y) for x in (west, east) for y in (north, south)])
        if not np.isfinite(corners).all():
            return Window(0, 0, 0, 0), False
        column, row = np.round(corners[0])
        steps = [(0, 0), (0, grid.shape[0]), (grid.shape[1], 0), grid.shape[::-1]]
        if same and np.abs(corners - (column, row) - steps).max() < 1e-3:
            return Window(int(column), int(row), grid.shape[1], grid.shape[0]), True
        margin = 2 + math.ceil(np.ptp(corners[:, 0]) / grid.shape[1])
        low, high = np.floor(corners.min(0)) - margin, np.ceil(corners.max(0)) + margin
        return Window(*map(int, low), *map(int, high - low)), False

    def _read_window(self, window: Window, bands: list[int], shrink: int = 1) -> np.ndarray:
        shape = (math.ceil(window.height / shrink), math.ceil(window.width / shrink))
        self._check_size(len(bands), shape)
        with _opened(self.path, self.location) as file:
            part = {"window": window, "out_shape": (len(bands), *shape)}
            stored = file.read(bands, resampling=Resampling.average, **part)
            flags = file.mask_flag_enums[bands[0] - 1]
            if MaskFlags.nodata in flags:
                missing = stored == np.array(file.nodata).astype(stored.dtype)
                if len(bands) > 1 and stored.dtype.kind == "u":
                    # In a picture, 0 or 255 in one band is a dark or a bright pixel, not a hole.
                    missing[:] = missing.all(axis=0)
            elif MaskFlags.all_valid in flags:
                missing = np.zeros(stored.shape, bool)
            else:
                missing = file.read_masks(bands, **part) == 0
            if self.zero_is_data is not None:
                missing[stored == 0] = not self.zero_is_data
            if MaskFlags.alpha not in flags and ColorInterp.alpha in file.colorinterp:
                alpha = file.colorinterp.index(ColorInterp.alpha) + 1
                missing |= file.read(alpha, window=window, out_shape=shape) == 0
            scales, offsets = (np.take(v, np.subtract(bands, 1)) for v in (file.scales, file.offsets))
        with np.errstate(over="ignore", invalid="ignore"):
            values = stored.astype(np.float32, copy=False)
        if stored.dtype.kind != "u":
            missing |= ~((values > _UNDECLARED_NODATA_BELOW) & (values < _UNDECLARED_NODATA_ABOVE))
        values[missing] = np.nan
        if (scales != 1).any() or offsets.any():
            values = (values * scales[:, None, None] + offsets[:, None, None]).astype(np.float32)
        return values

    def _check_size(self, bands: int, shape: tuple[int, int]) -> None:
        if bands * shape[0] * shape[1] > MAX_VALUES_AT_ONCE:
            cause = f"needs {shape[1]:,} x {shape[0]:,} cells in {bands} band(s) at once"
            limit = f"the limit is {MAX_VALUES_AT_ONCE:,} values"
            raise InputError(self.path, f"{cause}, and {limit}", "Cut it into parts, or make it coarser.")


def open_raster(path: Path, crs: str | None = None) -> RasterFile:
    """Read a raster's header. `crs` is what it is in if it names none."""
    if not path.is_file():
        raise InputError(path, "is a folder" if path.is_dir() else "does not exist", "Name a GeoTIFF.")
    with _opened(path, path.resolve()) as file:
        bands = tuple(b for b in file.indexes if file.colorinterp[b - 1] != ColorInterp.alpha)
        if not bands or "complex" in file.dtypes[0] or file.transform.is_degenerate:
            raise InputError(path, "holds no usable band", "Export it again as a GeoTIFF.")
        named = pyproj.CRS(file.crs.to_wkt()) if file.crs else None
        if named is None or named.is_engineering:
            named = pyproj.CRS(crs) if crs else named
        level, *vertical = named.sub_crs_list if named and named.is_compound else [named]
        unit = (file.units[bands[0] - 1] or "").strip().lower()
        if unit in _UNITS_M:
            z_unit_m = _UNITS_M[unit]
        elif named and (vertical or not named.is_geographic):
            z_unit_m = named.axis_info[-1].unit_conversion_factor
        else:
            z_unit_m = 1.0
        colours = {ColorInterp.red: "red", ColorInterp.green: "green", ColorInterp.blue: "blue"}
        return RasterFile(
            path=path,
            location=path.resolve(),
            shape=file.shape,
            transform=tuple(file.transform)[:6],
            crs=None if level is None or level.is_engineering else crs_name(level),
            georeferenced=not file.transform.is_identity,
            dtype=file.dtypes[0],
            bands=bands,
            band_names=tuple(
                file.descriptions[b - 1] or colours.get(file.colorinterp[b - 1], "") for b in bands
            ),
            nodata=file.nodata,
            z_unit_m=z_unit_m,
            z_unit_stated=unit in _UNITS_M or bool(vertical),
            vertical_datum=named.sub_crs_list[-1].name
            if named and vertical
            else file.tags().get("vertical_datum"),
            tags=file.tags(),
        )


class RasterWriter:
    """Takes a raster block by block. Cells that are never written hold no data."""

    def __init__(self, file: Any, grid: Grid) -> None:
        self._file, self._grid = file, grid

    def write(self, values: np.ndarray, grid: Grid | None = None) -> None:
        """`values` is (rows, columns) or (bands, rows, columns) on `grid`, a window of the whole."""
        values = values.reshape(-1, *values.shape[-2:])
        row, column = self._grid.offset_of(grid or self._grid)
        window = Window(column, row, values.shape[2], values.shape[1])
        self._file.write(values.astype(self._file.dtypes[0], copy=False), window=window)


@contextmanager
def writing_raster(
    path: Path,
    grid: Grid,
    crs: str | None,
    *,
    bands: int = 1,
    dtype: str = "float32",
    nodata: float | None = None,
    band_names: Sequence[str] = (),
    unit: str | None = None,
    tags: Mapping[str, str | None] | None = None,
) -> Iterator[RasterWriter]:
    """Write a cloud-optimised GeoTIFF by rename, in little memory.

    Floats take NaN as nodata. Three or four uint8 bands without `band_names` are RGB, or RGB and alpha.
    """
    is_float = np.dtype(dtype).kind == "f"
    profile: dict[str, Any] = {"driver": "GTiff", "count": bands, "dtype": dtype, "crs": crs}
    profile |= {"height": grid.shape[0], "width": grid.shape[1], "transform": transform_of(grid)}
    profile |= {"nodata": np.nan if is_float and nodata is None else nodata}
    is_picture = dtype == "uint8" and bands in (3, 4) and not band_names
    profile |= {"photometric": "RGB" if is_picture else "MINISBLACK"}
    profile |= {"alpha": "YES"} if is_picture and bands == 4 else {}
    with replacing_tiff(path) as partial, rasterio.Env(GDAL_CACHEMAX=_CACHE_BYTES):
        blocks = partial.with_suffix(".blocks.tif")
        try:
            with rasterio.open(
                blocks, "w", tiled=True, sparse_ok=True, bigtiff="IF_SAFER", **profile
            ) as file:
                for band, name in enumerate(band_names, 1):
                    file.set_band_description(band, name)
                if unit:
                    file.units = [unit] * bands
                file.update_tags(**{key: text for key, text in (tags or {}).items() if text is not None})
                yield RasterWriter(file, grid)
            options = {"compress": "DEFLATE", "level": 1, "predictor": "YES", "bigtiff": "IF_SAFER"}
            options["overview_resampling"] = "AVERAGE" if is_float or is_picture else "NEAREST"
            rasterio.shutil.copy(blocks, partial, driver="COG", **options)
        finally:
            blocks.unlink(missing_ok=True)


@contextmanager
def replacing_tiff(path: Path) -> Iterator[Path]:
    """`replacing`, for a file that GDAL writes."""
    with suppress(OSError, AttributeError):  # on a full disk libtiff would print a line for each block
        ctypes.CDLL(rasterio.shutil.__file__).TIFFSetErrorHandler(None)
    warnings.filterwarnings("ignore", category=NotGeoreferencedWarning)  # threads rule out `catch_warnings`
    with replacing(path) as partial:
        try:
            yield partial
            with rasterio.open(partial) as written:  # GDAL can close a file on a full disk without a word
                written.read(window=Window(written.width - 1, written.height - 1, 1, 1))
        except _GDAL_ERRORS as error:
            raise not_written(path, error) from None


def write_raster(path: Path, values: np.ndarray, grid: Grid, crs: str | None, **options: Any) -> None:
    """Write (rows, columns) or (bands, rows, columns), north up, with the options of `writing_raster`."""
    dtype = {"f": "float32", "b": "uint8"}.get(values.dtype.kind, values.dtype.name)
    bands = 1 if values.ndim == 2 else len(values)
    with writing_raster(path, grid, crs, bands=bands, dtype=dtype, **options) as raster:
        raster.write(values)


def transform_of(grid: Grid) -> Affine:
    return Affine(grid.cell_m, 0, grid.west_m, 0, -grid.cell_m, grid.north_m)


@contextmanager
def _opened(path: Path, location: Path) -> Iterator[Any]:
    try:
        with rasterio.Env(GDAL_CACHEMAX=_CACHE_BYTES, GTIFF_REPORT_COMPD_CS="YES"):
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", NotGeoreferencedWarning)
                file = rasterio.DatasetReader(location, driver=_DRIVERS)
            with file:
                yield file
    except (*_GDAL_ERRORS, pyproj.exceptions.CRSError, UnicodeDecodeError):
        cause = "cannot be read: it is cut short, damaged or not a raster"
        raise InputError(path, cause, "Copy it again, or export it as a GeoTIFF.") from None
