"""Edits, and how they are laid on a run's trees. Positions are in the output's coordinates."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from stemwalk_station.treelist.identity import PAIR_M, Overlay, StemMap
from stemwalk_station.treelist.trees import Tree

DECISIONS = ("accept", "dismiss")  # of a possible stem, which they name by its position
ADDING = ("add", "accept")
ACTIONS = ("change", "add", "drop", "restore", *DECISIONS)
_SAME_SPOT_M = 0.3  # nearer than a pair of runs' stems: a decision must not fall on the next possible stem
MOST_LETTERS = 1000
_TEXTS = ("species", "status", "tag")
RANGES = {"dbh_cm": (0.1, 1500.0), "height_m": (0.5, 130.0), "x_m": (-1e9, 1e9), "y_m": (-1e9, 1e9)}
_ATTRIBUTES = {"height_m": "field_height_m"}


@dataclass(frozen=True, kw_only=True)
class Edit:
    """A change with no `values` says that the tree was checked, and found right."""

    when: str
    action: str
    tree_id: int  # in `map`, or that of an added tree when it was added; 0 for a dismissal
    map: int  # the stem map that was under review, from 0
    added_by: int | None = None  # the edit that added or accepted this tree, from 0
    values: dict[str, Any] = field(default_factory=dict)
    original: dict[str, Any] = field(default_factory=dict)
    why: str = ""
    undone: str | None = None  # when it was taken back
    requests: list[str] = field(default_factory=list)  # the ids of those that made, undid and redid it


@dataclass(frozen=True)
class Edits:
    maps: list[StemMap] = field(default_factory=list)
    edits: list[Edit] = field(default_factory=list)
    sha256: str | None = None  # of the file that they were read from


def checked_values(action: Any, given: Any) -> dict[str, Any]:
    """An edit's values, typed or stored, as they are kept. Raises ValueError that names the field."""
    if action not in ACTIONS or not isinstance(given, dict):
        raise ValueError(f"its action must be one of {', '.join(ACTIONS)}, and its values an object")
    values = {name: _checked(name, value) for name, value in given.items()}
    placed = [values.get(name) is not None for name in ("x_m", "y_m")]
    if not all(placed) and (action in ("add", *DECISIONS) or "x_m" in values or "y_m" in values):
        raise ValueError("a position needs both x_m and y_m")
    return values


def value_of(tree: Tree, name: str) -> Any:
    if name in ("x_m", "y_m"):
        return round(float(tree.xyz_m["xy".index(name[0])]), 3)
    value = getattr(tree, _ATTRIBUTES.get(name, name))
    return round(value, 2) if isinstance(value, float) else value


def apply_edits(
    trees: list[Tree],
    edits: list[Edit],
    placements: list[Overlay],
    new_tree: Callable[[int, np.ndarray], Tree],
) -> list[Edit]:
    """Change `trees`, which are the measured stems in order and then the possible ones; append the added.

    `placements` lays each stem map on this run's. Returns the edits whose tree is no longer found.
    """
    measured, lost = list(trees), []
    added: dict[int, Tree] = {}
    for number, edit in enumerate(edits):
        if edit.undone:
            continue
        placement, values = placements[edit.map], edit.values
        xy_m = placement.moved(np.array([values["x_m"], values["y_m"]])) if "x_m" in values else None
        tree: Tree | None
        if edit.action in ("add", *DECISIONS) and xy_m is not None:
            taken = {*placement.index_of.values(), *(tree.index for tree in added.values())} - {None}
            tree = _found_at(xy_m, [tree for tree in measured if tree.index not in taken], edit.action)
            if edit.action in DECISIONS:
                values = {name: value for name, value in values.items() if name not in ("x_m", "y_m")}
            if edit.action in ADDING:
                ids = {tree.tree_id for tree in trees}
                tree_id = max(ids) + 1 if edit.tree_id in ids else edit.tree_id
                if tree is None:
                    trees.append(tree := new_tree(tree_id, xy_m))
                    if edit.action == "accept":  # a possible stem that this run has lost
                        tree.dbh_cm = edit.original.get("dbh_cm")
                elif tree.tree_id < 0:
                    tree.tree_id = tree_id
                added[number] = tree
            elif tree is None:
                continue  # what was dismissed has not come up again
            xy_m = None
        elif edit.added_by is not None:
            tree = added.get(edit.added_by)
        else:
            index = placement.index_of.get(edit.tree_id)
            tree = None if index is None else measured[index]
        if tree is None:
            lost.append(edit)
            continue
        tree.edits.append(number)
        tree.edited.update(values)
        if edit.action != "change":
            tree.dropped = edit.action in ("drop", "dismiss")
        elif not values:
            tree.checked = True
        if xy_m is not None:
            tree.xyz_m = np.append(xy_m, tree.xyz_m[2])
        for name in values.keys() - {"x_m", "y_m"}:
            setattr(tree, _ATTRIBUTES.get(name, name), values[name])
    return lost


def _found_at(xy_m: np.ndarray, unclaimed: list[Tree], action: str) -> Tree | None:
    """A later run may find the stem by itself, or as a possible one, and it must not then count twice."""
    near = [
        (away_m, row)
        for row, tree in enumerate(unclaimed)
        if (tree.possible is None or tree.tree_id < 0)
        and (away_m := math.dist(tree.xyz_m[:2], xy_m))
        <= (PAIR_M if action in ADDING and tree.possible is None else _SAME_SPOT_M)
    ]
    return unclaimed[min(near)[1]] if near else None


def describe(edit: Edit) -> str:
    def shown(value: Any) -> str:
        return "none" if value is None else str(value).lower() if isinstance(value, bool) else str(value)

    changes = [
        f"{name} {shown(edit.original[name])} to {shown(value)}"
        if name in edit.original
        else f"{name} {shown(value)}"
        for name, value in edit.values.items()
        if not (edit.action in DECISIONS and name in ("x_m", "y_m"))
    ]
    done = {"drop": "dropped", "restore": "restored", "change": ""}.get(edit.action, f"{edit.action}ed")
    return ", ".join(filter(None, [done, *changes])) or "checked"


def _checked(name: str, value: Any) -> Any:
    if isinstance(value, str):
        value = " ".join(value.encode(errors="replace").decode().split()) or None
    if name == "in_plot" and value in (True, False, "true", "false"):
        return value in (True, "true")
    if name in _TEXTS and (value is None or (isinstance(value, str) and len(value) <= MOST_LETTERS)):
        return value
    if name not in RANGES:
        raise ValueError(f"{name!r:.40} cannot be set to {value!r:.40}")
    if value is None:
        return None
    try:
        number = float(str(value).replace(",", "."))
    except ValueError:
        raise ValueError(f"{name} is {value!r:.40}, which is not a number") from None
    low, high = RANGES[name]
    if not low <= number <= high:
        raise ValueError(f"{name} is {number:g}, and must be from {low:g} to {high:g}")
    return number
