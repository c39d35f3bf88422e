"""A row of a plot's tree list: a measured stem, with what people have said about it."""

from dataclasses import dataclass, field

import numpy as np

from stemwalk_station.stems import flags
from stemwalk_station.stems.records import Height, Stem

UNMEASURED = "unmeasured"
TAPE_DIFFERS = "tape_differs"
EDITED = "edited"
DBH_ENTERED = "dbh_entered"
HEIGHT_ENTERED = "height_entered"
ADDED = "added"
CALLED_IN, CALLED_OUT = "called_in", "called_out"

MEANINGS = flags.MEANINGS | {
    UNMEASURED: "Found, but it has no DBH.",
    TAPE_DIFFERS: "The taped diameter differs by more than 2 cm and three standard errors.",
    EDITED: "Changed in review. edits.json holds the original values.",
    DBH_ENTERED: "The DBH was typed in during review, and has no standard error.",
    HEIGHT_ENTERED: "The height was measured in the field.",
    ADDED: "Not found by stemwalk, but added in review.",
    CALLED_IN: "Called in during review, whatever the boundary says.",
    CALLED_OUT: "Called out during review, whatever the boundary says.",
    # These come from the stand figures.
    "near_boundary": "Nearer to the boundary than its position is certain. Check whether it is in.",
    "on_boundary": "Exactly on the boundary, and counted as in.",
    "under_threshold": "Thinner than the smallest DBH that counts.",
    "dbh_imputed": "It counts as a stem, with the mean basal area of the measured ones.",
    "repeated_position": "Another stem has the same position.",
    "height_from_curve": "The height is from the plot's height curve.",
    "height_extrapolated": "Its DBH is outside the range that the height curve was fitted on.",
    "outside_equation": "Outside the DBH range of its volume or biomass equation.",
}


@dataclass(frozen=True, kw_only=True)
class FieldRecord:
    """What the crew wrote down about a tree."""

    tag: str | None = None
    species: str | None = None
    status: str | None = None
    taped_dbh_cm: float | None = None
    field_height_m: float | None = None


@dataclass(kw_only=True)
class Tree:
    tree_id: int
    stem: Stem  # as measured, or made up for an added tree
    index: int | None  # among the measured stems; None for an added tree
    xyz_m: np.ndarray  # (3,) in the output: the centre at breast height, and the ground or NaN
    dbh_cm: float | None
    height: Height | None = None
    species: str | None = None
    status: str | None = None
    tag: str | None = None
    taped_dbh_cm: float | None = None
    field_height_m: float | None = None
    in_plot: bool = True
    fork_of: int | None = None
    flags: list[str] = field(default_factory=list)
    dropped: bool = False
    edited: set[str] = field(default_factory=set)  # the columns that were set in review
    edits: list[int] = field(default_factory=list)  # which edits concern it, from 0

    @property
    def dbh_se_cm(self) -> float | None:
        return self.stem.breast.se_cm if self.stem.breast and "dbh_cm" not in self.edited else None

    @property
    def tape_error_cm(self) -> float | None:
        """The fit less the tape. A typed DBH plays no part."""
        if self.stem.breast is None or self.taped_dbh_cm is None:
            return None
        return self.stem.breast.diameter_cm - self.taped_dbh_cm


@dataclass(frozen=True)
class TapeCheck:
    stems: int
    bias_cm: float
    rmse_cm: float


def tape_check(trees: list[Tree]) -> TapeCheck | None:
    errors_cm = np.array([tree.tape_error_cm for tree in trees if tree.tape_error_cm is not None])
    if not len(errors_cm):
        return None
    return TapeCheck(len(errors_cm), errors_cm.mean().round(2), np.sqrt((errors_cm**2).mean()).round(2))
