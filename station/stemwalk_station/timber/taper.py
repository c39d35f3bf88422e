"""A stem's diameter over bark at any height, from its DBH and its height alone."""

import numpy as np

from stemwalk_station.timber.species import group_of

# Laasasenaho 1982: the diameter as a share of that at a fifth of the height, in powers of the way down.
_POWERS = (1, 2, 3, 5, 8, 13, 21, 34)
FORMS = {
    "pine": (2.1288, -0.63157, -1.6082, 2.4886, -2.4147, 2.3619, -1.7539, 1.0817),
    "spruce": (2.3366, -3.2684, 3.6513, -2.2608, 0.0, 2.1501, -2.7412, 1.8876),
    "birch": (0.93838, 4.1060, -7.8517, 7.8993, -7.5018, 6.3863, -4.3918, 2.1604),
}
_FORM_OF_GROUP = {"pine": "pine"} | dict.fromkeys(
    ("spruce", "fir-hemlock", "douglas-fir", "cedar-larch"), "spruce"
)
_SHORTEST_TOP_M = 0.2  # above breast height, of a stem that has a DBH
# Scaled to a DBH near its tip, the curve gives a squat tree a vast butt. A tall tree stays under these.
_MOST_BUTT_SWELL = 0.8
_MOST_BUTT_TAPER_CM_M = 1.5
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(24)


def form_of(species: str) -> str:
    """The curve that stands for a species: birch's for broadleaves, and for whatever is not known."""
    return _FORM_OF_GROUP.get(group_of(species) or "", "birch")


def relative_diameter(form: str, down: np.ndarray | float) -> np.ndarray:
    """`down` is 0 at the tip and 1 at the ground."""
    down = np.clip(down, 0, 1)
    return np.sum([factor * down**power for factor, power in zip(FORMS[form], _POWERS, strict=True)], axis=0)


def diameter_cm(
    form: str,
    dbh_cm: np.ndarray | float,
    tip_m: np.ndarray | float,
    along_m: np.ndarray | float,
    breast_height_m: float = 1.3,
) -> np.ndarray:
    tip_m = np.maximum(tip_m, breast_height_m + _SHORTEST_TOP_M)
    share = relative_diameter(form, 1 - along_m / tip_m) / relative_diameter(
        form, 1 - breast_height_m / tip_m
    )
    below_m = np.maximum(breast_height_m - along_m, 0)
    most_cm = dbh_cm * (1 + _MOST_BUTT_SWELL * below_m / breast_height_m) + _MOST_BUTT_TAPER_CM_M * below_m
    return np.minimum(dbh_cm * share, most_cm)


def volume_m3(
    form: str,
    dbh_cm: np.ndarray,
    tip_m: np.ndarray,
    up_to_m: np.ndarray,
    breast_height_m: float = 1.3,
) -> np.ndarray:
    """Of many stems at once, from the ground."""
    squares = sum(
        weight / 2 * diameter_cm(form, dbh_cm, tip_m, up_to_m * (node + 1) / 2, breast_height_m) ** 2
        for node, weight in zip(_NODES, _WEIGHTS, strict=True)
    )
    return np.pi / 40_000 * squares * up_to_m
