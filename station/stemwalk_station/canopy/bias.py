"""Swinfield et al. 2019: correct the mean canopy height of 0.25 ha cells that photos measure too low.

Under closed canopy the ground that photos find is too high, so heights above it are too small. The
models hold for cell means over such ground, never for single trees.
"""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

CELL_M = 50.0
LEAST_COVER = 0.75
OPEN_M = 1.0  # a cell as low as this shows its ground, and has nothing to correct
FOLDS = 5
_BLOCK_CELLS = 3  # neighbours err alike, so they are held out together
_CLEARLY_BETTER = 0.95

# Each model's number: whether it predicts the height's square, its second predictor, and Table 1's
# coefficients of 1, x, that predictor, and their product.
_MODELS = {
    1: (False, "", (5.55, 0.89)),
    2: (True, "", (10.2, 21.1)),
    3: (False, "T", (5.49, 0.93, 0.25, -0.04)),
    4: (False, "V", (2.91, 1.03, 0.80, -0.054)),
    5: (True, "T", (1.59, 22.5, 0.06, -0.36)),
    6: (True, "V", (15.1, 15.1, 2.56, 0.61)),
}
# The RMSE and bias of each at the paper's second site, which was not in its fit.
_TESTED_M = {
    1: (1.85, -0.89),
    2: (1.9, -0.84),
    3: (1.85, -0.69),
    4: (1.96, -0.9),
    5: (1.91, -0.69),
    6: (1.84, -0.81),
}
MODELS = tuple(_MODELS)


@dataclass(frozen=True)
class Predictors:
    """By cell."""

    height_m: np.ndarray  # x: the mean
    variation_m: np.ndarray  # V: the standard deviation
    position_m: np.ndarray  # T: see `canopy_position`; NaN without a surface model


@dataclass(frozen=True)
class Correction:
    model: int
    coefficients: tuple[float, ...]
    rmse_m: float  # of cells that were not in the fit
    shared_se_m: float  # the error that all of a site's cells have in common

    @property
    def equation(self) -> str:
        squared, second, _ = _MODELS[self.model]
        terms = zip(self.coefficients, ("", " x", f" {second}", f" x {second}"), strict=False)
        right = " + ".join(f"{value:.4g}{name}" for value, name in terms).replace("+ -", "- ")
        return f"{'y²' if squared else 'y'} = {right}"

    def apply(self, cells: Predictors) -> np.ndarray:
        value = np.maximum(_design(self.model, cells) @ self.coefficients, 0)
        return np.where(
            cells.height_m < OPEN_M, cells.height_m, np.sqrt(value) if _MODELS[self.model][0] else value
        )


def published(model: int) -> Correction:
    rmse_m, bias_m = _TESTED_M[model]
    return Correction(model, _MODELS[model][2], rmse_m, abs(bias_m))


def needs_surface(model: int) -> bool:
    return _MODELS[model][1] == "T"


def canopy_position(surface_m: np.ndarray) -> np.ndarray:
    """Each cell's mean elevation less that of the 3 x 3 cells about it."""
    known = np.isfinite(surface_m)
    total, count = (
        ndimage.uniform_filter(v, 3, mode="constant") for v in (np.nan_to_num(surface_m), 1.0 * known)
    )
    return surface_m - total / np.where(known, count, np.nan)


def spatial_folds(rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """A fold for each cell, by blocks where there are enough of them."""
    block = np.unique(np.column_stack([rows, columns]) // _BLOCK_CELLS, axis=0, return_inverse=True)[
        1
    ].ravel()
    block = block if block.max() + 1 >= FOLDS else np.arange(len(rows))
    return np.random.default_rng(0).permutation(block.max() + 1)[block] % FOLDS


def fit_correction(model: int, cells: Predictors, lidar_m: np.ndarray, folds: np.ndarray) -> Correction:
    """By least squares, with a cross-validated error."""
    design, target = _design(model, cells), lidar_m ** (2 if _MODELS[model][0] else 1)

    def fitted(used: np.ndarray) -> Correction:
        return Correction(
            model, tuple(np.linalg.lstsq(design[used], target[used], rcond=None)[0].tolist()), 0, 0
        )

    error_m = np.empty(len(folds))
    for fold in range(FOLDS):
        error_m[folds == fold] = (fitted(folds != fold).apply(cells) - lidar_m)[folds == fold]
    rmse_m = float(np.sqrt(np.mean(error_m**2)))
    by_fold_m = np.std([error_m[folds == fold].mean() for fold in range(FOLDS)], ddof=1) / np.sqrt(FOLDS)
    shared_se_m = float(max(by_fold_m, rmse_m / np.sqrt(len(folds))))
    return Correction(model, fitted(folds >= 0).coefficients, rmse_m, shared_se_m)


def choose(fits: list[Correction]) -> Correction:
    """Model 1, which the paper found the safest outside its data, unless another is clearly better.

    A model with a second predictor must be clearly better than Model 2 as well.
    """
    return min(fits, key=lambda fit: fit.rmse_m / _CLEARLY_BETTER ** min(fit.model, 3))


def _design(model: int, cells: Predictors) -> np.ndarray:
    columns = [np.ones(len(cells.height_m)), cells.height_m]
    if second := _MODELS[model][1]:
        other = cells.position_m if second == "T" else cells.variation_m
        columns += [other, other * cells.height_m]
    return np.column_stack(columns)
