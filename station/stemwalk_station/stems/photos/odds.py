"""How likely a candidate is a stem, by a logistic model of its evidence."""

import numpy as np

from stemwalk_station.stems.photos.evidence import Evidence

INTERCEPT = -5.77
WEIGHTS = Evidence(
    outline=3.02,
    photos=3.4,
    sides=0.39,
    length=0.0,
    foot=2.22,
    bark=5.68,
    alike=1.93,
    points=0.91,
    girdled=5.86,
    sliver=-1.31,
    split=-6.79,
    borrowed=-1.49,
    wobble=-2.25,
    see_through=-9.48,
    lean=-4.9,
)
USUAL = Evidence(
    outline=0.7,
    photos=0.6,
    sides=0.5,
    length=1.0,
    foot=0.97,
    bark=0.78,
    alike=0.62,
    points=0.3,
    girdled=0.04,
    sliver=0.4,
    split=0.08,
    borrowed=0.0,
    wobble=0.49,
    see_through=0.0,
    lean=0.04,
)
_WANTS = {
    "outline": "Its outline is faint in most photos that should show it.",
    "photos": "Too few photos show both its edges.",
    "sides": "It was seen from one direction only.",
    "length": "Only a short piece of it shows.",
    "foot": "It does not show below breast height.",
    "bark": "What lies between its edges does not look like bark.",
    "alike": "It looks different from photo to photo.",
    "points": "The cloud has no points along it.",
    "girdled": "The cloud shows no bark around it.",
    "sliver": "It looks like a strip of a thicker stem.",
    "split": "It looks like two stems in line.",
    "borrowed": "Its edges belong to other stems.",
    "wobble": "Its width changes from photo to photo.",
    "see_through": "The photos show things behind it, through it.",
    "lean": "It leans too far.",
}


def log_odds(evidence: Evidence) -> float:
    return float(INTERCEPT + np.dot(WEIGHTS, evidence))


def weakest_point(evidence: Evidence) -> str:
    """In a sentence, what costs it most beside a usual stem."""
    return _WANTS[Evidence._fields[int(np.argmin(np.subtract(evidence, USUAL) * WEIGHTS))]]
