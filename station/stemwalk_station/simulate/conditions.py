"""What a simulated stand and its walk are like. Private: the benchmark varies it, users choose a preset."""

from dataclasses import dataclass
from typing import Literal

SMALLEST_DBH_CM = 5.0  # thinner stems are saplings, and are not scored


@dataclass(frozen=True, kw_only=True)
class Conditions:
    rough: bool = True  # lumpy, bent stems; dead branches; saplings; a dark background; a rig slightly off
    stems_per_ha: float = 700.0
    slope_deg: float = 9.0
    gnss: Literal["mixed", "float", "none"] = "mixed"
    shake_px: float = 1.2  # median length of the motion blur, in a photo 1500 px wide
    sun: float = 1.2  # light in a sun fleck, over the light in the shade; 0 is overcast
    sway_m: float = 0.02  # how far a leaf moves between shots
    enlarged_px: int | None = None  # store the photos this wide: the cost of big files, without their detail


ROUGH = Conditions()
CLEAN = Conditions(rough=False, shake_px=0.0, sun=0.0, sway_m=0.0)
