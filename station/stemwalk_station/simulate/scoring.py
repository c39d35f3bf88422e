"""Score a result folder against the truth of a simulated scene. The demo, tests and benchmark share it.

Stems inside the plot are paired within half a metre, where the result says they are. Only a result that
has no latitude and longitude is first turned and shifted onto the truth, and its score says so.
"""

import csv
import json
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import combinations
from os import PathLike
from pathlib import Path

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from stemwalk_shared.frames import enu_from_geodetic
from stemwalk_station.simulate.conditions import SMALLEST_DBH_CM

PAIRED_WITHIN_M = 0.5
_ANCHORS = 12  # reported stems whose pairs are tried against the truth's, to place a local frame

Stem = dict[str, str]  # a row of trees.csv or truth.csv


@dataclass(frozen=True)
class Pair:
    ours: Stem
    true: Stem
    apart_m: float


@dataclass(frozen=True)
class Score:
    """Add scores to pool them. A figure is None where nothing supports it."""

    pairs: list[Pair] = field(default_factory=list)  # of the true stems inside the plot
    missed: list[Stem] = field(default_factory=list)
    false: list[Stem] = field(default_factory=list)  # reported inside the plot, where no stem stands
    photos: int = 0
    photos_placed: int = 0
    aligned: bool = False

    def __add__(self, other: "Score") -> "Score":
        return Score(
            self.pairs + other.pairs,
            self.missed + other.missed,
            self.false + other.false,
            self.photos + other.photos,
            self.photos_placed + other.photos_placed,
            self.aligned or other.aligned,
        )

    def figures(self) -> dict[str, float | None]:
        """A stem that lacks a standard error or bounds counts as lying outside them."""
        ours, true = [pair.ours for pair in self.pairs], [pair.true for pair in self.pairs]
        dbh_error_cm = _numbers(ours, "dbh_cm") - _numbers(true, "dbh_cm")
        dbh_rmse_cm = _rms(dbh_error_cm)
        height_m = _numbers(true, "height_m")
        height_error_m = _numbers(ours, "height_m") - height_m
        height_rmse_m = _rms(height_error_m)
        bounded = (_numbers(ours, "height_low_m") <= height_m) & (height_m <= _numbers(ours, "height_high_m"))
        return {
            "stems": len(self.pairs) + len(self.missed),
            "found": len(self.pairs),
            "false": len(self.false),
            "without_dbh": int(np.isnan(dbh_error_cm).sum()),
            "dbh_rmse_cm": dbh_rmse_cm,
            "dbh_rmse_share": dbh_rmse_cm and dbh_rmse_cm / float(_numbers(true, "dbh_cm").mean()),
            "dbh_bias_cm": _mean(dbh_error_cm),
            "smooth_dbh_rmse_cm": _rms(dbh_error_cm[_numbers(true, "smooth_bark") == 1]),
            "within_two_se": _mean(np.abs(dbh_error_cm) <= 2 * _numbers(ours, "dbh_se_cm")),
            "position_rmse_m": _rms(np.array([pair.apart_m for pair in self.pairs])),
            "without_height": int(np.isnan(height_error_m).sum()),
            "height_rmse_m": height_rmse_m,
            "height_rmse_share": None if height_rmse_m is None else height_rmse_m / float(height_m.mean()),
            "within_bounds": _mean(bounded),
        }

    def lines(self) -> list[str]:
        """The figures for a reader."""
        figures = self.figures()

        def shown(name: str, form: str) -> str:
            return "not measured" if figures[name] is None else form.format(figures[name])

        def lacking(name: str) -> str:
            return f" ({figures[name]} found stems have none)" if figures[name] else ""

        fitted = " (after fitting the local frame to the truth)" if self.aligned else ""
        rows = {
            "Photos placed": f"{self.photos_placed} of {self.photos}",
            "Stems found": f"{figures['found']} of {figures['stems']}",
            "False stems": f"{figures['false']}",
            "DBH RMSE": shown("dbh_rmse_cm", "{:.2f} cm") + lacking("without_dbh"),
            "DBH RMSE, smooth bark": shown("smooth_dbh_rmse_cm", "{:.2f} cm"),
            "DBH bias": shown("dbh_bias_cm", "{:+.2f} cm"),
            "DBH within 2 standard errors": shown("within_two_se", "{:.0%}"),
            "Position RMSE": shown("position_rmse_m", "{:.3f} m") + fitted,
            "Height RMSE": shown("height_rmse_share", "{:.1%}") + lacking("without_height"),
            "Heights within their bounds": shown("within_bounds", "{:.0%}"),
        }
        return [f"{name:<30}{value}" for name, value in rows.items()]


def score_result(result: str | PathLike[str], truth: str | PathLike[str]) -> Score:
    """`result` holds trees.csv and summary.json; `truth` holds truth.csv."""
    summary = json.loads(Path(result, "summary.json").read_bytes())
    stems = score_stems(_read(Path(result, "trees.csv")), _read(Path(truth, "truth.csv")))
    return stems + Score(photos=summary.get("photos") or 0, photos_placed=summary.get("photos_placed") or 0)


def score_stems(ours: Sequence[Stem], true: Sequence[Stem]) -> Score:
    """A stem on the boundary may fall on either side of it, so all stems take part in the pairing."""
    aligned = bool(ours) and not all(stem.get("lat") for stem in ours)
    if aligned:
        true_m = np.column_stack([_numbers(true, "east"), _numbers(true, "north")])
        ours_m = _fitted(ours, true, true_m)
    else:
        ours_m, true_m = _on_the_ground(ours, true[0]), _on_the_ground(true, true[0])
    partner = _pair_up(ours_m, true_m)
    inside = [j for j, stem in enumerate(true) if stem["inside"] == "1"]
    pairs = [
        Pair(ours[partner[j]], true[j], float(np.hypot(*ours_m[partner[j]] - true_m[j])))
        for j in inside
        if j in partner
    ]
    # A sapling may be listed, but it does not excuse a stout stem that is reported in its place.
    ours_cm, true_cm = _numbers(ours, "dbh_cm"), _numbers(true, "dbh_cm")
    real = {
        i for j, i in partner.items() if not (true_cm[j] < SMALLEST_DBH_CM and ours_cm[i] > true_cm[j] + 3)
    }
    false = [stem for i, stem in enumerate(ours) if i not in real and stem.get("in_plot") != "false"]
    return Score(pairs, [true[j] for j in inside if j not in partner], false, aligned=aligned)


def _pair_up(ours_m: np.ndarray, true_m: np.ndarray) -> dict[int, int]:
    """The reported stem of each true one. Squared distances keep a fork's two stems in their order."""
    cost = np.minimum(cdist(true_m, ours_m, "sqeuclidean"), PAIRED_WITHIN_M**2 + 1e-9)
    return {
        int(j): int(i)
        for j, i in zip(*linear_sum_assignment(cost), strict=True)
        if cost[j, i] <= PAIRED_WITHIN_M**2
    }


def _fitted(ours: Sequence[Stem], true: Sequence[Stem], true_m: np.ndarray) -> np.ndarray:
    """The reported positions, turned and shifted onto the truth, but never scaled or mirrored."""
    here, there = _numbers(ours, "x_m") + 1j * _numbers(ours, "y_m"), true_m @ [1, 1j]
    ours_cm, true_cm = np.nan_to_num(_numbers(ours, "dbh_cm")), _numbers(true, "dbh_cm")
    inside = np.flatnonzero(_numbers(true, "inside") == 1)
    if not len(inside):
        return np.column_stack([here.real, here.imag])
    outside = [stem.get("in_plot") == "false" for stem in ours]
    anchors = np.lexsort((np.abs(here - here.mean()), outside))[:_ANCHORS]
    spans = there[inside] - there[inside, None]
    tries = [here - here[a] + there[j] for a in anchors for j in inside]
    for a, b in combinations(anchors, 2):
        for j, k in np.argwhere((np.abs(np.abs(spans) - abs(here[b] - here[a])) < 0.25) & (spans != 0)):
            turn = np.exp(1j * (np.angle(spans[j, k]) - np.angle(here[b] - here[a])))
            tries.append((here - here[a]) * turn + there[inside[j]])
    moved = np.array(tries)
    apart_m, nearest = KDTree(true_m).query(np.dstack([moved.real, moved.imag]))
    # Diameters only break ties, which a plot of one or two stems is full of.
    misfit = np.minimum(apart_m, PAIRED_WITHIN_M) + 0.05 * np.minimum(
        np.abs(ours_cm / true_cm[nearest] - 1), 1
    )
    best = moved[np.argmin(misfit.sum(axis=1))]
    for _ in range(3):
        j, i = np.array(list(_pair_up(np.column_stack([best.real, best.imag]), true_m).items())).T
        turn = np.exp(1j * np.angle(np.vdot(best[i] - best[i].mean(), there[j] - there[j].mean())))
        best = (best - best[i].mean()) * turn + there[j].mean()
    return np.column_stack([best.real, best.imag])


def _on_the_ground(stems: Sequence[Stem], origin: Stem) -> np.ndarray:
    points = np.column_stack([_numbers(stems, "lat"), _numbers(stems, "lon"), np.zeros(len(stems))])
    return enu_from_geodetic(points, [float(origin["lat"]), float(origin["lon"]), 0.0])[:, :2]


def _read(path: Path) -> list[Stem]:
    with path.open(newline="", encoding="utf-8-sig") as file:
        return list(csv.DictReader(file))


def _numbers(stems: Sequence[Stem], column: str) -> np.ndarray:
    return np.array([float(stem.get(column) or "nan") for stem in stems])


def _mean(values: np.ndarray) -> float | None:
    known = values[~np.isnan(values)]
    return float(known.mean()) if len(known) else None


def _rms(values: np.ndarray) -> float | None:
    mean = _mean(values**2)
    return None if mean is None else mean**0.5
