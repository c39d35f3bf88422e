"""Grey textures that tile, with their mip levels, and the colours that each material makes of them."""

from collections.abc import Sequence
from enum import IntEnum
from functools import cache
from typing import NamedTuple

import cv2
import numpy as np

SIZE = 4096  # texels a side: the forest floor repeats only every 25 m
LEVELS = 10
FLECK_SIZE = 1024
FLECK_TEXEL_M = 0.04


class Material(IntEnum):
    FLOOR = 0
    FURROWED_BARK = 1
    SMOOTH_BARK = 2
    LEAF = 3
    BACKDROP = 4
    PAINT = 5
    BIRCH_BARK = 6
    FAR_LEAVES = 7


class Surface(NamedTuple):
    """A material of the caller's own. These are numbered on from the last `Material`."""

    tile: np.ndarray  # square greys; the side is a power of two, and at least 2 ** LEVELS
    palette: np.ndarray  # (256, 3): the colour of each grey


class Swatches(NamedTuple):
    """Every material's texture and colours."""

    texels: np.ndarray  # each holds a square of four greys
    level_starts: np.ndarray  # (material, level)
    sizes: np.ndarray  # (material,)
    palettes: np.ndarray  # (material, grey, RGB)


# Per material: which texture it shows, and its colours from the darkest texel to the brightest.
_LOOKS = {
    Material.FLOOR: (0, [(14, 13, 9), (48, 50, 26), (88, 68, 44), (128, 100, 62), (186, 160, 112)]),
    Material.FURROWED_BARK: (1, [(20, 16, 14), (58, 46, 38), (96, 78, 64), (124, 104, 88), (160, 150, 128)]),
    Material.SMOOTH_BARK: (0, [(98, 100, 94), (113, 114, 108), (122, 122, 117), (130, 130, 125), (146,) * 3]),
    Material.LEAF: (0, [(26, 48, 20), (42, 74, 30), (56, 94, 38), (72, 112, 44), (108, 140, 58)]),
    Material.BACKDROP: (1, [(22, 23, 20), (38, 40, 32), (54, 49, 41), (68, 62, 51), (100, 108, 80)]),
    Material.PAINT: (0, [(255, 255, 255)] * 5),
    Material.BIRCH_BARK: (1, [(24, 22, 20), (70, 64, 60), (196, 190, 178), (212, 208, 200), (226, 222, 214)]),
    Material.FAR_LEAVES: (0, [(6, 9, 5), (18, 27, 13), (44, 62, 28), (92, 116, 48), (170, 186, 96)]),
}


def swatches(extra: Sequence[Surface] = ()) -> Swatches:
    """The `Material`s, then the `extra` ones."""
    levels = [*_painted_levels(), *(level for surface in extra for level in _mip_levels(surface.tile))]
    starts = np.cumsum([0] + [len(level) for level in levels[:-1]]).reshape(-1, LEVELS)
    texture_of = [_LOOKS[material][0] for material in Material] + list(range(2, len(starts)))
    stops = np.array([_LOOKS[material][1] for material in Material], np.float32)
    at = np.linspace(0, 4, 256)
    below = np.minimum(at.astype(int), 3)
    share = (at - below)[:, None].astype(np.float32)
    painted = stops[:, below] * (1 - share) + stops[:, below + 1] * share
    return Swatches(
        np.concatenate(levels),
        starts[texture_of],
        np.array([SIZE] * len(Material) + [len(surface.tile) for surface in extra], np.int32),
        np.array([*painted, *(surface.palette for surface in extra)], np.float32),
    )


def patches(rng: np.random.Generator, xyz_m: np.ndarray, size_m: float) -> np.ndarray:
    """A smooth random field of unit variance at points (n, 3), in patches about `size_m` apart."""
    waves = rng.normal(0, 2 * np.pi / size_m / np.sqrt(3), (3, 12))
    return np.sin(xyz_m @ waves + rng.uniform(0, 2 * np.pi, 12)).sum(axis=1) / np.sqrt(6)


@cache
def _painted_levels() -> list[np.ndarray]:
    rng = np.random.default_rng(0)
    return [*_mip_levels(_litter(rng)), *_mip_levels(_furrows(rng))]


def _mip_levels(tile: np.ndarray) -> list[np.ndarray]:
    levels = []
    for _ in range(LEVELS):
        levels.append(_squares(tile))
        tile = cv2.resize(tile, None, fx=0.5, fy=0.5, interpolation=cv2.INTER_AREA)
    return levels


def sun_flecks(rng: np.random.Generator) -> np.ndarray:
    """Where the sun comes through the canopy, seen along its rays: 0 in shade, 255 in a fleck."""
    gaps = _noise(rng, FLECK_SIZE, {16: 0.5, 32: 0.8, 64: 1.0, 128: 0.6, 256: 0.25})
    return _squares(np.clip((gaps - 0.95) * 900, 0, 255).astype(np.uint8))


def _squares(tile: np.ndarray) -> np.ndarray:
    """Each texel with its neighbours to the right and below in one word, so that a look-up is one read."""
    below = np.roll(tile, -1, axis=0)
    return cv2.merge([tile, np.roll(tile, -1, axis=1), below, np.roll(below, -1, axis=1)]).view("<u4").ravel()


def _litter(rng: np.random.Generator) -> np.ndarray:
    """Soil and moss under fallen leaves and twigs."""
    soil = _noise(rng, SIZE // 2, {8 << octave: 1.0 for octave in range(9)})
    fallen = np.full(soil.shape, 128, np.uint8)
    for grey in rng.permutation(np.linspace(20, 250, 12)):
        for count, length, thickness in ((5000, 2.0, 2), (500, 9.0, 1)):
            start = rng.uniform(0, SIZE // 2, (count, 1, 2))
            strokes = np.concatenate([start, start + rng.normal(0, length, start.shape)], axis=1)
            cv2.polylines(fallen, list(strokes.astype(np.int32)), False, (grey,), thickness)
    return _with_grain(rng, 38 * soil + 0.55 * fallen + 56)


def _furrows(rng: np.random.Generator) -> np.ndarray:
    """Plates parted by a net of cracks. A stem stretches it lengthwise."""
    cracks = np.minimum(np.abs(_noise(rng, SIZE // 2, {256: 1.0, 512: 0.5, 1024: 0.2})), 0.7)
    mottle = _noise(rng, SIZE // 2, {32: 0.8, 64: 0.8, 128: 0.8, 256: 0.8, 512: 1.0, 1024: 1.0, 2048: 0.8})
    return _with_grain(rng, 62 + 135 * cracks + 31 * mottle)


def _with_grain(rng: np.random.Generator, half_size: np.ndarray) -> np.ndarray:
    texture = _doubled(np.clip(half_size - 16, 0, 223).astype(np.uint8))
    texture += np.tile(rng.integers(0, 32, (SIZE // 2, SIZE // 2), np.uint8), (2, 2))
    return texture


def _noise(rng: np.random.Generator, size: int, weights: dict[int, float]) -> np.ndarray:
    """Smooth noise of unit variance. `weights` holds each octave's amplitude by its cells a side."""
    field = np.zeros((min(weights),) * 2, np.float32)
    while True:
        if len(field) in weights:
            field += weights[len(field)] * (rng.random(field.shape, np.float32) - 0.5)
        if len(field) == size:
            return field / field[::4, ::4].std()
        field = _doubled(field)


def _doubled(tile: np.ndarray) -> np.ndarray:
    larger = cv2.resize(np.pad(tile, 2, "wrap"), None, fx=2, fy=2, interpolation=cv2.INTER_CUBIC)
    return np.ascontiguousarray(larger[4:-4, 4:-4])
