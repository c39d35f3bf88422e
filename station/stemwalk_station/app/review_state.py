"""What the review page is told: the trees, doubtful ones first, and the pictures of one."""

from dataclasses import replace
from pathlib import PurePosixPath
from typing import Any

import numpy as np

from stemwalk_shared.errors import InputError
from stemwalk_station.app.stem_photos import ReadPhoto, best_photos, stem_photo
from stemwalk_station.geometry.cameras import Poses
from stemwalk_station.geometry.frame import Frame
from stemwalk_station.report.page import number
from stemwalk_station.report.sections import section_picture
from stemwalk_station.stems import flags
from stemwalk_station.treelist import trees as words
from stemwalk_station.treelist.edits import Edit, describe, value_of
from stemwalk_station.treelist.plot import SavedPlot
from stemwalk_station.treelist.trees import Tree

_STATES = (
    "possible",
    "doubtful",
    "plain",
    "outside",
    "checked",
    "dropped",
    "dismissed",
)  # in the order of review
_FIELDS = ("x_m", "y_m", "dbh_cm", "height_m", "species", "status", "tag", "in_plot")
_NO_DOUBT = {flags.FORK, flags.SWELLING, words.HEIGHT_ENTERED, words.DBH_TAPED}
_WIDE_ERROR = 0.05  # of the DBH
_NEAR_LINE_M = 0.1
_USUAL_DIAMETER_M = 0.3  # frames the photos of a stem that has none


def plot_state(trees: list[Tree], edits: list[Edit], plot: SavedPlot) -> dict[str, Any]:
    layout = plot.layout
    xy_m = np.array([tree.xyz_m[:2] for tree in trees]).reshape(-1, 2)
    depths_m = np.abs(layout.boundary.depth_m(xy_m)) if layout.boundary else np.full(len(trees), np.inf)
    rows = [
        _row(tree, edits, depth_m, plot.why_possible(tree))
        for tree, depth_m in zip(trees, depths_m, strict=True)
    ]
    return {
        "trees": sorted(
            rows, key=lambda row: (_STATES.index(row["state"]), -row["doubt"], abs(row["tree_id"]))
        ),
        "boundary": [ring.round(2).tolist() for ring in layout.boundary.rings] if layout.boundary else [],
        "route": layout.route_m[:, :2].round(2).tolist(),
        "has_north": layout.north_deg is not None,
        "can_undo": any(not edit.undone for edit in edits),
    }


def headline(summary: dict[str, Any]) -> str:
    shown = [
        ("stems", 0, "live stems"),
        ("stems_per_ha", 0, "per ha"),
        ("basal_area_m2_ha", 1, "m\N{SUPERSCRIPT TWO}/ha"),
        ("quadratic_mean_dbh_cm", 1, "cm quadratic mean DBH"),
    ]
    parts = [
        f"{number(summary[key], places)} {unit}"
        for key, places, unit in shown
        if summary.get(key) is not None
    ]
    return " \N{MIDDLE DOT} ".join(parts + ["provisional"] * bool(summary.get("provisional")))


def tree_pictures(
    tree: Tree, trees: list[Tree], frame: Frame, poses: Poses | None, read: ReadPhoto
) -> list[dict[str, str]]:
    """The cross-section as it was fitted, then photos that show the DBH as it stands now."""
    breast = tree.stem.breast
    fit = breast and f"{breast.shape.capitalize()} in amber, through {breast.count} points or edges."
    figures = [{"svg": section_picture(breast), "caption": fit or "No cross-section was fitted."}]
    if poses is None:
        return figures
    stem = replace(tree.stem, centre_m=np.append(frame.to_local(tree.xyz_m[:2]), tree.stem.centre_m[2]))
    diameter_m = tree.dbh_cm and tree.dbh_cm / 100
    others = [other.stem for other in trees if other is not tree and other.is_listed]
    for photo in best_photos(poses, stem, diameter_m or _USUAL_DIAMETER_M, others):
        range_m = np.linalg.norm(stem.centre_m - poses.centre_m[photo])
        try:
            picture = stem_photo(poses, photo, stem, diameter_m, read)
        except InputError as error:
            return [*figures, {"svg": "", "caption": f"No photos: {error.source} {error.cause}."}]
        figures.append(
            {"svg": picture, "caption": f"{PurePosixPath(poses.names[photo]).name}, from {range_m:.1f} m"}
        )
    return figures


def _row(tree: Tree, edits: list[Edit], from_line_m: float, why_possible: str) -> dict[str, Any]:
    doubts = [words.MEANINGS.get(flag, flag) for flag in tree.flags if flag not in _NO_DOUBT]
    error = (tree.dbh_se_cm or 0) / (tree.dbh_cm or 1)
    if error > _WIDE_ERROR:
        doubts.append(f"The standard error is {error:.0%} of the DBH.")
    if near_line := from_line_m < _NEAR_LINE_M:
        doubts.append(f"Its centre is {100 * from_line_m:.0f} cm from the boundary. Check whether it is in.")
    state = "outside" if not (tree.in_plot or near_line) else "doubtful" if doubts else "plain"
    state = "dropped" if tree.dropped else "checked" if tree.edits else state
    if tree.tree_id < 0:
        state, doubts = "dismissed" if tree.dropped else "possible", []
    height = tree.height and f"{tree.height.best_m:.1f}, {tree.height.source}"
    history = [edits[index] for index in tree.edits]
    return {name: value_of(tree, name) for name in _FIELDS} | {
        "tree_id": tree.tree_id,
        "label": tree.label,
        "state": state,
        "doubt": len(doubts) + error if doubts else 0,
        "summary": _summary(tree),
        "remarks": [why_possible] * bool(why_possible)
        + doubts
        + [words.MEANINGS[flag] for flag in tree.flags if flag in _NO_DOUBT],
        "estimated_height": height,
        "history": [f"{edit.when}: {describe(edit)}" + f" ({edit.why})" * bool(edit.why) for edit in history],
    }


def _summary(tree: Tree) -> str:
    breast = tree.stem.breast
    parts = ["Added by hand" if words.ADDED in tree.flags else "Not measured"]
    if breast:
        how = "Roughly" if tree.possible else "Measured"
        measured = f"{how} {breast.diameter_cm:.1f} \N{PLUS-MINUS SIGN} {breast.se_cm:.1f} cm"
        parts = [measured, f"{breast.arc_deg:.0f}\N{DEGREE SIGN} of the girth seen"]
        parts.append(f"lean {tree.stem.lean_deg:.0f}\N{DEGREE SIGN}")
    if tree.taped_dbh_cm:
        parts.append(f"taped {tree.taped_dbh_cm:.1f} cm")
    return " \N{MIDDLE DOT} ".join(parts)
