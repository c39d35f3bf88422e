"""The report of tops and crowns scored against a reference."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from stemwalk_station.canopy.scoring import Matching
from stemwalk_station.report import page
from stemwalk_station.report.charts import AMBER, GREEN, GREY, RED, Map
from stemwalk_station.report.compare import detection_tiles, error_table, error_tiles, percent, scatter
from stemwalk_station.report.page import Section, number
from stemwalk_station.report.units import Units
from stemwalk_station.stand.agreement import agreement
from stemwalk_station.stand.records import TreeList

RULES = {
    "3d": "3D rule: top and field tree are nearer than 2.1 m + 0.14 of the field height",
    "box": "Box rule: the bounding boxes overlap by more than 0.4 of their union",
    "top": "Top rule: the top lies inside the reference crown",
    "wang": "Wang's classes: matched and nearly matched are right, and only a split counts against precision",
}


def crown_sections(
    lists: tuple[TreeList, TreeList],
    crowns: tuple[np.ndarray | None, np.ndarray | None],
    matching: Matching,
    scores: Mapping[str, Any],
    units: Units,
) -> list[Section]:
    """`lists` and `crowns` hold ours, then the reference's."""
    (ours, field), (found, drawn) = lists, matching.pairs.T
    heights_m = ours.height_m[found], field.height_m[drawn]
    errors = agreement(*heights_m)
    tiles = page.figures([*detection_tiles(scores), *error_tiles("Height", errors, units.length)])
    rules = (
        (RULES[rule], percent(own["recall"]), percent(own["precision"]), number(own["f1"], 2))
        for rule, own in scores["rules"].items()
    )
    facts = page.facts([("Counted by", RULES[scores["rule"]]), ("Clipped to", scores["clipped_to"])])
    plan = Map.around(ours.xy_m, field.xy_m, north_deg=0 if scores["crs"] else None, unit=units.length.label)
    if crowns[0] is not None and crowns[1] is not None:
        plan.shapes(crowns[0], colour=GREY, fill=0.25, width=0.6, label="our crowns")
    for rows, colour, label in (
        (drawn, GREEN, "found"),
        (np.setdiff1d(np.arange(len(field)), drawn), RED, "missed"),
    ):
        if crowns[1] is None:
            plan.points(
                field.xy_m[rows], radius_px=6, colour=colour, hollow=True, label=f"reference, {label}"
            )
        else:
            plan.shapes(crowns[1][rows], colour=colour, label=f"reference, {label}")
    ends_m = ours.xy_m[found], field.xy_m[drawn]
    plan.line(np.stack([*ends_m, ends_m[0] * np.nan], axis=1)[:3000].reshape(-1, 2), width=0.8)
    plan.points(ends_m[0], radius_px=3, label="our top, matched")
    plan.points(np.delete(ours.xy_m, found, axis=0), colour=AMBER, label="our top, extra")
    classes = scores["rules"].get("wang", {}).get("classes", {})
    return [
        page.section("Summary", tiles, facts),
        page.section("Scores", page.table(["Rule", "Recall", "Precision", "F1"], rules)),
        page.section(
            "Crown classes", page.table(["Class", "Reference crowns"], classes.items()) if classes else None
        ),
        page.section("Map", page.figure(plan.svg("Tops and the reference"))),
        page.section(
            "Heights",
            error_table([("Height", errors, units.length)]) if errors.count else None,
            scatter("Height", *heights_m, errors, units.length),
        ),
    ]
