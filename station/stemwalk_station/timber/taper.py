"""A stem's diameter over bark at any height, from its DBH and its height alone."""

from typing import NamedTuple

import numpy as np

from stemwalk_station.timber.bark import Bark
from stemwalk_station.timber.species import group_of, species_of


class Form(NamedTuple):
    name: str
    factors: tuple[float, ...]
    exponent: float = 1.0  # of the whole curve: over 1 is a stem that tapers faster


# Laasasenaho 1982: the diameter as a share of that at a fifth of the height, as factors of the
# powers 1, 2, 3, 5, 8, 13, 21 and 34 of the way down from the tip.
_PINE = (2.1288, -0.63157, -1.6082, 2.4886, -2.4147, 2.3619, -1.7539, 1.0817)
_SPRUCE = (2.3366, -3.2684, 3.6513, -2.2608, 0.0, 2.1501, -2.7412, 1.8876)
_BIRCH = (0.93838, 4.1060, -7.8517, 7.8993, -7.5018, 6.3863, -4.3918, 2.1604)
ANY_FORM = "mean"
FORMS = {
    "pine": Form("Laasasenaho's taper curve for pine", _PINE),
    "spruce": Form("Laasasenaho's taper curve for spruce", _SPRUCE),
    "birch": Form("Laasasenaho's taper curve for birch", _BIRCH),
    ANY_FORM: Form(
        "the mean of Laasasenaho's taper curves", tuple(np.mean([_PINE, _SPRUCE, _BIRCH], axis=0))
    ),
    # The exponent gives it the volume of Max and Burkhart's (1976) curve for planted loblolly, with bark.
    "loblolly": Form("Laasasenaho's taper curve for pine, narrowed for loblolly", _PINE, 1.18),
}
_FORM_OF = {"Pinus taeda": "loblolly", "Betula": "birch", "pine": "pine"} | dict.fromkeys(
    ("spruce", "fir-hemlock", "douglas-fir", "cedar-larch"), "spruce"
)
# A slender stem is fuller. The curves hold as published for a tree of 24 cm and 21 m, and this power of the
# slenderness makes their volume follow it nearly as that of Kozak's (2004) model for Scots pine does.
SLENDERNESS_POWER = 0.2
_USUAL_CM_M, _RANGE_CM_M = 24 / 21, (0.5, 2.5)
_NASLUND = (1.7, 0.165)  # a rough temperate stand: 17 m at 20 cm, and 28 m at 60 cm
_SHORTEST_TOP_M = 0.2  # above breast height, of a stem that has a DBH
# Scaled to a DBH near its tip, the curve gives a squat tree a vast butt. A tall tree stays under these.
_MOST_BUTT_SWELL = 0.8
_MOST_BUTT_TAPER_CM_M = 1.5
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(24)


def form_of(species: str) -> str:
    """The curve that stands for a species. Most broadleaves, and whatever is not known, take the mean one."""
    known = species_of(species)
    names = (known.latin, known.genus) if known else ()
    return next((_FORM_OF[name] for name in (*names, group_of(species)) if name in _FORM_OF), ANY_FORM)


def forms_of(species: np.ndarray) -> np.ndarray:
    forms = {name: form_of(name) for name in set(species)}
    return np.array([forms[name] for name in species], object)


def usual_height_m(dbh_cm: np.ndarray) -> np.ndarray:
    """Only for shaping a stem whose lower part is known, where its stand has no height curve."""
    return 1.3 + (dbh_cm / (_NASLUND[0] + _NASLUND[1] * dbh_cm)) ** 2


def relative_diameter(form: str, down: np.ndarray | float) -> np.ndarray:
    """`down` is 0 at the tip and 1 at the ground."""
    # The powers are Fibonacci's numbers, so each is the product of the last two.
    lower, power = np.clip(down, 0, 1), np.clip(down, 0, 1)
    total = np.zeros(np.shape(down))
    for factor in FORMS[form].factors:
        total, lower, power = total + factor * power, power, lower * power
    return total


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
    exponent = (
        FORMS[form].exponent * (np.clip(dbh_cm / tip_m, *_RANGE_CM_M) / _USUAL_CM_M) ** SLENDERNESS_POWER
    )
    below_m = np.maximum(breast_height_m - along_m, 0)
    most = 1 + _MOST_BUTT_SWELL * below_m / breast_height_m
    return np.minimum(dbh_cm * share**exponent, dbh_cm * most + _MOST_BUTT_TAPER_CM_M * below_m)


def volumes_m3(
    form: str, dbh_cm: np.ndarray, tip_m: np.ndarray, up_to_m: np.ndarray, breast_height_m: float, bark: Bark
) -> np.ndarray:
    """Over bark and under it, from the ground, of many stems at once."""
    squares = np.zeros((2, len(dbh_cm)))
    for node, weight in zip(_NODES, _WEIGHTS, strict=True):
        over_cm = diameter_cm(form, dbh_cm, tip_m, up_to_m * (node + 1) / 2, breast_height_m)
        squares += weight / 2 * np.square([over_cm, bark.under_cm(over_cm)])
    return np.pi / 40_000 * squares * up_to_m


def tip_m(
    form: str, dbh_cm: np.ndarray, along_m: np.ndarray, thick_cm: np.ndarray, breast_height_m: float
) -> np.ndarray:
    """The height of the stems that are `thick_cm` thick at `along_m`, above breast height."""
    low_m, high_m = along_m, 4 * along_m
    for _ in range(16):
        middle_m = (low_m + high_m) / 2
        is_short = diameter_cm(form, dbh_cm, middle_m, along_m, breast_height_m) < thick_cm
        low_m, high_m = np.where(is_short, middle_m, low_m), np.where(is_short, high_m, middle_m)
    return high_m
