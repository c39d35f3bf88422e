"""Carry what the plots measured over a whole flight.

Crowns miss the suppressed stems, so totals never come from adding up crowns. Each plot's whole figure
is related to the canopy over it, and that relation is applied to plot-sized cells of the flight.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import stdtrit

# A figure of the plots, and the measure of the canopy that carries it.
CARRIERS = {
    "stems_per_ha": "crowns_per_ha",
    "basal_area_m2_ha": "canopy_height_m",
    "volume_m3_ha": "canopy_height_m",
    "biomass_mg_ha": "canopy_height_m",
    "carbon_mg_ha": "canopy_height_m",
}
FEWEST_TO_VALIDATE = 3
_FEWEST_FOR_A_LINE = 6
_FEWEST_CROWNS = 8


@dataclass(frozen=True, kw_only=True)
class Total:
    """figure = intercept + slope * carrier; never negative, and 0 where there is no canopy."""

    carrier: str
    plots: int
    intercept: float
    slope: float
    mean: float  # per hectare of the flight
    total: float
    se: float | None = None  # of the mean
    total_low: float | None = None
    total_high: float | None = None
    left_out_rmse: float | None = None  # of a plot that its fit had not seen
    left_out_bias: float | None = None
    plain_rmse: float | None = None  # the same, guessing the other plots' mean
    beyond_share: float = 0.0  # of the flight, whose canopy lies outside the range of the plots'

    def predict(self, carrier: np.ndarray) -> np.ndarray:
        return _predict((self.intercept, self.slope), carrier)


@dataclass(frozen=True)
class CrownDiameters:
    """DBH in cm = a (height x crown width)^b."""

    a: float
    b: float
    crowns: int
    rmse_cm: float

    def dbh_cm(self, height_m: np.ndarray, width_m: np.ndarray) -> np.ndarray:
        return self.a * (height_m * width_m) ** self.b


def carry(
    name: str, figures: np.ndarray, at_plots: np.ndarray, at_cells: np.ndarray, cells_ha: np.ndarray
) -> Total | None:
    """A ratio for a few plots, a line for more. None if no plot with this figure has any canopy."""
    known = np.isfinite(figures + at_plots)
    x, y, count = at_plots[known], figures[known], int(known.sum())
    if not x.sum() > 0:
        return None
    # The line must still be one with any plot left out.
    line = count >= _FEWEST_FOR_A_LINE and len(np.unique(x)) > 2 and np.polyfit(x, y, 1)[0] > 0
    fit, area_ha = _fit(x, y, line), float(cells_ha.sum())
    mean = float(cells_ha @ _predict(fit, at_cells)) / area_ha
    beyond = (at_cells > 0) & ((at_cells < x.min()) | (at_cells > x.max()))
    errors = {}
    if count >= FEWEST_TO_VALIDATE:
        others = ~np.eye(count, dtype=bool)
        misses = np.array([_predict(_fit(x[rest], y[rest], line), x[~rest])[0] for rest in others]) - y
        rmse, flight_x = float(np.sqrt(np.mean(misses**2))), cells_ha @ at_cells / area_ha
        lever = (
            1 / count + (flight_x - x.mean()) ** 2 / (count * x.var())
            if line
            else (flight_x / x.mean()) ** 2 / count
        )
        se = rmse * float(np.sqrt(lever))
        reach = float(stdtrit(count - 1 - line, 0.975)) * se
        errors = {
            "se": se,
            "total_low": max(0.0, mean - reach) * area_ha,
            "total_high": (mean + reach) * area_ha,
            "left_out_rmse": rmse,
            "left_out_bias": float(misses.mean()),
            "plain_rmse": float(y.std() * count / (count - 1)),
        }
    return Total(
        carrier=CARRIERS[name],
        plots=count,
        intercept=fit[0],
        slope=fit[1],
        mean=mean,
        total=mean * area_ha,
        beyond_share=float(cells_ha[beyond].sum() / area_ha),
        **errors,
    )


def fit_crown_diameters(
    height_m: np.ndarray, width_m: np.ndarray, dbh_cm: np.ndarray
) -> CrownDiameters | None:
    usable = (height_m * width_m > 0) & (dbh_cm > 0)
    size, dbh_cm = (height_m * width_m)[usable], dbh_cm[usable]
    if len(size) < _FEWEST_CROWNS or np.ptp(size) == 0:
        return None
    b = float(np.polyfit(np.log(size), np.log(dbh_cm), 1)[0])
    a = float(dbh_cm.sum() / (size**b).sum())  # unbiased in centimetres, not in logarithms
    rmse_cm = float(np.sqrt(((a * size**b - dbh_cm) ** 2).sum() / (len(size) - 2)))
    return CrownDiameters(a, b, len(size), rmse_cm) if b > 0 else None


def _fit(x: np.ndarray, y: np.ndarray, line: bool) -> tuple[float, float]:
    slope, intercept = np.polyfit(x, y, 1) if line else (y.sum() / x.sum() if x.any() else 0.0, 0.0)
    return float(intercept), float(slope)


def _predict(fit: tuple[float, float], x: np.ndarray) -> np.ndarray:
    return np.where(x == 0, 0.0, np.maximum(fit[0] + fit[1] * x, 0))
