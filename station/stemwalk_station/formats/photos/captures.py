"""The pixels of a flight's photos: colour photos, or the aligned bands that `drone reflectance` writes."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import cv2
import numpy as np

from stemwalk_shared.errors import InputError
from stemwalk_station.formats.photos.images import read_image

MOST_BANDS = 32
MOST_VALUES = 400_000_000
_WHITE = 0.4  # the reflectance that a picture shows as white; leaves reflect a tenth of visible light


def band_names(path: Path) -> list[str] | None:
    """The bands of a multiband capture; None for an ordinary photo."""
    if path.suffix.lower() not in (".tif", ".tiff"):
        return None
    with _opened(path) as capture:
        if capture.count <= 4 and not capture.dtypes[0].startswith("float"):
            return None
        if capture.count > MOST_BANDS or capture.count * capture.width * capture.height > MOST_VALUES:
            raise InputError(path, "is too large for one capture", "Give the captures of drone reflectance.")
        return [name or f"band_{number}" for number, name in enumerate(capture.descriptions, 1)]


def read_bands(path: Path, longest_px: int | None = None) -> np.ndarray:
    """(rows, columns, bands): 8-bit RGB of a photo, or float32 of a capture, with NaN for no value."""
    if band_names(path) is None:
        return read_image(path, longest_px)
    with _opened(path) as capture:
        bands = capture.read(masked=True, out_dtype="float32").filled(np.nan)
    shrink = min(1.0, (longest_px or np.inf) / max(bands.shape[1:]))
    size_px = (round(bands.shape[2] * shrink), round(bands.shape[1] * shrink))
    return np.dstack([cv2.resize(band, size_px, interpolation=cv2.INTER_AREA) for band in bands])


def read_grey(path: Path, longest_px: int) -> np.ndarray:
    """8-bit grey pixels to match on."""
    if band_names(path) is None:
        return read_image(path, longest_px, grey=True)
    bands = read_bands(path, longest_px)
    known = np.isfinite(bands).all(axis=2)
    if not known.any():
        return np.zeros(known.shape, np.uint8)
    # Each band by its own mean, or the near infrared would drown the rest.
    mean = (bands / np.maximum(bands[known].mean(axis=0), 1e-9)).mean(axis=2)
    return (255 * np.sqrt(np.where(known, mean, 1).clip(0, 3) / 3)).astype(np.uint8)


def as_picture(bands: np.ndarray, names: list[str] | None) -> np.ndarray:
    """8-bit RGB to look at, from pixels (..., bands) whose bands have these names."""
    if names is None:
        return np.nan_to_num(bands).clip(0, 255).astype(np.uint8)
    lower = [name.lower() for name in names]
    shown = [lower.index(name) if name in lower else 0 for name in ("red", "green", "blue")]
    return (255 * np.sqrt((np.nan_to_num(bands[..., shown]) / _WHITE).clip(0, 1))).astype(np.uint8)


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    import rasterio

    try:
        warnings.filterwarnings("ignore", category=rasterio.errors.NotGeoreferencedWarning)
        with rasterio.open(path, driver="GTiff") as capture:
            yield capture
    except rasterio.errors.RasterioError:
        raise InputError(path, "cannot be read: it is cut short or damaged", "Copy it again.") from None
