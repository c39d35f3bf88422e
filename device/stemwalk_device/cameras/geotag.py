"""Put time, position and direction into a photo's EXIF, for other programs. The pixels are untouched."""

import io
import math
from dataclasses import dataclass
from datetime import datetime
from typing import Any

import numpy as np
import piexif
from piexif import GPSIFD, ExifIFD, ImageIFD

from stemwalk_shared.frames import enu_from_pole, geodetic_from_enu
from stemwalk_shared.survey import Attitude, Gnss, Rig


@dataclass(frozen=True)
class Circumstances:
    """What is known of a shot besides its pixels."""

    utc: datetime
    gnss: Gnss | None
    attitude: Attitude | None
    description: str


def offset_enu(pole_m: np.ndarray, attitude: Attitude | None) -> np.ndarray:
    """A vector of the pole's frame as east, north and up. With no heading, only its length is known."""
    if attitude is None or attitude.heading_deg is None:
        return pole_m * (0, 0, 1)
    return enu_from_pole(attitude.heading_deg, attitude.pitch_deg, attitude.roll_deg) @ pole_m


def geotag(jpeg: bytes, size_px: tuple[int, int], rig: Rig, camera: str, shot: Circumstances) -> bytes:
    """The photo with the camera's own position, which is not the antenna's."""
    focal_35_mm = round(rig.cameras[camera].focal_px * math.hypot(36, 24) / math.hypot(*size_px))
    ours: dict[str, dict[int, Any]] = {
        "0th": {ImageIFD.ImageDescription: shot.description.encode(), ImageIFD.Orientation: 1},
        "Exif": {
            ExifIFD.DateTimeOriginal: f"{shot.utc:%Y:%m:%d %H:%M:%S}",
            ExifIFD.SubSecTimeOriginal: f"{shot.utc.microsecond // 1000:03d}",
            ExifIFD.OffsetTimeOriginal: "+00:00",
            ExifIFD.FocalLengthIn35mmFilm: min(focal_35_mm, 65535),
        },
        "GPS": _position_tags(rig, camera, shot),
    }
    try:
        own = piexif.load(jpeg)
        # The camera's own GPS tags may be hours old, so none of them is kept.
        exif = piexif.dump(ours | {"0th": own["0th"] | ours["0th"], "Exif": own["Exif"] | ours["Exif"]})
        return _with_exif(jpeg, exif)
    except Exception:  # piexif cannot write back every maker's tags, and fails in many ways
        return _with_exif(jpeg, piexif.dump(ours))


def _with_exif(jpeg: bytes, exif: bytes) -> bytes:
    file = io.BytesIO()
    piexif.insert(exif, jpeg, file)
    return file.getvalue()


def _position_tags(rig: Rig, camera: str, shot: Circumstances) -> dict[int, Any]:
    tags: dict[int, Any] = {}
    if shot.attitude and shot.attitude.heading_deg is not None:
        direction_deg = (shot.attitude.heading_deg + rig.cameras[camera].yaw_deg) % 360
        tags |= {GPSIFD.GPSImgDirectionRef: "T", GPSIFD.GPSImgDirection: _ratio(direction_deg, 100)}
    if gnss := shot.gnss:
        lever_m = offset_enu(np.subtract(rig.cameras[camera].position_m, rig.antenna_m), shot.attitude)
        lat, lon, height_m = geodetic_from_enu(
            lever_m, (gnss.lat, gnss.lon, gnss.ellipsoid_height_m)
        ).tolist()
        altitude_m = height_m - (gnss.geoid_separation_m or 0)
        second = shot.utc.second + shot.utc.microsecond // 1000 / 1000
        tags |= {
            GPSIFD.GPSLatitudeRef: "N" if lat >= 0 else "S",
            GPSIFD.GPSLatitude: _sexagesimal(lat),
            GPSIFD.GPSLongitudeRef: "E" if lon >= 0 else "W",
            GPSIFD.GPSLongitude: _sexagesimal(lon),
            GPSIFD.GPSAltitudeRef: int(altitude_m < 0),
            GPSIFD.GPSAltitude: _ratio(altitude_m, 1000),
            GPSIFD.GPSDateStamp: f"{shot.utc:%Y:%m:%d}",
            GPSIFD.GPSTimeStamp: ((shot.utc.hour, 1), (shot.utc.minute, 1), _ratio(second, 1000)),
            GPSIFD.GPSDifferential: int(gnss.quality != "standalone"),
        }
        if gnss.sigma_m:
            tags[GPSIFD.GPSHPositioningError] = _ratio(math.hypot(*gnss.sigma_m[:2]), 1000)
    return {GPSIFD.GPSVersionID: (2, 3, 0, 0)} | tags if tags else {}


def _sexagesimal(degrees: float) -> tuple[tuple[int, int], ...]:
    minutes, microseconds = divmod(round(abs(degrees) * 3600e6), 60_000_000)
    return (minutes // 60, 1), (minutes % 60, 1), (microseconds, 1_000_000)


def _ratio(value: float, denominator: int) -> tuple[int, int]:
    return min(round(abs(value) * denominator), 2**32 - 1), denominator
