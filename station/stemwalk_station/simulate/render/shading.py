"""Colour a row of fragments. Each step is a loop of its own, which lets the processor overlap their turns."""

from typing import NamedTuple

import numpy as np
from numba import njit

from stemwalk_station.simulate.render.textures import FLECK_SIZE, LEVELS, Swatches

compiled = njit(cache=True, nogil=True, fastmath=True, error_model="numpy")
_f, _i, _u = np.float32, np.int32, np.uint32  # numba widens to 64 bits unless it is told not to


class Look(NamedTuple):
    """What colours a surface. `material`, `tint` and `coats` are by part, and end with the sky."""

    material: np.ndarray
    tint: np.ndarray
    coats: np.ndarray
    swatches: Swatches
    flecks: np.ndarray
    sun: float
    haze: np.ndarray  # RGB, and the distance at which it hides half of a surface
    linear: bool  # give light, which is the square of the display value


@compiled
def shade(
    triangle: np.ndarray,
    place: np.ndarray,
    row: int,
    parts: np.ndarray,
    planes: np.ndarray,
    look: Look,
    to_flecks: np.ndarray,
    colours: np.ndarray,
) -> None:
    """Sum the fragments of a row into `colours`, which is red, green and blue of each pixel in turn."""
    count = len(triangle)
    work = np.empty((12, count), np.float32)
    depth, u, v, mip, skylight, sunlight = work[0], work[1], work[2], work[3], work[4], work[5]
    fleck_u, fleck_v, fine, coarse, fleck, coat = work[6], work[7], work[8], work[9], work[10], work[11]
    level, size = np.empty(count, np.int32), np.empty(count, np.int32)
    start = np.empty((2, count), np.int32)
    material, tint, coats = look.material, look.tint, look.coats
    texels, level_starts, sizes, palettes = look.swatches

    for i in range(count):
        t, x, y = triangle[i], place[0, i], place[1, i] + _f(row)
        z = _f(1) / max(planes[t, 0, 0] * x + planes[t, 0, 1] * y + planes[t, 0, 2], _f(1e-4))
        at_u = (planes[t, 1, 0] * x + planes[t, 1, 1] * y + planes[t, 1, 2]) * z
        at_v = (planes[t, 2, 0] * x + planes[t, 2, 1] * y + planes[t, 2, 2]) * z
        skylight[i] = (planes[t, 3, 0] * x + planes[t, 3, 1] * y + planes[t, 3, 2]) * z
        sunlight[i] = (planes[t, 4, 0] * x + planes[t, 4, 1] * y + planes[t, 4, 2]) * z
        coat[i] = (planes[t, 5, 0] * x + planes[t, 5, 1] * y + planes[t, 5, 2]) * z
        # The pixel's footprint in texels, leaning to its short side so that the far ground stays sharp.
        ux, vx = planes[t, 1, 0] - at_u * planes[t, 0, 0], planes[t, 2, 0] - at_v * planes[t, 0, 0]
        uy, vy = planes[t, 1, 1] - at_u * planes[t, 0, 1], planes[t, 2, 1] - at_v * planes[t, 0, 1]
        mip[i] = max(abs(ux * vy - uy * vx), _f(0.25) * (ux * ux + vx * vx + uy * uy + vy * vy)) * z * z
        depth[i], u[i], v[i] = z, at_u, at_v
    for i in range(count):
        bits = _f(max(_f(0.7) * mip[i], _f(1))).view(np.int32)
        mip[i] = min(_f(_i(bits - 0x3F800000)) * _f(0.5**24), _f(LEVELS - 1.001))  # half of its log2
        level[i] = _i(mip[i])
    for i in range(count):
        look_up = material[parts[triangle[i]]]
        size[i] = sizes[look_up]
        start[0, i], start[1, i] = (
            level_starts[look_up, _u(level[i])],
            level_starts[look_up, _u(level[i] + 1)],
        )
    _sample(texels, start[0], size, level, 0, u, v, fine)
    _sample(texels, start[1], size, level, 1, u, v, coarse)
    for i in range(count):
        fine[i] += (coarse[i] - fine[i]) * (mip[i] - _f(level[i]))

    if look.sun > 0:
        for axis, along in enumerate((fleck_u, fleck_v)):
            a, b, c, d = to_flecks[axis, 0], to_flecks[axis, 1], to_flecks[axis, 2], to_flecks[axis, 3]
            for i in range(count):
                along[i] = (a * place[0, i] + b * (place[1, i] + _f(row)) + c) * depth[i] + d
        level[:], size[:] = 0, FLECK_SIZE
        _sample(look.flecks, level, size, level, 0, fleck_u, fleck_v, fleck)
        sun = _f(look.sun / 255)
        for i in range(count):
            skylight[i] += sun * sunlight[i] * fleck[i]

    red, green, blue, half_m = look.haze[0], look.haze[1], look.haze[2], look.haze[3]
    colours[:] = 0
    for i in range(count):
        part, share = parts[triangle[i]], place[2, i]
        hazy = depth[i] / (depth[i] + half_m) if triangle[i] else _f(0)
        light = skylight[i] * (_f(1) - hazy) if triangle[i] else _f(1)
        look_up, grey, at = material[part], np.uint8(_i(fine[i])), _u(3 * _i(place[0, i] + _f(0.5)))
        r = tint[part, 0] * palettes[look_up, grey, 0]
        g = tint[part, 1] * palettes[look_up, grey, 1]
        b = tint[part, 2] * palettes[look_up, grey, 2]
        if coat[i] != 0:
            covered = min(max(_f(5) * (abs(coat[i]) - _f(0.1) - fine[i] * _f(0.7 / 255)), _f(0)), _f(1))
            which, relief = _u(coat[i] < 0), _f(0.75) + fine[i] * _f(0.5 / 255)
            r += covered * (relief * coats[part, which, 0] - r)
            g += covered * (relief * coats[part, which, 1] - g)
            b += covered * (relief * coats[part, which, 2] - b)
        r, g, b = light * r + hazy * red, light * g + hazy * green, light * b + hazy * blue
        if look.linear:
            r, g, b = r * r, g * g, b * b
        colours[at] += share * r
        colours[at + _u(1)] += share * g
        colours[at + _u(2)] += share * b


@compiled
def _sample(
    texels: np.ndarray,
    start: np.ndarray,
    size: np.ndarray,
    level: np.ndarray,
    coarser: int,
    u: np.ndarray,
    v: np.ndarray,
    greys: np.ndarray,
) -> None:
    """Bilinear look-ups, each in the mip level `level + coarser` that begins at its `start`."""
    count = len(greys)
    squares = np.empty(count, np.uint32)
    right, down = np.empty(count, np.float32), np.empty(count, np.float32)
    for i in range(count):
        halvings = _i(level[i] + coarser)
        scale, side = _f(_i((127 - halvings) << 23).view(np.float32)), _i(size[i] >> halvings)
        x, y = u[i] * scale - _f(0.5), v[i] * scale - _f(0.5)
        left, top = np.floor(x), np.floor(y)
        right[i], down[i] = x - left, y - top
        squares[i] = start[i] + (_i(top) & (side - 1)) * side + (_i(left) & (side - 1))
    for i in range(count):
        squares[i] = texels[squares[i]]
    for i in range(count):
        a, b = _f(_i(squares[i] & 255)), _f(_i(squares[i] >> 8 & 255))
        c, d = _f(_i(squares[i] >> 16 & 255)), _f(_i(squares[i] >> 24))
        a, c = a + (b - a) * right[i], c + (d - c) * right[i]
        greys[i] = a + (c - a) * down[i]
