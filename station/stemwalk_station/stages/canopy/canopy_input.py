"""What `drone canopy` was given, and what must be known of the whole of it before it is cut into tiles."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import combinations
from pathlib import Path

import numpy as np
import shapely

from stemwalk_shared.errors import InputError
from stemwalk_station.canopy.elevations import height_signs, looks_like_elevations
from stemwalk_station.formats.clouds.cloud_files import GROUND, Cloud, is_cloud, open_cloud
from stemwalk_station.formats.clouds.point_store import PointStore
from stemwalk_station.formats.gis import rasters
from stemwalk_station.formats.gis.crs import LOCAL_UNITS, choose_projection
from stemwalk_station.formats.gis.rasters import RasterFile, open_raster
from stemwalk_station.formats.store.results import SUMMARY, read_summary
from stemwalk_station.geometry.grid import Grid
from stemwalk_station.stages.canopy.height_rasters import with_zeros_settled
from stemwalk_station.stages.engine.tiling import tiles_over

MOST_CELLS = 4_000_000_000  # in the bounding box: 1,000 km2 at 0.5 m
MOST_FILES = 100_000
FINEST_CELL_M, COARSEST_CELL_M = 0.25, 5.0

_CELL_M_FROM_DENSITY = ((100.0, FINEST_CELL_M), (10.0, 1 / 3), (1.2, 0.5), (0.0, 1.0))  # from points a m2
_LEAST_POINTS, _LEAST_DENSITY = 10, 0.2
_LEAST_GROUND_SHARE = 0.002
_SMALL_FILE_POINTS = 10_000  # a sliver of a tile may well have no ground
_CHUNK_POINTS = 500_000
_SAMPLES, _SAMPLE_M = 4, 96.0
_FOLDER_KINDS = ((".las", ".laz", ".ply"), rasters.SUFFIXES, (".xyz", ".pts"))

Warn = Callable[[str], None]


@dataclass(frozen=True, kw_only=True)
class Input:
    files: list[Path]
    is_cloud: bool
    is_map: bool = False
    ortho: Path | None = None  # of a map folder
    simulated: bool = False
    date: str | None = None
    vertical_datum: str | None = None


@dataclass(frozen=True, kw_only=True)
class Extent:
    """The whole input at a glance."""

    grid: Grid
    crs: str | None
    vertical_datum: str | None
    filled_m: np.ndarray  # (n, 4) boxes that hold all of the data, the fullest first
    points_per_m2: float | None = None  # None for a raster
    has_ground_class: bool = False
    has_colours: bool = False
    pierces: bool = False  # pulses have several returns
    z_unit_m: float = 1.0  # what the heights were read as
    z_unit_stated: bool = False  # by the file
    is_elevation: bool = True  # False for a raster of heights above the ground

    @property
    def spacing_m(self) -> float:
        return self.points_per_m2**-0.5 if self.points_per_m2 else self.grid.cell_m

    def samples(self) -> list[Grid]:
        """A few windows with data, for what is decided once for all tiles."""
        if max(self.grid.shape) * self.grid.cell_m < 2 * _SAMPLE_M:
            return [self.grid]
        fuller = self.filled_m[: max(_SAMPLES, len(self.filled_m) // 2)]
        chosen = fuller[:: max(1, len(fuller) // _SAMPLES)][:_SAMPLES]
        size = np.minimum(round(_SAMPLE_M / self.grid.cell_m), self.grid.shape)
        middles = np.column_stack(self.grid.cells_of((chosen[:, :2] + chosen[:, 2:]) / 2))
        corners = np.clip(middles - size // 2, 0, self.grid.shape - size)
        return [self.grid.window(*corner, *size.tolist()) for corner in corners.tolist()]


def find_input(source: Path) -> Input:
    """A cloud, a raster, the folder of `drone map`, or a folder of tiles."""
    if not source.exists():
        raise InputError(
            source, "does not exist", "Name a map folder, a cloud, a raster or a folder of tiles."
        )
    if source.is_file():
        return Input(files=[source], is_cloud=not _is_raster(source) and is_cloud(source))
    if (source / SUMMARY).exists():
        summary, ortho = read_summary(source, "drone map"), source / "ortho.tif"
        if summary.get("georeferenced_by", "") is None:
            cure = "Map the flight again with geotagged photos, or with --gcp."
            raise InputError(source, "is a map without a scale, so its heights are not metres", cure)
        return Input(
            files=[source / "cloud.laz"],
            is_cloud=True,
            is_map=True,
            ortho=ortho if ortho.is_file() else None,
            simulated=bool(summary.get("simulated")),
            date=summary.get("date"),
            vertical_datum=summary.get("vertical_datum"),
        )
    shown = sorted(path for path in source.iterdir() if not path.name.startswith(".") and path.is_file())
    for suffixes in _FOLDER_KINDS:
        if files := [path for path in shown if path.suffix.lower() in suffixes]:
            if len(files) > MOST_FILES:
                raise InputError(source, f"holds more than {MOST_FILES:,} tiles", "Split it into folders.")
            return Input(files=files, is_cloud=not _is_raster(files[0]))
    raise InputError(source, "holds no cloud and no raster", "For photos, run 'stemwalk drone map' first.")


def store_clouds(
    source: Path,
    files: list[Path],
    store: PointStore,
    crs: str | None,
    out_crs: str | None,
    z_unit_m: float | None,
    warn: Warn,
) -> Extent:
    """Read the clouds once, into `store`."""
    files = (
        [path for path in files if not _is_empty(path, crs, warn)] or files[:1] if len(files) > 1 else files
    )
    first = open_cloud(files[0], crs=crs, out_crs=out_crs, warn=warn)
    ground_shares: list[tuple[int, float]] = []
    seen = {"has_colours": False, "pierces": False}

    def chunks() -> Iterator[Cloud]:
        for path in files:
            cloud = (
                first if path == files[0] else open_cloud(path, crs=crs, out_crs=first.crs, warn=_once(warn))
            )
            if cloud.crs != first.crs:
                raise InputError(files[0], f"has no CRS, but {path.name} has", "Give it with --crs EPSG:N.")
            if z_unit_m:
                cloud = replace(cloud, projection=replace(cloud.projection, z_unit_m=z_unit_m))
            count = ground = 0
            for chunk in map(Cloud.without_noise, cloud.chunks(_CHUNK_POINTS)):
                count += len(chunk)
                ground += 0 if chunk.classes is None else int((chunk.classes == GROUND).sum())
                seen["has_colours"] |= chunk.colours is not None and bool(chunk.colours.any())
                seen["pierces"] |= chunk.return_count is not None and bool((chunk.return_count > 1).any())
                yield chunk
            ground_shares.append((count, ground / max(count, 1)))

    squares = store.fill(chunks())
    cure = "Trees need an aerial cloud with a point every metre or two."
    if squares.points.sum() < _LEAST_POINTS:
        raise InputError(source, f"has only {squares.points.sum()} usable point(s)", cure)
    # A few stray points, kilometres off, must not stretch the grid.
    kept = np.flatnonzero(squares.points >= min(_LEAST_POINTS, squares.points.max()))
    density = float(squares.points[kept].sum() / squares.area_m2[kept].sum())
    if density < _LEAST_DENSITY:
        cause = f"is too sparse to show trees, with under {_LEAST_DENSITY} points a square metre"
        raise InputError(source, cause, cure)
    filled_m = squares.bounds_m[kept[np.argsort(-squares.area_m2[kept], kind="stable")]]
    cell_m = next(cell_m for least, cell_m in _CELL_M_FROM_DENSITY if density >= least)
    (west, south), (east, north) = filled_m[:, :2].min(axis=0).tolist(), filled_m[:, 2:].max(axis=0).tolist()
    large = min(_SMALL_FILE_POINTS, max(ground_shares)[0])
    return Extent(
        grid=_checked(source, Grid.covering((west, south, east, north), cell_m)),
        crs=first.crs,
        vertical_datum=first.projection.vertical_datum,
        filled_m=filled_m,
        points_per_m2=density,
        has_ground_class=all(
            share >= _LEAST_GROUND_SHARE for count, share in ground_shares if count >= large
        ),
        z_unit_m=z_unit_m or first.projection.z_unit_m,
        z_unit_stated=first.projection.vertical_datum is not None,
        **seen,
    )


@dataclass(frozen=True)
class Mosaic:
    """Rasters of heights or elevations, read as one."""

    files: list[RasterFile]
    bounds_m: np.ndarray
    crs: str | None

    def read(self, grid: Grid) -> np.ndarray:
        values = np.full(grid.shape, np.nan, np.float32)
        for index in np.flatnonzero(
            shapely.intersects(shapely.box(*self.bounds_m.T), shapely.box(*grid.bounds))
        ):
            finer = self.files[index].grid(self.crs).cell_m < 0.7 * grid.cell_m
            values = np.fmax(
                values, self.files[index].heights_m(grid, self.crs, "max" if finer else "bilinear")
            )
        return values


def open_mosaic(
    paths: list[Path],
    crs: str | None,
    out_crs: str | None,
    z_unit_m: float | None,
    zero: str | None,
    warn: Warn,
) -> Mosaic:
    files: list[RasterFile] = []
    for path in paths:
        file = open_raster(path)
        if len(file.bands) > 1:
            cure = "Give a cloud or a canopy height raster, and the image with --image."
            raise InputError(path, f"has {len(file.bands)} bands: it is an image, not heights", cure)
        if not file.georeferenced:
            raise InputError(path, "has no cell size or position", "Export it as a GeoTIFF.")
        west, south, east, north = file.bounds()
        if not file.crs and not crs and file.grid().cell_m < 1e-3 and max(abs(west), abs(north)) <= 360:
            raise InputError(path, "has no CRS, and its x and y look like degrees", "Add --crs EPSG:4326.")
        middle = ((west + east) / 2, (south + north) / 2)
        place = choose_projection(
            path, file.crs, middle, crs=crs, out_crs=out_crs, warn=_once(warn) if files else warn
        )
        if files and place.crs != out_crs:
            raise InputError(paths[0], f"has no CRS, but {path.name} has", "Give it with --crs EPSG:N.")
        if place.source != file.crs or (crs or "").lower() in LOCAL_UNITS:
            scaled = tuple(place.xy_unit_m * value for value in file.transform)
            own_m = file.z_unit_m if file.z_unit_stated or file.z_unit_m != 1 else place.z_unit_m
            file = replace(file, crs=place.source, transform=scaled, z_unit_m=own_m)
        files.append(with_zeros_settled(file.in_unit(z_unit_m), zero))
        out_crs = place.crs
    bounds_m = np.array([file.bounds(out_crs) for file in files])
    for (a, one), (b, other) in combinations(zip(paths[:50], shapely.box(*bounds_m[:50].T), strict=True), 2):
        if one.intersection(other).area > 0.9 * max(one.area, other.area):
            raise InputError(a.parent, f"holds {a.name} and {b.name} of the same ground", "Name one of them.")
    return Mosaic(files, bounds_m, out_crs)


def survey_mosaic(source: Path, mosaic: Mosaic) -> Extent:
    """Read the rasters once, to learn where they have data and whether that is heights or elevations."""
    own = mosaic.files[0].grid(mosaic.crs)
    if own.cell_m > COARSEST_CELL_M:
        cure = f"Give a raster with cells of {COARSEST_CELL_M:g} m at most, and better 0.5 m."
        raise InputError(source, f"has cells of {own.cell_m:.3g} m, too coarse to show trees", cure)
    corner = np.array([own.west_m, own.north_m] * 2)
    whole_m = np.append(mosaic.bounds_m[:, :2].min(axis=0), mosaic.bounds_m[:, 2:].max(axis=0)) - corner
    grid = Grid.covering(tuple(whole_m.round(4).tolist()), max(own.cell_m, FINEST_CELL_M))
    grid = _checked(
        source, replace(grid, west_m=grid.west_m + own.west_m, north_m=grid.north_m + own.north_m)
    )
    blocks, signs = [], []
    for tile in tiles_over(grid, 512 * grid.cell_m, 0):
        values = mosaic.read(tile.core)
        if known := int(np.isfinite(values).sum()):
            blocks.append((-known, tile.core.bounds))
            signs.append(height_signs(values, grid.cell_m))
    if not blocks:
        raise InputError(source, "holds no data: every cell is empty", "Export the raster again.")
    return Extent(
        grid=grid,
        crs=mosaic.crs,
        vertical_datum=mosaic.files[0].vertical_datum,
        filled_m=np.array([bounds for _, bounds in sorted(blocks)]),
        z_unit_m=mosaic.files[0].z_unit_m,
        z_unit_stated=mosaic.files[0].z_unit_stated,
        is_elevation=looks_like_elevations(signs),
    )


def _is_raster(path: Path) -> bool:
    if path.suffix.lower() != ".asc":
        return path.suffix.lower() in rasters.SUFFIXES
    with path.open("rb") as file:  # a grid, or a list of points
        return b"ncols" in file.read(400).lower()


def _is_empty(tile: Path, crs: str | None, warn: Warn) -> bool:
    try:
        open_cloud(tile, crs=crs, warn=lambda _: None)
    except InputError as error:
        if "no points" not in error.cause:
            raise
        warn(f"{tile} holds no points, and was passed over.")
        return True
    return False


def _once(warn: Warn) -> Warn:
    """For the tiles after the first, which would each repeat what was said of its CRS."""
    return lambda message: None if "CRS" in message else warn(message)


def _checked(source: Path, grid: Grid) -> Grid:
    if grid.shape[0] * grid.shape[1] > MOST_CELLS:
        south_km, east_km = (cells * grid.cell_m / 1000 for cells in grid.shape)
        cause = f"spans {east_km:,.0f} x {south_km:,.0f} km, which is over the limit of {MOST_CELLS:,} cells"
        raise InputError(source, cause, "Run each area by itself.")
    return grid
