"""Join each GGA sentence to the date (RMC or ZDA) and the errors (GST) of its epoch."""

import math
import re
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import UTC, datetime, timedelta

import pynmea2

from stemwalk_shared.survey import Gnss

DAY_S = 86400
MAX_UNDATED = 100_000

# Dead reckoning (6), a typed-in position (7) and a simulator (8) are not measurements.
_QUALITIES = {1: "standalone", 2: "differential", 3: "standalone", 4: "fixed", 5: "float", 9: "differential"}
_TIME = re.compile(r"([01]\d|2[0-3])([0-5]\d)((?:[0-5]\d|60)(?:\.\d*)?)")
_ANGLE = re.compile(r"(\d{1,3})([0-5]\d(?:\.\d*)?)")


@dataclass
class Epoch:
    """One GGA. Its `time` and its `gnss.sigma_m` may be filled in by the sentences that follow it."""

    sentence: bytes
    second_of_day: float | None
    gnss: Gnss | None
    satellites: int | None
    time: datetime | None = None


class EpochJoiner:
    """Takes sentences in the order of the stream. `newest` is the last GGA, finished or not."""

    def __init__(self, max_undated: int = MAX_UNDATED) -> None:
        self.newest: Epoch | None = None
        self._max_undated = max_undated
        self._open: list[Epoch] = []
        self._undated: list[Epoch] = []
        self._finished: list[Epoch] = []
        self._known_time: datetime | None = None
        self._errors: tuple[float | None, tuple[float, ...] | None] = (None, None)

    def add(self, sentence: bytes) -> list[Epoch]:
        """The epochs that are finished now that `sentence` has come."""
        kind = sentence[3:7]
        if kind in (b"GGA,", b"RMC,", b"GST,", b"ZDA,") and sentence[1:2] != b"P":
            with suppress(ValueError, IndexError, OverflowError):  # pynmea2's ParseError is a ValueError
                self._read(sentence, pynmea2.parse(sentence.decode(), check=True))
        return self._take()

    def pause(self) -> list[Epoch]:
        """The stream has fallen silent, so the open epoch is finished, unless it still lacks its date."""
        self._close()
        return self._take()

    def flush(self) -> list[Epoch]:
        """Every epoch still held, at the end of the stream. Those that found no date have no `time`."""
        self._close()
        self._finished += self._undated
        self._undated = []
        return self._take()

    def _take(self) -> list[Epoch]:
        finished, self._finished = self._finished, []
        return finished

    def _read(self, sentence: bytes, message: pynmea2.NMEASentence) -> None:
        kind, values = message.sentence_type, [value.strip() for value in message.data]
        second = _second_of_day(values[0])
        if self._open and _is_later_epoch(second, self._open[-1].second_of_day, kind):
            self._close()
        if kind == "GGA":
            satellites = int(values[6]) if values[6].isdigit() else None
            self.newest = Epoch(sentence, second, _position(values), satellites)
            self._open.append(self.newest)
        elif second is None:
            return
        elif kind == "GST":
            north, east, up = (_number(value) or 0.0 for value in values[5:8])
            self._errors = (second, (east, north, up) if min(east, north, up) > 0 else None)
        else:
            self._set_date(kind, values, second)
        for epoch in self._open:
            self._date(epoch)
            if epoch.gnss and epoch.second_of_day is not None and epoch.second_of_day == self._errors[0]:
                epoch.gnss = replace(epoch.gnss, sigma_m=self._errors[1])
        if len(self._open) > 8:  # a receiver whose clock stands still
            self._close()

    def _set_date(self, kind: str, values: list[str], second: float) -> None:
        if kind == "ZDA":
            day = datetime(int(values[3]), int(values[2]), int(values[1]), tzinfo=UTC)
        else:
            day = datetime.strptime(values[8], "%d%m%y").replace(tzinfo=UTC)
            day = day.replace(year=day.year + 100) if day.year < 1980 else day
        # A receiver that has seen no satellite yet counts from the start of GPS time, in 1980.
        if 1980 < day.year < 2200:
            self._known_time = day + timedelta(seconds=second)
            self._close_undated()

    def _date(self, epoch: Epoch) -> None:
        """Give the epoch the date that brings it nearest to the last known time, across midnight too."""
        if self._known_time and epoch.second_of_day is not None:
            midnight = self._known_time.replace(hour=0, minute=0, second=0, microsecond=0)
            time = midnight + timedelta(seconds=epoch.second_of_day)
            epoch.time = time + timedelta(days=round((self._known_time - time).total_seconds() / DAY_S))

    def _close(self) -> None:
        self._undated += self._open
        if self._open and self._open[-1].time:
            self._known_time = self._open[-1].time
        self._open = []
        self._close_undated()

    def _close_undated(self) -> None:
        if self._known_time or len(self._undated) > self._max_undated:
            for epoch in self._undated:
                if epoch.time is None:
                    self._date(epoch)
            self._finished += self._undated
            self._undated = []


def _is_later_epoch(second: float | None, open_second: float | None, kind: str) -> bool:
    if second is None or open_second is None:
        return kind == "GGA" or second is not None
    if kind == "GGA":
        return second != open_second
    # ZDA is stamped when it is sent, and a slow sentence may belong to the epoch before.
    return not -2 < second - open_second <= (0.9 if kind == "ZDA" else 0)


def _second_of_day(text: str) -> float | None:
    if not text:
        return None
    if not (found := _TIME.fullmatch(text)):
        raise ValueError(f"not a time: {text}")
    leap_safe = min(float(found[3]), 59.999)
    return int(found[1]) * 3600 + int(found[2]) * 60 + leap_safe


def _position(values: list[str]) -> Gnss | None:
    quality = _QUALITIES.get(int(values[5] or 0))
    altitude_m, separation_m = _number(values[8]), _number(values[10])
    if quality is None or altitude_m is None or not values[1] or not values[3]:
        return None
    lat, lon = _degrees(values[1], values[2], "NS", 90), _degrees(values[3], values[4], "EW", 180)
    if lat == lon == 0:
        return None
    return Gnss(
        lat=lat,
        lon=lon,
        ellipsoid_height_m=round(altitude_m + (separation_m or 0), 4),
        quality=quality,
        correction_age_s=_number(values[12]) if len(values) > 12 else None,
        geoid_separation_m=separation_m,
    )


def _degrees(text: str, side: str, sides: str, limit: float) -> float:
    found = _ANGLE.fullmatch(text)
    if not found or side not in tuple(sides) or (degrees := int(found[1]) + float(found[2]) / 60) > limit:
        raise ValueError(f"not an angle: {text} {side}")
    return round(degrees if side == sides[0] else -degrees, 11)


def _number(text: str) -> float | None:
    if not text:
        return None
    if not math.isfinite(value := float(text)) or abs(value) > 1e7:
        raise ValueError(f"not a measurement: {text}")
    return value
