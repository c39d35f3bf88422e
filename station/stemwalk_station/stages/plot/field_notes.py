"""Lay a survey's tree notes, and a field sheet, on the right trees."""

import re
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import asdict, replace
from pathlib import Path

import numpy as np

from stemwalk_shared.errors import InputError
from stemwalk_shared.survey import Note
from stemwalk_station.stages.engine.run import Run
from stemwalk_station.stages.plot.measured import MeasuredPlot
from stemwalk_station.treelist.edits import RANGES
from stemwalk_station.treelist.pointing import stem_at
from stemwalk_station.treelist.trees import FieldRecord, Tree

_MOST_NAMED = 12


def lay_notes(measured: MeasuredPlot, breast_m: float, run: Run) -> dict[int, FieldRecord]:
    """The notes by the index of their stem. A later note adds to an earlier one, and overrules it."""
    survey, photography = measured.survey, measured.photography
    if survey is None or photography is None:
        return {}
    photo_at = {path: index for index, path in enumerate(photography.paths)}
    lower = {
        (s.station, s.view): survey.folder / s.images["lower"].path
        for s in survey.shots
        if "lower" in s.images
    }
    records: dict[int, FieldRecord] = {}
    for note in survey.notes:
        if note.kind != "tree":
            continue
        where = f"The note on {f'tree {note.tag}' if note.tag else 'a tree'} at station {note.station}"
        photo = photo_at.get(lower.get((note.station, note.view or "ahead"), Path()))
        if photo is None or note.pixel is None:
            cause = "it marks no pixel" if note.pixel is None else "its photo was not placed"
            run.warn(f"{where} was not used: {cause}.")
            continue
        ray = photography.poses.rays(photo, np.array([note.pixel]))[0]
        index = stem_at(photography.poses.centre_m[photo], ray, measured.stand.stems, breast_m)
        if index is None:
            run.warn(f"{where} points at no stem that was found. Add the tree with 'stemwalk review'.")
            continue
        earlier, given = records.get(index, FieldRecord()), _noted(note, where, run)
        if earlier.tag and note.tag and _tag_key(earlier.tag) != _tag_key(note.tag):
            run.warn(f"{where} points at the same stem as that on tree {earlier.tag}, and takes its place.")
            earlier = FieldRecord()
        records[index] = replace(earlier, **{k: v for k, v in asdict(given).items() if v is not None})
    return records


def read_field_sheet(path: Path, columns: Sequence[str]) -> tuple[list[FieldRecord], list[str]]:
    """The sheet's rows, and the reader's warnings."""
    from stemwalk_station.formats.tables.tree_table import read_tree_table

    table = read_tree_table(path, columns=columns, need=())
    trees = table.trees
    if not any(table.labels):
        raise InputError(
            path, "has no tags to merge by", "Add a tag column, or name it with --column tag=HEADER."
        )
    heights_m = np.where(np.isin(trees.height_source, ("", "measured")), trees.height_m, np.nan)
    rows = zip(
        table.labels, trees.species, trees.status, trees.dbh_cm.tolist(), heights_m.tolist(), strict=True
    )
    records = [
        FieldRecord(
            tag=tag or None,
            species=species or None,
            status=status or None,
            taped_dbh_cm=dbh_cm if dbh_cm > 0 else None,
            field_height_m=height_m if height_m > 0 else None,
        )
        for tag, species, status, dbh_cm, height_m in rows
    ]
    return records, list(table.warnings)


def fill_in(tree: Tree, record: FieldRecord) -> None:
    """What was set in review stands."""
    for name, value in asdict(record).items():
        if value is not None and name.removeprefix("field_") not in tree.edited:
            setattr(tree, name, value)


def merge_sheet(trees: list[Tree], sheet: list[FieldRecord], warn: Callable[[str], None]) -> None:
    """By tag; by tree_id in a plot that has no tags at all."""
    tagged = [tree for tree in trees if tree.tag]
    counts = Counter(_tag_key(tree.tag or "") for tree in tagged)
    if twice := sorted({tree.tag or "" for tree in tagged if counts[_tag_key(tree.tag or "")] > 1}):
        warn(f"These tags are on more than one stem: {_some(twice)}. Correct them with 'stemwalk review'.")
    if not sheet:
        return
    if not tagged:
        warn("No tree has a tag, so the field sheet's tags were taken as the numbers on the stem map.")
    tree_of = {_tag_key(tree.tag or str(tree.tree_id)): tree for tree in tagged or trees}
    unused = []
    for record in sheet:
        key = _tag_key(record.tag or "")
        if key in tree_of and counts[key] <= 1:
            fill_in(tree_of[key], replace(record, tag=None))
        else:
            unused.append(record.tag or "(no tag)")
    if unused:
        warn(f"These rows of the field sheet fit no one tree, and were not used: {_some(unused)}.")


def _noted(note: Note, where: str, run: Run) -> FieldRecord:
    def plausible(name: str, value: float | None) -> float | None:
        if value is None or RANGES[name][0] <= value <= RANGES[name][1]:
            return value
        run.warn(f"{where} has a {name} of {value:g}, which cannot be right and was left out.")
        return None

    tag, species, status = ((text or "").strip() or None for text in (note.tag, note.species, note.status))
    taped_cm, height_m = plausible("dbh_cm", note.dbh_cm), plausible("height_m", note.height_m)
    return FieldRecord(
        tag=tag, species=species, status=status, taped_dbh_cm=taped_cm, field_height_m=height_m
    )


def _tag_key(tag: str) -> str:
    """Spreadsheets turn 007 into 7 or 7.0, and people type either case."""
    return re.sub(r"^0*(\d+)(\.0)?$", r"\1", "".join(tag.casefold().split()))


def _some(names: list[str]) -> str:
    return ", ".join(names[:_MOST_NAMED]) + f" and {len(names) - _MOST_NAMED} more" * (
        len(names) > _MOST_NAMED
    )
