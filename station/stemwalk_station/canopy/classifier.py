"""An SVM that names crowns, and how often it is right where it has seen no label."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from stemwalk_station.canopy.features import GROUP_WEIGHTS

LEAST_EXAMPLES = 3  # of a class
MOST_EXAMPLES = 5000  # an SVM's time grows with their square

_FOLDS, _MOST_LEFT_OUT_SINGLY = 5, 300
_PENALTY = 3.0


@dataclass(frozen=True)
class Accuracy:
    """Counts of labelled crowns."""

    labelled: int
    right_by_location: int  # with each area left out in turn
    areas: int
    right_leaving_one_out: int | None  # None for many labels
    commonest: str
    right_by_commonest: int
    classes: list[str]
    confusion: list[list[int]]  # by location: a row for each label, a column for each answer


@dataclass(frozen=True)
class Features:
    values: np.ndarray  # (crowns, features); NaN for a crown that the image does not show
    weights: np.ndarray

    @classmethod
    def of(cls, crowns: Sequence[Mapping[str, np.ndarray] | None]) -> "Features":
        first = next((crown for crown in crowns if crown), {"colour": np.zeros(1)})
        weights = np.concatenate(
            [np.full(len(v), GROUP_WEIGHTS[g] / len(v) ** 0.5) for g, v in first.items()]
        )
        rows = [np.concatenate(list(crown.values())) if crown else weights * np.nan for crown in crowns]
        return cls(np.array(rows).reshape(len(crowns), len(weights)), weights)

    @property
    def seen(self) -> np.ndarray:
        return np.isfinite(self.values[:, 0])


def predict(features: Features, known: np.ndarray, labels: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Names for the crowns `wanted`, from the `labels` of the crowns `known`. Nothing is tuned on them."""
    from sklearn.svm import SVC

    if len(set(labels)) == 1:
        return np.full(len(wanted), labels[0], object)
    examples = np.ma.masked_invalid(features.values[known])
    mean, spread = examples.mean(axis=0).filled(0), examples.std(axis=0).filled(0)
    scale = features.weights * (spread > 0) / np.maximum(spread, 1e-9)

    def scaled(which: np.ndarray) -> Any:
        return np.nan_to_num((features.values[which] - mean) * scale)

    svm = SVC(C=_PENALTY, gamma=0.5 / (features.weights**2).sum())
    return svm.fit(scaled(known), labels).predict(scaled(wanted)).astype(object)


def areas_of(places: np.ndarray) -> np.ndarray:
    """Group labelled places (n, 2) into a few compact areas. Equal places stay together."""
    from sklearn.cluster import KMeans

    count = min(_FOLDS, len(np.unique(places, axis=0)))
    return KMeans(count, n_init=4, random_state=0).fit_predict(places - places.mean(axis=0))


def cross_validate(
    features: Features, known: np.ndarray, labels: np.ndarray, areas: np.ndarray
) -> tuple[np.ndarray, Accuracy]:
    """The answer for each labelled crown with its whole area left out, and how good those are.

    Neighbours share light, soil and kin, so leaving out single crowns flatters a classifier.
    """

    def held_out(folds: np.ndarray) -> np.ndarray:
        answers = np.empty(len(known), object)
        for fold in np.unique(folds):
            out = folds == fold
            answers[out] = predict(features, known[~out], labels[~out], known[out])
        return answers

    answers = held_out(areas)
    singly = held_out(np.arange(len(known))) if len(known) <= _MOST_LEFT_OUT_SINGLY else None
    classes, counts = np.unique(labels, return_counts=True)
    return answers, Accuracy(
        labelled=len(known),
        right_by_location=int((answers == labels).sum()),
        areas=len(np.unique(areas)),
        right_leaving_one_out=None if singly is None else int((singly == labels).sum()),
        commonest=str(classes[counts.argmax()]),
        right_by_commonest=int(counts.max()),
        classes=classes.tolist(),
        confusion=[[int(((labels == a) & (answers == b)).sum()) for b in classes] for a in classes],
    )
