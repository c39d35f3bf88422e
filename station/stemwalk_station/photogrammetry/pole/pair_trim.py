"""Correct a roughly calibrated pair of cameras from its own photos, with no walk to help."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import least_squares
from scipy.spatial.transform import Rotation

from stemwalk_station.photogrammetry.pole.model import Mounts

_LEAST_MATCHES, _MOST_MATCHES = 20, 600
_MATCH_SE = 4e-4  # radians
_INDEPENDENT_MATCHES = 30  # what the lens model leaves out is shared by neighbours, so more add little
_LOOSE_TURN_SE = np.radians(1.5)  # between two cameras that were mounted by eye
_LEAST_TURN_SE = np.radians(0.05)  # between two that were calibrated
_LOOSE_FOCAL_SE, _CALIBRATED_FOCAL_SE = 0.015, 0.005
_LOOSE_K1_SE, _CALIBRATED_K1_SE = 0.06, 0.005


@dataclass(frozen=True)
class TrimmedPair:
    mounts: Mounts
    parallax_se: float  # radians; shared by all that the pair sees
    miss_px: float  # between matching rows, after the correction


def trim_pair(
    mounts: Mounts, first_px: np.ndarray, second_px: np.ndarray, calibrated: bool
) -> TrimmedPair | None:
    """The pair with the turn and the lenses that bring matching pixels into one row; None if too few agree.

    Rows show two of the three angles well. The third, which shifts every parallax, shows only in the corners
    of a wide lens. So it is taken to be as wrong as the other two were, and what is left is `parallax_se`.
    """
    if len(first_px) < _LEAST_MATCHES:
        return None
    focal_se = _CALIBRATED_FOCAL_SE if calibrated else _LOOSE_FOCAL_SE
    k1_se = [_CALIBRATED_K1_SE if any(lens.distortion) else _LOOSE_K1_SE for lens in mounts.lenses]
    prior_se = np.array([*[_LOOSE_TURN_SE] * 3, focal_se, focal_se, *k1_se])
    step = 1 + len(first_px) // _MOST_MATCHES
    some = first_px[::step], second_px[::step]
    share = np.sqrt(min(1.0, _INDEPENDENT_MATCHES / len(some[0])))

    def misses(x: np.ndarray, width: float) -> np.ndarray:
        row, parallax = pair_angles(_trimmed(mounts, x), *some)
        off = np.hypot(row, np.minimum(parallax, 0)) * np.sign(row)  # nothing lies beyond the horizon
        softened = off / np.hypot(1, off / (2 * width))
        return np.append(share * softened / width, x / prior_se)

    x = np.zeros(7)
    for width in _MATCH_SE * np.array([40, 10, 3, 1]):
        if calibrated and width < 5 * _MATCH_SE:
            prior_se[2] = max(np.sqrt(np.mean(x[:2] ** 2)), _LEAST_TURN_SE)
        fit = least_squares(misses, x, args=(width,), x_scale=prior_se, max_nfev=15)
        x = fit.x
    trimmed = _trimmed(mounts, x)
    row, parallax = pair_angles(trimmed, first_px, second_px)
    fits = (np.abs(row) < 5 * _MATCH_SE) & (parallax > -5 * _MATCH_SE)
    if fits.sum() < max(_LEAST_MATCHES, 0.3 * len(fits)):
        return None
    nudges = [pair_angles(_trimmed(mounts, x + nudge), *some)[1] for nudge in np.diag(1e-3 * prior_se)]
    slopes = (np.array(nudges) - parallax[::step])[:, fits[::step]] / (1e-3 * prior_se[:, None])
    variance = np.einsum("in,ij,jn->n", slopes, np.linalg.inv(fit.jac.T @ fit.jac), slopes)
    miss_px = float(np.sqrt(np.mean(row[fits] ** 2)) * mounts.lenses[0].focal_px[0])
    return TrimmedPair(trimmed, float(np.sqrt(np.median(variance))), miss_px)


def _axes(mounts: Mounts) -> np.ndarray:
    """Rows: along the baseline, ahead of it, and across both."""
    along = (mounts.position_m[1] - mounts.position_m[0]) / mounts.baseline_m
    across = np.cross(along, mounts.pole_from_camera[0, :, 2])
    across /= np.linalg.norm(across)
    return np.array([along, np.cross(across, along), across])


def _trimmed(mounts: Mounts, x: np.ndarray) -> Mounts:
    """`x` is the second camera's turn about `_axes`, the two focal lengths' logs, and the two k1."""
    turned = Rotation.from_rotvec(x[:3] @ _axes(mounts)).as_matrix() @ mounts.pole_from_camera[1]
    lenses = [
        replace(
            lens,
            focal_px=(float(lens.focal_px[0] * zoom), float(lens.focal_px[1] * zoom)),
            distortion=(float(lens.distortion[0] + k1), *lens.distortion[1:]),
        )
        for lens, zoom, k1 in zip(mounts.lenses, np.exp(x[3:5]), x[5:], strict=True)
    ]
    return replace(mounts, pole_from_camera=np.array([mounts.pole_from_camera[0], turned]), lenses=lenses)


def pair_angles(mounts: Mounts, first_px: np.ndarray, second_px: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """How far each match's rays miss a common plane with the baseline, and their parallax in it."""
    one, other = (
        lens.rays(pixels) @ (_axes(mounts) @ rotation).T
        for lens, rotation, pixels in zip(
            mounts.lenses, mounts.pole_from_camera, (first_px, second_px), strict=True
        )
    )
    around = np.arctan2(other[:, 2], other[:, 1]) - np.arctan2(one[:, 2], one[:, 1])
    return around * np.hypot(one[:, 1], one[:, 2]), np.arccos(other[:, 0]) - np.arccos(one[:, 0])
