"""How tall a plot's trees stand for their thickness, which gives away heights in another unit than widths."""

from dataclasses import dataclass

import numpy as np

from stemwalk_station.stems.heights.height_curve import usual_height_m
from stemwalk_station.stems.records import Stem

# As shares of the usual height for the DBH. Feet taken for metres make a stand 3.3 times as tall.
_TALLEST, _LOWEST = 2.0, 0.45
_LONGEST_BOLE = 1.0  # thin stems under the crowns of others are not followed so far


@dataclass(frozen=True)
class Slenderness:
    """Medians of the thicker half of the stems."""

    dbh_cm: float
    top_m: float  # how high the tree, or the canopy over it, reaches
    bole_m: float  # how high its stem was measured

    @property
    def is_stretched(self) -> bool:
        usual_m = usual_height_m(self.dbh_cm)
        return bool(self.top_m > _TALLEST * usual_m and self.bole_m > _LONGEST_BOLE * usual_m)

    @property
    def is_squat(self) -> bool:
        return bool(self.top_m < _LOWEST * usual_height_m(self.dbh_cm))


def slenderness(stems: list[Stem]) -> Slenderness | None:
    """None where no stem has a diameter, a top and a curve."""
    rows = [
        (stem.breast.diameter_cm, max(stem.top_m, stem.canopy_m or 0), stem.curve[-1].along_m)
        for stem in stems
        if stem.breast and stem.top_m and stem.curve
    ]
    return Slenderness(*np.median(sorted(rows)[len(rows) // 2 :], axis=0)) if rows else None
