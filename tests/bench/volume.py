"""Stem volume against felled stems: from DBH and height, and with the diameters of the lower half.

python tests/bench/volume.py [--data DIR] [--more SPECIES=TABLE ...]

A further table has the columns of those in `taper/`. No constant of the volume was fitted to any of them.
The last figures show what a fit would give, with each set left out of it in turn.
"""

import argparse
from pathlib import Path
from unittest.mock import patch

import numpy as np

from stemwalk_station.stand.inventory import take_inventory
from stemwalk_station.stand.protocol import Equation, Protocol
from stemwalk_station.stand.records import Site, TreeList
from stemwalk_station.timber import taper
from stemwalk_station.timber.profile import StemCurve

DATA = Path(__file__).resolve().parents[3] / "shared" / "data" / "ground"
SPECIES = {"eucalyptus_brazil": "Eucalyptus", "germany_nfi": "Picea abies", "pinus_taeda": "Pinus taeda"}


def felled(path, species, measured_to=0.0):
    """The trees, with sections up to a share of their height, and their volumes by Smalian's rule."""
    table = np.loadtxt(path, delimiter=",", skiprows=1)
    rows = []
    for tree in np.unique(table[:, 0]):
        own = table[table[:, 0] == tree]
        height_m = np.median(own[:, 3])
        along_m, cm = own[np.argsort(own[:, 1])][np.sort(own[:, 1]) < height_m, 1:3].T
        area_m2 = np.pi * (cm / 200) ** 2
        ends_m3 = area_m2[0] * along_m[0] + area_m2[-1] * (height_m - along_m[-1]) / 3
        seen = along_m <= measured_to * height_m
        curve = StemCurve(along_m[seen], cm[seen], cm[seen] * np.nan) if measured_to else None
        rows.append((np.interp(1.3, along_m, cm), height_m, curve, np.trapezoid(area_m2, along_m) + ends_m3))
    dbh_cm, height_m, curves, true_m3 = zip(*rows, strict=True)
    return TreeList.of(
        dbh_cm=dbh_cm, height_m=height_m, curve=curves, species=[species] * len(rows)
    ), np.array(true_m3)


def score(trees, true_m3, **rules):
    """Bias and RMSE in percent of the mean volume, and the percent of stems within their bounds."""
    columns = take_inventory(trees, Site(), Protocol(**rules), envelopes=False).tree_columns
    errors = 100 * (columns["volume_m3"] - true_m3) / true_m3.mean()
    within = (columns["volume_low_m3"] <= true_m3) & (true_m3 <= columns["volume_high_m3"])
    return errors.mean(), np.sqrt(np.mean(errors**2)), 100 * within.mean()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, default=DATA)
    parser.add_argument("--more", nargs="*", default=[], metavar="SPECIES=TABLE")
    options = parser.parse_args()
    files = {species: options.data / "taper" / f"{name}.csv" for name, species in SPECIES.items()}
    files |= dict(text.split("=", 1) for text in options.more)
    sets = {species: felled(path, species) for species, path in files.items()}
    for species, path in files.items():
        print(f"{species}, {len(sets[species][1])} stems")
        for title, scores in {
            "form factor 0.5": score(
                *sets[species], volume=Equation(equation="form_factor", form_factor=0.5)
            ),
            "DBH and height": score(*sets[species]),
            "  with no species": score(*felled(path, "")),
            "lower quarter": score(*felled(path, species, 0.25)),
            "lower half": score(*felled(path, species, 0.5)),
            "  with no species ": score(*felled(path, "", 0.5)),
        }.items():
            print("  {:20} bias {:+5.1f}%  RMSE {:4.1f}%  in bounds {:.0f}%".format(title, *scores))
    print("From DBH and height, with the power of slenderness fitted to the other sets' RMSE")
    tried = {}
    for power in np.arange(0, 0.51, 0.05):
        with patch.object(taper, "SLENDERNESS_POWER", power):
            tried[power] = {species: score(*stems) for species, stems in sets.items()}
    for species in sets:
        best = min(
            tried, key=lambda power: sum(tried[power][other][1] ** 2 for other in sets if other != species)
        )
        print(
            "  {:24} power {:.2f}  bias {:+5.1f}%  RMSE {:4.1f}%".format(species, best, *tried[best][species])
        )


if __name__ == "__main__":
    main()
