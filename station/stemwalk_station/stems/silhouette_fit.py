"""Fit one section of a stem to its silhouette edges and its surface points together.

An edge's ray gives the section's support: how far it reaches in one direction. A tape's reading is
exactly twice the mean support over all directions (Cauchy's formula), however lumpy the stem. So the
support is fitted as a constant and a few waves around the girth; the second wave is the ellipse.
"""

from dataclasses import dataclass

import numba
import numpy as np

from stemwalk_station.stems.cylinders import frames_along
from stemwalk_station.stems.edges import Cuts, Profiles
from stemwalk_station.stems.records import Section

_WAVES = np.array([2, 3, 4, 5, 6])
_WAVE_SHARES = np.array([0.04, 0.015, 0.008, 0.005, 0.003])  # of the radius: how large each usually is
_CANDIDATES = 4
_EDGE_SE_PX, _POSE_SE_M = 0.3, 0.008
_CLEAR_SALIENCE = 0.25
_SURFACE_SECTORS = 8


@dataclass(frozen=True)
class Guess:
    centre_m: np.ndarray
    direction: np.ndarray
    radius_m: float
    slack_m: float  # how far the outline may be from this


@dataclass(frozen=True)
class Fitted:
    section: Section
    direction: np.ndarray
    agreement: float  # share of the edges sought that are clear and lie on the outline
    views: int  # photos that show both edges so
    pixel_cm: float  # what a pixel of those photos covers


def fit_section(
    guess: Guess, cuts: Cuts, profiles: Profiles, half_m: float, surface_m: np.ndarray | None = None
) -> Fitted | None:
    """From the cuts within `half_m` of the guess. With `surface_m`, points near it, the picture is made too."""
    up_m = (cuts.origin_m - guess.centre_m) @ guess.direction
    near = np.abs(up_m) < half_m
    cuts, up_m = cuts.only(near), np.repeat(up_m[near], 2)
    photos, view = np.unique(np.repeat(cuts.photo, 2), return_inverse=True)
    if len(photos) < 2:
        return None
    frame = frames_along(guess.direction[None])[0]
    normals, supports_m, saliences = _edges(
        cuts, profiles.strength, profiles.salience, guess.centre_m, frame, guess.radius_m, guess.slack_m
    )
    angle, side = np.arctan2(normals[:, 1], normals[:, 0]), np.tile([-1.0, 1.0], len(cuts.photo))
    # Unknowns: radius, centre (2), waves, taper, lean (2), and how far aside each photo's pose is.
    shape = _terms(angle)
    design = np.hstack([shape, shape[:, :3] * up_m[:, None], np.eye(len(photos))[view] * side[:, None]])
    pixel_m = np.repeat(cuts.pixel_m, 2)
    view_pixel_m = np.bincount(view, pixel_m) / np.bincount(view)
    usual = np.concatenate(
        [
            [1, 1, 1],
            np.tile(_WAVE_SHARES, 2) * guess.radius_m,
            [0.03, 0.08, 0.08],
            np.hypot(_POSE_SE_M, 0.3 * view_pixel_m),
        ]
    )
    normal_prior, pull = np.diag(usual**-2.0), np.zeros(len(usual))
    if surface_m is not None:
        flat_m = (surface_m - guess.centre_m) @ frame.T
        flat_m = flat_m[np.abs(flat_m[:, 2]) < half_m, :2]
        terms, reach_m = _surface_rows(flat_m, guess.radius_m)
        normal_prior[: terms.shape[1], : terms.shape[1]] += terms.T @ terms
        pull[: terms.shape[1]] = terms.T @ reach_m
    # The bands of one photo share their background and their blur, so they count as fewer than they are.
    shared = np.sqrt(np.bincount(view)[view] / 2)
    nearness = np.exp(-2 * (up_m / half_m) ** 2)
    se_m = np.hypot(_EDGE_SE_PX * pixel_m, 0.001 + 0.012 * guess.radius_m)
    rows, expected_m = np.arange(len(view)), np.full(len(view), guess.radius_m)
    for gate_m in guess.slack_m * np.array([0.6, 0.4, 0.25, 0.12, 0, 0]):
        gate_m = np.hypot(gate_m, 1.8 * se_m)
        off = (supports_m - expected_m[:, None]) / gate_m[:, None]
        pick = np.argmax(saliences * np.exp(-(off**2) / 4), axis=1)
        support_m, salience = supports_m[rows, pick], saliences[rows, pick]
        trust = np.minimum(salience / 0.45, 1) ** 2 * np.maximum(1 - (off[rows, pick] / 2.5) ** 2, 0) ** 2
        weights = trust * nearness / shared / se_m**2
        normal = design.T * weights @ design + normal_prior
        solution = np.linalg.solve(normal, design.T @ (weights * support_m) + pull)
        expected_m = design @ solution
    misses_m = support_m - expected_m
    good = (np.abs(misses_m) < 2 * se_m) & (salience > _CLEAR_SALIENCE)
    if good.sum() < 4 or solution[0] <= 0:
        return None
    scatter = max(1.0, float(np.sqrt(np.average((misses_m / se_m) ** 2, weights=weights))) * 1.3)
    waves = shape.shape[1]
    direction = np.append(solution[waves + 1 : waves + 3], 1) @ frame
    arc_deg = 20.0 * len(np.unique((np.degrees(angle[good]) // 20).astype(int)))
    pictures = {}
    if surface_m is not None:
        centred = support_m - design[:, waves:] @ solution[waves:] - normals @ solution[1:3]
        pictures = {
            "outline_m": _outline(solution[:waves]),
            "points_m": (flat_m - solution[1:3])[:: len(flat_m) // 400 + 1],
            "tangents_m": (normals * centred[:, None])[good & (nearness > 0.5)],
        }
    section = Section(
        along_m=0.0,
        centre_m=guess.centre_m + solution[1:3] @ frame[:2],
        diameter_cm=200 * float(solution[0]),
        se_cm=200 * scatter * float(np.sqrt(np.linalg.inv(normal)[0, 0])),
        shape="outline" if arc_deg >= 300 else "ellipse" if arc_deg >= 160 else "circle",
        arc_deg=arc_deg,
        residual_cm=100 * float(np.sqrt(np.mean(misses_m[good] ** 2))),
        count=int(good.sum()),
        **pictures,
    )
    both = np.unique(cuts.photo[good.reshape(-1, 2).all(axis=1)])
    pixel_cm = 100 * float(np.average(pixel_m, weights=weights))
    return Fitted(section, direction / np.linalg.norm(direction), float(good.mean()), len(both), pixel_cm)


def _terms(angle: np.ndarray) -> np.ndarray:
    turns = angle[:, None] * _WAVES
    return np.column_stack([np.ones(len(angle)), np.cos(angle), np.sin(angle), np.cos(turns), np.sin(turns)])


def _surface_rows(flat_m: np.ndarray, radius_m: float) -> tuple[np.ndarray, np.ndarray]:
    """One weighted row for each sector: neighbouring points share their errors, so their number is no help."""
    angle, reach_m = np.arctan2(flat_m[:, 1], flat_m[:, 0]), np.hypot(*flat_m.T)
    sector = ((angle / (2 * np.pi) + 0.5) * _SURFACE_SECTORS).astype(int)
    sector[np.abs(reach_m - radius_m) > 0.05 + 0.3 * radius_m] = -1
    rows = []
    for here in (sector == index for index in range(_SURFACE_SECTORS)):
        if here.sum() >= 8:
            middle_m = np.median(reach_m[here])
            se_m = 0.003 + 0.02 * radius_m + 2 * np.median(np.abs(reach_m[here] - middle_m))
            rows.append(np.append(_terms(angle[here]).mean(axis=0), middle_m) / se_m)
    table = np.array(rows).reshape(-1, 4 + 2 * len(_WAVES))
    return table[:, :-1], table[:, -1]


def _outline(solution: np.ndarray) -> np.ndarray:
    """The curve about its own centre that has this support."""
    angle = np.linspace(0, 2 * np.pi, 72, endpoint=False)
    centred = np.concatenate([solution[:1], [0, 0], solution[3:]])
    support_m = _terms(angle) @ centred
    slope_m = (_terms(angle + 1e-4) @ centred - support_m) / 1e-4
    points = (support_m + 1j * slope_m) * np.exp(1j * angle)
    return np.column_stack([points.real, points.imag])


@numba.njit(cache=True, nogil=True, fastmath=True)
def _edges(
    cuts: Cuts,
    strength: np.ndarray,
    salience: np.ndarray,
    centre_m: np.ndarray,
    frame: np.ndarray,
    radius_m: float,
    slack_m: float,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each side of each cut: the outward normal in `frame`, and its best edges' supports and saliences."""
    count = len(cuts.photo)
    normals = np.zeros((2 * count, 2))
    supports_m, saliences = np.zeros((2 * count, _CANDIDATES)), np.zeros((2 * count, _CANDIDATES))
    for i in range(count):
        up = aside = depth = 0.0
        for k in range(3):
            up += (cuts.origin_m[i, k] - centre_m[k]) * frame[2, k]
        for k in range(3):
            offset = centre_m[k] + up * frame[2, k] - cuts.origin_m[i, k]
            aside += offset * cuts.across[i, k]
            depth += offset * cuts.away[i, k]
        distance, step_m, first = cuts.distance_m[i], cuts.step_m[i], cuts.start[i]
        depth += distance
        for side in range(2):
            sign, row = 2 * side - 1, 2 * i + side
            bearing = np.arctan2(aside, depth) + sign * np.arcsin(min(radius_m / np.hypot(aside, depth), 0.9))
            for k in range(3):
                outward = sign * (np.cos(bearing) * cuts.across[i, k] - np.sin(bearing) * cuts.away[i, k])
                normals[row, 0] += outward * frame[0, k]
                normals[row, 1] += outward * frame[1, k]
            middle = (cuts.steps[i] - 1) / 2
            at, reach = middle + distance * np.tan(bearing) / step_m, 1.5 * slack_m / step_m + 2
            for j in range(max(int(at - reach), 1), min(int(at + reach) + 2, cuts.steps[i] - 1)):
                before, here, after = strength[first + j - 1], strength[first + j], strength[first + j + 1]
                weakest = np.argmin(saliences[row])
                if here > before > 0 and here >= after > 0 and salience[first + j] > saliences[row, weakest]:
                    slope = (
                        (j - middle + (after - before) / (2 * (2 * here - before - after)))
                        * step_m
                        / distance
                    )
                    supports_m[row, weakest] = sign * (slope * depth - aside) / np.sqrt(1 + slope * slope)
                    saliences[row, weakest] = salience[first + j]
    return normals, supports_m, saliences
