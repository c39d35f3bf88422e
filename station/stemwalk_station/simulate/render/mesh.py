"""Triangles with their texture and light, and the few shapes that a scene is made of."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from stemwalk_station.simulate.render.textures import SIZE, Material

SUN = np.array([0.38, -0.47, 0.797])  # towards the sun
GUSTS = 64  # leaves move in this many independent groups


class Mesh(NamedTuple):
    """A part is a run of faces with one material and tint; its own inner edges are not anti-aliased."""

    xyz_m: np.ndarray  # (n, 3)
    paint: np.ndarray  # (n, 5): texel u and v, light from the sky, light from the sun, the coat's amount
    gust: np.ndarray  # (n,) the group that a vertex sways with; 0 stands still
    faces: np.ndarray  # (m, 3), anticlockwise from outside
    part_of: np.ndarray  # (m,)
    material: np.ndarray  # (parts,)
    tint: np.ndarray  # (parts, 3)
    two_sided: np.ndarray  # (parts,)
    coats: np.ndarray  # (parts, 2, 3)


class Coat(NamedTuple):
    """Moss, lichen or snow. It fills a surface's hollows first, which makes its border ragged."""

    amount: np.ndarray  # (n,): 0 is bare, 1 is covered by the first colour, and -1 by the second
    colours: ArrayLike  # (2, 3)


@dataclass(frozen=True)
class Part:
    xyz_m: np.ndarray
    paint: np.ndarray
    faces: np.ndarray
    material: int
    tint: ArrayLike = (1.0, 1.0, 1.0)
    two_sided: bool = False
    gust: np.ndarray | None = None
    coat: Coat | None = None


def join_parts(parts: list[Part]) -> Mesh:
    starts = np.cumsum([0] + [len(part.xyz_m) for part in parts[:-1]])
    gusts = [np.zeros(len(part.xyz_m)) if part.gust is None else part.gust for part in parts]
    coats = [part.coat or Coat(np.zeros(len(part.xyz_m)), np.zeros((2, 3))) for part in parts]
    paint = np.vstack([part.paint for part in parts]), np.concatenate([coat.amount for coat in coats])
    return Mesh(
        np.vstack([part.xyz_m for part in parts]).astype(np.float32),
        np.column_stack(paint).astype(np.float32),
        np.concatenate(gusts).astype(np.uint8),
        np.vstack([part.faces + start for part, start in zip(parts, starts, strict=True)]).astype(np.uint32),
        np.repeat(np.arange(len(parts), dtype=np.uint32), [len(part.faces) for part in parts]),
        np.array([part.material for part in parts], np.uint8),
        np.array([part.tint for part in parts], np.float32),
        np.array([part.two_sided for part in parts]),
        np.array([coat.colours for coat in coats], np.float32),
    )


def sheet(xyz_m: np.ndarray, texels: np.ndarray, material: int, tint: ArrayLike = (1.0, 1.0, 1.0)) -> Part:
    """A grid (rows, columns, 3), whose outside has the columns going right and the rows going up."""
    normal = np.cross(np.gradient(xyz_m, axis=1), np.gradient(xyz_m, axis=0))
    if np.array_equal(xyz_m[:, 0], xyz_m[:, -1]):  # a tube must show no seam
        normal[:, 0] = normal[:, -1] = normal[:, 0] + normal[:, -1]
    index = np.arange(xyz_m[..., 0].size).reshape(xyz_m.shape[:2])
    a, b, c, d = index[:-1, :-1], index[:-1, 1:], index[1:, 1:], index[1:, :-1]
    faces = np.stack([a, b, c, a, c, d], axis=-1).reshape(-1, 3)
    paint = np.column_stack([texels.reshape(-1, 2), _light(normal.reshape(-1, 3))])
    return Part(xyz_m.reshape(-1, 3), paint, faces, material, tint)


def sticks(
    rng: np.random.Generator, paths_m: np.ndarray, radii_m: np.ndarray, tint: ArrayLike, sides: int = 3
) -> Part:
    """Branches along `paths_m` (n, knots, 3), with `radii_m` (n, knots)."""
    count, knots = radii_m.shape
    along = _unit(paths_m[:, -1] - paths_m[:, 0])
    across = _unit(np.cross(along, rng.normal(size=(count, 3))))
    turn = np.linspace(0, 2 * np.pi, sides + 1)
    outward = np.column_stack([np.cos(turn), np.sin(turn)]) @ np.stack([across, np.cross(along, across)], 1)
    xyz_m = paths_m[:, :, None] + radii_m[..., None, None] * outward[:, None]
    paint = np.empty((count, knots, sides + 1, 4))
    paint[..., 0] = rng.uniform(0, SIZE, (count, 1, 1)) + 400 * radii_m.max(axis=1)[:, None, None] * turn
    paint[..., 1] = 150 * np.linalg.norm(paths_m - paths_m[:, :1], axis=2)[..., None]
    paint[..., 2:] = _light(outward)[:, None]
    index = np.arange(xyz_m[..., 0].size).reshape(xyz_m.shape[:3])
    a, b, c, d = index[:, :-1, :-1], index[:, :-1, 1:], index[:, 1:, 1:], index[:, 1:, :-1]
    faces = np.stack([a, b, c, a, c, d], axis=-1).reshape(-1, 3)
    return Part(xyz_m.reshape(-1, 3), paint.reshape(-1, 4), faces, Material.FURROWED_BARK, tint)


def leaves(
    rng: np.random.Generator, centres_m: np.ndarray, size_m: float, tint: ArrayLike, light: ArrayLike = 1.0
) -> Part:
    """A triangle about each centre: a leaf near by, a spray of leaves farther off."""
    count = len(centres_m)
    normal = _unit(rng.normal(size=(count, 3)) + np.array([0, 0, 0.7]))
    along = _unit(np.cross(normal, rng.normal(size=(count, 3))))
    outline_m = np.array([[0.7, 0], [-0.4, 0.33], [-0.4, -0.33]]) * rng.uniform(0.6, 1.3, (count, 3, 1))
    outline_m *= size_m
    xyz_m = centres_m[:, None] + outline_m @ np.stack([along, np.cross(normal, along)], axis=1)
    paint = np.empty((count, 3, 4))
    paint[..., :2] = rng.uniform(0, SIZE, (count, 1, 2)) + 110 * outline_m
    paint[..., 2] = (np.asarray(light) * rng.uniform(0.55, 1.35, count))[:, None] * rng.uniform(
        0.85, 1.15, (count, 3)
    )
    paint[..., 3] = 0.8 * np.abs(normal @ SUN)[:, None]
    faces = np.arange(3 * count).reshape(-1, 3)
    gust = np.repeat(rng.integers(1, GUSTS, count), 3)
    return Part(xyz_m.reshape(-1, 3), paint.reshape(-1, 4), faces, Material.LEAF, tint, True, gust)


def blades(
    rng: np.random.Generator, corners_m: np.ndarray, tint: ArrayLike, light: np.ndarray, gust: np.ndarray
) -> Part:
    """Leaves with given corners (n, 3, 3), each corner's `light` (n, 3), and each leaf's `gust` (n,)."""
    count = len(corners_m)
    normal = _unit(np.cross(corners_m[:, 1] - corners_m[:, 0], corners_m[:, 2] - corners_m[:, 0]))
    paint = np.empty((count, 3, 4))
    paint[..., :2] = rng.uniform(0, SIZE, (count, 1, 2)) + 110 * (corners_m - corners_m[:, :1])[..., :2]
    paint[..., 2], paint[..., 3] = light, 0.8 * np.abs(normal @ SUN)[:, None]
    faces = np.arange(3 * count).reshape(-1, 3)
    xyz_m = corners_m.reshape(-1, 3)
    return Part(xyz_m, paint.reshape(-1, 4), faces, Material.LEAF, tint, True, np.repeat(gust, 3))


def board(pattern: np.ndarray, corners_m: np.ndarray) -> list[Part]:
    """A printed sheet. `pattern` is dark (0) and light cells, with its first row at the top;
    `corners_m` (4, 3) go clockwise from the top left, seen from the printed side."""
    rows, columns = pattern.shape
    right_m, down_m = (corners_m[1] - corners_m[0]) / columns, (corners_m[3] - corners_m[0]) / rows
    light = pattern > pattern.max() / 2
    parts = []
    for shade, cells in ((0.09, ~light), (0.86, light)):
        # One quad for each run of like cells in a row.
        change = np.diff(np.pad(cells, ((0, 0), (1, 1))).astype(int), axis=1)
        (row, start), (_, end) = np.nonzero(change > 0), np.nonzero(change < 0)
        across, down = np.column_stack([start, start, end, end]), row[:, None] + np.array([0, 1, 1, 0])
        xyz_m = (corners_m[0] + across[..., None] * right_m + down[..., None] * down_m).reshape(-1, 3)
        faces = (4 * np.arange(len(row))[:, None] + np.array([0, 1, 2, 0, 2, 3])).reshape(-1, 3)
        parts.append(
            Part(xyz_m, np.tile([0, 0, 1, 0.1], (len(xyz_m), 1)), faces, Material.PAINT, [shade] * 3)
        )
    back = np.array([[0, 1, 2], [0, 2, 3]])
    return [*parts, Part(corners_m, np.tile([0, 0, 1, 0.1], (4, 1)), back, Material.PAINT, (0.5, 0.42, 0.3))]


def _light(normal: np.ndarray) -> np.ndarray:
    normal = _unit(normal)
    facing = normal @ SUN
    return np.stack([0.86 + 0.1 * normal[..., 2] + 0.3 * facing, np.maximum(facing, 0) ** 0.7], axis=-1)


def _unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.maximum(np.linalg.norm(vectors, axis=-1, keepdims=True), 1e-12)
