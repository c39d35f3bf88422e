"""From a diameter over bark to that under it."""

from dataclasses import dataclass

import numpy as np

from stemwalk_station.timber.species import bark_ratio


@dataclass(frozen=True, kw_only=True)
class Bark:
    """Under bark = `ratio` x over bark, less the double thickness and the deduction of its class."""

    ratio: float = 1.0
    double_thickness_cm: float = 0.0
    deductions_cm: tuple[tuple[float, float], ...] = ()  # from which diameter over bark, and how much

    def under_cm(self, over_cm: np.ndarray) -> np.ndarray:
        from_cm, less_cm = np.transpose([(-np.inf, 0.0), *self.deductions_cm])
        deducted_cm = less_cm[np.searchsorted(from_cm, over_cm, "right") - 1]
        return np.maximum(self.ratio * over_cm - self.double_thickness_cm - deducted_cm, 0)


def usual_bark(species: str) -> Bark:
    return Bark(ratio=bark_ratio(species))
