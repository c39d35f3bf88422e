"""Volume and dry biomass of single trees. DBH is in cm and height in m."""

from dataclasses import dataclass, replace

import numpy as np

from stemwalk_station.stand.protocol import Equation
from stemwalk_station.timber.species import group_of, identity, species_of

CO2_PER_CARBON = 44 / 12

# Jenkins and others 2003: b0 and b1 of each group.
JENKINS = {
    "douglas-fir": (-2.2304, 2.4435),
    "cedar-larch": (-2.0336, 2.2592),
    "fir-hemlock": (-2.5384, 2.4814),
    "pine": (-2.5356, 2.4349),
    "spruce": (-2.0773, 2.3323),
    "aspen-alder": (-2.2094, 2.3867),
    "hard-maple-oak": (-2.0127, 2.4342),
    "soft-maple-birch": (-1.9123, 2.3651),
    "woodland": (-0.7152, 1.7029),
    "mixed-hardwood": (-2.4800, 2.4835),
}
_VALID_DBH_CM = {"jenkins2003": (2.5, np.inf), "chave2014": (5.0, 212.0)}


@dataclass(frozen=True)
class Predicted:
    values: np.ndarray  # NaN where the equation lacks a DBH or a height
    out_of_range: np.ndarray
    described: list[str]


def basal_area_m2(dbh_cm: np.ndarray) -> np.ndarray:
    return np.pi * (dbh_cm / 200) ** 2


def evaluate(equation: Equation, dbh_cm: np.ndarray, height_m: np.ndarray) -> np.ndarray:
    """m3 from a volume equation, kg from one of biomass."""
    match equation:
        case Equation(equation="form_factor", form_factor=float(factor)):
            return factor * basal_area_m2(dbh_cm) * height_m
        case Equation(equation="chave2014", wood_density_g_cm3=float(density)):
            return 0.0673 * (density * dbh_cm**2 * height_m) ** 0.976
        case Equation(equation="jenkins2003"):
            b0, b1 = JENKINS[equation.group or "mixed-hardwood"]
            return np.exp(b0) * dbh_cm**b1
        case Equation(equation="power", a=float(a), b=float(b)):
            return a * dbh_cm**b * (height_m**equation.c if equation.c else 1)
    raise ValueError(f"an incomplete equation: {equation}")


def predict(
    usual: Equation,
    by_species: dict[str, Equation],
    species: np.ndarray,
    dbh_cm: np.ndarray,
    height_m: np.ndarray,
) -> Predicted:
    """Each tree by its species' equation, or else its genus's, or else the usual one."""
    names, kind = np.unique(species, return_inverse=True)
    users: dict[Equation, list[int]] = {}
    own = {identity(name): equation for name, equation in by_species.items()}
    for number, name in enumerate(names):
        known = species_of(name)
        equation = own.get(identity(name)) or own.get(identity(known.genus if known else name), usual)
        if equation.equation == "jenkins2003" and not equation.group:
            equation = replace(equation, group=group_of(name))
        users.setdefault(equation, []).append(number)
    values, out_of_range, described = np.full(len(species), np.nan), np.zeros(len(species), bool), []
    for equation, numbers in users.items():
        rows = np.isin(kind, numbers)
        values[rows] = evaluate(equation, dbh_cm[rows], height_m[rows])
        low, high = equation.dbh_range_cm or _VALID_DBH_CM.get(equation.equation, (0, np.inf))
        out_of_range[rows] = (dbh_cm[rows] < low) | (dbh_cm[rows] > high)
        whose = ", ".join(name or "no species" for name in names[numbers[:8]]) + ", ..." * (len(numbers) > 8)
        described.append(describe(equation) + (f", for {whose}" if len(users) > 1 else ""))
    return Predicted(values, out_of_range, described)


def describe(equation: Equation) -> str:
    match equation.equation:
        case "form_factor":
            text = f"form factor {equation.form_factor:g} \u00d7 basal area \u00d7 height (stem over bark)"
        case "chave2014":
            text = f"Chave 2014 (tropical trees), wood density {equation.wood_density_g_cm3:g} g/cm\u00b3"
        case "jenkins2003":
            group = equation.group or "mixed-hardwood, assumed because the species names no group"
            text = f"Jenkins 2003 (US species), group {group}"
        case _:
            height = f" \u00d7 h^{equation.c:g}" if equation.c else ""
            text = f"{equation.a:g} \u00d7 d^{equation.b:g}{height} (d in cm, h in m)"
    return f"{equation.name}: {text}" if equation.name else text
