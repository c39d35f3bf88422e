"""Heights from the taper of real felled stems: Kunze's curve alone, the paper's recipe, and whole plots.

python tests/bench/taper.py [--data DIR]
"""

import argparse
import csv
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy.optimize import brentq

from stemwalk_station.stems.heights.estimate import estimate_heights
from stemwalk_station.stems.heights.taper import HEIGHTS_M, FormPrior, form_weights, taper_evidence
from stemwalk_station.stems.records import Section, Stem

DATA = Path(__file__).resolve().parents[3] / "shared" / "data" / "ground"
TAPE_SE_CM = 0.15
MEDIANS = np.arange(0.7, 1.8, 0.04)


def kunze_height_m(
    along_m: np.ndarray, diameter_cm: np.ndarray, se_cm: np.ndarray, prior: FormPrior
) -> float:
    """One stem's height from its sections and the prior on r alone."""
    forms = form_weights(prior.median, np.hypot(prior.stand_spread, prior.tree_spread))
    chances = np.exp(taper_evidence(along_m, diameter_cm, se_cm)) @ forms
    # The sections measure a slope, about r / 2H. To favour no slope is to weigh heights by 1 / H.
    chances /= HEIGHTS_M
    return float(np.interp(0.5 * chances.sum(), np.cumsum(chances) - chances / 2, HEIGHTS_M))


def read_stems(path):
    """Each tree's rows of height and diameter, and its total height."""
    table = np.loadtxt(path, delimiter=",", skiprows=1)
    trees = [table[table[:, 0] == tree] for tree in np.unique(table[:, 0])]
    return [(rows[np.argsort(rows[:, 1]), 1:3], np.median(rows[:, 3])) for rows in trees]


def between(rows, highest_m):
    return rows[(rows[:, 0] >= 1.3) & (rows[:, 0] <= highest_m)]


def kunze_heights(stems, highest_m, median):
    cuts = [between(rows, highest_m) for rows, _ in stems]
    prior = FormPrior(median=median)
    return np.array([kunze_height_m(*cut.T, np.full(len(cut), TAPE_SE_CM), prior) for cut in cuts])


def true_heights(stems):
    return np.array([height_m for _, height_m in stems])


def rmse_percent(estimates, truth):
    return 100 * np.sqrt(np.mean((estimates - truth) ** 2)) / np.mean(truth)


def left_out(files, highest_m):
    """Each file's heights, with the median of r that gives the least height error on the other files."""
    heights = {
        name: np.array([kunze_heights(stems, highest_m, m) for m in MEDIANS]) for name, stems in files.items()
    }
    errors = {name: ((heights[name] / true_heights(files[name]) - 1) ** 2).sum(axis=1) for name in files}
    best = {name: sum(errors[other] for other in files if other != name).argmin() for name in files}
    return {name: (MEDIANS[best[name]], heights[name][best[name]]) for name in files}


def left_out_by_form(files, highest_m):
    """The same, with the median of the r that the other files' stems have when their height is known."""

    def form(rows, height_m):
        cut = between(rows, highest_m)
        return 2 * np.polyfit(np.log(height_m - cut[:, 0]), np.log(cut[:, 1]), 1)[0]

    medians = {
        name: np.median([form(*stem) for other in files if other != name for stem in files[other]])
        for name in files
    }
    return {name: (medians[name], kunze_heights(files[name], highest_m, medians[name])) for name in files}


def three_diameters(rows):
    """Liu et al.: the height at which the lowest, middle and highest section share one r; NaN if none."""
    (h1, d1), (h2, d2), (h3, d3) = rows[[0, len(rows) // 2, -1]]

    def mismatch(height_m):
        lower, upper = np.log((height_m - h1) / (height_m - h2)), np.log((height_m - h2) / (height_m - h3))
        return np.log(d1 / d2) / lower - np.log(d2 / d3) / upper

    ends = h3 + 0.01, 100.0
    return brentq(mismatch, *ends) if d1 > d2 > d3 and mismatch(ends[0]) * mismatch(ends[1]) < 0 else np.nan


def as_seen(rows, height_m, has_tip, random):
    """A felled stem as the photos would show it: sections up to 5-12 m, each off by 0.3-1.5 cm."""
    seen_m = min(random.uniform(5, 12), 0.7 * height_m)
    cuts = [(1.3, np.interp(1.3, *rows.T)), *between(rows[rows[:, 0] > 1.3], seen_m)]
    sections = []
    for along_m, diameter_cm in cuts:
        se_cm = np.interp(along_m, [1.3, 12], [0.3, 1.5])
        measured = {"diameter_cm": diameter_cm + random.normal(0, se_cm), "se_cm": se_cm}
        fit = {"shape": "circle", "arc_deg": 360, "residual_cm": 0, "count": 0}
        sections.append(Section(along_m=along_m, centre_m=np.array([0, 0, along_m]), **measured, **fit))
    return Stem(
        centre_m=sections[0].centre_m,
        ground_z_m=0.0,
        direction=np.array([0, 0, 1.0]),
        breast=sections[0],
        curve=sections,
        top_m=height_m + random.normal(0, 0.5) if has_tip else seen_m,
        tip_se_m=0.5 if has_tip else None,
    )


def whole_plots(stems, tips, plots=12):
    """Rows of best, low, high and true height of the stems without a tip, in plots drawn from one file."""
    random, rows = np.random.default_rng(0), []
    for _ in range(plots):
        drawn = [stems[i] for i in random.permutation(len(stems))[:28]]
        plot = estimate_heights([as_seen(*stem, i < tips, random) for i, stem in enumerate(drawn)])
        for stem, (_, height_m) in zip(plot[tips:], drawn[tips:], strict=True):
            rows.append(row(stem, height_m))
    return np.array(rows)


def field_plots(path):
    """The same rows for real plots with no stem curves at all, from three field heights in each."""
    with path.open() as file:
        trees = [tree for tree in csv.DictReader(file) if tree["height_m"] and float(tree["dbh_cm"]) >= 5]
    random, rows = np.random.default_rng(0), []
    for name in sorted({tree["plot"] for tree in trees}):
        plot = random.permutation(
            [(float(t["dbh_cm"]), float(t["height_m"])) for t in trees if t["plot"] == name]
        )[:40]
        stems = [
            replace(as_seen(np.array([[1.3, dbh_cm]]), height_m, False, random), top_m=None)
            for dbh_cm, height_m in plot
        ]
        estimates = estimate_heights(stems, dict(enumerate(plot[:3, 1])))
        rows += [row(stem, height_m) for stem, height_m in zip(estimates[3:], plot[3:, 1], strict=True)]
    return np.array(rows)


def row(stem, height_m):
    return stem.height.best_m, stem.height.low_m, stem.height.high_m or np.inf, height_m


def score(title, rows):
    best, low, high, true = rows.T
    within, bias = 100 * np.mean((low <= true) & (true <= high)), 100 * (best.mean() / true.mean() - 1)
    print(f"  {title:26} RMSE {rmse_percent(best, true):4.1f}%  bias {bias:+5.1f}%  in bounds {within:.0f}%")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, default=DATA)
    data = parser.parse_args().data
    files = {path.stem: read_stems(path) for path in sorted(data.glob("taper/*.csv"))}
    stems = [stem for stems in files.values() for stem in stems]
    truth = true_heights(stems)
    for highest_m in (10, 6):
        print(f"{len(stems)} stems, sections from 1.3 to {highest_m} m")
        for title, fit in [("median r", left_out_by_form), ("least height error", left_out)]:
            results = fit(files, highest_m)
            pooled = np.concatenate([heights for _, heights in results.values()])
            print(f"  Kunze, prior from the other files by {title}: RMSE {rmse_percent(pooled, truth):.1f}%")
            for name, (median, heights) in results.items():
                error = rmse_percent(heights, true_heights(files[name]))
                print(f"    {name:18} r {median:.2f}  RMSE {error:.1f}%")
        paper = np.array([three_diameters(between(rows, highest_m)) for rows, _ in stems])
        solved = np.isfinite(paper)
        error = rmse_percent(paper[solved], truth[solved])
        print(f"  Three diameters: a height under 100 m for {solved.sum()} stems, RMSE {error:.0f}% on those")
    print("Plots of up to 28 stems, with simulated noise; scored on the stems without a tip")
    for name, stems in files.items():
        for tips in (0, 1, 3):
            score(f"{name}, {tips} tips", whole_plots(stems, tips))
    print("Field plots, from diameters and three known heights")
    for name in ("ilomantsi_pine", "rioja_field"):
        score(name, field_plots(data / "stemmaps" / f"{name}.csv"))


if __name__ == "__main__":
    main()
