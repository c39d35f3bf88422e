"""Small walks through the hard kinds of stand, named KIND-SEED, and how a result of one is judged.

python tests/bench/hard_stands.py RENDERS/herbs-1 RESULT [RENDERS/giants-1 RESULT ...]

That scores results which exist already; plot.py renders, measures and scores.
"""

import json
import sys
from collections import defaultdict
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
from scipy.spatial import KDTree

from stemwalk_station.simulate.conditions import HARD_STANDS
from stemwalk_station.simulate.scoring import Score, score_result
from stemwalk_station.stages.plot.saved_plot import open_plot

SIDE_M, STEP_M, WIDTH_PX = 8.0, 1.3, 1536  # 25 stations and 150 photos
NEAREST_PHOTOS = 24


def hard_case(name):
    """The seed, side and conditions of KIND-SEED, or None. No two kinds share a forest."""
    kind, _, seed = name.partition("-")
    if kind not in HARD_STANDS or not seed.isdecimal():
        return None
    return 1000 * int(seed) + list(HARD_STANDS).index(kind), SIDE_M, replace(HARD_STANDS[kind], step_m=STEP_M)


@dataclass(frozen=True)
class Judged:
    score: Score = field(default_factory=Score)
    ground_error_m: tuple[float, ...] = ()  # under each stem that was found
    possible: int = 0

    def __add__(self, other):
        return Judged(
            self.score + other.score,
            self.ground_error_m + other.ground_error_m,
            self.possible + other.possible,
        )


def judge(result, truth):
    """The ground is judged against the cameras near each stem, so that the GNSS's error is not in it."""
    score, saved = score_result(result, truth), open_plot(result)
    true = json.loads((truth / "poses.json").read_text())
    true_m = np.array([true[name][0] for name in saved.poses.names])
    too_high_m = saved.frame.to_output(saved.poses.centre_m)[:, 2] - true_m[:, 2]
    cameras, errors_m = KDTree(true_m[:, :2]), []
    for pair in score.pairs:
        _, near = cameras.query([float(pair.true["east"]), float(pair.true["north"])], NEAREST_PHOTOS)
        ground_m = float(pair.ours["z_m"] or "nan") - too_high_m[near[near < len(true_m)]].mean()
        errors_m.append(ground_m - float(pair.true["ground_up"]))
    return Judged(score, tuple(errors_m), len(saved.possible_stems))


def print_judged(judged):
    """A row for each walk, for each kind that has several, and for all."""
    kinds = defaultdict(list)
    for name, one in judged.items():
        kinds[name.partition("-")[0]].append(one)
    pooled = {f"pooled: {kind}": sum(ones, Judged()) for kind, ones in kinds.items() if len(ones) > 1}
    if len(kinds) > 1:
        pooled["pooled: all"] = sum(judged.values(), Judged())
    titles = "placed", "found", "false", "possible", "DBH RMSE", "bias cm", "in 2 SE", "ground m", "its bias"
    print(f"\n{'Simulated':<18}", *(f"{title:>8}" for title in titles))
    for name, one in (judged | pooled).items():
        got, error_m = one.score.figures(), np.array(one.ground_error_m)
        cells = [f"{one.score.photos_placed}/{one.score.photos}", f"{got['found']}/{got['stems']}"]
        cells += [got["false"], one.possible]
        if got["dbh_rmse_cm"] is not None:
            cells += [f"{got['dbh_rmse_share']:.1%}", f"{got['dbh_bias_cm']:+.2f}"]
            cells += [f"{got['within_two_se']:.0%}", f"{np.sqrt(np.mean(error_m**2)):.3f}"]
            cells += [f"{error_m.mean():+.3f}"]
        lacking = [f" {got['without_dbh']} without DBH"] * bool(got["without_dbh"])
        print(f"{name:<18}", *(f"{cell:>8}" for cell in cells), *lacking)


if __name__ == "__main__":
    folders = list(map(Path, sys.argv[1:]))
    pairs = zip(folders[::2], folders[1::2], strict=True)
    print_judged({case.name: judge(result, case / "truth") for case, result in pairs})
