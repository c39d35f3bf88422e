"""Draw a mesh through a pinhole, with eight samples a pixel.

Triangles are drawn in homogeneous coordinates, so none needs clipping. Each band of rows first finds the
nearest triangle at every sample, then shades each part once a pixel. The samples lie in two rows of four,
staggered, so that a stem's edge is resolved to an eighth of a pixel.
"""

import numpy as np

from stemwalk_station.simulate.render.mesh import Mesh
from stemwalk_station.simulate.render.shading import Look, compiled, shade

_BAND = 2  # rows of pixels whose samples fit the processor's cache
_NEAREST_M = 0.02
_FAR = 1e9
_u = np.uint64  # unsigned indices spare numba its test for negative ones


@compiled
def project(mesh: Mesh, gusts_m: np.ndarray, camera: np.ndarray, width: int, height: int) -> tuple:
    """Vertices as (pixel x, pixel y, 1) times depth, and the faces that may show. `camera` is 3 x 4."""
    points = np.empty((len(mesh.xyz_m), 3), np.float32)
    beyond = np.empty(len(points), np.uint8)
    for i in range(len(points)):
        gust = mesh.gust[i]
        x = mesh.xyz_m[i, 0] + gusts_m[gust, 0]
        y = mesh.xyz_m[i, 1] + gusts_m[gust, 1]
        z = mesh.xyz_m[i, 2] + gusts_m[gust, 2]
        u = camera[0, 0] * x + camera[0, 1] * y + camera[0, 2] * z + camera[0, 3]
        v = camera[1, 0] * x + camera[1, 1] * y + camera[1, 2] * z + camera[1, 3]
        w = camera[2, 0] * x + camera[2, 1] * y + camera[2, 2] * z + camera[2, 3]
        points[i, 0], points[i, 1], points[i, 2] = u, v, w
        beyond[i] = (
            (u < -w) + 2 * (u > width * w) + 4 * (v < -w) + 8 * (v > height * w) + 16 * (w < _NEAREST_M)
        )
    shown = np.empty(len(mesh.faces), np.uint32)
    count = 0
    for face in range(len(shown)):
        shown[count] = face
        count += not beyond[mesh.faces[face, 0]] & beyond[mesh.faces[face, 1]] & beyond[mesh.faces[face, 2]]
    return points, shown[:count]


@compiled
def set_up(mesh: Mesh, points: np.ndarray, shown: np.ndarray, height: int) -> tuple:
    """For each triangle that faces the camera: its edges, rows of samples, part, and planes.

    An edge is x = a y + b with a side (+1 bounds on the left). A plane is a x + b y + c; the six planes
    are 1 / depth, and each of the vertices' `paint` over depth. Triangle 0 is the sky, which is
    one more part than the mesh has.
    """
    edges = np.empty((len(shown) + 1, 3, 3))
    planes = np.zeros((len(shown) + 1, 6, 3), np.float32)
    rows = np.zeros((len(shown) + 1, 2), np.int32)
    parts = np.full(len(shown) + 1, len(mesh.material), np.uint32)
    lines = np.empty((3, 3))
    count = 1
    for face in shown:
        top, bottom = _FAR, -_FAR
        for k in range(3):
            p, q = mesh.faces[face, (k + 1) % 3], mesh.faces[face, (k + 2) % 3]
            px, py, pw = np.float64(points[p, 0]), np.float64(points[p, 1]), np.float64(points[p, 2])
            qx, qy, qw = np.float64(points[q, 0]), np.float64(points[q, 1]), np.float64(points[q, 2])
            lines[k, 0], lines[k, 1], lines[k, 2] = py * qw - pw * qy, pw * qx - px * qw, px * qy - py * qx
            top = min(top, py / pw) if pw > _NEAREST_M else -_FAR
            bottom = max(bottom, py / pw) if pw > _NEAREST_M else _FAR
        volume = lines[2, 0] * points[mesh.faces[face, 2], 0] + lines[2, 1] * points[mesh.faces[face, 2], 1]
        volume += lines[2, 2] * points[mesh.faces[face, 2], 2]
        if abs(volume) < 1e-9 or (volume > 0 and not mesh.two_sided[mesh.part_of[face]]):
            continue
        first = int(np.ceil(max(2 * top + 0.5, 0.0)))
        last = int(np.ceil(min(2 * bottom + 0.5, 2.0 * height)))
        if first >= last:
            continue
        rows[count, 0], rows[count, 1], parts[count] = first, last, mesh.part_of[face]
        for k in range(3):
            across = lines[k, 0] if abs(lines[k, 0]) > 1e-12 else 1e-12
            edges[count, k, 0], edges[count, k, 1] = -lines[k, 1] / across, -lines[k, 2] / across
            edges[count, k, 2] = 1.0 if across * volume > 0 else -1.0
        a, b, c = mesh.faces[face, 0], mesh.faces[face, 1], mesh.faces[face, 2]
        for term in range(3):
            wa, wb, wc = lines[0, term] / volume, lines[1, term] / volume, lines[2, term] / volume
            planes[count, 0, term] = wa + wb + wc
            for k in range(5):
                planes[count, k + 1, term] = (
                    wa * mesh.paint[a, k] + wb * mesh.paint[b, k] + wc * mesh.paint[c, k]
                )
        count += 1
    return edges[:count], rows[:count], parts[:count], planes[:count]


@compiled
def sort_into_bands(rows: np.ndarray, height: int) -> tuple:
    """The triangles of band `b` are `members[starts[b]:starts[b + 1]]`."""
    starts = np.zeros((height + _BAND - 1) // _BAND + 1, np.int64)
    for triangle in range(1, len(rows)):
        for band in range(rows[triangle, 0] // (2 * _BAND), (rows[triangle, 1] - 1) // (2 * _BAND) + 1):
            starts[band] += 1
    for band in range(1, len(starts)):
        starts[band] += starts[band - 1]
    members = np.empty(starts[-1], np.uint32)
    for triangle in range(1, len(rows)):
        for band in range(rows[triangle, 0] // (2 * _BAND), (rows[triangle, 1] - 1) // (2 * _BAND) + 1):
            starts[band] -= 1
            members[starts[band]] = triangle
    return starts, members


@compiled
def _cover(
    members: np.ndarray,
    edges: np.ndarray,
    rows: np.ndarray,
    planes: np.ndarray,
    first: int,
    nearest: np.ndarray,
) -> None:
    """Keep in each sample the greatest of: 1 / depth in the high bits, the triangle in the low 24."""
    samples = nearest.shape[1]
    nearest[:] = 0
    for t in members:
        step = np.int64(min(max(planes[t, 0, 0], -50.0), 50.0) * 2.0**30) << 24
        for row in range(max(rows[t, 0], first), min(rows[t, 1], first + 2 * _BAND)):
            y, x0 = 0.5 * row - 0.25, 0.125 * (row & 1) - 0.4375
            left, right = -1.0, samples / 4
            for k in range(3):
                x = edges[t, k, 0] * y + edges[t, k, 1]
                left = max(left, x if edges[t, k, 2] > 0 else -_FAR)
                right = min(right, _FAR if edges[t, k, 2] > 0 else x)
            if left >= right:
                continue
            start, end = max(int(np.ceil(4 * (left - x0))), 0), min(int(np.ceil(4 * (right - x0))), samples)
            near = planes[t, 0, 0] * (x0 + 0.25 * start) + planes[t, 0, 1] * y + planes[t, 0, 2]
            key = (np.int64(min(near, 100.0) * 2.0**32) << 24) + np.int64(t)
            line = _u(row - first)
            for sample in range(start, end):
                nearest[line, _u(sample)] = max(nearest[line, _u(sample)], key)
                key += step


@compiled
def _list_fragments(
    nearest: np.ndarray, line: int, parts: np.ndarray, triangle: np.ndarray, place: np.ndarray
) -> int:
    """One fragment for each part in each pixel of a row: its triangle, and in `place` its x, its y within
    the row and its share of the pixel."""
    seen = np.empty(8, np.uint32)
    count = 0
    for column in range(nearest.shape[1] // 4):
        mixed = 0
        for k in range(8):
            seen[k] = nearest[_u(line + (k >> 2)), _u(4 * column + (k & 3))] & 0xFFFFFF
            mixed |= seen[k] ^ seen[0]
        if not mixed:
            triangle[_u(count)] = seen[0]
            place[0, _u(count)], place[1, _u(count)], place[2, _u(count)] = column, 0, 1
            count += 1
            continue
        waiting, k = 255, 2
        while waiting:  # shade where the triangle is, since its planes run wild beyond it
            while not waiting >> k & 1:
                k = (k + 3) & 7
            part, samples = parts[seen[_u(k)]], 0
            for other in range(8):
                same = parts[seen[other]] == part
                samples += same
                waiting &= ~(same << other)
            triangle[_u(count)] = seen[_u(k)]
            place[0, _u(count)] = column + 0.25 * (k & 3) + 0.125 * (k >> 2) - 0.4375
            place[1, _u(count)], place[2, _u(count)] = 0.5 * (k >> 2) - 0.25, samples / 8
            count += 1
    return count


@compiled
def draw(
    triangles: tuple, bands: tuple, look: Look, to_flecks: np.ndarray, gain: float, image: np.ndarray
) -> None:
    """Fill `image` (RGB), which is bytes, or floats if the look is linear.

    `to_flecks` (2 x 4) takes (x, y, 1) times depth to a texel of the sun flecks.
    """
    edges, rows, parts, planes = triangles
    starts, members = bands
    height, width = image.shape[:2]
    nearest = np.empty((2 * _BAND, 4 * width), np.int64)
    triangle, place = np.empty(8 * width, np.uint32), np.empty((3, 8 * width), np.float32)
    colours = np.empty(3 * width, np.float32)
    across = np.empty(3 * width, np.float32)  # the lens darkens the corners
    for i in range(3 * width):
        across[i] = 0.5 * gain * (i // 3 / width - 0.5) ** 2
    brightest = np.float32(_FAR if look.linear else 255)
    pixels = image.reshape(height, 3 * width)
    for band in range(len(starts) - 1):
        _cover(members[starts[band] : starts[band + 1]], edges, rows, planes, 2 * _BAND * band, nearest)
        for row in range(_BAND * band, min(_BAND * (band + 1), height)):
            count = _list_fragments(nearest, 2 * (row - _BAND * band), parts, triangle, place)
            shade(triangle[:count], place, row, parts, planes, look, to_flecks, colours)
            exposure = np.float32(gain * (1 - 0.5 * ((row - height / 2) / width) ** 2))
            for i in range(3 * width):
                pixels[row, i] = np.int32(
                    min(max(colours[i] * (exposure - across[i]), np.float32(0)), brightest)
                )
