"""UTC for the shots. A Pi without a network has a stale clock that may jump, so GNSS time comes first."""

import time
from datetime import UTC, datetime, timedelta

_JUMP_S = 5.0
_SHOWN_S = 60.0


def iso_time(moment: datetime) -> str:
    return moment.isoformat(timespec="milliseconds")


class Clock:
    def __init__(self) -> None:
        self._gnss: tuple[float, datetime] | None = None
        self._system_offset_s = time.time() - time.monotonic()
        self._jumped_at: float | None = None

    def set_from_gnss(self, moment: float, utc: datetime) -> None:
        self._gnss = (moment, utc)

    def utc(self, moment: float | None = None) -> datetime:
        """UTC at a moment of `time.monotonic`, or now."""
        moment = time.monotonic() if moment is None else moment
        if self._gnss:
            return self._gnss[1] + timedelta(seconds=moment - self._gnss[0])
        return datetime.fromtimestamp(time.time() + moment - time.monotonic(), UTC)

    def fault(self) -> str | None:
        """Says so for a minute after the system's clock has jumped."""
        now = time.monotonic()
        offset_s = time.time() - now
        if abs(offset_s - self._system_offset_s) > _JUMP_S:
            self._jumped_at = now
        self._system_offset_s = offset_s
        if self._jumped_at is None or now - self._jumped_at > _SHOWN_S:
            return None
        times = "take their time from GNSS" if self._gnss else "keep their order"
        return f"The pole's clock jumped. Shots {times}; go on."
