"""Each stem's volume from its profile: how much of it was measured, and how far off it may be."""

from dataclasses import dataclass

import numpy as np

from stemwalk_station.stand.equations import Predicted
from stemwalk_station.stand.profiles import Profiles
from stemwalk_station.stand.records import TreeList
from stemwalk_station.timber import taper

# Standard errors as shares of the volume, set on felled stems (tests/bench/volume.py).
_OF_MODEL, _OF_SECTIONS = 0.1, 0.015
_MODEL_FADES, _HEIGHT_FADES = 0.65, 0.5  # as these powers of the share that is not measured
_OF_A_HEIGHT = 0.03  # that has no bounds, as one from a hypsometer
_Z95 = 1.96


@dataclass(frozen=True)
class StemVolumes:
    over_bark_m3: np.ndarray
    under_bark_m3: np.ndarray
    measured_share: np.ndarray
    low_m3: np.ndarray  # 95% of single stems lie from this to `high_m3`
    high_m3: np.ndarray

    def beside(self, reported: Predicted, profiles: Profiles) -> "StemVolumes":
        """An equation's volume has no measured part and no known error. It loses only a stated bark."""
        own, values = reported.is_profile, reported.values
        under_m3 = np.where(own, self.under_bark_m3, np.nan)
        for name, bark in profiles.stated_barks.items():
            if bark and (rows := ~own & (profiles.species == name) & (profiles.dbh_cm > 0)).any():
                at_breast = (bark.under_cm(profiles.dbh_cm[rows]) / profiles.dbh_cm[rows]) ** 2
                wood = self.under_bark_m3[rows] / self.over_bark_m3[rows]
                under_m3[rows] = values[rows] * np.where(np.isnan(wood), at_breast, wood)
        share = np.where(np.isnan(values), np.nan, self.measured_share * own)
        return StemVolumes(values, under_m3, share, *np.where(own, [self.low_m3, self.high_m3], np.nan))


def stem_volumes(profiles: Profiles, trees: TreeList) -> StemVolumes:
    over_m3, under_m3 = np.full((2, len(trees)), np.nan)
    share, diameter_error = np.zeros(len(trees)), np.zeros(len(trees))
    np.divide(trees.dbh_se_cm, trees.dbh_cm, out=diameter_error, where=trees.dbh_se_cm * trees.dbh_cm > 0)
    breast_m, end_m = profiles.protocol.breast_height_m, np.minimum(profiles.tip_m, profiles.broken_at_m)
    names, kind = np.unique(profiles.species, return_inverse=True)
    alike: dict[tuple, list[int]] = {}
    for number, name in enumerate(names):
        alike.setdefault((taper.form_of(name), profiles.barks[name]), []).append(number)
    for (form, bark), numbers in alike.items():
        rows = np.isin(kind, numbers)
        stems = (form, profiles.dbh_cm[rows], profiles.tip_m[rows], end_m[rows], breast_m)
        over_m3[rows], under_m3[rows] = taper.volumes_m3(*stems, bark)
    for row in np.flatnonzero([curve is not None for curve in profiles.curve]):
        if profile := profiles.of(int(row)):
            over_m3[row], under_m3[row] = profile.volume_m3(), profile.volume_m3(under_bark=True)
            share[row] = profile.measured_share
            # Sections share their scale, so their errors are taken not to cancel.
            if (at := profile.is_measured & (profile.se_cm > 0)).any():
                cm = profile.over_bark_cm[at]
                diameter_error[row] = profile.se_cm[at] @ cm / (cm @ cm)
    bounded = (trees.height_high_m - trees.height_low_m) / (2 * _Z95 * profiles.tip_m)
    rest = np.maximum(1 - share, 0)
    errors = (
        _OF_MODEL * rest**_MODEL_FADES,
        _OF_SECTIONS * share,
        2 * diameter_error,
        np.nan_to_num(bounded, nan=_OF_A_HEIGHT) * rest**_HEIGHT_FADES,
    )
    factor = np.where(np.isnan(trees.dbh_cm), np.nan, np.exp(_Z95 * np.linalg.norm(errors, axis=0)))
    return StemVolumes(over_m3, under_m3, share, over_m3 / factor, over_m3 * factor)
