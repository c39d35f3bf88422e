"""Tree height from the lower stem, by Kunze's curve: d^2 = p (H - h)^r.

Liu et al. (2018) solve it through three diameters. On real stems that often has no solution, because a few
metres of stem show little more than r / H. So all sections are fitted, each by its own error, with a prior
on r.
"""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

HEIGHTS_M = np.geomspace(1.5, 120, 220)  # the heights that evidence is weighed over
FORMS = np.geomspace(0.4, 4, 31)  # values of r: 1 is a paraboloid, 2 a cone
LOWEST_SECTION_M = 1.2  # under it is butt swell
# How a stem departs from the curve, as shares of its diameter.
_SWELL, _SWELL_SPREAD, _SWELL_FADE_M = 0.02, 0.025, 1.0  # what is left of the butt swell at 1.3 m
_WAVER, _WAVER_M = 0.015, 4.0  # slow changes of form
_LUMP = 0.008
_FORK_STEP = 0.12


@dataclass(frozen=True)
class FormPrior:
    """What r is expected to be: log-normal, between stands and between the trees of one."""

    median: float = 1.2
    stand_spread: float = 0.16
    tree_spread: float = 0.16


# Beams widen, stems sway and twigs cling, so scans show stems tapering less than they do, some far less.
SCANNED_FORM = FormPrior(median=0.9, stand_spread=0.4)


def taper_evidence(along_m: np.ndarray, diameter_cm: np.ndarray, se_cm: np.ndarray) -> np.ndarray:
    """The log likelihood of the sections for each of HEIGHTS_M (rows) and FORMS (columns), up to a constant.

    No stem is a Kunze curve: it departs from one smoothly, and swells toward the butt. Both are allowed
    for, so that many sections close together do not pass for many independent facts.
    """
    used = (along_m >= LOWEST_SECTION_M) & (diameter_cm > 0) & np.isfinite(se_cm)
    along_m, log_d, se = along_m[used], np.log(diameter_cm[used]), (se_cm / diameter_cm)[used]
    # Over a fork a stem is suddenly and lastingly thinner, and its curve is another.
    if len(along_m) >= 4:
        level = np.median(sliding_window_view(np.pad(log_d + 0.04 * along_m, 1, "edge"), 3), axis=1)
        forks = np.diff(level) + 2 * np.hypot(se[1:], se[:-1]) < -_FORK_STEP
        unforked = np.argmax(np.r_[False, forks, True])
        along_m, log_d, se = along_m[:unforked], log_d[:unforked], se[:unforked]
    if len(along_m) < 2:
        return np.zeros((len(HEIGHTS_M), len(FORMS)))
    swell = np.exp(-(along_m - 1.3) / _SWELL_FADE_M)
    log_d = log_d - _SWELL * swell
    shared = (
        _WAVER**2 * np.exp(-np.abs(along_m[:, None] - along_m) / _WAVER_M)
        + _SWELL_SPREAD**2 * np.outer(swell, swell)
        + 100  # p is free
    )
    variance = se**2 + _LUMP**2
    trend = np.column_stack([np.ones(len(se)), along_m, along_m**2])[:, : 2 if len(se) < 8 else 3]
    for _ in range(3):  # a section far off the stem's own trend is a whorl or a bad fit
        root = (variance + _WAVER**2) ** -0.5
        off = log_d - trend @ np.linalg.lstsq(trend * root[:, None], log_d * root)[0]
        variance = np.maximum(se**2 + _LUMP**2, off**2 / 2 - 2 * _WAVER**2)
    precision = np.linalg.inv(shared + np.diag(variance))
    shape = np.log(np.maximum(HEIGHTS_M[:, None] - along_m, 0.02)) / 2
    weighted = shape @ precision
    misfit = (weighted * shape).sum(axis=1)[:, None] * FORMS**2 - 2 * (weighted @ log_d)[:, None] * FORMS
    return -0.5 * (misfit - misfit.min())


def form_weights(median: np.ndarray | float, spread: float) -> np.ndarray:
    """The prior (..., FORMS) on r."""
    weights = np.exp(-0.5 * ((np.log(FORMS) - np.log(np.asarray(median))[..., None]) / spread) ** 2)
    return weights / weights.sum(axis=-1, keepdims=True)
