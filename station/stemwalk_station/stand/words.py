"""The words of `words.toml`: crews' headers, statuses and labels in many languages."""

import re
import tomllib
from functools import cache, lru_cache
from importlib.resources import files
from itertools import chain, zip_longest

from stemwalk_station.timber.species import folded

_LANGUAGES = tomllib.loads(files(__package__).joinpath("words.toml").read_text("utf-8"))
# Signs that stand for a word. Without its cedilla, the Turkish for a diameter is the Portuguese for a girth.
_SIGNS = {"n\u00b0": " no ", "#": " no ", "%": " pct ", '(")': " in ", "(')": " ft ", "\u00e7ap": "chap"}
_WORD = re.compile(r"[\u3040-\u30ff\u4e00-\u9fff]|[^\W_\u3040-\u30ff\u4e00-\u9fff]+|\u00b0")


def words_of(text: str) -> list[str]:
    """A text's words, in lower case and without accents. Each Chinese or Japanese sign is a word."""
    text = text.casefold()
    for sign, word in _SIGNS.items():
        text = text.replace(sign, word)
    return _WORD.findall(folded(text))


@cache
def phrases(kind: str, name: str) -> tuple[tuple[str, ...], ...]:
    """The words of each phrase of one list, with the likeliest of every language first."""
    lists = [language.get(kind, {}).get(name, "").split(",") for language in _LANGUAGES.values()]
    ranked = chain.from_iterable(zip_longest(*lists))
    return tuple(dict.fromkeys(tuple(words_of(phrase)) for phrase in ranked if phrase))


@cache
def spellings(kind: str, name: str) -> tuple[str, ...]:
    """The same phrases, each run together into one word."""
    return tuple("".join(words) for words in phrases(kind, name))


@lru_cache(4096)
def starts_with(text: str, name: str) -> bool:
    """Whether a cell starts with one of the phrases of `cell.NAME`, and has at most a few words more."""
    words, known = tuple(words_of(text[:80])), _cell_phrases(name)
    return len(words) <= 7 and any(words[:length] in known for length in range(1, 4))


@cache
def _cell_phrases(name: str) -> frozenset[tuple[str, ...]]:
    return frozenset(phrases("cell", name))
