"""Vegetation indices of reflectance bands."""

from collections.abc import Sequence

import numpy as np

# Each is the normalised difference of near infrared and this band.
INDICES = {"ndvi": "red", "gndvi": "green", "ndre": "red_edge"}
_DARKEST = 0.005  # below this sum of reflectances, the ratio is noise


def possible_indices(names: Sequence[str]) -> list[str]:
    return [index for index, band in INDICES.items() if band in names and "nir" in names]


def vegetation_indices(bands: np.ndarray, names: Sequence[str]) -> dict[str, np.ndarray]:
    """The indices that the bands (first axis) allow, NaN where one is unknown or the scene is black."""
    found = {}
    for index in possible_indices(names):
        nir, other = (np.maximum(bands[names.index(name)], 0) for name in ("nir", INDICES[index]))
        found[index] = (nir - other) / np.where(nir + other > _DARKEST, nir + other, np.float32("nan"))
    return found
