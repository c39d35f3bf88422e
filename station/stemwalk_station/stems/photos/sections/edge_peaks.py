"""The strongest edges of each cut near where a circle's outline would be, to a part of a pixel."""

import numba
import numpy as np

from stemwalk_station.stems.photos.sections.cuts import Cuts
from stemwalk_station.stems.photos.sections.edges import Profiles

CANDIDATES = 5
_FAIR_SALIENCE, _FULL_SALIENCE = 0.2, 0.8
_OUTSIDE_GATES, _INSIDE_GATES = 2.5, 2.0


@numba.njit(cache=True, nogil=True, fastmath=True)
def edges_about(
    cuts: Cuts, profiles: Profiles, offsets_m: np.ndarray, frame: np.ndarray, radius_m: float, slack_m: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each side of each cut: the outward normal in `frame`, and its edges' supports and saliences.

    The circle's centre lies at `offsets_m` from each cut's origin. An edge's support is how far its ray
    passes from that centre.
    """
    count, strength, salience = len(cuts.photo), profiles.strength, profiles.salience
    normals = np.zeros((2 * count, 2))
    supports_m, saliences = np.zeros((2 * count, CANDIDATES)), np.zeros((2 * count, CANDIDATES))
    for i in range(count):
        distance, step_m, first = cuts.distance_m[i], cuts.step_m[i], cuts.start[i]
        aside, depth, middle = 0.0, distance, (cuts.steps[i] - 1) / 2
        for k in range(3):
            aside += offsets_m[i, k] * cuts.across[i, k]
            depth += offsets_m[i, k] * cuts.away[i, k]
        for side in range(2):
            sign, row = 2 * side - 1, 2 * i + side
            bearing = np.arctan2(aside, depth) + sign * np.arcsin(min(radius_m / np.hypot(aside, depth), 0.9))
            for k in range(3):
                outward = sign * (np.cos(bearing) * cuts.across[i, k] - np.sin(bearing) * cuts.away[i, k])
                normals[row, 0] += outward * frame[0, k]
                normals[row, 1] += outward * frame[1, k]
            at, reach = middle + distance * np.tan(bearing) / step_m, 1.5 * slack_m / step_m + 2
            for j in range(max(int(at - reach), 1), min(int(at + reach) + 2, cuts.steps[i] - 1)):
                before, here, after = strength[first + j - 1], strength[first + j], strength[first + j + 1]
                if not (here > before > 0 and here >= after > 0):
                    continue
                weakest = np.argmin(saliences[row])
                if salience[first + j] > saliences[row, weakest]:
                    peak = j + (after - before) / (2 * (2 * here - before - after))
                    slope = (peak - middle) * step_m / distance
                    supports_m[row, weakest] = sign * (slope * depth - aside) / np.sqrt(1 + slope * slope)
                    saliences[row, weakest] = salience[first + j]
    return normals, supports_m, saliences


@numba.njit(cache=True, nogil=True, fastmath=True)
def likeliest_edges(
    supports_m: np.ndarray, saliences: np.ndarray, expected_m: np.ndarray, gate_m: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each row's edge that is most likely the outline: its support, its salience, and its trust (0 to 1).

    Furrows crowd together just inside an outline and never lie outside it. Taken evenly, they would make
    every rough stem too thin. So an edge yields to a fair one beyond it, and is doubted sooner on the inside.
    """
    support_m, salience, trust = np.zeros((3, len(gate_m)))
    off, likely = np.empty(CANDIDATES), np.empty(CANDIDATES)
    for row in range(len(gate_m)):
        for k in range(CANDIDATES):
            off[k] = (supports_m[row, k] - expected_m[row]) / gate_m[row]
            likely[k] = saliences[row, k] * np.exp(-(off[k] ** 2) / 4)
        pick, best = 0, -1.0
        for k in range(CANDIDATES):
            beyond = 0.0
            for other in range(CANDIDATES):
                beyond = max(beyond, likely[other] * (off[other] > off[k]))
            score = likely[k] * (1 - 0.9 * min(beyond / _FAIR_SALIENCE, 1))
            if score > best:
                pick, best = k, score
        support_m[row], salience[row] = supports_m[row, pick], saliences[row, pick]
        near = max(1 - (off[pick] / (_OUTSIDE_GATES if off[pick] > 0 else _INSIDE_GATES)) ** 2, 0)
        trust[row] = (near * min(salience[row] / _FULL_SALIENCE, 1)) ** 2
    return support_m, salience, trust
