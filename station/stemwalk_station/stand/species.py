"""The species of a tree list, under the names and codes that a crew gave them."""

from collections import Counter
from dataclasses import replace
from typing import Any

import numpy as np

from stemwalk_station.stand.protocol import BY_SPECIES, Protocol
from stemwalk_station.timber.species import decoded, identity, is_misspelt, species_key, species_of


def one_spelling(species: np.ndarray) -> np.ndarray:
    """Each species as it is most often spelled."""
    counts = Counter(species)
    usual = {identity(name): name for name in sorted(sorted(counts, reverse=True), key=counts.__getitem__)}
    spelling = {name: usual[identity(name)] for name in counts}
    return np.array([spelling[name] for name in species], object)


def species_in(written: np.ndarray, protocol: Protocol) -> np.ndarray:
    """Each tree's species in one spelling, with FIA's codes and the protocol's read."""
    meant = decoded(written, protocol.species_codes, protocol.named_species)
    return one_spelling(np.array([meant[name] for name in written], object))


def with_decoded_equations(protocol: Protocol) -> Protocol:
    """With each equation and bark under the name that its code stands for."""
    meant = {name: decoded([name], protocol.species_codes)[name] for name in protocol.named_species}
    tables: dict[str, Any] = {key: getattr(protocol, key) for key in BY_SPECIES}
    for key, own in tables.items():
        tables[key] = own | {species_key(meant[name]): value for name, value in own.items()}
    return replace(protocol, **tables)


def taken_for(written: np.ndarray, species: np.ndarray) -> dict[str, str]:
    """The Latin name of each name as it was written; "" for one that is not known."""
    meant = dict(sorted(set(zip(written, species, strict=True))))
    return {name: known.latin if (known := species_of(text)) else "" for name, text in meant.items() if name}


def protocol_misspellings(protocol: Protocol) -> list[str]:
    """A warning for each of a protocol's species that is read as another spelling."""
    return [
        f"The protocol's species '{name}' is taken for {known.latin}."
        for name in protocol.named_species
        if is_misspelt(name) and (known := species_of(name))
    ]
