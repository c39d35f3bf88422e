"""Board feet of a log by the US rules, from its small end under bark and its length without trim."""

import numpy as np

LOG_RULES = {"doyle": "Doyle", "scribner": "Scribner formula", "international": "International 1/4-inch"}
_INCH_CM, _FOOT_M = 2.54, 0.3048
_LEAST_IN = 4  # the slabs take all of a thinner log
_PIECE_FT, _PIECE_TAPER_IN = 4, 0.5  # as the International rule assumes


def board_feet(rule: str, top_cm: np.ndarray, length_m: float) -> np.ndarray:
    """Of logs of one length. The top is taken to the nearest inch, as a scaler reads it."""
    top_in = np.floor(top_cm / _INCH_CM + 0.5).astype(int)
    inches, length_ft = np.arange(top_in.max(initial=0) + 1), round(length_m / _FOOT_M, 6)
    if rule == "doyle":
        table = (inches - 4) ** 2 * length_ft / 16
    elif rule == "scribner":
        table = (0.79 * inches**2 - 2 * inches - 4) * length_ft / 16
    else:
        table = _international(inches, length_ft)
    return np.where(inches < _LEAST_IN, 0.0, table)[top_in]


def _international(top_in: np.ndarray, length_ft: float) -> np.ndarray:
    """Summed over 4-foot pieces, with a last part at the top's diameter, and rounded to five."""
    whole, rest = divmod(length_ft / _PIECE_FT, 1)
    piece_in = top_in[:, None] + _PIECE_TAPER_IN * np.append(np.arange(whole), 0)
    feet = 0.905 * (0.22 * piece_in**2 - 0.71 * piece_in) @ np.append(np.ones(int(whole)), rest)
    return 5 * np.floor(feet / 5 + 0.5)
