"""Two visits to one plot: the later list with the earlier one's names and calls, and the growth between."""

from dataclasses import replace
from typing import Any

import numpy as np

from stemwalk_station.stand.agreement import agreement
from stemwalk_station.stand.comparison import Comparison
from stemwalk_station.stand.equations import basal_area_m2
from stemwalk_station.stand.height_curve import TRUSTED
from stemwalk_station.stand.records import TreeList
from stemwalk_station.stand.status import ABSENT, CUT, DEAD, FALLEN, GONE, meanings_of, states_of

OUTCOMES = ("matched", "not found", "new")
_TAPE_SE_CM = 0.3  # taken for a DBH without an error of its own, only to judge whether a stem has shrunk


def later_list(comparison: Comparison, has_calls: bool) -> TreeList:
    """The later visit in the earlier one's frame, and after it the stems that were not found again.

    `has_calls` says that the earlier list tells which stems are in the plot.
    """
    later, earlier, boundary = comparison.pairing.ours, comparison.pairing.field, comparison.boundary
    (now, then), rules = comparison.pairing.pairs.T, comparison.protocol
    is_new = ~np.isin(np.arange(len(later)), now)
    ids = earlier.tree_id.max(initial=0) + np.cumsum(is_new)
    ids[now] = earlier.tree_id[then]
    kept: dict[str, Any] = {"tree_id": ids}
    for name in ("species", "tag"):
        kept[name] = getattr(later, name).copy()
        kept[name][now] = np.where(
            getattr(earlier, name)[then] != "", getattr(earlier, name)[then], kept[name][now]
        )
    kept["status"] = later.status.copy()
    stays_dead = (later.status[now] == "") & (states_of(earlier.status[then], rules) == DEAD)
    kept["status"][now[stays_dead]] = earlier.status[then[stays_dead]]
    first_of_fork = dict(zip(later.fork_of[::-1].tolist(), ids[::-1].tolist(), strict=True)) | {0: 0}
    kept["fork_of"] = np.array([first_of_fork[fork] for fork in later.fork_of.tolist()], int)
    in_plot = boundary.contains(later.xy_m) | np.isnan(later.x_m) if boundary else later.in_plot.copy()
    was_in = earlier.in_plot
    if boundary and not has_calls:
        was_in = boundary.contains(earlier.xy_m) | np.isnan(earlier.x_m)
    # In rings and angle counts a stem grows into the plot, so an earlier call does not hold.
    called = ~is_new & ((has_calls or boundary is not None) and not (rules.rings or rules.basal_area_factor))
    in_plot[now] = np.where(called[now], was_in[then], in_plot[now])
    trees = replace(later, in_plot=in_plot, **kept).flagged("new", is_new)
    trees = trees.flagged("called_in", called & in_plot).flagged("called_out", called & ~in_plot)

    lost = np.setdiff1d(np.arange(len(earlier)), then)
    names = ("tree_id", "x_m", "y_m", "lat", "lon", "species", "tag")
    remains = {name: getattr(earlier, name)[lost] for name in names}
    # A stem that someone has confirmed as cut or fallen stays so.
    status = np.where(states_of(earlier.status[lost], rules) == GONE, earlier.status[lost], "not found")
    absent = TreeList.of(**remains, in_plot=was_in[lost], status=status)
    return TreeList.joined([trees, absent.flagged("not_found", status == "not found")])


def growth_se_cm(comparison: Comparison) -> np.ndarray:
    """Of each pair; NaN unless both visits give an error."""
    return np.hypot(comparison.ours.dbh_se_cm, comparison.field.dbh_se_cm)


def has_shrunk(comparison: Comparison) -> np.ndarray:
    errors_cm = (
        np.nan_to_num(trees.dbh_se_cm, nan=_TAPE_SE_CM) for trees in (comparison.ours, comparison.field)
    )
    return comparison.ours.dbh_cm - comparison.field.dbh_cm < -3 * np.hypot(*errors_cm)


def growth_of(comparison: Comparison, years: float | None, scale_ses: tuple[float, float]) -> dict[str, Any]:
    """Of the stems that were alive and measured at both visits.

    A visit's error of scale is shared by all its stems, so it does not average out. In nested rings
    and angle counts a stem keeps the weight that it had at the earlier visit.
    """
    later, earlier = comparison.ours, comparison.field
    live = _is_live(later, comparison) & _is_live(earlier, comparison)
    seen = live & np.isin(later.height_source, TRUSTED) & np.isin(earlier.height_source, TRUSTED)
    per_ha = comparison.field_counted.per_ha
    weights = 1 if per_ha is None else per_ha[comparison.pairing.pairs[comparison.kept, 1]]
    later_m2, earlier_m2 = (weights * basal_area_m2(trees.dbh_cm) for trees in (later, earlier))
    growth: dict[str, Any] = {"years": years}
    for name, unit, now, then, power in (
        ("dbh", "cm", later.dbh_cm[live], earlier.dbh_cm[live], 1),
        ("height", "m", later.height_m[seen], earlier.height_m[seen], 1),
        ("basal_area", "m2_ha", later_m2[live], earlier_m2[live], 2),
    ):
        change, both = agreement(now, then), np.isfinite(now + then)
        mean, se = change.bias, change.bias_se
        if se is not None:
            shared = power * np.hypot(now[both].mean() * scale_ses[0], then[both].mean() * scale_ses[1])
            se = float(np.hypot(se, shared))
        if name == "basal_area":
            mean, se = (
                None if per_ha is None or value is None else value * change.count for value in (mean, se)
            )
        growth |= {
            f"{name}_growth_count": change.count,
            f"{name}_growth_{unit}": mean,
            f"{name}_growth_se_{unit}": se,
            f"{name}_growth_{unit}_per_year": mean / years if years and mean is not None else None,
        }
    return growth


def change_of(comparison: Comparison) -> dict[str, Any]:
    """The live basal area at each visit, and what died, was cut or was not found, at its earlier size.

    A stem that was measured at only one visit has that size at both.
    """
    later, earlier, rules = comparison.pairing.ours, comparison.pairing.field, comparison.protocol
    now, then = comparison.pairing.pairs.T
    was, will = comparison.field_counted, comparison.ours_counted
    before = was.counts & _is_live(earlier, comparison)
    after = will.counts.copy()
    # A pair astride the line keeps its earlier call, unless it has grown into the count.
    may_enter = (
        was.is_thin
        | (states_of(earlier.status, rules) == GONE)
        | bool(rules.rings or rules.basal_area_factor)
    )
    after[now] = was.counts[then] | (after[now] & may_enter[then])
    after &= _is_live(later, comparison)
    fates = np.full(len(earlier), ABSENT, object)
    fates[then] = meanings_of(later.status[now], rules)
    losses = {"mortality": np.isin(fates, (DEAD, FALLEN)), "cut": fates == CUT, "not_found": fates == ABSENT}
    counts = {"died": int(np.sum(before & losses["mortality"])), "cut": int(np.sum(before & losses["cut"]))}
    if was.per_ha is None or will.per_ha is None:
        return counts | {f"basal_area_{name}_m2_ha": None for name in ("before", "after", "net", *losses)}
    then_m2, now_m2 = was.per_ha * basal_area_m2(earlier.dbh_cm), will.per_ha * basal_area_m2(later.dbh_cm)
    then_m2[then] = np.where(np.isnan(then_m2[then]), now_m2[now], then_m2[then])
    now_m2[now] = np.where(np.isnan(now_m2[now]), then_m2[then], now_m2[now])
    sums = {"before": np.nansum(then_m2[before]), "after": np.nansum(now_m2[after])}
    sums["net"] = sums["after"] - sums["before"]
    sums |= {name: np.nansum(then_m2[before & rows]) for name, rows in losses.items()}
    return counts | {f"basal_area_{name}_m2_ha": round(float(value), 9) for name, value in sums.items()}


def _is_live(trees: TreeList, comparison: Comparison) -> np.ndarray:
    return ~np.isin(states_of(trees.status, comparison.protocol), (DEAD, GONE))
