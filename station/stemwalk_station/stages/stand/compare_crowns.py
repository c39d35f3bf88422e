"""Score tops and crowns, seen from the air, against field trees or drawn crowns."""

from collections.abc import Callable
from typing import Any

import numpy as np
import shapely
from scipy.spatial import KDTree

from stemwalk_shared.errors import InputError
from stemwalk_station.canopy.scoring import (
    Matching,
    match_boxes,
    match_tops,
    match_tops_in_crowns,
    wang_classes,
)
from stemwalk_station.formats.gis.vectors import SUFFIXES, read_layer
from stemwalk_station.geometry.boundary import Boundary
from stemwalk_station.report.drone.compare_crowns import crown_sections
from stemwalk_station.report.page import Section
from stemwalk_station.report.units import Units
from stemwalk_station.stages.stand.tree_source import TreeSource
from stemwalk_station.stand.agreement import agreement, detection
from stemwalk_station.stand.comparison import pair_columns
from stemwalk_station.stand.records import TreeList


def crowns_of(source: TreeSource) -> np.ndarray | None:
    """A polygon for each tree, if the list has them."""
    path = source.path.with_name("crowns.gpkg") if source.summary else source.path
    if path.suffix.lower() not in SUFFIXES or not path.is_file():
        return None
    layer = read_layer(path)
    if not (shapely.get_dimensions(layer.geometries) == 2).all():
        return None
    if len(layer.geometries) != len(source.table.trees):
        cause = (
            f"has {len(layer.geometries)} crowns for the {len(source.table.trees)} rows of {source.path.name}"
        )
        raise InputError(path, cause, "Run 'stemwalk drone canopy' again, or name crowns.gpkg itself.")
    return layer.to_crs(source.table.crs).geometries


def score_crowns(
    sources: tuple[TreeSource, TreeSource],
    boundary: Boundary | None,
    min_dbh_cm: float,
    units: Units,
    warn: Callable[[str], None],
) -> tuple[dict[str, Any], dict[str, Any], list[Section]]:
    """The scores, the columns of `pairs.csv` and the report. The lists are not aligned, as the rules say."""
    ours, field = (source.table.trees for source in sources)
    found, drawn = map(crowns_of, sources)
    if np.isnan(field.x_m).all():
        raise InputError(
            sources[1].path, "has no positions to score tops against", "Give x and y, or crowns."
        )
    if (
        len(ours)
        and not KDTree(field.xy_m[np.isfinite(field.x_m)]).query(np.nan_to_num(ours.xy_m))[0].min() < 30
    ):
        cure = "Tops are scored where they stand: give both in one CRS, and --crs for a list that names none."
        raise InputError(
            sources[0].path, f"and {sources[1].path} do not fit: they lie in different places", cure
        )
    wanted = np.isfinite(field.x_m) & field.in_plot & ~(field.dbh_cm < min_dbh_cm)
    wanted &= boundary.contains(field.xy_m) if boundary else True
    outline = boundary or (Boundary.hull(field.xy_m[wanted]) if drawn is None else None)
    inside = outline.contains(ours.xy_m) if outline else np.isfinite(ours.x_m)
    ours, field = ours.only(inside), field.only(wanted)
    found, drawn = None if found is None else found[inside], None if drawn is None else drawn[wanted]

    matchings: dict[str, Matching] = {}
    if found is not None and drawn is not None:
        matchings["box"] = match_boxes(found, drawn)
    if drawn is not None:
        matchings["top"] = match_tops_in_crowns(ours.xy_m, drawn)
    else:
        matchings["3d"] = _match_tops(ours, field, warn)
    rules: dict[str, dict[str, Any]] = {
        rule: detection(len(m.pairs), m.reference - len(m.pairs), m.found - len(m.pairs))
        for rule, m in matchings.items()
    }
    classes = wang_classes(found, drawn) if found is not None and drawn is not None else None
    if classes:
        rates = {"recall": classes.recall, "precision": classes.precision, "f1": classes.f_score}
        rules["wang"] = {"classes": classes.counts, **rates}
    rule, matching = next(iter(matchings.items()))
    top, tree = matching.pairs.T
    scores = {
        "kind": "crowns",
        "rule": rule,
        **rules[rule],
        **agreement(ours.dbh_cm[top], field.dbh_cm[tree]).named("dbh", "cm"),
        **agreement(ours.height_m[top], field.height_m[tree]).named("height", "m"),
        "rules": rules,
        "clipped_to": "the boundary"
        if boundary
        else "the convex hull of the field's trees"
        if outline
        else "nothing",
        "crs": sources[1].table.crs or sources[0].table.crs,
    }
    sections = crown_sections((ours, field), (found, drawn), matching, scores, units)
    return scores, _pair_columns(ours, field, matching, classes.classes if classes else None), sections


def _match_tops(ours: TreeList, field: TreeList, warn: Callable[[str], None]) -> Matching:
    """A tree without a height is taken to be as tall as its nearest counterpart, so distance decides."""
    filled = []
    for own, other in ((ours, field), (field, ours)):
        height_m, lacking = own.height_m.copy(), np.isnan(own.height_m)
        if lacking.any() and len(other):
            height_m[lacking] = np.nan_to_num(other.height_m[KDTree(other.xy_m).query(own.xy_m[lacking])[1]])
            warn(
                f"{lacking.sum()} trees have no height and are paired by distance alone, which flatters the "
                "score."
            )
        filled.append(np.column_stack([own.xy_m, height_m]))
    return match_tops(*filled)


def _pair_columns(
    ours: TreeList, field: TreeList, matching: Matching, classes: list[str] | None
) -> dict[str, Any]:
    missed, extra = (
        np.delete(range(len(field)), matching.pairs[:, 1]),
        np.delete(range(len(ours)), matching.pairs[:, 0]),
    )
    columns = pair_columns(ours, field, matching.pairs, missed.astype(int), extra.astype(int))
    if classes is not None:
        of_tree = dict(zip(field.tree_id.tolist(), classes, strict=True))
        columns["crown_class"] = [of_tree.get(tree_id) for tree_id in columns["field_tree_id"]]
    return columns
