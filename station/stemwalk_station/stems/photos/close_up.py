"""One trunk photographed from so near that it fills the photos, with no ground and little length in view.

Every limit here is a share of the cloud's own size, so the result scales exactly with the photos' scale.
"""

from dataclasses import replace

import numpy as np
from scipy.optimize import least_squares

from stemwalk_station.stems import flags
from stemwalk_station.stems.cylinders import frames_along
from stemwalk_station.stems.girth import Girth, fit_girth
from stemwalk_station.stems.records import Section, Stem
from stemwalk_station.stems.rules import SHORT_ARC_DEG

CLOSE_UP_M = 1.5  # the usual range of photos that are close-ups
_SAMPLE, _SEEDS = 3000, 400
_LEAST_SHARE = 0.4  # of the cloud that lies on the trunk
_LEAST_ARC_DEG = 90  # a wall or a board would pass for a giant on less
_ELLIPSE_ARC_DEG = 280
_ROUGHEST = 0.08  # the bark's scatter over the radius
_FARTHEST = 4.0  # radii from the bark; from farther off, silhouettes measure better
_MOST_LEAN = 0.7
_USUAL_RADIUS_M = 0.2  # at which the cut is fitted


def close_up_stem(xyz_m: np.ndarray, cameras_m: np.ndarray) -> Stem | None:
    """The trunk, cut as near to the cameras' height as it was seen."""
    if len(xyz_m) < 300:
        return None
    middle_m = np.median(xyz_m, axis=0)
    unit_m = float(np.median(np.linalg.norm(xyz_m - middle_m, axis=1)))
    points, cameras = (xyz_m - middle_m) / unit_m, (cameras_m - middle_m) / unit_m
    sample = points[:: len(points) // _SAMPLE + 1]

    def about(x: np.ndarray, places: np.ndarray) -> np.ndarray:
        return (places - [x[0], x[1], 0]) @ _frame(x).T

    def misses(x: np.ndarray, places: np.ndarray) -> np.ndarray:
        return np.linalg.norm(about(x, places)[:, :2], axis=1) - x[2]

    x = least_squares(
        misses, [*_best_circle(sample[:, :2]), 0, 0], loss="cauchy", f_scale=0.05, args=(sample,)
    ).x
    radius, off = float(x[2]), misses(x, points)
    on_bark = np.abs(off) < 0.2 * radius
    if on_bark.mean() < _LEAST_SHARE or np.hypot(*x[3:]) > _MOST_LEAN or misses(x, cameras).min() < 0:
        return None
    if np.median(misses(x, cameras)) > _FARTHEST * radius:
        return None
    noise, local = 1.48 * float(np.median(np.abs(off[on_bark]))), about(x, points[on_bark])
    low, high = np.percentile(local[:, 2], [25, 75])
    if noise > _ROUGHEST * radius or high - low < 0.25 * radius:
        return None
    along = float(np.clip(np.median(about(x, cameras)[:, 2]), low, high))
    cut = local[np.abs(local[:, 2] - along) < 0.25 * radius, :2] / radius * _USUAL_RADIUS_M
    cut = cut[:: len(cut) // 2000 + 1]
    girth = fit_girth(cut, np.zeros(2), _USUAL_RADIUS_M, max(noise / radius, 0.005) * _USUAL_RADIUS_M)
    if girth is None or girth.arc_deg < _LEAST_ARC_DEG:
        return None
    if girth.shape == "ellipse" and girth.arc_deg < _ELLIPSE_ARC_DEG:
        girth = _as_circle(girth, cut)
    scale = unit_m * radius / _USUAL_RADIUS_M
    on_axis_m = middle_m + unit_m * np.array([x[0], x[1], 0])
    breast = Section(
        along_m=np.nan,
        centre_m=on_axis_m + np.append(scale * girth.centre_m, unit_m * along) @ _frame(x),
        diameter_cm=100 * scale * girth.diameter_m,
        se_cm=100 * scale * girth.se_m,
        shape=girth.shape,
        arc_deg=girth.arc_deg,
        residual_cm=100 * scale * girth.residual_m,
        count=int(girth.on_bark.sum()),
        outline_m=scale * girth.outline_m,
        points_m=scale * (cut[::5] - girth.centre_m),
    )
    marks = (flags.CLOUD_DIAMETER, flags.NO_GROUND, *[flags.SHORT_ARC] * (girth.arc_deg < SHORT_ARC_DEG))
    return Stem(centre_m=breast.centre_m, ground_z_m=None, direction=_frame(x)[2], breast=breast, flags=marks)


def _as_circle(girth: Girth, cut_m: np.ndarray) -> Girth:
    """So short a piece cannot tell an oval from a lump, which an ellipse carries round the unseen side.

    What the ellipse would have given goes into the error.
    """
    fit = least_squares(
        lambda x: np.linalg.norm(cut_m - x[:2], axis=1) - x[2],
        [0, 0, _USUAL_RADIUS_M],
        loss="cauchy",
        f_scale=2 * girth.residual_m + 1e-4,
    )
    turn, diameter_m = np.linspace(0, 2 * np.pi, 73), 2 * float(fit.x[2])
    return replace(
        girth,
        centre_m=fit.x[:2],
        diameter_m=diameter_m,
        se_m=float(np.hypot(girth.se_m, (diameter_m - girth.diameter_m) / 2)),
        shape="circle",
        residual_m=1.48 * float(np.median(np.abs(fit.fun))),
        outline_m=diameter_m / 2 * np.column_stack([np.cos(turn), np.sin(turn)]),
    )


def _frame(x: np.ndarray) -> np.ndarray:
    direction = np.array([x[3], x[4], 1.0])
    return frames_along(direction[None] / np.linalg.norm(direction))[0]


def _best_circle(xy: np.ndarray) -> tuple[float, float, float]:
    """Of circles through three points each, the one that the most lie close to."""
    triples = xy[np.random.default_rng(0).integers(len(xy), size=(_SEEDS, 3))]
    design = np.dstack([2 * triples, np.ones((_SEEDS, 3))])
    centres = (np.linalg.pinv(design) @ (triples**2).sum(axis=2, keepdims=True))[:, :2, 0]
    radii = np.linalg.norm(triples[:, 0] - centres, axis=1)
    off = np.abs(np.linalg.norm(xy - centres[:, None], axis=2) - radii[:, None])
    best = np.argmin(np.minimum(off, 0.15).sum(axis=1))
    return centres[best, 0], centres[best, 1], radii[best]
