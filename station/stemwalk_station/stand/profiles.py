"""The whole stem of each tree of a list."""

from dataclasses import dataclass

import numpy as np

from stemwalk_station.stand.protocol import Protocol
from stemwalk_station.timber.bark import Bark
from stemwalk_station.timber.profile import Profile, stem_profile
from stemwalk_station.timber.taper import form_of


@dataclass(frozen=True, kw_only=True)
class Profiles:
    """What each stem's profile is made from, a row a tree. A profile is worked out when it is asked for."""

    species: np.ndarray
    dbh_cm: np.ndarray
    tip_m: np.ndarray  # of a broken stem, where its tip would be
    broken_at_m: np.ndarray  # inf for a whole stem
    curve: np.ndarray  # a `StemCurve` or None
    protocol: Protocol

    def of(self, row: int) -> Profile | None:
        if self.why_none(row):
            return None
        return stem_profile(
            form_of(self.species[row]),
            self.dbh_cm[row],
            self.tip_m[row],
            Bark(ratio=0.92),
            self.curve[row],
            broken_at_m=self.broken_at_m[row],
            breast_height_m=self.protocol.breast_height_m,
        )

    def why_none(self, row: int) -> str:
        """Why a stem has no profile; "" if it has one."""
        return "no DBH" if not self.dbh_cm[row] > 0 else "no height" if not self.tip_m[row] > 0 else ""
