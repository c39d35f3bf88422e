"""Choose where to read the photos. A cut is one photo's view across one short band of one stem."""

from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numba
import numpy as np

from stemwalk_station.geometry.cameras import Lens, Poses
from stemwalk_station.stems.centreline import Centreline

MOST_STEPS = 320
_SECTORS = 12
_SAME_STEM_M = 0.02  # a known stem nearer than this hides nothing: it is this very one
_BEHIND_M = 0.5  # a stem so close behind spoils a view too: its outline passes for this one's
_USUAL_RANGE_M = 11.0  # photos from farther off are used only where there are none much nearer
_FINEST_M = 0.003  # any finer, and a plate of bark would pass for a stem
_HIDING_RISES_M = np.arange(0.0, 40.0, 0.5)


class Cuts(NamedTuple):
    """Step j of cut i lies at `origin_m + (j - (steps - 1) / 2) * step_m * across`."""

    photo: np.ndarray
    rise_m: np.ndarray
    origin_m: np.ndarray  # (n, 3) on the centreline
    along: np.ndarray  # (n, 3) up the centreline
    across: np.ndarray  # (n, 3)
    away: np.ndarray  # (n, 3) from the camera, at right angles to both
    distance_m: np.ndarray  # of the camera from the centreline
    pixel_m: np.ndarray
    band_m: np.ndarray
    core_m: np.ndarray  # to either side: what is surely bark, or 0
    step_m: np.ndarray
    steps: np.ndarray
    start: np.ndarray  # in the profiles

    def only(self, chosen: np.ndarray | slice) -> "Cuts":
        return Cuts(*(column[chosen] for column in self))


@dataclass(frozen=True)
class Bands:
    """Where to cut one stem."""

    centreline: Centreline
    rise_m: np.ndarray
    band_m: np.ndarray  # the height of each
    reach_m: np.ndarray  # to either side of the centreline
    views: np.ndarray  # the most for each twelfth of the compass
    core: float = 0.0  # the share of the radius that is surely bark


def plan_cuts(
    wanted: list[Bands], known: list[Centreline], poses: Poses, lenses: list[Lens]
) -> tuple[Cuts, list[slice]]:
    """The nearest clear views of each band from all sides, and which of the cuts are each stem's.

    `lenses` are those of `poses` at the size that the photos will be read. `known` stems hide others.
    """
    optics = np.array([optics_of(lens) for lens in lenses])[poses.lens_of]
    hiding = np.array(
        [np.column_stack([s.centres(_HIDING_RISES_M), s.radii(_HIDING_RISES_M)]) for s in known]
    ).reshape(-1, len(_HIDING_RISES_M), 4)
    hiding[np.array([s.rise_m[-1] + 1 for s in known])[:, None] < _HIDING_RISES_M, 3] = -1
    parts = []
    for bands in wanted:
        origins, along = bands.centreline.centres(bands.rise_m), bands.centreline.directions(bands.rise_m)
        radii_m = bands.centreline.radii(bands.rise_m)
        level_m = np.hypot(*(poses.centre_m - origins[0])[:, :2].T)
        farthest_m = max(_USUAL_RANGE_M, 1.3 * level_m.min() + 6) + 1.2 * bands.rise_m
        order = np.argsort(level_m)[: np.sum(level_m < farthest_m.max())]
        apart_m = np.hypot(*(hiding[:, 3, :2] - bands.centreline.centres(_HIDING_RISES_M[3:4])[0, :2]).T)
        others = hiding[(apart_m > _SAME_STEM_M) & (apart_m < farthest_m.max())]
        places = np.column_stack([origins, radii_m, farthest_m, bands.views])
        cameras = poses.centre_m, poses.world_from_camera, optics
        band, photo = _clear_views(places, order, *cameras, others).T
        sight_m = origins[band] - poses.centre_m[photo]
        across = np.cross(sight_m, along[band])
        distance_m = np.linalg.norm(across, axis=1)
        across /= distance_m[:, None]
        depth_m = np.einsum("ni,ni->n", sight_m, poses.world_from_camera[photo, :, 2])
        pixel_m = depth_m / optics[photo, 0]
        # From close by, the outline lies wider than the radius.
        reach_m = (
            bands.reach_m[band] / np.sqrt(1 - (radii_m[band] / distance_m).clip(max=0.8) ** 2) + 4 * pixel_m
        )
        step_m = np.maximum(np.maximum(pixel_m, _FINEST_M), 2 * reach_m / MOST_STEPS)
        steps = (2 * reach_m / step_m).astype(np.int64) + 1
        geometry = origins[band], along[band], across, np.cross(along[band], across), distance_m
        sizes = pixel_m, bands.band_m[band], bands.core * radii_m[band], step_m, steps
        parts.append((photo, bands.rise_m[band], *geometry, *sizes))
    columns = [np.concatenate(column) for column in zip(*parts, strict=True)]
    ends = np.cumsum([0, *(len(part[0]) for part in parts)])
    cuts = Cuts._make([*columns, np.cumsum(columns[-1]) - columns[-1]])
    return cuts, [slice(a, b) for a, b in pairwise(ends)]


def optics_of(lens: Lens) -> np.ndarray:
    return np.array([*lens.focal_px, *lens.principal_px, *lens.distortion, lens.widest_r2, *lens.size_px])


@numba.njit(cache=True, nogil=True, fastmath=True, inline="always")
def pixel_at(optics: np.ndarray, x: float, y: float, z: float) -> tuple[float, float]:
    """As `Lens.project`; (-1, -1) outside the photo."""
    if z < 0.02:
        return -1.0, -1.0
    x, y = x / z, y / z
    r2 = x * x + y * y
    radial = 1 + r2 * (optics[4] + optics[5] * r2)
    u = optics[0] * (x * radial + 2 * optics[6] * x * y + optics[7] * (r2 + 2 * x * x)) + optics[2]
    v = optics[1] * (y * radial + optics[6] * (r2 + 2 * y * y) + 2 * optics[7] * x * y) + optics[3]
    if r2 > optics[8] or u < 0 or v < 0 or u >= optics[9] - 1 or v >= optics[10] - 1:
        return -1.0, -1.0
    return u, v


@numba.njit(cache=True, nogil=True, fastmath=True, inline="always")
def turned(turn: np.ndarray, x: float, y: float, z: float) -> tuple[float, float, float]:
    return (
        turn[0, 0] * x + turn[1, 0] * y + turn[2, 0] * z,
        turn[0, 1] * x + turn[1, 1] * y + turn[2, 1] * z,
        turn[0, 2] * x + turn[1, 2] * y + turn[2, 2] * z,
    )


@numba.njit(cache=True, nogil=True, fastmath=True)
def _clear_views(
    places: np.ndarray,
    order: np.ndarray,
    centres: np.ndarray,
    turns: np.ndarray,
    optics: np.ndarray,
    others: np.ndarray,
) -> np.ndarray:
    """Rows of band and photo. `places` has each band's centre, radius, farthest range and views a sector."""
    found = np.empty((int(places[:, 5].sum()) * _SECTORS, 2), np.int64)
    n = 0
    for band in range(len(places)):
        taken, last = np.zeros(_SECTORS), np.zeros((_SECTORS, 2))
        radius = places[band, 3]
        for photo in order:
            x, y, z = (
                places[band, 0] - centres[photo, 0],
                places[band, 1] - centres[photo, 1],
                places[band, 2] - centres[photo, 2],
            )
            level = np.sqrt(x * x + y * y)
            if level < 1.3 * radius + 0.05 or level > places[band, 4]:
                continue
            shown = 0
            for side in (-1.1 * radius / level, 1.1 * radius / level):
                a, b, c = turned(turns[photo], x + side * y, y - side * x, z)
                shown += pixel_at(optics[photo], a, b, c)[0] >= 0
            if shown < (2 if level > 4 * radius else 1):
                continue
            sector = int((np.arctan2(y, x) / (2 * np.pi) + 0.5) * _SECTORS) % _SECTORS
            # Where views are few, two from one spot are a waste.
            again = places[band, 5] < 5 and abs(x - last[sector, 0]) + abs(y - last[sector, 1]) < 0.25
            if taken[sector] >= places[band, 5] or again:
                continue
            if _hidden(centres[photo], x, y, z, radius, others, 1 + _BEHIND_M / level):
                continue
            taken[sector] += 1
            last[sector, 0], last[sector, 1] = x, y
            found[n, 0], found[n, 1] = band, photo
            n += 1
    return found[:n]


@numba.njit(cache=True, nogil=True, fastmath=True)
def _hidden(
    camera: np.ndarray, x: float, y: float, z: float, radius: float, others: np.ndarray, farthest: float
) -> bool:
    """Whether another stem overlaps what lies at x, y, z from the camera, up to `farthest` times as far."""
    level2 = x * x + y * y
    for other in others:
        node = 3
        for _ in range(2):  # where the line of sight passes it, then again at that height
            a, b = other[node, 0] - camera[0], other[node, 1] - camera[1]
            share = (a * x + b * y) / level2
            node = min(max(int((camera[2] + share * z - other[0, 2]) * 2 + 0.5), 0), len(other) - 1)
        if (
            0 < share < farthest
            and other[node, 3] > 0
            and abs(a * y - b * x) < np.sqrt(level2) * (other[node, 3] + share * radius)
        ):
            return True
    return False
