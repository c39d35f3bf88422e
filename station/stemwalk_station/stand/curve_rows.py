"""The rows of stem_curves.csv."""

from typing import Any

import numpy as np

from stemwalk_station.stand.records import Inventory

_NUMBERS = {"along_m": 2, "diameter_cm": 2, "se_cm": 2, "x_m": 3, "y_m": 3, "z_m": 3}  # with their decimals
_CLEAR_M = 0.05  # of the end of a stem, where a whole metre would repeat it


def curve_columns(inventory: Inventory) -> dict[str, Any]:
    """Each measured section; and the model at the ground, at whole metres beyond them, and at the tip.

    A list without a single measured curve, such as a crew's table, gives no rows.
    """
    trees = inventory.trees
    tables = [np.empty((0, len(_NUMBERS) + 2))]
    for row in range(len(trees) if any(trees.curve) else 0):
        tree_id, curve = trees.tree_id[row], trees.curve[row]
        if stem := inventory.profiles.of(row):
            along_m = stem.along_m
            shown = stem.is_section | (
                (along_m % 1 == 0) & ~stem.is_measured & (along_m < along_m[-1] - _CLEAR_M)
            )
            shown[-1] = True
            table = np.column_stack([along_m, stem.over_bark_cm, stem.se_cm, stem.xyz_m, stem.is_section])[
                shown
            ]
        elif curve is not None:  # without a height, nothing can be modelled
            xyz_m = np.full((len(curve.along_m), 3), np.nan) if curve.xyz_m is None else curve.xyz_m
            table = np.column_stack(
                [curve.along_m, curve.diameter_cm, curve.se_cm, xyz_m, np.ones(len(xyz_m))]
            )
        else:
            continue
        tables.append(np.column_stack([np.full(len(table), tree_id), table]))
    tree_ids, *numbers, is_section = np.vstack(tables).T
    return {
        "tree_id": tree_ids.astype(np.int64),
        **{
            name: column.round(places)
            for (name, places), column in zip(_NUMBERS.items(), numbers, strict=True)
        },
        "source": np.where(is_section, "measured", "modelled"),
    }
