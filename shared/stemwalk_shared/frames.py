"""The frames of a survey.

Pole: x right, y forward, z up, from the pole's foot. Camera: x right, y down, z forward.
Local: east, north and up in metres from a point on the WGS 84 ellipsoid.
"""

import numpy as np
from numpy.typing import ArrayLike

_EQUATOR_M = 6378137.0
_ECCENTRICITY_2 = 6.69437999014e-3
_LEVEL_CAMERA = np.array([[1.0, 0, 0], [0, 0, 1], [0, -1, 0]])


def enu_from_pole(heading_deg: float, pitch_deg: float, roll_deg: float) -> np.ndarray:
    """Rz(-heading) Rx(pitch) Ry(roll): heading clockwise from north, nose up, top to the right."""
    angles = np.radians([-heading_deg, pitch_deg, roll_deg])
    (cz, cx, cy), (sz, sx, sy) = np.cos(angles), np.sin(angles)
    about_z = np.array([[cz, -sz, 0], [sz, cz, 0], [0, 0, 1]])
    about_x = np.array([[1, 0, 0], [0, cx, -sx], [0, sx, cx]])
    about_y = np.array([[cy, 0, sy], [0, 1, 0], [-sy, 0, cy]])
    return about_z @ about_x @ about_y


def pole_from_camera(yaw_deg: float, pitch_deg: float, roll_deg: float) -> np.ndarray:
    """A camera's mounting. Its angles have the signs of the pole's heading, pitch and roll."""
    return enu_from_pole(yaw_deg, pitch_deg, roll_deg) @ _LEVEL_CAMERA


def enu_from_geodetic(points: ArrayLike, origin: ArrayLike) -> np.ndarray:
    """East, north and up of `points` about `origin`; both are (..., 3) lat, lon, ellipsoid height."""
    return (_earth_centred(points) - _earth_centred(origin)) @ _local_axes(origin).T


def geodetic_from_enu(enu_m: ArrayLike, origin: ArrayLike) -> np.ndarray:
    """The inverse of `enu_from_geodetic`."""
    x, y, z = np.moveaxis(np.asarray(enu_m, float) @ _local_axes(origin) + _earth_centred(origin), -1, 0)
    from_axis_m = np.hypot(x, y)
    lat = np.arctan2(z, from_axis_m * (1 - _ECCENTRICITY_2))
    for _ in range(5):
        lat = np.arctan2(z + _ECCENTRICITY_2 * _normal_m(lat) * np.sin(lat), from_axis_m)
    height_m = from_axis_m * np.cos(lat) + z * np.sin(lat) - _EQUATOR_M**2 / _normal_m(lat)
    return np.stack([np.degrees(lat), np.degrees(np.arctan2(y, x)), height_m], axis=-1)


def _normal_m(lat: np.ndarray) -> np.ndarray:
    return _EQUATOR_M / np.sqrt(1 - _ECCENTRICITY_2 * np.sin(lat) ** 2)


def _earth_centred(points: ArrayLike) -> np.ndarray:
    lat_deg, lon_deg, height_m = np.moveaxis(np.asarray(points, float), -1, 0)
    lat, lon = np.radians(lat_deg), np.radians(lon_deg)
    normal_m = _normal_m(lat)
    from_axis_m = (normal_m + height_m) * np.cos(lat)
    z = (normal_m * (1 - _ECCENTRICITY_2) + height_m) * np.sin(lat)
    return np.stack([from_axis_m * np.cos(lon), from_axis_m * np.sin(lon), z], axis=-1)


def _local_axes(origin: ArrayLike) -> np.ndarray:
    lat, lon = np.radians(np.asarray(origin, float)[:2])
    east = np.array([-np.sin(lon), np.cos(lon), 0.0])
    up = np.array([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
    return np.stack([east, np.cross(up, east), up])
