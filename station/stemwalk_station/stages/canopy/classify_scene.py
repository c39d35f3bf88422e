"""The crowns that `drone classify` works on: where they come from, their features and their labels."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import shapely

from stemwalk_shared.errors import InputError
from stemwalk_station.canopy.features import crown_features
from stemwalk_station.formats.gis.aerial_images import AerialImage, open_aerial_image
from stemwalk_station.formats.gis.rasters import RasterFile, open_raster
from stemwalk_station.formats.gis.vectors import read_layer
from stemwalk_station.formats.store.places import files_at
from stemwalk_station.formats.store.results import read_summary
from stemwalk_station.formats.tables.crown_labels import BOX_SIDES, Labels, read_labels
from stemwalk_station.geometry.grid import Grid
from stemwalk_station.stages.engine.run import Run

_FINEST_PIXEL_M, _BLOCK_PX, _MOST_CROWN_PX = 0.05, 640, 4000
_STEM_WITHIN_M = 1.0  # of a crown's outline


@dataclass(frozen=True, kw_only=True)
class Scene:
    """Crowns, and what there is to see them in."""

    image: AerialImage
    crowns: np.ndarray  # polygons
    tops: np.ndarray  # points
    columns: dict[str, Any]
    canopy: RasterFile | None = None
    crs: str | None = None
    in_pixels: bool = False
    simulated: bool = False


def canopy_scene(folder: Path, image: Path | None) -> Scene:
    summary = read_summary(folder, "drone canopy")
    own = files_at([summary["image"]], folder)[0].resolve() if summary.get("image") else None
    if image is None and (own is None or not own.is_file()):
        cause = (
            f"was made with the image {own}, which is no longer there" if own else "was made without an image"
        )
        raise InputError(folder, cause, "Give one with --image TIF.")
    canopy, layer = open_raster(folder / "canopy.tif"), read_layer(folder / "crowns.gpkg")
    if not len(layer.geometries):
        raise InputError(folder, "holds no crowns", "There is nothing to classify.")
    path = image or own
    assert path is not None
    opened = open_aerial_image(path, summary["crs"], canopy.bounds())
    if path.resolve() == own:
        opened = replace(opened, shift_m=tuple(summary["image_shift_m"]))
    tops = shapely.points(layer.fields["x_m"], layer.fields["y_m"])
    return Scene(
        image=opened,
        crowns=layer.geometries,
        tops=tops,
        columns=layer.fields,
        canopy=canopy,
        crs=summary["crs"],
        simulated=summary["simulated"],
    )


def measure_crowns(scene: Scene, run: Run) -> list[dict[str, np.ndarray] | None]:
    """The features of each crown. The image is read block by block, so it may be of any size."""
    own = scene.image.file.grid(scene.crs)
    pixel = own.cell_m if scene.in_pixels else own.cell_m * math.ceil(_FINEST_PIXEL_M / own.cell_m - 1e-6)
    # The image's own pixels where they can be had, since resampling blurs the texture.
    east_m, north_m = scene.image.shift_m
    whole = Grid(own.west_m + east_m, own.north_m + north_m, pixel, own.shape)
    bounds = shapely.bounds(scene.crowns)
    first, last = (np.column_stack(whole.cells_of(bounds[:, corner])) for corner in ([0, 3], [2, 1]))
    blocks: dict[tuple[int, ...], list[int]] = {}
    for index in np.flatnonzero((last - first).max(axis=1) < _MOST_CROWN_PX).tolist():
        blocks.setdefault(tuple(first[index] // _BLOCK_PX), []).append(index)

    def measure(members: list[int]) -> list[tuple[int, Any]]:
        corner = first[members].min(axis=0)
        grid = whole.window(*corner.tolist(), *(last[members].max(axis=0) + 1 - corner).tolist())
        bands, height_m = scene.image.bands(grid), scene.canopy.heights_m(grid) if scene.canopy else None
        found = []
        for index in members:
            rows, columns = (
                slice(a, b + 1) for a, b in zip(first[index] - corner, last[index] - corner, strict=True)
            )
            xy = grid.centres(*np.mgrid[rows, columns])
            inside = shapely.contains_xy(scene.crowns[index], xy[..., 0], xy[..., 1])
            inside.flat[inside.size // 2] |= not inside.any()  # a crown smaller than a pixel
            heights = None if height_m is None else height_m[rows, columns]
            found.append((index, crown_features(bands[:, rows, columns], inside, heights, pixel)))
        return found

    measured = dict(pair for block in run.each(measure, list(blocks.values())) for pair in block)
    return [measured.get(index) for index in range(len(scene.crowns))]


def label_of_crowns(scene: Scene, labels: Labels, usable: np.ndarray) -> np.ndarray:
    """For each crown the index of its label, or -1.

    A polygon labels the crowns whose tops it holds. A point labels the crown that it is in or next to; of
    several, the largest stem wins, or else the one nearest the top.
    """
    dimensions = np.where(usable, shapely.get_dimensions(labels.shapes), -1)
    label_of = np.full(len(scene.crowns), -1)
    polygons, points = np.flatnonzero(dimensions == 2), np.flatnonzero(dimensions == 0)
    polygon, crown = shapely.STRtree(scene.tops).query(labels.shapes[polygons], "intersects")
    smallest_last = np.argsort(-shapely.area(labels.shapes[polygons[polygon]]), kind="stable")
    label_of[crown[smallest_last]] = polygons[polygon[smallest_last]]
    point, crown = shapely.STRtree(scene.crowns).query_nearest(
        labels.shapes[points], _STEM_WITHIN_M, all_matches=False
    )
    away_m = shapely.distance(labels.shapes[points[point]], scene.tops[crown])
    best_last = np.lexsort((-away_m, np.nan_to_num(labels.size[points[point]])))
    label_of[crown[best_last]] = points[point[best_last]]
    return label_of


def image_scene(path: Path, labels: Path, columns: Sequence[str], run: Run) -> tuple[Scene, Labels]:
    """An image by itself: the labels' own boxes or polygons are the crowns."""
    image = open_aerial_image(path, None, None)
    given = read_labels(labels, image.file.crs, columns, run.warn)
    if not (shapely.get_dimensions(given.shapes) == 2).all():
        cure = "Give boxes or polygons, or find the crowns with 'stemwalk drone canopy' and name its folder."
        raise InputError(labels, "holds points, and an image alone has no crowns to put them in", cure)
    table: dict[str, Any] = {"tree_id": np.arange(1, len(given.shapes) + 1)}
    middles, crs = shapely.point_on_surface(given.shapes), None if given.in_pixels else image.file.crs
    if given.in_pixels:
        image = image.in_pixels()
        table |= zip(
            BOX_SIDES, (shapely.bounds(given.shapes)[:, [0, 3, 2, 1]] * [1, -1, 1, -1]).T, strict=True
        )
    elif not image.file.georeferenced or not image.file.in_metres:
        raise InputError(path, "is not on a map in metres", "Give boxes in pixels, or reproject the image.")
    else:
        table |= zip(("x_m", "y_m"), shapely.get_coordinates(middles).round(3).T, strict=True)
    scene = Scene(
        image=image, crowns=given.shapes, tops=middles, columns=table, crs=crs, in_pixels=given.in_pixels
    )
    return scene, given
