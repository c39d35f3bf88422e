"""A small convolutional network that finds crowns in an RGB image and a canopy height model.

It marks the middle of each crown and its box, as CenterNet and TTFNet do. tests/bench/fit_crown_network.py
fits the weights with PyTorch; running them takes only numpy.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import ndimage, special

from stemwalk_station.geometry.grid import Bounds, Grid

PIXEL_M = 0.2
STEP = 2  # pixels in a cell of the output
_BLOCK = 8  # an image's sides are multiples of this, and a shift by it changes nothing
# Name: channels in and out, kernel, stride, dilation.
LAYERS = {
    "fine_in": (6, 24, 4, 2, 1),
    "fine": (24, 24, 3, 1, 1),
    "middle_in": (24, 48, 4, 2, 1),
    "middle": (48, 48, 3, 1, 1),
    "coarse_in": (48, 64, 4, 2, 1),
    "coarse": (64, 64, 3, 1, 1),
    "wide": (64, 64, 3, 1, 2),
    "coarse_out": (64, 48, 1, 1, 1),
    "middle_out": (48, 24, 3, 1, 1),
    "fine_out": (24, 32, 3, 1, 1),
    "head": (32, 5, 1, 1, 1),
}
REACH_CELLS = 4.0  # the head gives the distance to each side of the box as the log of a multiple of this

Weights = Mapping[str, np.ndarray]


@dataclass(frozen=True)
class Boxes:
    edges_px: np.ndarray  # (n, 4) left, top, right, bottom
    score: np.ndarray  # 0 to 1


def pixel_grid(bounds: Bounds) -> Grid:
    """The pixels that the network sees over `bounds`: tied to the coordinates, so alike in every tile."""
    blocks = Grid.covering(bounds, _BLOCK * PIXEL_M)
    return Grid(blocks.west_m, blocks.north_m, PIXEL_M, (_BLOCK * blocks.shape[0], _BLOCK * blocks.shape[1]))


def network_input(rgb: np.ndarray, height_m: np.ndarray | None) -> np.ndarray:
    """(rows, columns, 6) from RGB (3, rows, columns) in 0 to 1 and heights; NaN is unknown."""
    red, green, blue = rgb
    colour = [(red + green + blue) * 4 / 3 - 2, 12 * (green - red), 6 * (green + red) - 12 * blue]
    height_m = np.full_like(red, np.nan) if height_m is None else height_m.clip(0)
    height = [np.minimum(height_m, 60) / 12, np.minimum(height_m, 4) / 2, np.isfinite(height_m)]
    return np.nan_to_num(np.stack(colour + height, axis=-1, dtype=np.float32))


def run_layers(image: Any, layer: Callable[[str, Any], Any], doubled: Callable[[Any], Any]) -> Any:
    """How the layers are joined, for fitting and for use alike."""
    fine = layer("fine_in", image)
    fine = fine + layer("fine", fine)
    middle = layer("middle_in", fine)
    middle = middle + layer("middle", middle)
    coarse = layer("coarse_in", middle)
    coarse = coarse + layer("coarse", coarse)
    coarse = coarse + layer("wide", coarse)
    middle = layer("middle_out", middle + doubled(layer("coarse_out", coarse)))
    return layer("head", layer("fine_out", fine + doubled(middle)))


def find_boxes(image: np.ndarray, weights: Weights, least_score: float) -> Boxes:
    """Crowns in a `network_input`. The network sees it turned four ways, and the answers are averaged."""
    total = np.zeros((image.shape[0] // STEP, image.shape[1] // STEP, 5), np.float32)
    for turns in range(4):
        answer = run_layers(np.rot90(image, turns), lambda name, x: _layer(name, x, weights), _doubled)
        answer = np.rot90(answer, -turns)
        total[..., 0] += answer[..., 0]
        total[..., 1:] += np.roll(answer[..., 1:], turns, axis=-1)
    score, reach = special.expit(total[..., 0] / 4), REACH_CELLS * np.exp((total[..., 1:] / 4).clip(max=3))
    peaks = (score == ndimage.maximum_filter(score, 3)) & (score >= least_score)
    rows, columns = np.indices(score.shape, np.float32) + 0.5
    edges = np.stack([columns, rows, columns, rows], axis=-1) + reach * np.array([-1, -1, 1, 1], np.float32)
    # Each box is the mean of what the cells about its peak say, by their confidence.
    row, column = np.nonzero(peaks)
    near = np.indices((3, 3)).reshape(2, 1, 9) - 1
    about = (
        (row[:, None] + near[0]).clip(0, len(score) - 1),
        (column[:, None] + near[1]).clip(0, score.shape[1] - 1),
    )
    trust = score[about][..., None] ** 2
    return Boxes(STEP * (edges[about] * trust).sum(1, float) / trust.sum(1), score[peaks].astype(float))


def _layer(name: str, values: np.ndarray, weights: Weights) -> np.ndarray:
    _, channels, size, stride, dilation = LAYERS[name]
    rows, columns = values.shape[0] // stride, values.shape[1] // stride
    margin = dilation * ((size - 1) // 2)
    padded = np.pad(values, ((margin, margin), (margin, margin), (0, 0)))
    span = dilation * (size - 1) + 1
    patches = np.lib.stride_tricks.sliding_window_view(padded, (span, span), axis=(0, 1))
    patches = patches[::stride, ::stride, :, ::dilation, ::dilation].transpose(0, 1, 3, 4, 2)
    kernel = weights[name].reshape(-1, channels)
    result = np.empty((rows, columns, channels), np.float32)
    band = max(1, 2048 // columns)  # rows whose patches fit the processor's cache
    for row in range(0, rows, band):
        product = patches[row : row + band].reshape(-1, len(kernel)) @ kernel
        result[row : row + band] = product.reshape(-1, columns, channels)
    result += weights[f"{name}_bias"]
    return result if name == "head" else np.maximum(result, 0, out=result)


def _doubled(values: np.ndarray) -> np.ndarray:
    return values.repeat(2, axis=0).repeat(2, axis=1)
