"""The outline, camera and terrain of a flight plan, in one local frame."""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import shapely
from pyproj import CRS, Transformer
from shapely.geometry.base import BaseGeometry

from stemwalk_shared.errors import InputError
from stemwalk_station.flight.clearance import DRIFT_M, Ground
from stemwalk_station.flight.spacing import CAMERAS, SurveyCamera
from stemwalk_station.flight.terrain_checks import VOID_VALUES, usual_slope_deg, voids
from stemwalk_station.formats.gis.crs import choose_projection, crs_name, parse_crs
from stemwalk_station.formats.gis.height_units import FOOT_M, SAY_UNIT
from stemwalk_station.formats.gis.rasters import RasterFile, open_raster
from stemwalk_station.formats.gis.vectors import read_boundary, read_layer
from stemwalk_station.formats.photos.calibration import read_camera
from stemwalk_station.geometry.grid import Grid

MOST_SPAN_M = 15_000.0
MOST_TERRAIN_CELLS = 16_000_000
_COARSE_TERRAIN_M = 10.0
_STEEPEST_LAND_DEG = 50.0  # the median over a block; the steepest forest that was tried has 37


@dataclass(frozen=True)
class Site:
    """A transverse Mercator grid about the area's middle, whose metres and north are the ground's."""

    crs: str
    area: BaseGeometry

    def lat_lon(self, xy_m: np.ndarray) -> np.ndarray:
        x, y = np.atleast_2d(xy_m)[:, :2].T
        lon, lat = Transformer.from_crs(self.crs, 4326, always_xy=True).transform(x.tolist(), y.tolist())
        return np.column_stack([lat, lon]).round(8)

    def xy_m(self, lat: float, lon: float) -> np.ndarray:
        return np.array(Transformer.from_crs(4326, self.crs, always_xy=True).transform(lon, lat))


def read_site(path: Path, crs: str | None, warn: Callable[[str], None]) -> Site:
    layer = read_layer(path, polygons_first=True)
    if not len(layer.geometries):
        raise InputError(path, "holds no outline", "Draw the area as a polygon.")
    if layer.crs is None and crs is None:
        raise InputError(path, "names no CRS, so it is nowhere on the Earth", "Add --crs EPSG:N.")
    own = layer.crs or crs_name(parse_crs(crs or ""))
    corners = shapely.get_coordinates(layer.geometries)
    choose_projection(path, own, corners[0], warn=warn)  # refuses coordinates that do not fit the CRS
    lon, lat = Transformer.from_crs(own, 4326, always_xy=True).transform(*corners.T)
    if not np.isfinite(lat).all():
        raise InputError(path, "has corners that lie outside its CRS", "Check its CRS.")
    lon = np.unwrap(lon, period=360)  # across the date line
    middle_lat, middle_lon = ((degrees.min() + degrees.max()) / 2 for degrees in (lat, lon))
    local = f"+proj=tmerc +lat_0={middle_lat:.5f} +lon_0={middle_lon:.5f} +k=1 +datum=WGS84 +units=m"
    if layer.crs:
        area = read_boundary(path, local, warn).polygon
    else:
        move = Transformer.from_crs(own, local, always_xy=True).transform
        area = shapely.transform(
            read_boundary(path, None, warn).polygon, lambda xy: np.column_stack(move(*xy.T))
        )
    span_m = math.dist(area.bounds[:2], area.bounds[2:])
    if not span_m <= MOST_SPAN_M:
        cause = f"spans {span_m / 1000:,.1f} km, and the limit is {MOST_SPAN_M / 1000:g} km"
        raise InputError(path, cause, "Plan one block at a time.")
    return Site(local, area)


def camera_named(name: str) -> tuple[str, SurveyCamera]:
    """One of CAMERAS, however it is spaced and capitalised, or a camera's JSON."""
    for known, camera in CAMERAS.items():
        if re.sub(r"[\s_-]", "", name.lower()) == known.replace("-", ""):
            return known, camera
    if not name.lower().endswith(".json") and not Path(name).is_file():
        cure = f"Give a file from 'stemwalk calibrate', or one of {', '.join(CAMERAS)}."
        raise InputError(f"--camera {name}", "is not a known camera", cure)
    lens = read_camera(Path(name))
    if lens.size_px[0] < lens.size_px[1]:
        return Path(name).name, SurveyCamera(lens.size_px[::-1], lens.focal_px[::-1])
    return Path(name).name, SurveyCamera(lens.size_px, lens.focal_px)


def read_ground(
    path: Path,
    crs: str | None,
    z_unit_m: float | None,
    site: Site,
    reach: BaseGeometry,
    warn: Callable[[str], None],
) -> tuple[Ground, str | None]:
    """The terrain around `reach`, and its vertical datum."""
    raster = open_raster(path, crs_name(parse_crs(crs)) if crs else None)
    if not raster.georeferenced or raster.crs is None:
        raise InputError(
            path, "has no CRS or no coordinates", "Give a georeferenced model, or add --crs EPSG:N."
        )
    if len(raster.bands) > 2:
        raise InputError(
            path, f"is a picture of {len(raster.bands)} bands", "Give --terrain a model of elevations."
        )
    if z_unit_m is None:
        _check_unit(raster)
    raster = raster.in_unit(z_unit_m)
    west, south, east, north = reach.bounds
    a, b, _, d, e, _ = raster.transform
    x, y = Transformer.from_crs(site.crs, raster.crs, always_xy=True).transform(0.0, 0.0)
    back = Transformer.from_crs(raster.crs, site.crs, always_xy=True).transform
    native_m = max(math.hypot(*back(x + a, y + d)), math.hypot(*back(x + b, y + e)))
    if not math.isfinite(native_m):
        raise InputError(path, "does not cover the area", "Give a terrain model of this place.")
    coarsest_m = math.sqrt((east - west) * (north - south) / MOST_TERRAIN_CELLS)
    grid = Grid.covering(reach.bounds, max(1.0, coarsest_m))
    level_m = top_m = bottom_m = raster.heights_m(grid, site.crs)
    if native_m <= max(
        DRIFT_M, grid.cell_m
    ):  # a coarser model's cells are steps that the ground does not have
        top_m, bottom_m = (raster.heights_m(grid, site.crs, extreme) for extreme in ("max", "min"))
    if np.isnan(level_m).all():
        raise InputError(
            path, "does not cover the area", "Give a terrain model of this place, and check its CRS."
        )
    if np.nanmin(level_m) == np.nanmax(level_m) and np.nanmax(level_m) in VOID_VALUES:
        cause = f"is exactly {np.nanmax(level_m):g} all over the area, as a void in the model would be"
        raise InputError(path, cause, "Give a model of this place, or --level-ground if it is that level.")
    stored = raster.read(grid, site.crs, "nearest", raster.bands[:1])[0]
    gap = voids(stored, raster.z_unit_m, native_m, grid.cell_m)
    level_m, top_m, bottom_m = (np.where(gap, np.float32(np.nan), z_m) for z_m in (level_m, top_m, bottom_m))
    if np.isnan(level_m).all() or not -450 < np.nanmin(level_m) <= np.nanmax(level_m) < 8900:
        cause = f"has values from {np.nanmin(stored):.0f} to {np.nanmax(stored):.0f} here, as no land has"
        raise InputError(path, cause, "Set its unit and its nodata value.")
    if z_unit_m is None and (slope_deg := usual_slope_deg(level_m, grid.cell_m)) > _STEEPEST_LAND_DEG:
        cause = f"has a usual slope of {slope_deg:.0f} degrees, as elevations in feet would give"
        raise InputError(path, cause, SAY_UNIT)
    if native_m >= _COARSE_TERRAIN_M:
        warn(
            f"{path.name} has {native_m:.0f} m cells, which hide crags and narrow ridges. Leave more height."
        )
    return Ground.from_cells(grid, level_m, top_m, bottom_m), raster.vertical_datum


def _check_unit(raster: RasterFile) -> None:
    """The wrong unit makes every hill three times as high or as low, so nothing less than sure will do."""
    assert raster.crs is not None
    on_feet = not raster.in_metres and CRS(raster.crs).is_projected
    in_feet = math.isclose(raster.z_unit_m, FOOT_M, rel_tol=1e-4)
    if on_feet and not raster.z_unit_stated:
        raise InputError(raster.path, "has a grid in feet, and names no unit for its elevations", SAY_UNIT)
    if in_feet != on_feet:
        said, other = ("feet", "is not") if in_feet else ("metres", "is")
        cause = f"says that its elevations are in {said}, but its grid {other} in feet"
        raise InputError(raster.path, cause, SAY_UNIT)
