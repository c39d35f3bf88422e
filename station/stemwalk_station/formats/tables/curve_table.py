"""Read stem curves: `stand --curves TABLE`, or the `stem_curves.csv` of a plot."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from stemwalk_shared.errors import InputError
from stemwalk_station.formats.lengths import LENGTH_M
from stemwalk_station.formats.tables.table import LENGTH_CM, Field, Table, read_table
from stemwalk_station.formats.tables.tree_fields import FIELDS, PLOT_FIELD
from stemwalk_station.formats.tables.tree_table import TreeTable, plot_key
from stemwalk_station.timber.profile import StemCurve

CURVES = "stem_curves.csv"
_TREE = " ".join(["tag", *(field.spellings for field in FIELDS if field.name in ("tree_id", "tag"))])
_FIELDS = (
    Field("tree_id", _TREE),
    Field("along", "heightofmeasure sectionheight hi hx height h hohe messhohe", LENGTH_M),
    Field("diameter", "dob di dx diam d durchmesser", LENGTH_CM),
    Field("se", units=LENGTH_CM),
    *(Field(axis, units=LENGTH_M) for axis in "xyz"),
    Field("source"),
    PLOT_FIELD,
)
_MOST_M, _MOST_CM = 130, 1500
# How far a section may read over a lower one, beyond their errors: as a share, but at least so many cm.
_ODD_SWELL = (0.05, 1.0)  # more than a calliper across an oval stem gives
_WRONG_SWELL = (0.2, 4.0)  # more than a whorl gives
_OVER_TIP_SHARE = 0.02  # a tape along a felled stem and its listed height may differ by this
# A curve this many times as thick or thin as its DBH, and more, is another tree's or in other units.
_OFF_DBH, _OFF_DBH_CM = 1.5, 2.0


def with_curves(path: Path, listed: TreeTable, is_ours: bool = False) -> TreeTable:
    """With each tree's measured sections, and the height of one whose curve ends at 0.

    Those of our own results were judged when they were measured.
    """
    table = read_table(path, _FIELDS, required=["tree_id", "along", "diameter"])
    pairs = zip(table.texts("source"), table.texts("plot"), strict=True)
    is_own = [
        not source.lower().startswith("model")
        and (not (plot and listed.plot) or plot_key(plot) == plot_key(listed.plot))
        for source, plot in pairs
    ]
    table = table.with_rows(np.flatnonzero(np.array(is_own, bool) & np.isfinite(table.numbers("diameter"))))
    if LENGTH_M.get(table.unit("along")) == LENGTH_M["ft"] or LENGTH_M.get(listed.dbh_unit) == LENGTH_M["in"]:
        table = table.implying("diameter", "in")
    if LENGTH_M.get(table.unit("diameter")) == LENGTH_M["in"]:
        table = table.implying("along", "ft").implying("se", "in")
    if not (len(table) or is_ours):
        raise InputError(path, "has no measured section of these trees", "Give a row for each section.")
    along_m, diameter_cm, se_cm = (table.numbers(name) for name in ("along", "diameter", "se"))
    for name, wrong in (
        ("along", ~((along_m >= 0) & (along_m <= _MOST_M))),
        ("diameter", (diameter_cm < 0) | (diameter_cm > _MOST_CM)),
        ("se", se_cm < 0),
    ):
        if wrong.any():
            raise table.bad_cell(
                int(wrong.argmax()), name, "cannot be a section's", "Correct it, or its unit."
            )
    xyz_m = np.column_stack([table.numbers(axis) for axis in "xyz"])
    curves, odd = listed.trees.curve.copy(), []
    for tree, indices in _rows_by_tree(table, listed, is_ours).items():
        rows = np.array(indices)[np.argsort(along_m[indices], kind="stable")]
        centres_m = xyz_m[rows] if np.isfinite(xyz_m[rows]).all() else None
        curves[tree] = StemCurve(along_m[rows], diameter_cm[rows], se_cm[rows], centres_m)
        if not is_ours:
            _check_shape(table, rows, curves[tree])
            _check_fit(table, rows, curves[tree], listed, tree)
            odd += rows[_swollen(curves[tree], *_ODD_SWELL)].tolist()
    if odd:
        table.warnings.append(f"{path.name}: a curve swells upward, and is used so: {table.where(odd, 12)}.")
    tips_m = np.array([c.along_m[-1] if c and not c.diameter_cm[-1] else np.nan for c in curves], float)
    from_tip = np.isnan(listed.trees.height_m) & np.isfinite(tips_m)
    height_m = np.where(from_tip, tips_m, listed.trees.height_m)
    source = np.where(from_tip, "measured", listed.trees.height_source)
    return replace(
        listed,
        trees=replace(listed.trees, curve=curves, height_m=height_m, height_source=source),
        warnings=[*listed.warnings, *table.warnings],
        assumptions=[*listed.assumptions, *[table.columns_used, *table.assumptions] * (not is_ours)],
    )


def _rows_by_tree(table: Table, listed: TreeTable, is_ours: bool) -> dict[int, list[int]]:
    """A tree goes by its id where the list has ids, and by its tag."""
    trees = listed.trees
    ids = [str(number) for number in trees.tree_id.tolist()]
    by_tag = table.is_headed(table.columns["tree_id"].index, ["tag"])
    numbered = {name: [row] for row, name in enumerate(ids)}
    labelled: dict[str, list[int]] = {}
    for row, label in enumerate(listed.labels):
        labelled.setdefault(plot_key(label), []).append(row)
    labelled.pop("", None)
    # Beside a crew's own ids, those that were made up for odd or repeated ones mean nothing to the crew.
    known = labelled if by_tag or (listed.has_crew_ids and labelled and not is_ours) else labelled | numbered
    names = table.texts("tree_id")
    fits = {name: known.get(plot_key(name), []) for name in set(names)}
    rows: dict[int, list[int]] = {}
    for index, name in enumerate(names):
        if len(fits[name]) == 1:
            rows.setdefault(fits[name][0], []).append(index)
        elif not is_ours:  # a tree may have been taken out of our list by hand
            cause = "names several trees of the list" if fits[name] else "is no tree of the list"
            raise table.bad_cell(index, "tree_id", cause, "Give each tree one id, the same in both tables.")
    return rows


def _check_shape(table: Table, rows: np.ndarray, curve: StemCurve) -> None:
    if len(again := np.flatnonzero(np.diff(curve.along_m) < 1e-3)):
        cause = f"repeats the height of {table.where([rows[again[0]]])} on its tree"
        raise table.bad_cell(rows[again[0] + 1], "along", cause, "Give one diameter for each height.")
    cm = curve.diameter_cm
    if len(nought := np.flatnonzero(cm[: max(len(cm) - 1, 1)] == 0)):
        raise table.bad_cell(
            rows[nought[0]], "diameter", "is not at the tip", "Leave it empty if not measured."
        )
    if len(swollen := _swollen(curve, *_WRONG_SWELL)):
        thinnest = cm[: swollen[0]].argmin()
        cause = f"swells upward from the {cm[thinnest]:.3g} cm of {table.where([rows[thinnest]])}"
        cure = "Correct one of the two, or remove a section that lies on a fork."
        raise table.bad_cell(rows[swollen[0]], "diameter", cause, cure)


def _swollen(curve: StemCurve, share: float, least_cm: float) -> np.ndarray:
    cm, slack_cm = curve.diameter_cm, 2 * np.nan_to_num(curve.se_cm)
    return np.flatnonzero(
        cm - slack_cm > np.minimum.accumulate(cm + slack_cm + np.maximum(share * cm, least_cm))
    )


def _check_fit(table: Table, rows: np.ndarray, curve: StemCurve, listed: TreeTable, tree: int) -> None:
    height_m, dbh_cm = listed.trees.height_m[tree], listed.trees.dbh_cm[tree]
    is_known = listed.trees.height_source[tree] == "measured"
    if is_known and curve.along_m[-1] > (1 + _OVER_TIP_SHARE) * height_m:
        cause = f"is above its tree's height of {height_m:.4g} m"
        raise table.bad_cell(rows[-1], "along", cause, "Correct one of the two, or the header's unit.")
    nearest = np.abs(curve.along_m - 1.3).argmin()
    at_m, cm = curve.along_m[nearest], curve.diameter_cm[nearest]
    is_thin = at_m < 3 and cm < dbh_cm / _OFF_DBH - _OFF_DBH_CM
    if is_thin or cm > dbh_cm * _OFF_DBH * (1 if at_m > 1 else 2) + _OFF_DBH_CM:
        cause = f"does not fit its tree's DBH of {dbh_cm:.3g} cm"
        raise table.bad_cell(rows[nearest], "diameter", cause, "Check the tree's id, and the header's unit.")
