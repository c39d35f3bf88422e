"""Every stem's height with its 95% bounds, from all that is known of it and of its plot.

A tree's evidence is a likelihood over heights: its tip if that was seen, the highest part seen, and the
taper of its stem. The plot has a height-diameter curve and a typical stem form r, neither of them known.
Every tree's evidence weighs the possible plots, and each tree's height is then averaged over them.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from scipy.special import logsumexp, ndtr

from stemwalk_station.stems import flags
from stemwalk_station.stems.heights.height_curve import usual_height_m
from stemwalk_station.stems.heights.taper import HEIGHTS_M, FormPrior, form_weights, taper_evidence
from stemwalk_station.stems.records import Height, Stem

FIELD_SE = 0.03  # of a height taken with a hypsometer, as a share of it
_LOG_HEIGHTS = np.log(HEIGHTS_M)
# A plot's curve is the usual one, raised by a level and turned about its mean tree, all in logarithms.
_LEVELS, _LEVEL_SPREAD = np.linspace(-1.2, 1.0, 89), 0.3
_TURNS, _USUAL_TURN, _TURN_SPREAD = np.linspace(-0.9, 0.6, 13), -0.2, 0.3
_SCATTERS, _SCATTER_WEIGHTS = np.array([0.06, 0.09, 0.13, 0.22]), np.array([0.27, 0.45, 0.23, 0.05])
_FORM_STEPS = np.linspace(-3, 3, 13)  # the plot's r, in spreads from the prior's
# A plot's stems all depart from Kunze's curve alike, so their number would make a small misfit a sure one.
_BEND_TRUST = 0.2  # what the bend of the stems' curves counts for in a plot's r
_ODD_TAPER = 0.1  # share of stems whose taper says nothing of their height: forked, broken or badly seen
_ODD_HEIGHT = 0.015  # share of trees far off the plot's curve
# The thick trees carry the canopy, unless taller ones outside the list overtop them.
_DOMINANT, _CROWNS_SE, _OVERTOPPED = 0.9, 0.04, 0.01
_OWN_SKY, _SKY_SE = 0.25, 0.025  # the share of skylines that are the tree's own, and their error
_OTHER_CROWNS, _FALSE_SKY = 0.4, 0.03  # how much higher the rest usually are; and for a hole in a crown
_BORROWED_TIP = 1.06  # a tip this much over the tree's likely height is another tree's
_WIDEST_MODEL = 3.5  # bounds farther apart than this factor are no estimate


def estimate_heights(
    stems: list[Stem], known_m: Mapping[int, float] | None = None, prior: FormPrior | None = None
) -> list[Stem]:
    """The stems with `height` filled in. `known_m` holds field heights, by index into `stems`.

    A stem without ground gets no height, and one without any diameter at most a lower bound.
    """
    known_m, prior = known_m or {}, prior or FormPrior()
    tips = {i: (stem.top_m, stem.tip_se_m) for i, stem in enumerate(stems) if stem.top_m and stem.tip_se_m}
    tips |= {i: (height_m, FIELD_SE * height_m) for i, height_m in known_m.items()}
    diameters_cm = [_diameter_cm(stem) for stem in stems]
    pooled = [
        i
        for i, stem in enumerate(stems)
        if diameters_cm[i]
        and flags.BROKEN_TOP not in stem.flags
        and (stem.ground_z_m is not None or i in tips)
    ]
    chances = {}
    if pooled:
        forms = form_weights(prior.median * np.exp(prior.stand_spread * _FORM_STEPS), prior.tree_spread)
        tapers = np.array([_taper(stems[i], forms) for i in pooled])
        evidence = tapers * np.array([_bounds(stems[i], tips.get(i)) for i in pooled])[:, None]
        usual_m = usual_height_m(np.array([diameters_cm[i] for i in pooled]))
        chances = dict(zip(pooled, _pool(evidence, tapers, np.log(usual_m), _crowns_m(stems)), strict=True))
    return [replace(stem, height=_height(stem, tips.get(i), chances.get(i))) for i, stem in enumerate(stems)]


def without_borrowed_tips(stems: list[Stem]) -> list[Stem]:
    """Photos can agree on a skyline that is a taller neighbour's. Such a tip stays only as `sky_m`."""
    tipless = [replace(stem, top_m=None, tip_se_m=None) for stem in stems]
    return [
        stem if stem.top_m and likely.height and stem.top_m < _BORROWED_TIP * likely.height.best_m else bare
        for stem, bare, likely in zip(stems, tipless, estimate_heights(tipless), strict=True)
    ]


def _crowns_m(stems: list[Stem]) -> float | None:
    seen_m = [stem.crowns_m for stem in stems if stem.crowns_m]
    return float(np.percentile(seen_m, 75)) if len(seen_m) >= 5 else None


def _diameter_cm(stem: Stem) -> float | None:
    if stem.breast is not None:
        return stem.breast.diameter_cm
    return float(np.median([section.diameter_cm for section in stem.curve[:3]])) if stem.curve else None


def _seen_m(stem: Stem) -> float:
    """How high the tree is known to reach."""
    if stem.ground_z_m is None:
        return 0.0
    return max([stem.top_m or 0.0, *(float(section.centre_m[2]) - stem.ground_z_m for section in stem.curve)])


def _taper(stem: Stem, forms: np.ndarray) -> np.ndarray:
    """The likelihood of each height (columns), for each typical r of the plot (rows)."""
    likelihood = np.ones((len(forms), len(HEIGHTS_M)))
    if stem.curve and stem.ground_z_m is not None:
        rows = [(one.centre_m[2] - stem.ground_z_m, one.diameter_cm, one.se_cm) for one in stem.curve]
        likelihood = forms @ np.exp(taper_evidence(*np.array(rows).T)).T + 1e-12
        likelihood += _ODD_TAPER * likelihood[len(forms) // 2].mean()
    return likelihood


def _bounds(stem: Stem, tip: tuple[float, float] | None) -> np.ndarray:
    """The likelihood of each height, by the tip or by how much of the tree was seen."""
    if tip is not None:
        spread = max(tip[1] / tip[0], 0.02)
        return np.exp(-0.5 * ((_LOG_HEIGHTS - np.log(tip[0])) / spread) ** 2) + 1e-9
    seen_m = max(_seen_m(stem), 1.0)
    over_seen = ndtr((_LOG_HEIGHTS - np.log(seen_m)) / 0.02)
    under_canopy = ndtr((np.log(1.03 * max(stem.canopy_m or np.inf, seen_m)) - _LOG_HEIGHTS) / 0.03)
    return over_seen * under_canopy * _under_sky(stem.sky_m) + 1e-9


def _under_sky(sky_m: float | None) -> np.ndarray | float:
    """The sky begins just over the tree's own tip, or anywhere higher where other crowns are in the way."""
    if sky_m is None:
        return 1.0
    over = np.log(sky_m) - _LOG_HEIGHTS
    own = np.exp(-0.5 * ((over - _SKY_SE) / _SKY_SE) ** 2) / (_SKY_SE * np.sqrt(2 * np.pi))
    behind = ndtr(over / _SKY_SE) * np.exp(-np.maximum(over, 0) / _OTHER_CROWNS) / _OTHER_CROWNS
    return _OWN_SKY * own + (1 - _OWN_SKY) * behind + _FALSE_SKY


def _pool(
    evidence: np.ndarray, tapers: np.ndarray, log_usual: np.ndarray, crowns_m: float | None
) -> np.ndarray:
    """The chance of each height for each tree. `evidence` (trees, forms, heights) includes `tapers`."""
    off = (_LOG_HEIGHTS[:, None] - _LOG_HEIGHTS)[None] / _SCATTERS[:, None, None]
    wide = (_LOG_HEIGHTS[:, None] - _LOG_HEIGHTS) / 0.4
    scatter = (1 - _ODD_HEIGHT) * np.exp(-0.5 * off**2) / _SCATTERS[:, None, None]
    scatter += _ODD_HEIGHT * np.exp(-0.5 * wide**2) / 0.4  # (scatters, height on the curve, height)

    def on_curve(tree: int) -> np.ndarray:
        """For each level and turn, the index of the height that the plot's curve gives a tree."""
        log_m = log_usual[tree] + _LEVELS[:, None] + _TURNS * (log_usual[tree] - log_usual.mean())
        steps = np.rint((log_m - _LOG_HEIGHTS[0]) / (_LOG_HEIGHTS[1] - _LOG_HEIGHTS[0])).astype(int)
        return np.clip(steps, 0, len(HEIGHTS_M) - 1).ravel()

    fits = [one @ scatter for one in evidence]  # each (scatters, forms, height on the curve)
    log_curves = (
        -0.5
        * ((_LEVELS[:, None] / _LEVEL_SPREAD) ** 2 + ((_TURNS - _USUAL_TURN) / _TURN_SPREAD) ** 2).ravel()
    )
    log_scatters = np.log(_SCATTER_WEIGHTS)[:, None, None]
    # The bend of a stem's curve hints at r. But a plot's stems all depart from Kunze's curve alike, and their
    # highest sections are measured worst, so summed over the plot that hint would pass for proof.
    bends = log_scatters + sum(np.log(one @ scatter)[:, :, on_curve(i)] for i, one in enumerate(tapers))
    log_forms = -0.5 * _FORM_STEPS**2 - (1 - _BEND_TRUST) * logsumexp(bends, axis=(0, 2))
    log_plots = log_scatters + log_curves + log_forms[:, None]
    if crowns_m is not None:
        thick = int(np.argsort(log_usual)[int(_DOMINANT * (len(log_usual) - 1))])
        reaches = ndtr((_LOG_HEIGHTS[on_curve(thick)] - np.log(crowns_m)) / _CROWNS_SE)
        log_plots += np.log(reaches + _OVERTOPPED)
    for tree, fit in enumerate(fits):
        log_plots += np.log(fit)[:, :, on_curve(tree)]
    plots = np.exp(log_plots - log_plots.max())
    scatters, forms, curves = np.nonzero(plots > 1e-5)

    chances = []
    for tree, fit in enumerate(fits):
        at = np.ravel_multi_index((scatters, forms, on_curve(tree)[curves]), fit.shape)
        others = np.bincount(at, plots[scatters, forms, curves], fit.size).reshape(fit.shape) / fit
        chances.append(((others @ scatter).sum(axis=0) * evidence[tree]).sum(axis=0))
    return np.array(chances)


def _height(stem: Stem, tip: tuple[float, float] | None, chances: np.ndarray | None) -> Height | None:
    if tip is not None:
        return Height(
            best_m=tip[0],
            low_m=max(tip[0] - 1.96 * tip[1], 0),
            high_m=tip[0] + 1.96 * tip[1],
            source="measured",
        )
    seen_m = _seen_m(stem)
    if chances is not None:
        shares = (np.cumsum(chances) - chances / 2) / chances.sum()
        low_m, best_m, high_m = (
            max(float(m), seen_m) for m in np.interp([0.025, 0.5, 0.975], shares, HEIGHTS_M)
        )
        if high_m < _WIDEST_MODEL * low_m:
            return Height(best_m=best_m, low_m=low_m, high_m=high_m, source="modelled")
    return Height(best_m=seen_m, low_m=seen_m, high_m=None, source="lower bound") if seen_m else None
