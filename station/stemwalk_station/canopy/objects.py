"""Wang et al. 2021: crowns from image objects, which are cut from the bands and the heights together.

Edges cut the image into objects, the full lambda schedule merges them, and an SVM with a sigmoid kernel
tells crown from background. Wang trained it on crowns drawn by hand; here the objects that are plainly
tall or plainly low train it.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import ndimage
from skimage import segmentation

from stemwalk_station.canopy.crowns import Crowns, highest_cells, joined_to_tops, only

_HEIGHT_SCALE_M, _BAND_SCALE = 3.0, 0.15  # differences that weigh the same
_LAMBDA, _MERGE_ROUNDS = 1.0, 6
_MOST_EXAMPLES = 1500


@dataclass(frozen=True)
class Objects:
    labels: np.ndarray  # from 0
    features: np.ndarray  # (n, bands + 2): the mean of each band, the spread of brightness, the mean height


def cut_objects(bands: np.ndarray, height_m: np.ndarray) -> Objects:
    """`bands` (bands, rows, columns) run from about 0 to 1."""
    bands, height_m = np.nan_to_num(bands), np.nan_to_num(height_m)
    layers = np.concatenate([bands / (_BAND_SCALE * np.sqrt(len(bands))), height_m[None] / _HEIGHT_SCALE_M])
    edges = sum(ndimage.gaussian_gradient_magnitude(layer, 1.0) ** 2 for layer in layers)
    labels = (segmentation.watershed(edges) - 1).clip(0)
    for _ in range(_MERGE_ROUNDS):
        labels = _merged(labels, layers)
    brightness = bands.mean(axis=0)
    *means, bright, square, tall = _means(labels, [*bands, brightness, brightness**2, height_m]).T
    return Objects(labels, np.column_stack([*means, np.sqrt((square - bright**2).clip(0)), tall]))


def fit_crown_classifier(features: np.ndarray, least_m: float) -> Any:
    """An SVM on rows of `Objects.features`; None if there are no plain examples of both kinds."""
    from sklearn.pipeline import make_pipeline
    from sklearn.preprocessing import StandardScaler
    from sklearn.svm import SVC

    plain = features[(features[:, -1] > 1.5 * least_m) | (features[:, -1] < least_m / 2)]
    plain = plain[:: max(1, len(plain) // _MOST_EXAMPLES)]
    is_crown = plain[:, -1] > least_m
    if min(is_crown.sum(), (~is_crown).sum()) < 5:
        return None
    svm = SVC(kernel="sigmoid", gamma=0.1 / features.shape[1], C=10, class_weight="balanced")
    return make_pipeline(StandardScaler(), svm).fit(plain, is_crown)


def crowns_of_objects(
    objects: Objects, classifier: Any, by_height: Crowns, height_m: np.ndarray, least_m: float
) -> Crowns:
    """The crown objects, gathered by the top that each hangs from. A tree's top is its highest cell."""
    is_crown = objects.features[:, -1] >= least_m / 2
    if classifier is not None:
        is_crown &= classifier.predict(objects.features)
    level_m = np.nan_to_num(height_m)
    summits = highest_cells(objects.labels + 1, len(is_crown), level_m)
    labels = (by_height.labels[tuple(summits.T)] * is_crown)[objects.labels] * np.isfinite(height_m)
    tops = highest_cells(labels, len(by_height.tops), level_m)
    found = only(Crowns(labels, tops), (tops[:, 0] >= 0) & (level_m[tuple(tops.T)] >= least_m))
    return joined_to_tops(found.labels, found.tops)


def _means(labels: np.ndarray, layers: Any) -> np.ndarray:
    sums = [np.bincount(labels.ravel(), layer.ravel()) for layer in layers]
    return np.column_stack(sums) / np.bincount(labels.ravel())[:, None]


def _merged(labels: np.ndarray, layers: np.ndarray) -> np.ndarray:
    """Join the neighbours that are each other's cheapest merge, by Robinson's full lambda cost."""
    size, means = np.bincount(labels.ravel()), _means(labels, layers)
    one = np.append(labels[:-1], labels[:, :-1]).astype(np.int64)
    other = np.append(labels[1:], labels[:, 1:])
    pairs = (np.minimum(one, other) * len(size) + np.maximum(one, other))[one != other]
    pairs, border = np.unique(pairs, return_counts=True)
    first, second = np.divmod(pairs, len(size))
    cost = ((means[first] - means[second]) ** 2).sum(axis=1) / (1 / size[first] + 1 / size[second]) / border
    cheapest = np.full(len(size), _LAMBDA)
    np.minimum.at(cheapest, np.append(first, second), np.append(cost, cost))
    join = (cost == cheapest[first]) & (cost == cheapest[second])
    into = np.arange(len(size))
    into[second[join]] = first[join]
    return np.unique(into, return_inverse=True)[1][labels]
