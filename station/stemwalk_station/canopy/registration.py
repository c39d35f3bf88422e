"""How far an image lies from the canopy model that it goes with."""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage

CELL_M = 0.5
FARTHEST_M = 6.0
_LEAST_M = 1.5  # leaning crowns and their shadows account for a smaller shift
_LEAST_GAIN = 2.0
# Colours follow shadows as well as crowns, and may fit fairly well in the wrong place.
_LEAST_FIT_OF_CROWNS, _LEAST_FIT_OF_COLOURS = 0.03, 0.35
_DETAIL_M = 8.0


def image_shift_m(samples: Sequence[tuple[np.ndarray, np.ndarray]], are_crowns: bool) -> tuple[float, float]:
    """East and north by which to move the image; zero unless it then fits the heights far better.

    Each sample is bands (bands, rows, columns) and heights on one grid of `CELL_M`. The fit is the share of
    the canopy's pattern that the bands' ratios explain, so any bands will do. With `are_crowns`, the one band
    shows where the network sees crowns in the image alone, which is much the surer sign.
    """
    reach = round(FARTHEST_M / CELL_M)
    steps = np.arange(-reach, reach + 1)
    moments = np.zeros((len(steps), len(steps), 1, 1))
    for bands, height_m in samples:
        if min(height_m.shape) < 4 * reach:
            continue
        ratios = bands / np.maximum(bands.sum(axis=0), 1e-3) if len(bands) > 1 else bands
        colour = np.stack([_detail(band) for band in ratios], axis=-1)
        cover = _detail(np.sqrt(height_m.clip(0, 15)))[reach:-reach, reach:-reach, None]
        moments = moments + np.zeros((len(bands) + 1,) * 2)
        for i, j in np.ndindex(moments.shape[:2]):
            both = np.dstack([colour[i : i + len(cover), j : j + cover.shape[1]], cover]).reshape(
                cover.size, -1
            )
            moments[i, j] += both.T @ both
    if not moments[..., -1, -1].all():
        return 0.0, 0.0
    shared = moments[..., :-1, -1:]
    explained = shared.swapaxes(2, 3) @ np.linalg.pinv(moments[..., :-1, :-1], 1e-4) @ shared
    fit = explained[..., 0, 0] / moments[..., -1, -1]
    i, j = np.unravel_index(fit.argmax(), fit.shape)
    east_m, north_m = float(-steps[j] * CELL_M), float(steps[i] * CELL_M)
    least_fit = _LEAST_FIT_OF_CROWNS if are_crowns else _LEAST_FIT_OF_COLOURS
    clear = fit[i, j] > max(least_fit, _LEAST_GAIN * fit[reach, reach])
    return (east_m, north_m) if clear and _LEAST_M <= np.hypot(east_m, north_m) < FARTHEST_M else (0.0, 0.0)


def _detail(values: np.ndarray) -> np.ndarray:
    known = np.isfinite(values)
    total, weight = (
        ndimage.gaussian_filter(v, _DETAIL_M / CELL_M) for v in (np.nan_to_num(values), 1.0 * known)
    )
    return np.where(known, values - total / np.maximum(weight, 1e-6), 0)
