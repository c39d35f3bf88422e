"""Total heights for stems of which a crew gave only the merchantable height, or a count of logs."""

from dataclasses import replace

import numpy as np

from stemwalk_station.stand.protocol import Protocol
from stemwalk_station.stand.records import TreeList
from stemwalk_station.timber import taper

FLAG = "height_from_merchantable"
_TRIM = 0.5 / 16  # of a log's length, as in feet
# Where the protocol names no top, a merchantable stem may end anywhere from a pulpwood top to a fork.
_LEAST_TOP_CM, _LEAST_TOP_SHARE, _MOST_TOP_SHARE = 10.0, 0.5, 0.75
_TOP_DOUBT = 0.1  # of the DBH, about a top that it does name


def merchantable_sizes(trees: TreeList, protocol: Protocol) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The length above the stump, the count of logs, and the height above the ground where logs end."""
    of_logs_m = trees.log_count * protocol.log_length_m
    length_m = np.where(np.isnan(trees.merchantable_height_m), of_logs_m, trees.merchantable_height_m)
    logs = np.where(np.isnan(trees.log_count), length_m / protocol.log_length_m, trees.log_count)
    # A tree with no sawlog is entered as 0, and may still give pulpwood.
    trimmed_m = np.fmax(length_m, of_logs_m * (1 + _TRIM))
    return length_m, logs, protocol.stump_m + np.where(trimmed_m > 0, trimmed_m, np.nan)


def without_merchantable_heights(trees: TreeList) -> TreeList:
    """Take back what `with_merchantable_heights` gave, so that other rules can give it."""
    given = trees.has_flag(FLAG) & (trees.height_source == "modelled")
    cleared = {
        name: np.where(given, np.nan, getattr(trees, name))
        for name in ("height_m", "height_low_m", "height_high_m")
    }
    trees = replace(trees, **cleared, height_source=np.where(given, "", trees.height_source))
    return trees.flagged(FLAG, given & False)


def with_merchantable_heights(trees: TreeList, protocol: Protocol, live: np.ndarray) -> TreeList:
    """The height at which the taper curve has the merchantable top where the crew saw it.

    If that top is not known, the height curve's height or the usual one holds, as far as any top allows it.
    """
    length_m = merchantable_sizes(trees, protocol)[0]
    from_curve = trees.has_flag("height_from_curve")
    rows = live & (length_m > 0) & (trees.dbh_cm > 0) & (np.isnan(trees.height_m) | from_curve)
    if not rows.any():
        return trees
    dbh_cm, end_m = trees.dbh_cm[rows], length_m[rows] + protocol.stump_m
    forms = taper.forms_of(trees.species[rows])

    def tip_m(share: np.ndarray | float) -> np.ndarray:
        top_cm, found = np.clip(share, 0.05, _MOST_TOP_SHARE + _TOP_DOUBT) * dbh_cm, np.zeros(len(dbh_cm))
        for form in set(forms):
            own = forms == form
            found[own] = taper.tip_m(form, dbh_cm[own], end_m[own], top_cm[own], protocol.breast_height_m)
        return found

    if protocol.merchantable_top_cm:
        share = np.minimum(protocol.merchantable_top_cm / dbh_cm, _MOST_TOP_SHARE)
        best, low, high = tip_m(share), tip_m(share - _TOP_DOUBT), tip_m(share + _TOP_DOUBT)
    else:
        usual_m = np.where(from_curve[rows], trees.height_m[rows], taper.usual_height_m(dbh_cm))
        low = tip_m(np.minimum(_LEAST_TOP_CM / dbh_cm, _LEAST_TOP_SHARE))
        best = np.maximum(usual_m, low)
        high = np.maximum(np.minimum(tip_m(_MOST_TOP_SHARE), 1.5 * best), 1.2 * best)
    heights = {}
    for name, values in {"height_m": best, "height_low_m": low, "height_high_m": high}.items():
        heights[name] = getattr(trees, name).copy()
        heights[name][rows] = values.round(2)
    trees = replace(trees, **heights, height_source=np.where(rows, "modelled", trees.height_source))
    for flag in ("height_from_curve", "height_extrapolated"):
        trees = trees.flagged(flag, trees.has_flag(flag) & ~rows)
    return trees.flagged(FLAG, rows)
