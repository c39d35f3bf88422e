"""Statuses and species as crews write them, and the questions about those that cannot be read."""

from collections import Counter
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from stemwalk_shared.errors import InputError
from stemwalk_station.formats.tables.table import Table
from stemwalk_station.stand.protocol import Protocol
from stemwalk_station.stand.records import TreeList
from stemwalk_station.stand.status import (
    ABSENT,
    BROKEN,
    CUT,
    DEAD,
    FALLEN,
    LIVE,
    UNKNOWN,
    is_plain,
    meaning_of,
    states_of,
)
from stemwalk_station.timber.species import candidates, decoded, species_of

_BY_HEADER = {
    "statuscd": {"0": "not sampled", "1": "live", "2": "dead", "3": "removed"},  # FIA
    "history": {**dict.fromkeys("012345", "live"), **dict.fromkeys("6789", "dead")},  # FVS
}
# Letters that are plain only as a set, which must hold the first.
_FORESTGEO = {"a": "live", "d": "dead", "p": "prior", "g": "gone", "m": "missing"}
_SAID = {BROKEN: "broken top", ABSENT: "not found"}
_LETTER_SETS = (_FORESTGEO, {"v": "live", "m": "dead"}, {"l": "live", "t": "dead"})


def with_statuses(table: Table) -> Table:
    """With one status column in words, from all the columns that say whether a tree lives."""
    is_settled = table.has("dead") or table.has("alive")
    if not (table.has("status") or is_settled or "status" in table.chosen):
        table = _with_other_status_column(table)
    statuses = _spelled_out(table)
    for name, said, text in (
        ("dead", True, "dead"),
        ("alive", False, "dead"),
        ("broken", True, "broken top"),
    ):
        if table.has(name):
            rows = _says(table, name, said)
            known = ["live" * bool(cell and name != "broken") for cell in table.texts(name)]
            statuses = [
                _with(old, text) if row else old or live
                for old, row, live in zip(statuses, rows, known, strict=True)
            ]
            table = table.using(name, "status")
    is_measured = (np.fmax(table.typed_numbers("dbh"), table.typed_numbers("girth")) > 0).tolist()
    for name in ("condition", "remarks"):
        notes = list(zip(table.texts(name), is_measured, strict=True))
        said_of = {note: _remarked(*note) for note in set(notes)}
        if any(said_of.values()):
            statuses = [_with(old, said_of[note]) for old, note in zip(statuses, notes, strict=True)]
            table = table.using(name, "status")
    for index in table.spare:
        if table.is_headed(index, ["standingdeadcd"]):  # FIA's 0 is a dead tree that is down
            down = table.reading("count", index).typed_numbers("count") == 0
            statuses = [
                "fallen" if row and old == "dead" else old for old, row in zip(statuses, down, strict=True)
            ]
            table = table.reading("dead", index).using("dead", "status")
    table = table.with_cells("status", statuses) if any(statuses) else table
    return table.without("dead", "alive", "broken", "condition", "remarks")


def with_whole_species(table: Table) -> Table:
    """With a genus column joined to its epithets, and FIA's codes at their three digits."""
    names = table.texts("species")
    if table.has("genus"):
        pairs = list(zip(table.texts("genus"), names, strict=True))
        whole = {pair: _binomial(*pair) for pair in set(pairs)}
        table = table.with_cells("species", [whole[pair] for pair in pairs]).using("genus", "species")
    elif table.has("species") and table.is_headed(table.columns["species"].index, ["spcd"]):
        table = table.with_cells("species", [name and name.removesuffix(".0").zfill(3) for name in names])
    return table.without("genus")


def check_codes(path: Path, trees: TreeList, protocol: Protocol) -> None:
    """Refuse a status that cannot be read, and a species code that fits several species."""
    unknown = states_of(trees.status, protocol) == UNKNOWN
    if codes := Counter(trees.status[unknown]):
        listed = ", ".join(f"'{code:.30}'" for code, _ in codes.most_common(8))
        cause = f"has a status that cannot be read: {listed} ({trees.named(unknown, 4)})"
        cure = (
            'List each in a --protocol file under live_codes, dead_codes or gone_codes, as in live_codes = ["'
            f'{next(iter(codes)):.30}"]. If the column is no status, add --column status=none.'
        )
        raise InputError(path, cause, cure)
    check_species(path, trees.species, protocol)


def check_species(path: Path | str, names: Iterable[str], protocol: Protocol) -> None:
    """Refuse a code that fits several species."""
    for name, meant in sorted(decoded(names, protocol.species_codes, protocol.named_species).items()):
        if len(fits := candidates(meant)) > 1:
            cause = f"its species '{name:.30}' may be {' or '.join(species.latin for species in fits)}"
            cure = (
                f'Say which in a --protocol file, under [species_codes]: "{name:.30}" = "{fits[-1].latin}".'
            )
            raise InputError(path, cause, cure)


def _with_other_status_column(table: Table) -> Table:
    """A column of health serves, or one under any header that holds only live and dead."""
    if table.has("condition"):
        return table.reading("status", table.columns["condition"].index).without("condition")
    for index in table.spare:
        tried = table.reading("status", index)
        words = {text for text in set(tried.texts("status")) if text}
        if len(words) < 20 and any(
            len(word) > 1 or word > "\u2e80" for word in words if is_plain(word, DEAD)
        ):
            if all(meaning_of(word) != UNKNOWN for word in words):
                return tried
            header = table.headers[index]
            cure = (
                f"If that is the trees' status, add --column status={header!r}; if not, --column status=none."
            )
            raise InputError(table.path, f"says 'dead' in its column '{header}'", cure)
    return table


def _spelled_out(table: Table) -> list[str]:
    texts = [text.removesuffix(".0") if text[:-2].isdigit() else text for text in table.texts("status")]
    given = {text.lower() for text in texts} - {""}
    if not given:
        return texts
    index = table.columns["status"].index
    sets = [codes for header, codes in _BY_HEADER.items() if table.is_headed(index, [header])]
    sets += [codes for codes in _LETTER_SETS if next(iter(codes)) in given and given <= codes.keys()]
    if not sets:
        return texts
    words = [sets[0].get(text.lower(), text) for text in texts]
    if sets[0] is _FORESTGEO:  # a tree that was measured is not prior, gone or missing: these are other codes
        measured = table.typed_numbers("dbh") > 0
        if any(word not in ("live", "dead", "") for word in np.array(words)[measured]):
            return texts
    said = ", ".join(f"{code.upper()} as {sets[0][code]}" for code in sorted(given & sets[0].keys()))
    table.assumptions.append(f"{table.path.name}: its status codes are read: {said}.")
    return words


def _says(table: Table, name: str, wanted: bool) -> np.ndarray:
    """A column of yes and no may hold status words as well."""
    meant = {"dead": DEAD, "alive": LIVE, "broken": BROKEN}[name]
    words = {text: meaning_of(text) for text in set(table.texts(name)) if text}
    cells = [
        str(words[text] == meant) if words.get(text, UNKNOWN) != UNKNOWN else text
        for text in table.texts(name)
    ]
    return table.with_cells(name, cells).booleans(name, not wanted) == wanted


def _remarked(text: str, is_measured: bool) -> str:
    """The status that a note gives. On a stem that was measured, "cut" only marks it for felling."""
    meanings = (DEAD, BROKEN) if is_measured else (CUT, FALLEN, ABSENT, DEAD, BROKEN)
    return next((_SAID.get(meaning, meaning) for meaning in meanings if is_plain(text, meaning)), "")


def _with(status: str, more: str) -> str:
    """A status with what another column adds. One that says the tree is dead or gone stays."""
    return more if more and meaning_of(status) in (LIVE, *(BROKEN, UNKNOWN) * (more == "dead")) else status


def _binomial(genus: str, name: str) -> str:
    is_named = (known := species_of(name)) and known.genus.casefold() == genus.casefold()
    if name.casefold().startswith(genus.casefold()) or is_named:
        return name or genus
    return f"{genus} {name}".strip()
