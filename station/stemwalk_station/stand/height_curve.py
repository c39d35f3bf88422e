"""Naslund's height curve, and the heights that it gives to trees without one."""

from dataclasses import replace

import numpy as np
from scipy.special import stdtrit

from stemwalk_station.stand.records import HeightCurve, TreeList
from stemwalk_station.stems.flags import BROKEN_TOP
from stemwalk_station.timber.species import identity

FEWEST_HEIGHTS = 3
FEWEST_OF_SPECIES = 10  # for a curve of its own
TRUSTED = ("measured", "drone")
_USUAL_POWER, _FEWEST_FOR_POWER = 0.5, 30
_RATIOS_CM = (1e-3, 1e4)  # of a to b: from a level curve to one that never levels off
_LEAST_SCATTER = 0.03  # a few trees may lie on the curve by chance


def fit_curve(dbh_cm: np.ndarray, height_m: np.ndarray, breast_height_m: float) -> HeightCurve | None:
    """Least squares in height, with a and b positive. None for too few trees, or all of one DBH."""
    usable = (dbh_cm > 0) & (height_m > breast_height_m)
    order = np.lexsort((height_m[usable], dbh_cm[usable]))  # the order of the rows must not matter
    d, h = dbh_cm[usable][order], height_m[usable][order]
    if len(d) < FEWEST_HEIGHTS or d[0] == d[-1]:
        return None
    a, b = _naslund_terms(d, h - breast_height_m)
    fitted = breast_height_m + (d / (a + b * d)) ** 2
    errors = np.log(h / fitted)
    power = _USUAL_POWER
    if len(d) >= _FEWEST_FOR_POWER and np.ptp(fitted) > 1:
        power = float(np.clip(1 + np.polyfit(np.log(fitted), np.log(np.abs(errors) + 0.01), 1)[0], 0, 1))
    relative = fitted ** (power - 1)
    variance = max(np.sum((errors / relative) ** 2) / (len(d) - 2), (_LEAST_SCATTER / relative.mean()) ** 2)
    # The scatter grows with height, which the plain formula for the covariance would ignore.
    influence = np.linalg.pinv(_slopes(d, a, b)) * fitted**power
    rmse_m = float(np.sqrt(np.mean((h - fitted) ** 2)))
    covariance = variance * influence @ influence.T
    return HeightCurve("", a, b, breast_height_m, len(d), (d[0], d[-1]), rmse_m, variance, power, covariance)


def fit_curves(trees: TreeList, breast_height_m: float) -> list[HeightCurve]:
    """From the trusted heights of `trees`: one for all species first, then one for each that has enough."""
    trees = trees.only(np.isin(trees.height_source, TRUSTED) & ~trees.has_flag(BROKEN_TOP))
    common = fit_curve(trees.dbh_cm, trees.height_m, breast_height_m)
    if common is None:
        return []
    curves = [common]
    names, kind, counts = np.unique(_keys(trees.species), return_inverse=True, return_counts=True)
    for number in np.flatnonzero((counts >= FEWEST_OF_SPECIES) & (counts < len(trees)) & (names != "")):
        rows = kind == number
        curve = fit_curve(trees.dbh_cm[rows], trees.height_m[rows], breast_height_m)
        if curve and curve.count >= FEWEST_OF_SPECIES:
            curves.append(replace(curve, species=min(trees.species[rows])))
    return curves


def curve_numbers(species: np.ndarray, curves: list[HeightCurve]) -> np.ndarray:
    """The index in `curves` of each tree's curve."""
    own = {identity(curve.species): number for number, curve in enumerate(curves)}
    return np.array([own.get(key, 0) for key in _keys(species)], int)


def height_bounds_m(curve: HeightCurve, dbh_cm: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where 95% of single trees of these diameters end."""
    best = curve.height_m(dbh_cm)
    slopes = _slopes(dbh_cm, curve.a, curve.b) / best[:, None]
    variance = curve.log_variance * best ** (2 * curve.scatter_power - 2)
    variance += np.einsum("ij,jk,ik->i", slopes, curve.covariance, slopes)
    factor = np.exp(np.minimum(stdtrit(curve.count - 2, 0.975) * np.sqrt(variance), np.log(5)))
    return np.maximum(best / factor, curve.breast_height_m), np.maximum(np.minimum(best * factor, 130), best)


def with_modelled_heights(trees: TreeList, curves: list[HeightCurve], live: np.ndarray) -> TreeList:
    """Give the curve's height to each `live` tree that has a DBH and no height, or only a lower bound."""
    wanting = (
        live & np.isfinite(trees.dbh_cm) & (np.isnan(trees.height_m) | (trees.height_source == "lower bound"))
    )
    wanting &= ~trees.has_flag(BROKEN_TOP) | np.isnan(trees.height_m)
    if not curves or not wanting.any():
        return trees
    best, low, high = trees.height_m.copy(), trees.height_low_m.copy(), trees.height_high_m.copy()
    beyond = trees.has_flag("height_extrapolated")
    numbers = curve_numbers(trees.species, curves)
    for number in np.unique(numbers[wanting]):
        curve, rows = curves[number], wanting & (numbers == number)
        dbh_cm, seen_m = trees.dbh_cm[rows], trees.height_m[rows]
        middle_m = curve.height_m(dbh_cm)
        low_m, high_m = height_bounds_m(curve, dbh_cm)
        best[rows] = np.fmax(middle_m, seen_m).round(2)
        low[rows] = np.fmax(low_m, seen_m).round(2)
        high[rows] = (best[rows] + high_m - middle_m).round(2)
        beyond[rows] = (dbh_cm < curve.dbh_range_cm[0]) | (dbh_cm > curve.dbh_range_cm[1])
    source = np.where(wanting, "modelled", trees.height_source)
    trees = replace(trees, height_m=best, height_low_m=low, height_high_m=high, height_source=source)
    from_curve = wanting | trees.has_flag("height_from_curve")
    return trees.flagged("height_from_curve", from_curve).flagged("height_extrapolated", beyond)


def without_modelled_heights(trees: TreeList) -> TreeList:
    """Take back what `with_modelled_heights` gave, so that other curves can give it."""
    given = trees.has_flag("height_from_curve") & (trees.height_source == "modelled")
    return replace(
        trees.flagged("height_from_curve", given & False).flagged("height_extrapolated", given & False),
        height_m=np.where(given, np.nan, trees.height_m),
        height_low_m=np.where(given, np.nan, trees.height_low_m),
        height_high_m=np.where(given, np.nan, trees.height_high_m),
        height_source=np.where(given, "", trees.height_source),
    )


def _naslund_terms(dbh_cm: np.ndarray, rise_m: np.ndarray) -> tuple[float, float]:
    """The a and b of rise = (d / (a + b d))^2. Given a / b the best b is plain, so only a / b is sought."""

    def fit(log_ratio: float) -> tuple[float, float]:
        shape = (dbh_cm / (np.exp(log_ratio) + dbh_cm)) ** 2
        top_m = shape @ rise_m / (shape @ shape)
        return np.sum((top_m * shape - rise_m) ** 2), top_m

    low, high = np.log(_RATIOS_CM)
    while high - low > 1e-7:
        tried = np.linspace(low, high, 9)
        best = int(np.argmin([fit(log_ratio)[0] for log_ratio in tried]))
        low, high = tried[max(best - 1, 0)], tried[min(best + 1, 8)]
    b = fit(low)[1] ** -0.5
    return float(b * np.exp(low)), float(b)


def _slopes(dbh_cm: np.ndarray, a: float, b: float) -> np.ndarray:
    by_a = -2 * dbh_cm**2 / (a + b * dbh_cm) ** 3
    return np.column_stack([by_a, by_a * dbh_cm])


def _keys(species: np.ndarray) -> np.ndarray:
    key = {name: identity(name) for name in set(species)}
    return np.array([key[name] for name in species], object)
