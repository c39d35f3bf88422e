"""How well paired measurements agree."""

from dataclasses import dataclass

import numpy as np
from scipy.special import stdtr


@dataclass(frozen=True, kw_only=True)
class Agreement:
    """Errors are ours minus the field's, and relative ones are of the field's mean (Liu 2018, 6 to 9)."""

    count: int
    bias: float | None = None
    rmse: float | None = None
    bias_percent: float | None = None
    rmse_percent: float | None = None
    mae: float | None = None
    worst: float | None = None
    bias_se: float | None = None
    t: float | None = None  # the paired t-test of no bias
    p: float | None = None
    slope: float | None = None  # of ours on the field's
    intercept: float | None = None
    r2: float | None = None

    def named(self, quantity: str, unit: str) -> dict[str, float | None]:
        """As `comparison.json` has them: dbh_bias_cm, dbh_slope and so on."""
        with_unit = ("bias", "rmse", "mae", "worst", "bias_se", "intercept")
        return {
            f"{quantity}_{key}" + f"_{unit}" * (key in with_unit): value for key, value in vars(self).items()
        }


def agreement(ours: np.ndarray, field: np.ndarray) -> Agreement:
    """Of the pairs in which both are known. Outliers stay in."""
    known = np.isfinite(ours + field)
    ours, field = ours[known], field[known]
    count, errors = len(ours), ours - field
    if not count:
        return Agreement(count=0)
    bias, rmse, mean = float(errors.mean()), float(np.sqrt(np.mean(errors**2))), float(field.mean())
    se = float(errors.std(ddof=1) / np.sqrt(count)) if count > 1 else None
    t = bias / se if se and se > 1e-9 else None
    slope = intercept = r2 = None
    if count > 2 and np.ptp(field) > 0:
        slope = float(np.cov(ours, field)[0, 1] / field.var(ddof=1))
        intercept = float(ours.mean() - slope * mean)
        r2 = float(np.corrcoef(ours, field)[0, 1] ** 2) if np.ptp(ours) > 0 else None
    return Agreement(
        count=count,
        bias=bias,
        rmse=rmse,
        bias_percent=100 * bias / mean if mean else None,
        rmse_percent=100 * rmse / mean if mean else None,
        mae=float(np.abs(errors).mean()),
        worst=float(errors[np.abs(errors).argmax()]),
        bias_se=se,
        t=t,
        p=None if t is None else float(2 * stdtr(count - 1, -abs(t))),
        slope=slope,
        intercept=intercept,
        r2=r2,
    )


def detection(matched: int, missed: int, extra: int) -> dict[str, float | None]:
    def share(part: int, rest: int) -> float | None:
        return part / (part + rest) if part + rest else None

    rates = {"recall": share(matched, missed), "precision": share(matched, extra)}
    return {
        "matched": matched,
        "missed": missed,
        "extra": extra,
        **rates,
        "f1": share(2 * matched, missed + extra),
    }
