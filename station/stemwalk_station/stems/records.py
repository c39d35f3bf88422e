"""What is known of a stem. Positions are in the local frame."""

from dataclasses import dataclass, field, replace

import numpy as np

from stemwalk_station.stems.centreline import Centreline


@dataclass(frozen=True, kw_only=True)
class Section:
    """A cut at right angles to the stem. In-plane coordinates are metres from `centre_m`."""

    along_m: float  # along the axis, from the ground on the uphill side
    centre_m: np.ndarray  # (3,)
    diameter_cm: float  # what a tape would read
    se_cm: float
    shape: str  # "circle", "ellipse", or "outline" for a convex outline with lumps
    arc_deg: float  # how much of the girth was seen
    residual_cm: float
    count: int  # points or silhouette edges that the fit kept
    # For the picture of the cut; only the breast section needs them.
    outline_m: np.ndarray = field(default_factory=lambda: np.empty((0, 2)))
    points_m: np.ndarray = field(default_factory=lambda: np.empty((0, 2)))
    tangents_m: np.ndarray = field(default_factory=lambda: np.empty((0, 2)))  # foot of each edge's ray


@dataclass(frozen=True, kw_only=True)
class Height:
    """Vertical, from base to tip, with 95% bounds. A lower bound has no `high_m`."""

    best_m: float
    low_m: float
    high_m: float | None
    source: str  # "measured", "modelled" or "lower bound"


@dataclass(frozen=True, kw_only=True)
class Stem:
    centre_m: np.ndarray  # (3,) at breast height
    ground_z_m: float | None  # None where no ground was seen
    direction: np.ndarray  # (3,) unit vector up the stem at breast height
    breast: Section | None  # None for a stem found but not measured; a flag says why
    curve: list[Section] = field(default_factory=list)  # the stem curve, from the butt up
    top_m: float | None = None  # the highest part of the tree that was seen, above its ground
    tip_se_m: float | None = None  # set only where `top_m` is the tip itself
    canopy_m: float | None = None  # the height of the canopy over a tree whose own tip is lost in it
    crowns_m: float | None = None  # how high the crowns around it were seen to reach, whosever they are
    sky_m: float | None = None  # where photos first show open sky on its line: its tip, or another crown's
    height: Height | None = None
    fork: int | None = None  # the stems of one fork share a number
    flags: tuple[str, ...] = ()

    def flagged(self, flag: str) -> "Stem":
        return self if flag in self.flags else replace(self, flags=(*self.flags, flag))

    @property
    def lean_deg(self) -> float:
        return float(np.degrees(np.arccos(min(1.0, self.direction[2]))))


@dataclass(frozen=True)
class PossibleStem:
    """Trunk-like evidence that no listed stem explains. It counts as a tree only once it is accepted."""

    stem: Stem  # its `breast` is rough, or None
    reason: str  # why it was not listed: a short sentence for the forester


@dataclass(frozen=True)
class Verdict:
    """What became of one candidate of the search in photos, and why."""

    centreline: Centreline  # of its lowest few metres
    proposed_by: str
    evidence: dict[str, float]
    chance: float  # that it is a stem; NaN where it was not weighed
    rejected_because: str | None  # None for a listed stem
    possible: bool  # rejected, but put before a person

    @classmethod
    def of_lone(cls, stem: Stem, breast: Section, proposed_by: str) -> "Verdict":
        """On a stem that was found without weighing, as in a close-up or a single shot."""
        lean, along_m = stem.direction[:2] / stem.direction[2], np.nan_to_num(breast.along_m, nan=1.3)
        line = Centreline.straight(stem.centre_m[2] - along_m, stem.centre_m, lean, breast.diameter_cm / 200)
        return cls(line, proposed_by, {}, np.nan, None, False)
