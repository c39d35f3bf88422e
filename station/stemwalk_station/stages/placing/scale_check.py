"""How one source of scale compares with the scale that was used."""

from dataclasses import dataclass


@dataclass(frozen=True)
class ScaleCheck:
    source: str  # "rig baseline", "GNSS", "targets", "--scale" or "geotags"
    ratio: float  # the scale that this source alone gives, over the scale that was used
    se: float
