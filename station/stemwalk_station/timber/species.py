"""Which species a name or a code stands for, by the table `species.csv`.

The table has a row for each species and for most genera: its Latin name, its group in Jenkins and others
(2003), its FIA code, its wood density and bark where they differ from its genus's, its other codes and its
common names. Codes that are made from the Latin name, such as PIAB and PICABI, need no entry, and nor do the
PLANTS symbols that equal them.
"""

import csv
import difflib
import re
import unicodedata
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cache, lru_cache
from importlib.resources import files

_LEAST_LIKENESS = 0.86  # of a misspelt epithet: a letter in eight, which keeps rubra from rubens
_USUAL_BARK_RATIO = 0.93
_UNNAMED = ("sp", "spp", "spec", "species")


@dataclass(frozen=True)
class Species:
    latin: str  # a genus alone where the species is not known
    group: str
    fia_code: int | None = None
    density_g_cm3: float | None = None  # oven-dry mass over green volume
    bark_ratio: float | None = None  # the diameter under bark over that over it, for a whole stem

    @property
    def genus(self) -> str:
        return self.latin.split()[0]


def folded(text: str) -> str:
    """Text in lower case and without accents."""
    return "".join(c for c in unicodedata.normalize("NFKD", text.casefold()) if not unicodedata.combining(c))


def species_key(name: str) -> str:
    """A name apart from its case, its spacing and a last period."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().replace("_", " ").split()).rstrip(".")


@lru_cache(8192)
def candidates(name: str) -> tuple[Species, ...]:
    """Every species that a name may stand for. One with only a known genus has that genus's group."""
    index, words = _index(), _words(name)
    if words[1:] and words[-1] in _UNNAMED:
        words = words[:-1]
    if name.rstrip(".") in _UNNAMED:  # but SP is a code
        return ()
    if found := index.get("".join(words)):
        return found
    if len(words) > 1 and (of_genus := _by_genus().get(words[0])):
        return (_in_genus(of_genus, words[2] if words[1] == "x" and words[2:] else words[1]),)
    # "Spruce, Norway" and "Norway spruce (Picea abies)"
    parts = [part.strip() for part in re.split(r"[,()/]| - ", name[:120]) if part.strip()]
    if len(parts) > 1:
        turned = index.get("".join(_words(" ".join(parts[::-1]))), ())
        named = filter(None, (turned, *map(candidates, parts)))
        return max(named, key=lambda found: " " in found[0].latin, default=())
    return ()


def species_of(name: str) -> Species | None:
    """The one species or genus of a name; None if it is unknown, or fits several."""
    found = candidates(name)
    return found[0] if len(found) == 1 else None


def group_of(name: str) -> str | None:
    """The group of Jenkins and others (2003). An unlisted "Bhutan pine" has that of the pines."""
    groups = {species.group for species in candidates(name) or candidates(" ".join(_words(name)[-1:]))}
    return groups.pop() if len(groups) == 1 else None


def wood_density_g_cm3(name: str) -> float | None:
    return next(filter(None, (species.density_g_cm3 for species in _lineage(name))), None)


def bark_ratio(name: str) -> float:
    return next(filter(None, (species.bark_ratio for species in _lineage(name))), _USUAL_BARK_RATIO)


def identity(name: str) -> str:
    """What all the names of one species share."""
    species = species_of(name)
    return species_key(species.latin if species else name)


def is_misspelt(name: str) -> bool:
    """Whether a Latin name was taken for a listed one that is spelled a little differently."""
    species, words = species_of(name), _words(name)
    if species is None or "".join(words[:2]) in _index():
        return False
    latin = _words(species.latin)
    return latin[0] == words[0] and latin[-1] not in words


def decoded(names: Iterable[str], own_codes: Mapping[str, str], wanted: Iterable[str] = ()) -> dict[str, str]:
    """The name to go by for each of a list's names, where the rest of the list or a protocol settles it.

    `own_codes` are a crew's, by `species_key`. Numbers are FIA's only if all of them are. A common name
    such as "spruce" is the one species of its genus among the `wanted`, unless the list has another. A
    code that fits several species of one group is the one of them that is named in another way.
    """
    meant = {name: own_codes.get(species_key(name), name) for name in set(names)}
    by_fia = {species.fia_code: species.latin for species, _ in _rows()}
    numbers = [name for name in meant.values() if name.isascii() and name.isdigit()]
    # Most countries number their species from 1, so FIA's under 100 need their leading zero.
    if all(len(number) == 3 and int(number) in by_fia for number in numbers):
        meant = {name: by_fia[int(text)] if text in numbers else text for name, text in meant.items()}
    asked = {species for name in wanted if (species := species_of(name))}
    named = asked | {species for text in meant.values() if (species := species_of(text))}
    for name, text in meant.items():
        genus, fits = species_of(text), candidates(text)
        if len(fits) > 1 and group_of(text) and len(known := named.intersection(fits)) == 1:
            meant[name] = known.pop().latin
        if (
            genus
            and genus not in asked
            and genus.latin == genus.genus
            and genus.latin.lower() not in _words(text)
        ):
            kin = [species for species in named - {genus} if species.genus == genus.genus]
            if len(kin) == 1 and kin[0] in asked:
                meant[name] = kin[0].latin
    return meant


def _lineage(name: str) -> list[Species]:
    """A name's species, and then its genus."""
    species = species_of(name)
    return [species, *candidates(species.genus)] if species else []


def _words(name: str) -> list[str]:
    return re.findall(r"[^\W_]+", folded(name[:120]))


def _in_genus(listed: list[Species], epithet: str) -> Species:
    """A species by the second word of its Latin name. Authors and varieties after it do not matter."""
    genus = listed[0].genus
    if exact := _index().get(genus.lower() + epithet):
        return exact[0]
    by_epithet = {species.latin.partition(" ")[2]: species for species in listed}
    near = difflib.get_close_matches(epithet, by_epithet, 1, _LEAST_LIKENESS)
    return by_epithet[near[0]] if near else Species(f"{genus} {epithet}", listed[0].group)


@cache
def _rows() -> list[tuple[Species, list[str]]]:
    """Each species with its listed names and codes."""
    lines = files(__package__).joinpath("species.csv").read_text("utf-8").splitlines()
    return [
        (
            Species(
                row["latin"],
                row["group"],
                int(row["fia"]) if row["fia"] else None,
                *(float(row[name]) if row[name] else None for name in ("density_g_cm3", "bark_ratio")),
            ),
            [row["latin"], *filter(None, f"{row['codes']}|{row['names']}".split("|"))],
        )
        for row in csv.DictReader(lines)
    ]


@cache
def _by_genus() -> dict[str, list[Species]]:
    genera: dict[str, list[Species]] = {}
    for species, _ in _rows():
        genera.setdefault(species.genus.lower(), []).append(species)
    return genera


@cache
def _index() -> dict[str, tuple[Species, ...]]:
    """By a name's letters alone. A listed name overrules the same letters as an abbreviation."""
    listed: dict[str, dict[Species, None]] = {}
    made: dict[str, dict[Species, None]] = {}
    for species, names in _rows():
        for name in names:
            listed.setdefault("".join(_words(name)), {})[species] = None
        genus, _, epithet = species.latin.lower().partition(" ")
        for from_genus, from_epithet in ((1, 99), (2, 2), (3, 3), (4, 2), (4, 3), (4, 4), (3, 99)) * bool(
            epithet
        ):
            made.setdefault(genus[:from_genus] + epithet[:from_epithet], {})[species] = None
    return {key: tuple(found) for key, found in (made | listed).items()}
