"""What a classifier is told of a crown: its colour, its texture and its shape in height."""

import numpy as np

GROUP_WEIGHTS = {"colour": 1.0, "texture": 0.5, "height": 0.7}  # each group's say, whatever its size

_LEAST_PIXELS, _LEAST_SEEN = 2, 0.5


def crown_features(
    bands: np.ndarray, inside: np.ndarray, height_m: np.ndarray | None, pixel_m: float
) -> dict[str, np.ndarray] | None:
    """By group, from bands (bands, rows, columns) and heights on the same pixels. None if the image does
    not show most of the crown."""
    seen = inside & np.isfinite(bands).all(axis=0)
    if seen.sum() < max(min(_LEAST_PIXELS, inside.sum()), _LEAST_SEEN * inside.sum(), 1):
        return None
    brightness = bands.mean(axis=0)
    groups = {"colour": _colour(bands[:, seen]), "texture": _texture(np.where(seen, brightness, np.nan))}
    if height_m is not None:
        groups["height"] = _height(np.nan_to_num(height_m[inside]), pixel_m)
    return groups


def _colour(pixels: np.ndarray) -> np.ndarray:
    """Each band's share of the light hardly changes with the light. The sunlit half shows it best."""
    brightness = pixels.mean(axis=0)
    shares = pixels / np.maximum(brightness, 1e-4)
    lit = brightness >= np.median(brightness)
    return np.concatenate([shares.mean(axis=1), shares[:, lit].mean(axis=1), [brightness[lit].mean()]])


def _texture(brightness: np.ndarray) -> np.ndarray:
    """Haralick's dissimilarity and homogeneity at three distances, and the spread of brightness."""
    relative = brightness / max(np.nanmean(brightness), 1e-4)
    values = [np.nanstd(relative)]
    for lag in (1, 2, 4):
        steps = np.append(relative[lag:] - relative[:-lag], relative[:, lag:] - relative[:, :-lag])
        steps = np.abs(steps[np.isfinite(steps)])
        values += [steps.mean(), np.mean(1 / (1 + (16 * steps) ** 2))] if len(steps) else [np.nan] * 2
    return np.array(values)


def _height(height_m: np.ndarray, pixel_m: float) -> np.ndarray:
    top_m, width_m = max(float(height_m.max()), 0.1), pixel_m * np.sqrt(len(height_m))
    profile = np.percentile(height_m, [25, 50, 75]) / top_m
    return np.array([np.log(top_m), np.log(width_m), np.log(width_m / top_m), *profile])
