"""A plot after it was laid under a flight. Positions are in the flight's coordinates."""

from dataclasses import dataclass

import numpy as np
import shapely

from stemwalk_station.canopy.joining.heights import Offset
from stemwalk_station.canopy.joining.match import Alignment
from stemwalk_station.canopy.joining.tops import Canopy
from stemwalk_station.geometry.alignment import Placement
from stemwalk_station.stand.records import Inventory

NO_CROWN, SPLIT_CROWN, NO_PEAK, AIR_GROUND = "no_crown", "split_crown", "no_peak", "air_ground"
FLAGS = {
    NO_CROWN: "Suppressed, or no top is clearly its own. It has no drone height.",
    SPLIT_CROWN: "Its top was not told from a neighbour's from the air alone. Its crown's outline is rough.",
    NO_PEAK: "Its top is only a bulge on a taller crown's flank, so its pairing and height are less sure.",
    AIR_GROUND: "Its drone height is above the flight's terrain, not above the ground that the plot saw.",
}


@dataclass(frozen=True, kw_only=True)
class JoinedPlot:
    """The arrays have a row for each tree of `inventory`, which is still in the plot's own coordinates."""

    name: str
    inventory: Inventory
    xyz_m: np.ndarray
    outline: shapely.Geometry | None
    canopy: Canopy
    alignment: Alignment | None  # None for a plot that could not be aligned, which stays where it says it is
    placement: Placement
    offset: Offset | None
    top_of: np.ndarray  # index among the canopy's tops, or -1
    drone_height_m: np.ndarray

    @property
    def paired(self) -> np.ndarray:
        return np.flatnonzero(self.top_of >= 0)
