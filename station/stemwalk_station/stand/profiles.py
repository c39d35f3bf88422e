"""The whole stem of each tree of a list."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from stemwalk_station.stand.equations import for_species
from stemwalk_station.stand.protocol import Protocol
from stemwalk_station.timber.bark import Bark, usual_bark
from stemwalk_station.timber.profile import Profile, stem_profile
from stemwalk_station.timber.taper import diameter_cm, form_of


@dataclass(frozen=True, kw_only=True)
class Profiles:
    """What each stem's profile is made from, a row a tree. A profile is worked out when it is asked for."""

    species: np.ndarray
    dbh_cm: np.ndarray
    is_imputed: np.ndarray
    tip_m: np.ndarray  # of a broken stem, where its tip would be
    broken_at_m: np.ndarray  # inf for a whole stem
    merchantable_m: np.ndarray  # above the ground, where the crew says that logs end; NaN if it does not
    curve: np.ndarray  # a `StemCurve` or None
    protocol: Protocol

    def of(self, row: int | np.integer) -> Profile | None:
        if self.why_none(row):
            return None
        return stem_profile(
            form_of(self.species[row]),
            self.dbh_cm[row],
            self.tip_m[row],
            self.barks[self.species[row]],
            self.curve[row],
            broken_at_m=self.broken_at_m[row],
            breast_height_m=self.protocol.breast_height_m,
            is_imputed=self.is_imputed[row],
        )

    def at(self, rows: np.ndarray, along_m: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Diameters over and under bark as (heights, rows), and 0 above where logs must end."""
        over_cm, under_cm = np.zeros((2, len(along_m), len(rows)))
        has_curve = np.array([curve is not None for curve in self.curve[rows]], bool)
        for species in set(self.species[rows[~has_curve]]):
            alike = ~has_curve & (self.species[rows] == species)
            dbh_cm, tip_m, breast_m = (
                self.dbh_cm[rows[alike]],
                self.tip_m[rows[alike]],
                self.protocol.breast_height_m,
            )
            cm = diameter_cm(form_of(species), dbh_cm, tip_m, along_m[:, None], breast_m)
            cm = np.where(along_m[:, None] > breast_m, np.minimum(cm, dbh_cm), cm)
            cm *= along_m[:, None] <= np.minimum(tip_m, self.broken_at_m[rows[alike]]) + 1e-9
            over_cm[:, alike], under_cm[:, alike] = cm, self.barks[species].under_cm(cm)
        for index in np.flatnonzero(has_curve):
            if own := self.of(rows[index]):
                over_cm[:, index] = np.interp(along_m.round(6), own.along_m, own.over_bark_cm, right=0)
                under_cm[:, index] = np.interp(along_m.round(6), own.along_m, own.under_bark_cm, right=0)
        is_beyond = along_m[:, None] > self.merchantable_m[rows] + 1e-9
        over_cm[is_beyond] = under_cm[is_beyond] = 0
        return over_cm, under_cm

    @cached_property
    def stated_barks(self) -> dict[str, Bark | None]:
        """The protocol's for each species."""
        names = list(set(self.species))
        return dict(
            zip(names, for_species(self.protocol.species_bark, names, self.protocol.bark), strict=True)
        )

    @cached_property
    def barks(self) -> dict[str, Bark]:
        return {name: bark or usual_bark(name) for name, bark in self.stated_barks.items()}

    def why_none(self, row: int | np.integer) -> str:
        """Why a stem has no profile; "" if it has one."""
        return "no DBH" if not self.dbh_cm[row] > 0 else "no height" if not self.tip_m[row] > 0 else ""
