"""`drone classify`: the species and the status of each crown, learnt from the user's labels."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import shapely

from stemwalk_shared.errors import InputError
from stemwalk_station.canopy import classifier
from stemwalk_station.canopy.classifier import LEAST_EXAMPLES, MOST_EXAMPLES, Accuracy, Features
from stemwalk_station.canopy.features import crown_features
from stemwalk_station.formats.aerial_images import AerialImage, open_aerial_image
from stemwalk_station.formats.crown_labels import BOX_SIDES, Labels, read_labels
from stemwalk_station.formats.csv_out import write_csv
from stemwalk_station.formats.geopackage import Layer, write_geopackage
from stemwalk_station.formats.hashes import file_sha256
from stemwalk_station.formats.rasters import RasterFile, open_raster
from stemwalk_station.formats.results import read_summary, result_folder
from stemwalk_station.formats.vectors import read_layer
from stemwalk_station.geometry.grid import Grid
from stemwalk_station.report.classify import classify_report
from stemwalk_station.stages.run import Run

_FINEST_PIXEL_M, _BLOCK_PX, _MOST_CROWN_PX, _PICTURE_PX = 0.05, 640, 4000, 1100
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


def classify_crowns(
    source: str | PathLike[str],
    out: str | PathLike[str],
    *,
    labels: str | PathLike[str],
    image: str | PathLike[str] | None = None,
    columns: Sequence[str] = (),
) -> dict[str, Any]:
    """Name the species and the status of the crowns of a `drone canopy` folder, or of boxes or polygons on
    an image, and write them into `out`. The options are those of `stemwalk drone classify`."""
    source, labels = Path(source), Path(labels)
    with result_folder(out, "drone classify", [source, labels, image]) as results:
        run = Run(results.cache)
        if source.is_dir():
            scene = canopy_scene(source, Path(image) if image else None)
            given = read_labels(labels, scene.crs, columns, run.warn)
            if given.in_pixels:
                raise InputError(
                    labels, "holds boxes in pixels", "Give their image as INPUT, or labels on the map."
                )
        else:
            if image:
                raise InputError("--image", "is for a canopy folder, and INPUT is an image", "Leave it out.")
            scene, given = _image_scene(source, labels, columns, run)
        with run.timed("measuring crowns"):
            features = Features.of(measure_crowns(scene, run))
        if not features.seen.any():
            raise InputError(
                scene.image.file.path, "shows none of the crowns", "Check that they belong together."
            )
        if unseen := int((~features.seen).sum()):
            run.warn(f"{unseen} crowns are mostly off the image, and are not classified.")
        table, accuracies, lacking = dict(scene.columns), {}, []
        with run.timed("classifying"):
            for target, names in given.names.items():
                label_of = (
                    label_of_crowns(scene, given, names != "") if scene.canopy else np.arange(len(names))
                )
                try:
                    found, accuracies[target] = _classify(
                        target, scene, features, given, label_of, labels, run
                    )
                except InputError as error:
                    lacking.append(error)
                else:
                    table |= found
        if not accuracies:
            raise lacking[0]
        for refusal in lacking:
            run.warn(str(refusal))
        flags = zip(table.pop("flags", [""] * len(scene.crowns)), features.seen, strict=True)
        table["flags"] = [";".join(filter(None, [old, "" if seen else "no_image"])) for old, seen in flags]

        write_csv(results.path("trees.csv"), table)
        if not scene.in_pixels:
            kind = (
                "Polygon"
                if (shapely.get_type_id(scene.crowns) == shapely.GeometryType.POLYGON).all()
                else "MultiPolygon"
            )
            write_geopackage(
                results.path("crowns.gpkg"), [Layer("crowns", kind, scene.crowns, table)], scene.crs
            )
        bounds = tuple(shapely.total_bounds(scene.crowns[features.seen]).tolist())
        grid = Grid.covering(
            bounds, max(scene.image.pixel_m, np.ptp(np.reshape(bounds, (2, 2)), axis=0).max() / _PICTURE_PX)
        )
        summary: dict[str, Any] = {
            "simulated": scene.simulated,
            "crs": scene.crs,
            "trees": len(scene.crowns),
            "in_pixels": scene.in_pixels,
        }
        summary |= {"uses_height": scene.canopy is not None, "accuracy": accuracies}
        summary |= {
            "counts": {
                target: dict(Counter(filter(None, table[target])).most_common()) for target in accuracies
            }
        }
        page = classify_report(
            source.resolve().name, summary, table, scene.crowns, scene.image.picture(grid), grid, run.warnings
        )
        results.write_text("report.html", page)
        inputs = [labels, scene.image.file.path, *([source / "crowns.gpkg"] if scene.canopy else [])]
        summary |= {
            "inputs": {path.name: file_sha256(path) for path in inputs},
            "settings": {"columns": columns},
        }
        return results.finish(summary | {"warnings": run.warnings, "timings_s": run.timings_s})


def canopy_scene(folder: Path, image: Path | None) -> Scene:
    summary = read_summary(folder, "drone canopy")
    own = Path(summary["image"]) if summary.get("image") else None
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


def _image_scene(path: Path, labels: Path, columns: Sequence[str], run: Run) -> tuple[Scene, Labels]:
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


def _classify(
    target: str, scene: Scene, features: Features, labels: Labels, label_of: np.ndarray, path: Path, run: Run
) -> tuple[dict[str, np.ndarray], Accuracy]:
    names = np.where(label_of >= 0, labels.names[target][label_of], "")
    counts = Counter(names[features.seen & (names != "")])
    rare = sorted(name for name, count in counts.items() if count < LEAST_EXAMPLES)
    if len(counts) - len(rare) < 2:
        found = ", ".join(f"{count} {name:.40}" for name, count in counts.most_common(5)) or "none"
        cure = (
            f"Label at least {LEAST_EXAMPLES} crowns of each of two kinds, and check the labels' coordinates."
        )
        raise InputError(path, f"gives too few crowns a {target} to learn from ({found})", cure)
    if rare:
        run.warn(f"Under {LEAST_EXAMPLES} crowns are labelled {', '.join(rare[:10])}, too few to learn from.")
    if unused := int((labels.names[target] != "").sum() - len(set(label_of[label_of >= 0]))):
        run.warn(
            f"{unused} {target} labels were not used: they lie in no crown, or in that of a larger stem."
        )
    known = np.flatnonzero(features.seen & (names != "") & ~np.isin(names, rare))
    known = np.sort(np.random.default_rng(0).permutation(known)[:MOST_EXAMPLES])
    # Crowns that one polygon labels are left out together.
    areas = classifier.areas_of(shapely.get_coordinates(shapely.centroid(labels.shapes[label_of[known]])))
    held_out, accuracy = classifier.cross_validate(features, known, names[known], areas)
    predicted, seen = np.full(len(names), "", object), np.flatnonzero(features.seen)
    predicted[seen] = classifier.predict(features, known, names[known], seen)
    predicted[known] = held_out
    if accuracy.right_by_location <= accuracy.right_by_commonest:
        run.warn(f"For {target}, the classifier does no better than always answering {accuracy.commonest}.")
    source = np.where(names != "", "labelled", np.where(predicted != "", "classified", ""))
    best = np.where(names != "", names, predicted)
    return {target: best, f"{target}_source": source, f"{target}_predicted": predicted}, accuracy
