"""What a small camera makes of the light that reaches its sensor."""

import cv2
import numpy as np

_METERED = 0.15  # of white: where the exposure puts the scene's mean light
_GLARE = 0.025  # the share of the light that the lens scatters widely
_NOISE = 2.5  # in grey levels: after the square root, the noise of photons is the same at every brightness
_SHARPENING, _SHARPENED_PX = 0.7, 1.1
_METER_CELLS = (32, 18)


def develop(light: np.ndarray, noise: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """An RGB photo of `light`, which is the square of display values. `noise` is like it, of unit variance.

    Exposure and white balance follow the view, so they change from photo to photo. Highlights burn out, and
    eat into the dark edges beside them.
    """
    coarse = cv2.resize(light[::4, ::4], _METER_CELLS, interpolation=cv2.INTER_AREA)
    mean = coarse.mean(axis=(0, 1)) + 1.0
    balance = (mean.mean() / mean) ** 0.2 * rng.lognormal(0, 0.02, 3)  # a little of the way to a grey world
    level = np.sqrt(mean.mean() * (np.median(coarse) + 1.0))  # a bright sky counts, but not in full
    gain = _METERED * 255**2 / level * rng.lognormal(0, 0.1) * balance
    glare = cv2.resize(cv2.GaussianBlur(coarse, (0, 0), 2.5), light.shape[1::-1])
    grey = cv2.sqrt(cv2.transform(cv2.scaleAdd(glare, _GLARE, light), np.diag(gain)))
    photo = cv2.addWeighted(grey, 1.0, noise, _NOISE, 0, dtype=cv2.CV_8U)
    return cv2.addWeighted(
        photo, 1 + _SHARPENING, cv2.GaussianBlur(photo, (0, 0), _SHARPENED_PX), -_SHARPENING, 0
    )
