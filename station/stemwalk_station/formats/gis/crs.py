"""What an input's coordinates mean, and which coordinates the results are in: --crs and --out-crs."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from os import PathLike

import numpy as np
from pyproj import CRS, Transformer
from pyproj.exceptions import ProjError

from stemwalk_shared.errors import InputError
from stemwalk_station.geometry.frame import Frame, frame_about, utm_crs

LOCAL_UNITS = {"m": 1.0, "cm": 0.01, "mm": 0.001, "ft": 0.3048}  # what --crs takes for a cloud in no CRS
_MOST_SCALE_ERROR = 0.01  # beyond it a grid's metres, such as Web Mercator's, are not metres on the ground


@dataclass(frozen=True)
class Projection:
    """Takes an input's coordinates to the output's, which are metres with z up."""

    source: str | None = None  # the input's horizontal CRS; None for a frame of its own
    crs: str | None = None  # the output's: "EPSG:N" or WKT
    xy_unit_m: float = 1.0  # used only in a frame of the input's own
    z_unit_m: float = 1.0
    vertical_datum: str | None = None

    def to_output(self, points: np.ndarray) -> np.ndarray:
        """Output coordinates of points (n, 2) or (n, 3) that have east or longitude first."""
        points = np.array(points, float)
        if self.source != self.crs:
            transformer = Transformer.from_crs(self.source, self.crs, always_xy=True)
            points[:, 0], points[:, 1] = transformer.transform(points[:, 0], points[:, 1])
        elif self.xy_unit_m != 1:
            points[:, :2] *= self.xy_unit_m
        points[:, 2:] *= self.z_unit_m
        return points


def parse_crs(text: str, option: str = "--crs") -> CRS:
    """The CRS that a user typed."""
    try:
        crs = CRS.from_user_input(text.strip())
    except ProjError:
        crs = None
    if crs is None or not (crs.is_projected or crs.is_geographic):
        cure = f"Give an EPSG code, as in {option} EPSG:32633."
        raise InputError(f"{option} {text}", "is not a known map coordinate system", cure)
    return crs


def parse_out_crs(text: str) -> str:
    """The name of the CRS that --out-crs asks for."""
    crs = _horizontal(parse_crs(text, "--out-crs"))
    if not _in_metres(crs):
        cure = "Give a projected CRS in metres, such as a UTM zone, or leave the option out."
        raise InputError(f"--out-crs {text}", f"is in units of {crs.axis_info[0].unit_name}", cure)
    return crs_name(crs)


def crs_name(crs: CRS) -> str:
    """`EPSG:N` where the CRS has a code, and its WKT otherwise."""
    code = crs.to_epsg()
    return f"EPSG:{code}" if code else crs.to_wkt()


def choose_projection(
    source: str | PathLike[str],
    stored: CRS | str | None,
    centre: np.ndarray | tuple[float, float],
    *,
    crs: str | None = None,
    out_crs: str | None = None,
    warn: Callable[[str], None],
    z_unit_m: float | None = None,
) -> Projection:
    """Apply the rules of --crs and --out-crs to a file that names `stored` and lies about `centre` (x, y).

    Heights take the unit of the CRS's vertical part, or else `z_unit_m`, or else that of x and y.
    """
    target = parse_out_crs(out_crs) if out_crs else None
    unit_m = LOCAL_UNITS.get(crs.strip().lower()) if crs else None
    given = parse_crs(crs) if crs and unit_m is None else None
    known = CRS.from_user_input(stored) if stored else None
    if known is not None and not (known.is_projected or known.is_geographic):
        if unit_m is None and known.is_engineering:
            unit_m = known.axis_info[0].unit_conversion_factor
        known = None
    if known is not None and _fits_only_in_feet(_horizontal(known), centre):
        if not crs:
            cause = f"names {known.name}, in metres, but its coordinates fit there only as feet"
            raise InputError(source, cause, "Give the true CRS with --crs EPSG:N.")
        known = None
    if known is not None and crs and (given is None or _horizontal(given) != _horizontal(known)):
        warn(f"{source} names its own CRS, {known.name}, so --crs {crs} is not used for it.")
    known = known or given
    if known is None:
        if target:
            raise InputError(source, "has no CRS to convert from", "Add --crs EPSG:N, or drop --out-crs.")
        if unit_m is None:
            warn(f"{source} has no CRS: it stays in its own frame, taken as metres. --crs EPSG:N places it.")
        return Projection(xy_unit_m=unit_m or 1.0, z_unit_m=z_unit_m or unit_m or 1.0)

    plane = _horizontal(known)
    lon, lat = _lon_lat(plane, centre, source)
    name = crs_name(plane)
    if target is None:
        target = name if _in_metres(plane) and _is_true_to_scale(name, lat, lon) else utm_crs(lat, lon)
    elif not _is_true_to_scale(target, lat, lon):
        cause = f"is not true to scale at latitude {lat:.2f}, longitude {lon:.2f}, where {source} lies"
        raise InputError(f"--out-crs {out_crs}", cause, f"Use a local grid, such as {utm_crs(lat, lon)}.")
    if len(known.axis_info) == 3:
        z_unit_m = known.axis_info[2].unit_conversion_factor
    elif z_unit_m is None:
        z_unit_m = plane.axis_info[0].unit_conversion_factor if plane.is_projected else 1.0
    return Projection(name, target, 1.0, z_unit_m, _vertical_datum(known))


def frame_at(crs: str | None, origin_m: np.ndarray, vertical_datum: str | None = None) -> Frame:
    """The local frame, in ground metres, whose origin is the point `origin_m` (3,) of the output."""
    origin_m = np.asarray(origin_m, float)
    if crs is None:
        return Frame(origin_m=origin_m)
    lon, lat = _lon_lat(CRS.from_user_input(crs), origin_m, crs)
    # At height 0: a scanner's cloud is placed on a grid without reduction to the ellipsoid.
    grid_from_ground = frame_about(np.array([lat, lon, 0.0]), crs).grid_from_ground
    return Frame(crs, origin_m, grid_from_ground, vertical_datum)


def _horizontal(crs: CRS) -> CRS:
    while crs.is_compound or crs.is_bound:
        crs = crs.sub_crs_list[0] if crs.is_compound else crs.source_crs or crs
    return crs.to_2d()


def _vertical_datum(crs: CRS) -> str | None:
    if crs.is_compound:
        vertical = crs.sub_crs_list[-1]
        vertical = (vertical.source_crs or vertical) if vertical.is_bound else vertical
        return vertical.datum.name if vertical.datum else vertical.name
    return "ellipsoid" if len(crs.axis_info) == 3 else None


def _in_metres(crs: CRS) -> bool:
    return crs.is_projected and abs(crs.axis_info[0].unit_conversion_factor - 1) < 1e-9


def _lon_lat(
    crs: CRS, point: np.ndarray | tuple[float, float], source: str | PathLike[str]
) -> tuple[float, float]:
    try:
        lon, lat = Transformer.from_crs(crs, 4326, always_xy=True).transform(float(point[0]), float(point[1]))
    except ProjError:
        lon = lat = np.inf
    if not (abs(lat) <= 90 and abs(lon) <= 360):
        cause = f"has coordinates near {point[0]:.10g}, {point[1]:.10g}, which are not in {crs.name}"
        raise InputError(source, cause, "Check the CRS, and that x is east or longitude.")
    return (lon + 180) % 360 - 180, lat


def _is_true_to_scale(crs: str, lat: float, lon: float) -> bool:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # a place off the grid gives infinities
        grid_from_ground = frame_about(np.array([lat, lon, 0.0]), crs).grid_from_ground
    if not np.isfinite(grid_from_ground).all():
        return False
    # An equal-area grid stretches one way what it shrinks the other, and is fit for use.
    area_scale = abs(np.linalg.det(grid_from_ground))
    return bool(abs(np.sqrt(area_scale) - 1) < _MOST_SCALE_ERROR)


def _fits_only_in_feet(crs: CRS, centre: np.ndarray | tuple[float, float]) -> bool:
    """Whether a place is off its metric grid's area of use, and on it once read as feet."""
    code = crs.to_epsg() if _in_metres(crs) and not crs.utm_zone else None
    area = CRS.from_epsg(code).area_of_use if code else None
    if area is None or area.west > area.east:
        return False
    to_degrees = Transformer.from_crs(crs, 4326, always_xy=True)

    def inside(unit_m: float, margin_deg: float) -> bool:
        lon, lat = to_degrees.transform(centre[0] * unit_m, centre[1] * unit_m)
        along = area.west - 3 * margin_deg <= lon <= area.east + 3 * margin_deg
        return along and area.south - margin_deg <= lat <= area.north + margin_deg

    return not inside(1, 2.0) and inside(LOCAL_UNITS["ft"], 0.0)
