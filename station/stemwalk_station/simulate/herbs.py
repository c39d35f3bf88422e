"""A layer of ferns and grass that hides the ground, but for a few bare patches."""

import numpy as np

from stemwalk_station.simulate.forest import Forest
from stemwalk_station.simulate.render.mesh import GUSTS, Part, blades, leaves
from stemwalk_station.simulate.render.textures import patches

_NEAR_M, _FAR_M = 3.0, 14.0  # beyond the plot: whole plants, then loose leaves
_PLANTS_PER_M2 = 12.0
_FERN_SHARE = 0.65
_FRONDS, _LEAFLET_PAIRS, _BLADES = 6, 7, 26
_BARE_UNDER = -1.4  # of the patches' standard deviation, which leaves a twelfth of the ground open


def herb_layer(rng: np.random.Generator, forest: Forest) -> list[Part]:
    """The plants' height swells and sinks by a quarter, over a few metres."""
    count = round(_PLANTS_PER_M2 * (forest.side_m + 2 * _FAR_M) ** 2)
    feet_m = forest.ground.under(rng.uniform(-_FAR_M, forest.side_m + _FAR_M, (count, 2)))
    vigour, ferny = patches(rng, feet_m, 4.0), patches(rng, feet_m, 3.0)
    height_m = forest.conditions.herb_height_m * (1 + 0.15 * vigour) * rng.uniform(0.75, 1.2, count)
    grows, near = vigour > _BARE_UNDER, forest.outside_m(feet_m[:, :2]) < _NEAR_M
    is_fern = ferny + rng.normal(0, 0.5, count) < np.quantile(ferny, _FERN_SHARE)
    ferns, grass, far = grows & near & is_fern, grows & near & ~is_fern, grows & ~near
    tops_m = np.repeat(feet_m[far] + 0.7 * height_m[far, None] * [0, 0, 1], 2, axis=0)
    return [
        _ferns(rng, feet_m[ferns], height_m[ferns]),
        _grass(rng, feet_m[grass], height_m[grass]),
        leaves(rng, tops_m + rng.normal(0, [0.2, 0.2, 0.06], tops_m.shape), 0.3, (1.2, 1.15, 0.9)),
    ]


def _ferns(rng: np.random.Generator, feet_m: np.ndarray, height_m: np.ndarray) -> Part:
    """Arching fronds, whose leaflets shorten towards the tip."""
    feet_m, height_m = np.repeat(feet_m, _FRONDS, axis=0), np.repeat(height_m, _FRONDS)
    count = len(feet_m)
    out, across = _bearings(rng, count)
    reach_m = height_m * rng.uniform(0.5, 1.3, count)
    share = np.linspace(0.25, 1, _LEAFLET_PAIRS + 1)[:, None]
    rib_m = feet_m[:, None] + share**1.4 * (reach_m[:, None] * out)[:, None]
    rib_m[..., 2] += (height_m * rng.uniform(0.7, 1.05, count))[:, None] * np.sin(2.0 * share[:, 0])
    span_m = (0.17 * (1.15 - share[:-1]) * across[:, None])[:, :, None] * np.array([[1], [-1]])
    inner_m, outer_m = (np.repeat(ends[:, :, None], 2, axis=2) for ends in (rib_m[:, :-1], rib_m[:, 1:]))
    corners_m = np.stack([inner_m, outer_m, outer_m + span_m - [0, 0, 0.015]], axis=3)
    light = rng.uniform(0.7, 1.35, (count, 1, 1, 1)) * (0.45 + 0.75 * share[:-1, None]) * np.ones((2, 3))
    gust = np.repeat(rng.integers(1, GUSTS, count), 2 * _LEAFLET_PAIRS)
    return blades(rng, corners_m.reshape(-1, 3, 3), (1.2, 1.1, 1.05), light.reshape(-1, 3), gust)


def _grass(rng: np.random.Generator, feet_m: np.ndarray, height_m: np.ndarray) -> Part:
    feet_m, height_m = np.repeat(feet_m, _BLADES, axis=0), np.repeat(height_m, _BLADES)
    count = len(feet_m)
    out, across = _bearings(rng, count)
    root_m = feet_m + rng.uniform(0, 0.15, (count, 1)) * out
    tip_m = root_m + (height_m * rng.uniform(0.6, 1.25, count))[:, None] * (
        rng.uniform(0.1, 0.8, (count, 1)) * out + [0, 0, 1]
    )
    corners_m = np.stack([root_m - 0.016 * across, root_m + 0.016 * across, tip_m], axis=1)
    light = rng.uniform(0.7, 1.3, (count, 1)) * [0.5, 0.5, 1.5]
    return blades(rng, corners_m, (1.5, 1.15, 1.25), light, rng.integers(1, GUSTS, count))


def _bearings(rng: np.random.Generator, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Level unit vectors in random directions, and those at right angles to them."""
    turn = rng.uniform(0, 2 * np.pi, count)
    out = np.column_stack([np.cos(turn), np.sin(turn), np.zeros(count)])
    return out, np.cross([0, 0, 1], out)
