"""Score our tree list against the field's."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from stemwalk_station.geometry.boundary import Boundary
from stemwalk_station.stand.agreement import Agreement, agreement, detection
from stemwalk_station.stand.equations import basal_area_m2
from stemwalk_station.stand.height_curve import TRUSTED
from stemwalk_station.stand.pairing import Pairing
from stemwalk_station.stand.protocol import Protocol
from stemwalk_station.stand.records import Site, TreeList
from stemwalk_station.stand.status import GONE, states_of
from stemwalk_station.stand.tally import tally

CLASS_CM = 10


@dataclass(frozen=True)
class Counted:
    """A row for each tree of one list."""

    counts: np.ndarray  # standing, inside the plot or its own ring, and not under the threshold
    is_thin: np.ndarray  # under the threshold
    per_ha: np.ndarray | None  # the stems a hectare that it stands for; None where the plot has no size


@dataclass(frozen=True, kw_only=True)
class Comparison:
    """The rows that count are inside the plot and not under the threshold."""

    pairing: Pairing
    boundary: Boundary | None  # in the field's frame
    kept: np.ndarray  # which of the pairs count
    missed: np.ndarray  # rows of the field's
    extra: np.ndarray  # rows of ours
    ours: TreeList  # the pairs that count, row for row
    field: TreeList
    ours_counted: Counted  # of the whole lists, paired or not
    field_counted: Counted
    protocol: Protocol

    @property
    def heights_m(self) -> tuple[np.ndarray, np.ndarray]:
        return comparable_heights_m(self.ours, self.field)

    @property
    def agreements(self) -> dict[str, Agreement]:
        ours_m, field_m = self.heights_m
        return {
            "dbh": agreement(self.ours.dbh_cm, self.field.dbh_cm),
            "height": agreement(ours_m, field_m),
            "unmodelled_height": agreement(
                np.where(self.ours.height_source == "modelled", np.nan, ours_m), field_m
            ),
        }


def compare_trees(pairing: Pairing, site: Site, protocol: Protocol) -> Comparison:
    """Trees are clipped after pairing, so that a pair astride the line is neither missed nor extra."""
    ours, field = pairing.ours, pairing.field
    ours_counted, field_counted = (_counted(trees, site, protocol) for trees in (ours, field))
    ours_counts, field_counts = ours_counted.counts, field_counted.counts
    kept = field_counts[pairing.pairs[:, 1]]
    return Comparison(
        pairing=pairing,
        boundary=site.boundary,
        kept=kept,
        missed=np.setdiff1d(np.flatnonzero(field_counts), pairing.pairs[:, 1]),
        extra=np.setdiff1d(np.flatnonzero(ours_counts), pairing.pairs[:, 0]),
        ours=ours.only(pairing.pairs[kept, 0]),
        field=field.only(pairing.pairs[kept, 1]),
        ours_counted=ours_counted,
        field_counted=field_counted,
        protocol=protocol,
    )


def extra_beyond_field(comparison: Comparison) -> int:
    """With no boundary, how many of our unpaired trees may stand where the field crew never looked."""
    field_m = comparison.pairing.field.xy_m
    hull = None if comparison.boundary else Boundary.hull(field_m[np.isfinite(field_m[:, 0])])
    return int(np.sum(hull.depth_m(comparison.pairing.ours.xy_m[comparison.extra]) < 0)) if hull else 0


def scores_of(comparison: Comparison) -> dict[str, Any]:
    """The fields of `comparison.json`."""
    pairing, agreements = comparison.pairing, comparison.agreements
    missed_cm, extra_cm = pairing.field.dbh_cm[comparison.missed], pairing.ours.dbh_cm[comparison.extra]
    found_m2, missed_m2, right_m2, extra_m2 = (
        np.nansum(basal_area_m2(dbh_cm))
        for dbh_cm in (comparison.field.dbh_cm, missed_cm, comparison.ours.dbh_cm, extra_cm)
    )
    scores: dict[str, Any] = {
        **detection(len(comparison.ours), len(comparison.missed), len(comparison.extra)),
        "basal_area_recall": found_m2 / (found_m2 + missed_m2) if found_m2 + missed_m2 else None,
        "basal_area_precision": right_m2 / (right_m2 + extra_m2) if right_m2 + extra_m2 else None,
        **agreements["dbh"].named("dbh", "cm"),
        **agreements["height"].named("height", "m"),
        **agreements["unmodelled_height"].named("unmodelled_height", "m"),
        **position_scores(comparison),
    }
    steps = [np.floor(dbh_cm / CLASS_CM) for dbh_cm in (comparison.field.dbh_cm, missed_cm, extra_cm)]
    scores["by_dbh_class"] = [
        {"dbh_from_cm": step * CLASS_CM, **detection(*(int(np.sum(group == step)) for group in steps))}
        for step in np.unique(np.concatenate(steps))
        if np.isfinite(step)
    ]
    ours, field = (
        _totals(pairing.ours, comparison.ours_counted),
        _totals(pairing.field, comparison.field_counted),
    )
    scores["stand"] = {
        name: {
            "ours": ours[name],
            "field": field[name],
            "error_percent": 100 * (ours[name] / field[name] - 1) if field[name] else None,
        }
        for name in ours
    }
    return scores


def position_scores(comparison: Comparison) -> dict[str, Any]:
    pairing, placement = comparison.pairing, comparison.pairing.placement
    distance_m = pairing.distance_m[comparison.kept]
    apart = agreement(distance_m, np.zeros(len(distance_m)))
    ground = agreement(comparison.ours.z_m, comparison.field.z_m)
    return {
        "paired_by_tag": int(pairing.by_tag[comparison.kept].sum()),
        "max_distance_m": pairing.limit_m,
        "aligned": placement is not None,
        "turn_deg": placement and placement.turn_deg,
        "shift_m": placement and float(np.linalg.norm(placement.shift_m)),
        "shift_xy_m": placement and placement.shift_m,
        "turned_about_m": placement and placement.pivot_m,
        "position_mean_m": apart.bias,
        "position_rmse_m": apart.rmse,
        "position_worst_m": apart.worst,
        "ground_z_bias_m": ground.bias,
        "ground_z_rmse_m": ground.rmse,
    }


def pair_columns(
    ours: TreeList,
    field: TreeList,
    pairs: np.ndarray,
    missed: np.ndarray,
    extra: np.ndarray,
    words: tuple[str, str, str] = ("matched", "missed", "extra"),
) -> dict[str, Any]:
    """`pairs.csv`: the pairs, then the field's rows without a partner, then ours."""
    ours_rows = np.concatenate([pairs[:, 0], np.full(len(missed), -1), extra])
    field_rows = np.concatenate([pairs[:, 1], missed, np.full(len(extra), -1)])
    columns: dict[str, Any] = {"outcome": np.repeat(words, [len(pairs), len(missed), len(extra)])}
    for name in ("tree_id", "tag", "x_m", "y_m", "dbh_cm", "height_m", "height_source", "species", "status"):
        for prefix, trees, rows in (("", ours, ours_rows), ("field_", field, field_rows)):
            values = getattr(trees, name)
            columns[prefix + name] = np.array(
                [*values.tolist(), np.nan if values.dtype.kind == "f" else None]
            )[rows]
    offsets_m = [columns[axis] - columns[f"field_{axis}"] for axis in ("x_m", "y_m")]
    heights_m = comparable_heights_m(ours.only(pairs[:, 0]), field.only(pairs[:, 1]))
    return columns | {
        "distance_m": np.hypot(*offsets_m).round(4),
        "dbh_difference_cm": columns["dbh_cm"] - columns["field_dbh_cm"],
        "height_difference_m": np.append(np.subtract(*heights_m), np.full(len(missed) + len(extra), np.nan)),
    }


def comparable_heights_m(ours: TreeList, field: TreeList) -> tuple[np.ndarray, np.ndarray]:
    """A lower bound is no height, and a modelled field height is no reference."""
    ours_m = np.where(ours.height_source == "lower bound", np.nan, ours.height_m)
    return ours_m, np.where(np.isin(field.height_source, TRUSTED), field.height_m, np.nan)


def _counted(trees: TreeList, site: Site, protocol: Protocol) -> Counted:
    plot = tally(trees, trees.dbh_cm, site, protocol)
    counts = plot.in_plot & ~plot.under_threshold & (states_of(trees.status, protocol) != GONE)
    return Counted(counts, plot.under_threshold, plot.expansion)


def _totals(trees: TreeList, counted: Counted) -> dict[str, Any]:
    """Of live and dead stems together, since a scan cannot tell them apart."""
    weights = (np.ones(len(trees)) if counted.per_ha is None else counted.per_ha)[counted.counts]
    dbh_cm = trees.dbh_cm[counted.counts]
    known = np.isfinite(dbh_cm)
    mean_cm = np.sqrt(np.average(dbh_cm[known] ** 2, weights=weights[known]) if known.any() else np.nan)
    stems = np.nansum(weights)
    names = ("stems", "basal_area_m2") if counted.per_ha is None else ("stems_per_ha", "basal_area_m2_ha")
    return {
        names[0]: int(stems) if counted.per_ha is None else stems,
        names[1]: stems and stems * basal_area_m2(mean_cm),
        "quadratic_mean_dbh_cm": mean_cm,
    }
