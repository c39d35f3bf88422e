"""What the surface of a stem looks like: its kind of bark, and what grows or lies on it."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from stemwalk_station.simulate.conditions import Conditions
from stemwalk_station.simulate.render.mesh import SUN, Coat, Part, sheet
from stemwalk_station.simulate.render.textures import SIZE, Material, Surface, patches
from stemwalk_station.simulate.stems import TrueStem

SNOW = (205.0, 210.0, 222.0)
_MOSS, _LICHEN, _ALGAE = (58.0, 74.0, 30.0), (168.0, 182.0, 164.0), (104.0, 122.0, 72.0)
_PINE_FLAKES, _BIRCH_SCARS = (160.0, 102.0, 64.0), (30.0, 27.0, 25.0)
_PHOTOGRAPHED_SHARE = 0.4  # of the stems that are not smooth, where there are photographs
_DEEP_SHADE_SHARE = 0.25
_WINDWARD = np.array([-0.8, 0.6, 0.0])


class _Kind(NamedTuple):
    material: int
    texels_per_m: tuple[float, float]  # around the stem and along it
    tint: tuple[float, float, float] = (1.0, 1.0, 1.0)


_FURROWED = _Kind(Material.FURROWED_BARK, (480, 140))
_SMOOTH = _Kind(Material.SMOOTH_BARK, (230, 330))
_PINE = _Kind(Material.FURROWED_BARK, (260, 130), (1.15, 0.98, 0.9))
_BIRCH = _Kind(Material.BIRCH_BARK, (110, 620))
_ROUGH_KINDS = (
    _FURROWED,
    _PINE,
    _BIRCH,
    _Kind(Material.FURROWED_BARK, (900, 700), (0.62, 0.62, 0.68)),  # dark scales, as of spruce
    _Kind(Material.FURROWED_BARK, (700, 35), (1.25, 0.92, 0.78)),  # red strings, as of cedar
    _Kind(Material.FURROWED_BARK, (420, 110), (1.1, 1.3, 1.45)),  # pale grey ridges, as of ash
)
_SMOOTH_KINDS = (
    _SMOOTH,
    _SMOOTH._replace(tint=(0.3, 0.28, 0.27)),  # wet, and nearly black
    _SMOOTH._replace(tint=(0.42, 0.3, 0.26)),  # as of cherry
    _SMOOTH._replace(tint=(1.3, 1.38, 1.15)),  # as of aspen
)


def plain_bark(rng: np.random.Generator, stem: TrueStem, tint: np.ndarray) -> Part:
    """Brown furrows, or smooth grey."""
    return _tube(rng, stem, _SMOOTH if stem.smooth_bark else _FURROWED, tint)


def varied_bark(
    rng: np.random.Generator,
    stem: TrueStem,
    tint: np.ndarray,
    conditions: Conditions,
    photographed: Sequence[Surface],
) -> Part:
    """One of many kinds, which changes in colour round the stem and along it."""
    kinds = _SMOOTH_KINDS if stem.smooth_bark else _ROUGH_KINDS
    kind = kinds[rng.integers(len(kinds))]
    if photographed and not stem.smooth_bark and rng.random() < _PHOTOGRAPHED_SHARE:
        kind = _Kind(len(Material) + int(rng.integers(len(photographed))), (450, 450))
    tube = _tube(rng, stem, kind, tint * kind.tint * rng.uniform(0.96, 1.04, 3))

    columns = stem.rings_m.shape[1] + 1
    up_m = np.repeat(stem.along_m, columns)
    outward = tube.xyz_m - np.repeat(stem.axis_m, columns, axis=0)
    outward /= np.linalg.norm(outward, axis=1, keepdims=True)
    wet_streaks = patches(rng, tube.xyz_m * [1, 1, 0.25], 0.7)
    tube.paint[:, 2] *= np.exp(0.2 * wet_streaks) * (0.45 if rng.random() < _DEEP_SHADE_SHARE else 1.0)
    if conditions.backlight:  # most of the light comes from the one bright side of the sky
        tube.paint[:, 2] *= 0.62 + 0.4 * np.tanh(2.5 * outward @ SUN)

    mossy = rng.uniform(-2.2, 0.5) + np.exp(-np.maximum(up_m, 0) / 0.9) + 0.6 * outward[:, 1] - 0.08 * up_m
    low, low_rgb = mossy + 0.5 * patches(rng, tube.xyz_m, 0.5), _MOSS
    high, high_rgb = rng.uniform(-3.0, -0.6) + patches(rng, tube.xyz_m, 0.22), _LICHEN
    if kind is _BIRCH:
        scars = patches(rng, tube.xyz_m * [1, 1, 1.6], 0.35)
        high, high_rgb = scars - 1.2 + 1.8 * np.exp(-np.maximum(up_m, 0) / 0.8), _BIRCH_SCARS
    elif kind is _PINE:
        high, high_rgb = 0.5 * (up_m - rng.uniform(2, 6)) + 0.5 * wet_streaks, _PINE_FLAKES
    elif stem.smooth_bark and rng.random() < 0.4:
        high, high_rgb = wet_streaks - 0.4, _ALGAE
    if conditions.snow:
        low, low_rgb = (
            2.2 * outward @ _WINDWARD - rng.uniform(1.0, 2.2) + 0.5 * patches(rng, tube.xyz_m, 0.4),
            SNOW,
        )
    amount = np.where(low > np.minimum(high, 0.5), np.clip(low + 0.5, 0, 1), -np.clip(high + 0.5, 0, 1))
    return replace(tube, coat=Coat(amount, (low_rgb, high_rgb)))


def _tube(rng: np.random.Generator, stem: TrueStem, kind: _Kind, tint: np.ndarray) -> Part:
    rings_m = np.concatenate([stem.rings_m, stem.rings_m[:, :1]], axis=1)
    around_m = np.linspace(0, np.pi * stem.dbh_cm / 100, rings_m.shape[1])
    per_m = np.array(kind.texels_per_m) * rng.uniform(0.75, 1.3, 2)
    texels = np.stack(np.meshgrid(around_m, stem.along_m), axis=-1) * per_m * rng.choice([-1, 1], 2)
    return sheet(rings_m, texels + rng.uniform(0, SIZE, 2), kind.material, tint)
