"""Above-ground carbon density from mean canopy height, as `factor * height ** power`."""

from dataclasses import dataclass

import numpy as np

CARBON_SHARE = 0.47  # of dry biomass
# Assumptions, since the paper gives no error for its equation at a new site.
ASSUMED_SITE_ERROR, ASSUMED_CELL_ERROR = 0.15, 0.25
_DRAWS = 1000
_MOST_FOLDS = 500  # up to this many plots, each is left out by itself
_LOWEST_M = 0.1
_POWERS = (0.1, 4.0)


@dataclass(frozen=True)
class Equation:
    factor: float
    power: float
    draws: np.ndarray  # (n, 2) factors and powers that are as likely
    scatter: float  # the variance of a plot about the curve, over its density
    held_out_rmse_t_ha: float | None = None

    def density_t_ha(self, height_m: np.ndarray) -> np.ndarray:
        return self.factor * np.maximum(height_m, 0) ** self.power


def published_equation() -> Equation:
    """Swinfield et al. 2019, equation 7, with basal area 1.12 H and wood density 0.385 H^0.097."""
    factor, power = 0.567 * 1.12**1.081 * 0.385**0.186, 0.554 + 1.081 + 0.097 * 0.186
    factors = factor * np.random.default_rng(0).lognormal(0, ASSUMED_SITE_ERROR, _DRAWS)
    draws = np.column_stack([factors, np.full(_DRAWS, power)])
    return Equation(factor, power, draws, ASSUMED_CELL_ERROR**2 * factor * 16.6**power)


def fit_equation(height_m: np.ndarray, carbon_t_ha: np.ndarray) -> Equation:
    """With scatter that grows with the density. A fit to logarithms would run low, and lose empty plots."""
    count = len(height_m)
    factor, power = _fit(height_m, carbon_t_ha, np.ones((1, count)))[0]
    fold = np.arange(count) % _MOST_FOLDS
    without = _fit(height_m, carbon_t_ha, 1.0 * (fold != np.unique(fold)[:, None]))
    error_t_ha = without[fold, 0] * height_m ** without[fold, 1] - carbon_t_ha
    # The jackknife's covariance, with Student's tails: a bootstrap is too narrow with few plots.
    moves = np.column_stack([np.log(without[:, 0] / factor), without[:, 1] - power])
    random = np.random.default_rng(1)
    spread = random.normal(size=(_DRAWS, len(moves))) @ moves
    spread /= np.sqrt(random.chisquare(count - 2, (_DRAWS, 1)) / (count - 2))
    draws = np.column_stack([factor * np.exp(spread[:, 0].clip(-50, 50)), power + spread[:, 1].clip(-10, 10)])
    scatter, rmse_t_ha = np.sum(error_t_ha**2) / carbon_t_ha.sum(), np.sqrt(np.mean(error_t_ha**2))
    return Equation(float(factor), float(power), draws, float(scatter), float(rmse_t_ha))


def total_t(
    equation: Equation, height_m: np.ndarray, area_ha: np.ndarray, height_se_m: float
) -> tuple[float, float, float]:
    """Density times area, summed, with its 95% bounds.

    They hold the equation's error, a height error that all cells share, and the cells' own scatter.
    """
    random, density = np.random.default_rng(2), equation.density_t_ha(height_m)
    levels_m, level_of = np.unique(height_m.round(2), return_inverse=True)  # keeps the draws' cost fixed
    level_ha = np.bincount(level_of, area_ha)
    shifts_m = random.normal(0, height_se_m, len(equation.draws))
    totals = [
        factor * np.maximum(levels_m + shift_m, _LOWEST_M) ** power @ level_ha
        for (factor, power), shift_m in zip(equation.draws, shifts_m, strict=True)
    ]
    own_t = np.sqrt(equation.scatter * density @ area_ha**2)
    low, high = np.percentile(totals + random.normal(0, own_t, len(totals)), [2.5, 97.5])
    return float(density @ area_ha), max(0.0, float(low)), float(high)


def _fit(height_m: np.ndarray, carbon_t_ha: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Quasi-Poisson regression for each row of weights. Its one equation rises with the power: bisect."""
    logs = np.log(np.maximum(height_m, _LOWEST_M))
    carbon = np.maximum(weights @ carbon_t_ha, 1e-12)
    wanted = weights @ (carbon_t_ha * logs) / carbon
    low, high = (np.full(len(weights), limit) for limit in _POWERS)
    for _ in range(30):
        power = (low + high) / 2
        curve = weights * np.exp(power[:, None] * logs)
        too_flat = curve @ logs / curve.sum(axis=1) < wanted
        low, high = np.where(too_flat, power, low), np.where(too_flat, high, power)
    return np.column_stack([carbon / curve.sum(axis=1), power])
