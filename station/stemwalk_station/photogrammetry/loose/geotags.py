"""Fit a block to its photos' geotags, and learn from the fit how good they are."""

from dataclasses import dataclass

import numpy as np

from stemwalk_station.photogrammetry.loose.block_adjustment import Places
from stemwalk_station.photogrammetry.loose.block_placing import Fit, fit_places, spread_m

RTK_M = 0.1  # geotags better than this in plan came from a corrected receiver
_ORDINARY_M = np.array([1.5, 1.5, 2.5])  # the least that is believed of any other: its errors drift slowly
_BEST_M = 0.01
_LEAST_TO_JUDGE = 6  # geotags, before their scatter says anything
_NO_HEIGHT_M = 1e4


@dataclass(frozen=True)
class GeotagFit:
    fit: Fit
    places: Places  # with the standard errors that the fit bears out
    rtk: bool
    strays: np.ndarray  # (n,) bool: far from where the photo was taken


def fit_geotags(centres: np.ndarray, tags: Places, up_se_deg: float, scale: float | None = None) -> GeotagFit:
    """`centres` are those of all photos, with z about up. In `tags`, NaN is what is not stated."""
    level = ~np.isfinite(tags.xyz_m[:, 2])
    stated = np.isfinite(tags.se_m)
    known_m = np.nan_to_num(tags.xyz_m, nan=0.0 if level.all() else float(np.nanmedian(tags.xyz_m[:, 2])))
    se_m = np.where(stated, np.maximum(tags.se_m, _BEST_M), _ORDINARY_M)
    for _ in range(3):
        se_m[level, 2] = _NO_HEIGHT_M
        fit = fit_places(centres[tags.index], known_m, se_m, up_se_deg, scale)
        if len(known_m) < _LEAST_TO_JUDGE:
            break
        misses_m = fit.misses_m * np.sqrt(len(known_m) / (len(known_m) - 7 / 3))
        misses_m[level, 2] = 0 if level.all() else np.median(np.abs(misses_m[~level, 2]))
        scatter_m = spread_m(misses_m)
        exact = scatter_m[0] < RTK_M / 2 and np.ptp(known_m[:, :2], axis=0).max() > 40 * scatter_m[0] > 0
        se_m = np.where(stated, tags.se_m, np.maximum(scatter_m, 0 if exact else _ORDINARY_M)).clip(_BEST_M)
        se_m *= np.maximum(1, spread_m(misses_m / se_m))
    se_m[level, 2] = _NO_HEIGHT_M
    strays = (np.abs(fit.misses_m) > np.maximum(6 * se_m, 0.5)).any(axis=1)
    rtk = bool(np.sum((se_m[:, 0] < RTK_M) & ~strays) >= 3)
    return GeotagFit(fit, Places(tags.index, known_m, se_m), rtk, strays)
