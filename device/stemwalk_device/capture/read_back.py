"""Read a note back to the operator, and question one that looks like a slip of the thumb."""

from stemwalk_device.faults import Refusal
from stemwalk_shared.survey import Note

# A slipped decimal point is a factor of ten. These bounds only ask, and are judgement, not fitted to data.
_USUAL_DBH_CM = (4.0, 100.0)
_USUAL_HEIGHT_M = (4.0, 50.0)
_USUAL_SLENDERNESS = (20.0, 200.0)  # height over DBH, in one unit
_LIKE_ANOTHER = 1.5  # within this factor of a tree that is noted already, a size is usual for the plot


class Question(Refusal):
    """It will be done if it is asked for again with this text as what the operator is sure of."""


def in_words(note: Note) -> str:
    if note.kind == "discard":
        return f"Discarded station {note.station}"
    parts = [
        " ".join(filter(None, (note.kind.capitalize(), note.tag, note.name))),
        note.species,
        note.status,
        note.dbh_cm and f"DBH {note.dbh_cm:g} cm",
        note.height_m and f"height {note.height_m:g} m",
    ]
    return f"{', '.join(part for part in parts if part)} at station {note.station}"


def doubts(tree: Note, noted: dict[int, Note]) -> str:
    """What to ask before `tree` joins the notes, or nothing. A correction is asked only what is new."""
    corrected = noted.get(tree.line or 0)
    others = [note for note in noted.values() if note.kind == "tree" and note is not corrected]
    settled = _doubts(corrected, others) if corrected else []
    return " ".join(doubt for doubt in _doubts(tree, others) if doubt not in settled)


def _doubts(tree: Note, others: list[Note]) -> list[str]:
    found = []
    if tree.tag and (twin := next((other for other in others if _tag(other) == _tag(tree)), None)):
        found.append(f"Tag {tree.tag} is used already: {in_words(twin)}.")
    if tree.dbh_cm and _is_odd(tree.dbh_cm, _USUAL_DBH_CM, [other.dbh_cm for other in others]):
        found.append(f"A DBH of {tree.dbh_cm:g} cm is unusual.")
    if tree.height_m and _is_odd(tree.height_m, _USUAL_HEIGHT_M, [other.height_m for other in others]):
        found.append(f"A height of {tree.height_m:g} m is unusual.")
    if tree.dbh_cm and tree.height_m:
        slenderness = 100 * tree.height_m / tree.dbh_cm
        is_stout = slenderness < _USUAL_SLENDERNESS[0] and tree.status != "dead"  # a snag may be broken
        if is_stout or slenderness > _USUAL_SLENDERNESS[1]:
            found.append(f"A tree of {tree.dbh_cm:g} cm is seldom {tree.height_m:g} m tall.")
    return found


def _is_odd(size: float, usual: tuple[float, float], noted: list[float | None]) -> bool:
    like_another = any(1 / _LIKE_ANOTHER <= size / other <= _LIKE_ANOTHER for other in noted if other)
    return not (usual[0] <= size <= usual[1] or like_another)


def _tag(tree: Note) -> str | None:
    return tree.tag and tree.tag.casefold().lstrip("0")
