"""Read the photos across stems. A cut is one photo's view across one short band of one stem.

Its profile says, for each step across, how strong an edge runs along the stem there. Averaging along the
band keeps the stem's outline and fades leaves, twigs and sun flecks, which run any way.
"""

from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numba
import numpy as np

from stemwalk_station.geometry.cameras import Lens, Poses
from stemwalk_station.stems.spine import Spine

_MOST_STEPS = 320
_SECTORS = 12
_FINEST_M = 0.003  # any finer, and a plate of bark would pass for a stem
_SHADE_STEP, _HUE_STEP = 0.35, 0.05  # in logarithms: how much bark varies over a few pixels
_HIDING_RISES_M = np.arange(0.0, 40.0, 0.5)


class Cuts(NamedTuple):
    """Step j of cut i lies at `origin_m + (j - (steps - 1) / 2) * step_m * across`."""

    photo: np.ndarray
    rise_m: np.ndarray
    origin_m: np.ndarray  # (n, 3) on the spine
    along: np.ndarray  # (n, 3) up the spine
    across: np.ndarray  # (n, 3)
    away: np.ndarray  # (n, 3) from the camera, at right angles to both
    distance_m: np.ndarray  # of the camera from the spine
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

    spine: Spine
    rise_m: np.ndarray
    band_m: np.ndarray  # the height of each
    reach_m: np.ndarray  # to either side of the spine
    views: np.ndarray  # the most for each twelfth of the compass
    core: float = 0.0  # the share of the radius that is surely bark
    apart_m: float = 0.02  # a known stem nearer than this hides nothing: it may be this very one


class Profiles(NamedTuple):
    strength: np.ndarray
    salience: np.ndarray  # 0 to 1: how far the edge stands out from its surroundings


def plan_cuts(
    wanted: list[Bands], known: list[Spine], poses: Poses, lenses: list[Lens]
) -> tuple[Cuts, list[slice]]:
    """The nearest clear views of each band from all sides, and which of the cuts are each stem's.

    `lenses` are those of `poses` at the size that the photos will be read. `known` stems hide others.
    """
    optics = np.array([_optics(lens) for lens in lenses])[poses.lens_of]
    hiding = np.array(
        [np.column_stack([s.centres(_HIDING_RISES_M), s.radii(_HIDING_RISES_M)]) for s in known]
    ).reshape(-1, len(_HIDING_RISES_M), 4)
    hiding[np.array([s.rise_m[-1] + 1 for s in known])[:, None] < _HIDING_RISES_M, 3] = -1
    parts = []
    for bands in wanted:
        origins, along = bands.spine.centres(bands.rise_m), bands.spine.directions(bands.rise_m)
        radii_m = bands.spine.radii(bands.rise_m)
        level_m = np.hypot(*(poses.centre_m - origins[0])[:, :2].T)
        farthest_m = 11 + 1.2 * bands.rise_m
        order = np.argsort(level_m)[: np.sum(level_m < farthest_m.max())]
        apart_m = np.hypot(*(hiding[:, 3, :2] - bands.spine.centres(_HIDING_RISES_M[3:4])[0, :2]).T)
        others = hiding[(apart_m > bands.apart_m) & (apart_m < farthest_m.max())]
        places = np.column_stack([origins, radii_m, farthest_m, bands.views])
        band, photo = _clear_views(places, order, poses.centre_m, poses.world_from_camera, optics, others).T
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
        step_m = np.maximum(np.maximum(pixel_m, _FINEST_M), 2 * reach_m / _MOST_STEPS)
        steps = (2 * reach_m / step_m).astype(np.int64) + 1
        geometry = origins[band], along[band], across, np.cross(along[band], across), distance_m
        sizes = pixel_m, bands.band_m[band], bands.core * radii_m[band], step_m, steps
        parts.append((photo, bands.rise_m[band], *geometry, *sizes))
    columns = [np.concatenate(column) for column in zip(*parts, strict=True)]
    ends = np.cumsum([0, *(len(part[0]) for part in parts)])
    cuts = Cuts._make([*columns, np.cumsum(columns[-1]) - columns[-1]])
    return cuts, [slice(a, b) for a, b in pairwise(ends)]


def blank_profiles(cuts: Cuts) -> Profiles:
    return Profiles(*np.zeros((2, int(cuts.steps.sum())), np.float32))


def read_profiles(rgb: np.ndarray, lens: Lens, poses: Poses, cuts: Cuts, profiles: Profiles) -> None:
    """Fill in the profiles of `cuts`, which are all of one photo."""
    photo = cuts.photo[0]
    _read(rgb, _optics(lens), poses.centre_m[photo], poses.world_from_camera[photo], cuts, profiles)


def _optics(lens: Lens) -> np.ndarray:
    return np.array([*lens.focal_px, *lens.principal_px, *lens.distortion, lens.widest_r2, *lens.size_px])


@numba.njit(cache=True, nogil=True, fastmath=True, inline="always")
def _pixel(optics: np.ndarray, x: float, y: float, z: float) -> tuple[float, float]:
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
def _turned(turn: np.ndarray, x: float, y: float, z: float) -> tuple[float, float, float]:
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
                a, b, c = _turned(turns[photo], x + side * y, y - side * x, z)
                shown += _pixel(optics[photo], a, b, c)[0] >= 0
            if shown < (2 if level > 4 * radius else 1):
                continue
            sector = int((np.arctan2(y, x) / (2 * np.pi) + 0.5) * _SECTORS) % _SECTORS
            # Where views are few, two from one spot are a waste.
            again = places[band, 5] < 5 and abs(x - last[sector, 0]) + abs(y - last[sector, 1]) < 0.25
            if taken[sector] >= places[band, 5] or again or _hidden(centres[photo], x, y, z, radius, others):
                continue
            taken[sector] += 1
            last[sector, 0], last[sector, 1] = x, y
            found[n, 0], found[n, 1] = band, photo
            n += 1
    return found[:n]


@numba.njit(cache=True, nogil=True, fastmath=True)
def _hidden(camera: np.ndarray, x: float, y: float, z: float, radius: float, others: np.ndarray) -> bool:
    """Whether another stem stands before the outline of what lies at x, y, z from the camera."""
    level2 = x * x + y * y
    for other in others:
        node = 3
        for _ in range(2):  # where the line of sight passes it, then again at that height
            a, b = other[node, 0] - camera[0], other[node, 1] - camera[1]
            share = (a * x + b * y) / level2
            node = min(max(int((camera[2] + share * z - other[0, 2]) * 2 + 0.5), 0), len(other) - 1)
        if (
            0 < share < 1
            and other[node, 3] > 0
            and abs(a * y - b * x) < np.sqrt(level2) * (other[node, 3] + share * radius)
        ):
            return True
    return False


@numba.njit(cache=True, nogil=True, fastmath=True)
def _read(
    rgb: np.ndarray, optics: np.ndarray, camera: np.ndarray, turn: np.ndarray, cuts: Cuts, profiles: Profiles
) -> None:
    colour, sums = np.empty((_MOST_STEPS + 2, 3), np.float32), np.empty((_MOST_STEPS + 2, 8), np.float32)
    for i in range(len(cuts.photo)):
        steps, origin = cuts.steps[i], cuts.origin_m[i]
        ox, oy, oz = _turned(turn, origin[0] - camera[0], origin[1] - camera[1], origin[2] - camera[2])
        ax, ay, az = _turned(turn, cuts.along[i, 0], cuts.along[i, 1], cuts.along[i, 2])
        sx, sy, sz = _turned(turn, cuts.across[i, 0], cuts.across[i, 1], cuts.across[i, 2])
        rows = min(max(int(cuts.band_m[i] / cuts.pixel_m[i] / 2), 4), 10)
        sums[:steps] = 0
        for row in range(rows):
            up = ((row + 0.5) / rows - 0.5) * cuts.band_m[i]
            for j in range(steps):
                out = (j - (steps - 1) / 2) * cuts.step_m[i]
                u, v = _pixel(
                    optics, ox + up * ax + out * sx, oy + up * ay + out * sy, oz + up * az + out * sz
                )
                if u < 0:
                    colour[j, 0] = -1
                    continue
                x, y = int(u), int(v)
                u, v = u - x, v - y
                for c in range(3):
                    top = (1 - u) * rgb[y, x, c] + u * rgb[y, x + 1, c]
                    colour[j, c] = (1 - v) * top + v * ((1 - u) * rgb[y + 1, x, c] + u * rgb[y + 1, x + 1, c])
            _add_row(colour[:steps], sums)
        here = slice(cuts.start[i], cuts.start[i] + steps)
        _profile(sums[:steps], rows, profiles.strength[here], profiles.salience[here])
        _fade_background(sums[:steps], int(cuts.core_m[i] / cuts.step_m[i]), profiles.salience[here])


@numba.njit(cache=True, nogil=True, fastmath=True)
def _add_row(colour: np.ndarray, sums: np.ndarray) -> None:
    """Columns of `sums`: the change in red, green and blue, its size, the rows, and the three colours."""
    for j in range(1, len(colour) - 1):
        if colour[j - 1, 0] >= 0 and colour[j + 1, 0] >= 0:
            r, g = colour[j + 1, 0] - colour[j - 1, 0], colour[j + 1, 1] - colour[j - 1, 1]
            b = colour[j + 1, 2] - colour[j - 1, 2]
            size = np.sqrt(r * r + g * g + b * b)
            weight = 1 / np.sqrt(size + 12)  # so that one bright leaf cannot outvote the other rows
            sums[j, 0] += weight * r
            sums[j, 1] += weight * g
            sums[j, 2] += weight * b
            sums[j, 3] += weight * size
            sums[j, 4] += 1
            for c in range(3):
                sums[j, 5 + c] += colour[j, c]


@numba.njit(cache=True, nogil=True, fastmath=True)
def _profile(sums: np.ndarray, rows: int, strength: np.ndarray, salience: np.ndarray) -> None:
    steps = len(sums)
    raw, running = np.zeros(steps), np.zeros((steps + 1, 5))
    for j in range(steps):
        whole = sums[j, 4] == rows
        in_step = np.sqrt(sums[j, 0] ** 2 + sums[j, 1] ** 2 + sums[j, 2] ** 2)
        raw[j] = whole * (0.7 * in_step + 0.3 * sums[j, 3] + 1e-6) / rows
        running[j + 1, 3], running[j + 1, 4] = running[j, 3] + raw[j], running[j, 4] + whole
        for c in range(3):
            running[j + 1, c] = running[j, c] + whole * (sums[j, 5 + c] / rows + 8)
    for j in range(2, steps - 2):
        if min(raw[j - 1], raw[j], raw[j + 1]) == 0:
            continue
        strength[j] = here = (raw[j - 1] + 2 * raw[j] + raw[j + 1]) / 4
        first, last = max(j - 12, 0), min(j + 13, steps)
        usual = (running[last, 3] - running[first, 3]) / (running[last, 4] - running[first, 4])
        if here > 0.8 * usual:
            # A furrow in the bark has the same colour on both sides, and an outline seldom has.
            first, last = max(j - 6, 0), min(j + 7, steps)
            counts = (running[j, 4] - running[first, 4]) / (running[last, 4] - running[j + 1, 4])
            r = np.log(counts * (running[last, 0] - running[j + 1, 0]) / (running[j, 0] - running[first, 0]))
            g = np.log(counts * (running[last, 1] - running[j + 1, 1]) / (running[j, 1] - running[first, 1]))
            b = np.log(counts * (running[last, 2] - running[j + 1, 2]) / (running[j, 2] - running[first, 2]))
            change = ((r + g + b) / (3 * _SHADE_STEP)) ** 2 + (
                (r - g) ** 2 + 0.5 * (g - b) ** 2
            ) / _HUE_STEP**2
            stands_out = (here - 0.8 * usual) / (here + 0.2 * usual + 0.4)
            salience[j] = stands_out * (0.3 + change) / (1 + change)


@numba.njit(cache=True, nogil=True, fastmath=True)
def _fade_background(sums: np.ndarray, core: int, salience: np.ndarray) -> None:
    """Fade the edges that cannot be the outline, going outward from the `core` steps about the middle.

    Those have another hue than the bark's on their inner side, or lie past an edge that no furrow makes.
    """
    steps = len(sums)
    middle = steps // 2
    if not 3 <= core <= middle - 3:
        return
    r = g = b = 1.0
    furrow = 0.0
    for j in range(middle - core, middle + core + 1):
        r, g, b, furrow = r + sums[j, 5], g + sums[j, 6], b + sums[j, 7], max(furrow, salience[j])
    bark_rg, bark_gb = np.log(r / g), np.log(g / b)
    before = salience.copy()
    for way in (-1, 1):
        passed = 0.0
        for j in range(middle + way * (core + 1), steps - 1 if way > 0 else 0, way):
            passed = max(passed, before[j - 4 * way] - 0.8 * furrow)
            if before[j] > 0:
                r = g = b = 1.0
                for k in range(j - 2 * way, j - 6 * way, -way):
                    r, g, b = r + sums[k, 5], g + sums[k, 6], b + sums[k, 7]
                hue = ((np.log(r / g) - bark_rg) ** 2 + 0.5 * (np.log(g / b) - bark_gb) ** 2) / (
                    2 * _HUE_STEP
                ) ** 2
                salience[j] *= 0.2 + 0.8 / (1 + hue + (passed / 0.15) ** 2)
