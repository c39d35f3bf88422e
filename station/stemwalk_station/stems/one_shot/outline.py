"""A trunk's two edges in a strip of one photo, in which it stands upright in the middle."""

from dataclasses import dataclass

import cv2
import numpy as np
from scipy import ndimage

# What a row gains, for each pixel that it takes in and for the step of colour at which it ends.
_COLOUR_GAIN, _DEPTH_GAIN, _STEP_GAIN = 0.12, 0.25, 3.0
_HALF_STEP = 12.0  # in 8-bit Lab; a step of this size earns half of the gain
_BEND_COST = 0.35  # for each squared pixel that an edge moves between rows
_MOVES = np.arange(-3, 4)
_COLOUR_BINS = np.array([16, 64, 64])


@dataclass(frozen=True)
class Outline:
    columns: np.ndarray  # (rows, 2) of the left and the right edge
    steps: np.ndarray  # (rows, 2) the change of colour across each, from 0 to 1


def trace_outline(rgb: np.ndarray, depth: np.ndarray, half_width_px: float) -> Outline:
    """`depth` is 1 where stereo finds the trunk's range, -1 where it sees past it, and 0 where it is silent.

    Stereo smears a near object over its background, so colour has the last word. The bark's colours are
    learnt from the strip itself.
    """
    lab = cv2.cvtColor(rgb, cv2.COLOR_RGB2Lab)
    rows, width = depth.shape
    middle, columns = width // 2, np.arange(width)
    change = ndimage.gaussian_filter(lab * np.array([1, 2, 2], np.float32), (0.7, 1.0, 0), order=(0, 1, 0))
    step = 2.5 * np.linalg.norm(change, axis=2)
    colour = np.ravel_multi_index(tuple(np.moveaxis(lab * _COLOUR_BINS // 256, 2, 0)), tuple(_COLOUR_BINS))
    edges = np.tile(middle + half_width_px * np.array([-1, 1]), (rows, 1))
    for doubt in (0.35, 0.08):  # of the half width, on each side of an edge
        inset = np.minimum(columns - edges[:, :1], edges[:, 1:] - columns)
        margin = doubt * half_width_px + 1
        barkness = _log_odds(colour, inset > margin, inset < -margin)
        inside = _COLOUR_GAIN * barkness + _DEPTH_GAIN * depth
        ends = _STEP_GAIN * step / (step + _HALF_STEP)
        nearest = max(int(0.3 * half_width_px), 3)
        sides = [columns[middle - nearest :: -1], columns[middle + nearest :]]
        edges = np.column_stack(
            [side[_best_path(np.cumsum(inside[:, side], axis=1) + ends[:, side])] for side in sides]
        )
    around = (edges[..., None] + np.arange(-2, 3)).clip(0, width - 1)
    strength = step[np.arange(rows)[:, None, None], around]
    weight = (strength - strength.min(axis=2, keepdims=True)) ** 2 + 1e-6
    peak = strength.max(axis=2)
    return Outline((weight * around).sum(axis=2) / weight.sum(axis=2), peak / (peak + _HALF_STEP))


def _log_odds(colour: np.ndarray, bark: np.ndarray, background: np.ndarray) -> np.ndarray:
    shares = []
    for chosen in (bark, background):
        counts = np.bincount(colour[chosen], minlength=_COLOUR_BINS.prod()).reshape(_COLOUR_BINS)
        shares.append(ndimage.gaussian_filter(np.float32(counts / max(chosen.sum(), 1)), 0.8, truncate=2.5))
    return np.log((shares[0] + 1e-4) / (shares[1] + 1e-4)).clip(-2, 2).ravel()[colour]


def _best_path(gain: np.ndarray) -> np.ndarray:
    """A column for each row, with the most gain less the cost of its bends."""
    rows, width = gain.shape
    sources = (np.arange(width) + _MOVES[:, None]).clip(0, width - 1)
    came_from, total = np.zeros((rows, width), int), gain[0]
    for row in range(1, rows):
        options = total[sources] - _BEND_COST * _MOVES[:, None] ** 2
        came_from[row] = sources[options.argmax(axis=0), np.arange(width)]
        total = options.max(axis=0) + gain[row]
    path = np.full(rows, total.argmax())
    for row in range(rows - 1, 0, -1):
        path[row - 1] = came_from[row, path[row]]
    return path
