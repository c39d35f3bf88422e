"""What the free text of a tree's status means."""

import re
import unicodedata
from collections.abc import Sequence

import numpy as np

LIVE, DEAD, GONE, UNKNOWN = "live", "dead", "gone", "unknown"

_WORDS = {
    GONE: "stump cut felled harvested removed fallen down downed log windthrown uprooted missing gone "
    "dropped",
    DEAD: "dead d snag tot totholz abgestorben mort morte morto morta muerto muerta kuollut dod martwe",
    LIVE: "live l alive living healthy ok new ingrowth lebend vivant vivo viva elava levande levende",
}


def states_of(statuses: np.ndarray, dead_codes: Sequence[str] = ()) -> np.ndarray:
    """LIVE, DEAD, GONE (no longer standing) or UNKNOWN for each status. An empty one is LIVE."""
    codes = {code.strip().casefold() for code in dead_codes}
    state = {text: DEAD if text.casefold() in codes else _state(text) for text in set(statuses)}
    if codes:  # the crew has said which codes are dead, so the others are not in doubt
        state = {text: LIVE if meaning == UNKNOWN else meaning for text, meaning in state.items()}
    return np.array([state[text] for text in statuses], object)


def _state(status: str) -> str:
    plain = unicodedata.normalize("NFKD", status.casefold()).encode("ascii", "ignore").decode()
    words = re.findall(r"[a-z]+", plain)
    if words[:2] == ["not", "found"]:
        return GONE
    # "Live, dead top" is live, and "dead, fallen" is no longer standing.
    if not status or (words and words[0] in _WORDS[LIVE].split()):
        return LIVE
    return next((state for state, known in _WORDS.items() if set(words) & set(known.split())), UNKNOWN)
