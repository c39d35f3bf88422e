"""Lay a survey's tree notes on the stems that they point at."""

from dataclasses import asdict, replace
from pathlib import Path

import numpy as np

from stemwalk_shared.survey import Note
from stemwalk_station.stages.engine.run import Run
from stemwalk_station.stages.plot.measured import MeasuredPlot
from stemwalk_station.stems.records import PossibleStem
from stemwalk_station.treelist.edits import RANGES
from stemwalk_station.treelist.field_sheet import tag_key
from stemwalk_station.treelist.pointing import stem_at
from stemwalk_station.treelist.trees import FieldRecord


def lay_notes(
    measured: MeasuredPlot, possible: list[PossibleStem], breast_m: float, run: Run
) -> tuple[dict[int, FieldRecord], list[FieldRecord]]:
    """The notes by the index of their stem, on into `possible`; and the tagged ones that reach no stem.

    A later note adds to an earlier one, and overrules it.
    """
    survey, photography = measured.survey, measured.photography
    if survey is None or photography is None:
        return {}, []
    stems = [*measured.stand.stems, *(one.stem for one in possible)]
    photo_at = {path: index for index, path in enumerate(photography.paths)}
    lower = {
        (s.station, s.view): survey.folder / s.images["lower"].path
        for s in survey.shots
        if "lower" in s.images
    }
    records: dict[int, FieldRecord] = {}
    strays: list[FieldRecord] = []
    for note in survey.notes:
        if note.kind != "tree":
            continue
        where = f"The note on {f'tree {note.tag}' if note.tag else 'a tree'} at station {note.station}"
        photo = photo_at.get(lower.get((note.station, note.view or "ahead"), Path()))
        given, index = _noted(note, where, run), None
        if photo is None or note.pixel is None:
            cause = "it marks no pixel" if note.pixel is None else "its photo was not placed"
            run.warn(f"{where} was not used: {cause}.")
        else:
            ray = photography.poses.rays(photo, np.array([note.pixel]))[0]
            index = stem_at(photography.poses.centre_m[photo], ray, stems, breast_m)
            if index is None:
                run.warn(f"{where} points at no stem that was found. Add the tree with 'stemwalk review'.")
        if index is None:
            strays += [replace(given, xy_m=(np.nan, np.nan))] if given.tag else []
            continue
        earlier = records.get(index, FieldRecord())
        if earlier.tag and note.tag and tag_key(earlier.tag) != tag_key(note.tag):
            run.warn(f"{where} points at the same stem as that on tree {earlier.tag}, and takes its place.")
            earlier = FieldRecord()
        records[index] = replace(earlier, **{k: v for k, v in asdict(given).items() if v is not None})
    return records, strays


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
