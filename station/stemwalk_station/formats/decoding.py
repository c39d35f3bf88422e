"""The text of a file that a person saved."""

import math
import re
from functools import cache
from importlib.resources import files
from pathlib import Path

from charset_normalizer import CharsetMatch, from_bytes

from stemwalk_shared.errors import InputError

SAVE_AGAIN = "Save it as xlsx, or as CSV in UTF-8."
_UNICODE = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32"]
# Of readings that are equally likely, the first is taken. gb2312 leads since few other texts fit it at all.
_CODE_PAGES = ["gb2312", "cp1252", "cp1250", "gb18030", "cp1251", "cp932", "cp950", "cp949", "cp1254"]
_ENCODINGS = _UNICODE[:1] + _CODE_PAGES + _UNICODE[1:]
_SAMPLE_BYTES = 200_000  # some thousands of rows
_OTHER_FORMATS = {
    b"%PDF": "a PDF",
    b"SQLite format": "a database or a GeoPackage",
    b"\x1f\x8b": "compressed",
}


def decode_text(path: Path, content: bytes, notes: list[str]) -> str:
    """The text of a file in any usual encoding."""
    if content.startswith(b"LASF"):
        raise InputError(
            path, "is a point cloud", "Give a table. 'stemwalk plot' makes one of a cloud's trees."
        )
    for magic, name in _OTHER_FORMATS.items():
        if content.startswith(magic):
            raise InputError(path, f"is {name}", SAVE_AGAIN)
    # A table has too little prose for the library's own ranking, so no reading is dropped as noise.
    readings = from_bytes(content, threshold=math.inf, preemptive_behaviour=False, cp_isolation=_ENCODINGS)
    best = max(readings, key=_likelihood, default=None)
    text = str(best)
    if best is None or len(re.findall(r"[\x00-\x08\x0e-\x19]", text[:4096])) > 8:
        raise InputError(path, "is not text in an encoding that can be read", SAVE_AGAIN)
    if best.encoding not in _UNICODE:
        notes.append(
            f"{path.name} is not UTF-8, and was read as {best.encoding}: check the accents in its names."
        )
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\0", "")


def _likelihood(reading: CharsetMatch) -> tuple[bool, int, bool, int]:
    """Valid UTF-8 comes first, then the reading with most headers, statuses and species that we know."""
    sample = reading.raw[:_SAMPLE_BYTES].decode(reading.encoding, "ignore")
    is_plain = "\0" not in sample  # unlike UTF-16 that is read a byte at a time
    place = min(map(_ENCODINGS.index, reading.could_be_from_charset))
    return is_plain and reading.encoding == "utf_8", len(_words(sample) & _forest_words()), is_plain, -place


def _words(text: str) -> set[str]:
    return set(re.findall(r"\w{2,}", text.casefold()))


@cache
def _forest_words() -> set[str]:
    lists = (files("stemwalk_station") / name for name in ("stand/words.toml", "timber/species.csv"))
    return _words(" ".join(path.read_text("utf-8") for path in lists))
