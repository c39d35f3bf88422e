"""Positions for a flight's photos, from its log."""

import math
import re
from collections import Counter
from collections.abc import Callable
from datetime import UTC, datetime
from functools import cache
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from stemwalk_shared.errors import InputError
from stemwalk_station.flight.clock_offset import ClockOffset, Evidence, find_offset
from stemwalk_station.flight.clocks import only_zone_s, stamp_s
from stemwalk_station.flight.events import pair_events
from stemwalk_station.flight.track import FlightLog, Series
from stemwalk_station.formats.flights.flight_logs import read_flight_log
from stemwalk_station.formats.photos.exif import Geotag
from stemwalk_station.formats.photos.geotags import with_geotag
from stemwalk_station.formats.photos.photo_folder import Photo, read_photo_folder, some_names
from stemwalk_station.formats.store.hashes import file_sha256
from stemwalk_station.formats.store.results import Results, result_folder
from stemwalk_station.formats.tables.csv_out import write_csv
from stemwalk_station.photogrammetry.matching.photo_motion import slide
from stemwalk_station.stages.engine.run import Run, log
from stemwalk_station.stages.placing.thumbnails import between_neighbours

MOST_PHOTO_BYTES = 2**30
_DOUBTFUL_S = 1.0
_GIVE_OFFSET = "Check that the log is this flight's, or give --clock-offset."


def geotag(
    photos: str | PathLike[str],
    flight_log: str | PathLike[str],
    out: str | PathLike[str],
    *,
    clock_offset_s: float | None = None,
) -> dict[str, Any]:
    """Write geotagged copies to `out`/photos, with `positions.csv`. Returns the summary.

    `clock_offset_s` is the camera's clock minus UTC, for when it is known.
    """
    folder, log_path = Path(photos), Path(flight_log)
    if clock_offset_s is not None and not abs(clock_offset_s) < 1e10:
        raise InputError("--clock-offset", "is not a number of seconds", "Give the camera's clock minus UTC.")
    with result_folder(out, "drone geotag", inputs=[folder, log_path]) as results:
        run = Run(results.cache)
        with run.timed("reading the log"):
            flight = read_flight_log(log_path)
        for message in flight.warnings:
            run.warn(message)
        found = read_photo_folder(folder, run.warn)
        found.sort(key=lambda photo: photo.tags.taken or datetime.max)
        stamps_s = np.array([stamp_s(photo.tags.taken) if photo.tags.taken else np.nan for photo in found])
        timed_s = stamps_s[np.isfinite(stamps_s)]
        evidence = cache(lambda: _evidence(found, timed_s, run))
        event_of, offset = _match_events(found, timed_s, flight, clock_offset_s, evidence, run)
        if offset is None and (event_of < 0).all():
            offset = _track_offset(found, timed_s, flight, clock_offset_s, evidence, log_path, run)
        time_s = stamps_s - (offset.seconds if offset else np.nan)
        places = np.column_stack([flight.track.at(time_s), np.full((len(found), 2), np.nan)])
        by_event = event_of >= 0
        if by_event.any():
            time_s[by_event] = flight.events.time_s[event_of[by_event]]
            places[by_event] = flight.events.values[event_of[by_event]][:, [0, 1, 2, 4, 5]]
        placed = np.isfinite(places[:, 0])
        if not placed.any():
            raise InputError(
                log_path,
                f"covers {_span(flight.track or flight.events)}, when no photo was taken",
                _GIVE_OFFSET,
            )
        _report_offset(offset, run)
        if not placed.all():
            names = some_names([photo.name for photo, has in zip(found, placed, strict=True) if not has])
            run.warn(
                f"The log has no position for {np.sum(~placed)} photos, which are copied as they are: "
                f"{names}."
            )
        _copy(found, places, results, run)
        heading, roll, pitch = flight.attitude.at(time_s).T
        columns = {
            "photo": [photo.name for photo in found],
            "time": [_iso(time) if has else None for time, has in zip(time_s, placed, strict=True)],
            **dict(zip(("lat", "lon", "height_m"), places.T, strict=False)),
            "heading_deg": heading % 360,
            "pitch_deg": pitch,
            "roll_deg": roll,
            "source": np.select(
                [by_event, placed, np.isnan(stamps_s)], ["event", "track", "no time"], "not in log"
            ),
        }
        decimals = {"lat": 9, "lon": 9, "height_m": 3, "heading_deg": 1, "pitch_deg": 1, "roll_deg": 1}
        write_csv(results.path("positions.csv"), columns, decimals)
        summary = {
            "photos": len(found),
            "photos_placed": int(placed.sum()),
            "log": {"name": log_path.name, "kind": flight.kind, "sha256": file_sha256(log_path)},
            "vertical_datum": flight.height_datum,
            "clock_offset_s": round(offset.seconds, 3) if offset else None,
            "clock_offset_within_s": offset and offset.within_s and round(offset.within_s, 2),
            "clock_offset_from": offset and offset.method,
        }
        return run.finish(results, summary)


def _match_events(
    photos: list[Photo],
    timed_s: np.ndarray,
    flight: FlightLog,
    given_s: float | None,
    evidence: Callable[[], Evidence],
    run: Run,
) -> tuple[np.ndarray, ClockOffset | None]:
    """Each photo's camera event, or -1."""
    event_of, events = np.full(len(photos), -1), flight.events
    if not len(events):
        return event_of, None
    by_number = _by_number(photos, events) if flight.kind == "MRK" else event_of.copy()
    if len(np.unique(timed_s)) > (len(photos) > 1):
        found = pair_events(timed_s, by_number[: len(timed_s)], flight, given_s, evidence)
        if found is not None:
            event_of[found[0][:, 0]] = found[0][:, 1]
            return event_of, found[1]
        if len(flight.track):
            run.warn(
                f"The photos' times do not fit the log's {len(events)} camera events, so its track is used."
            )
    elif np.mean(by_number >= 0) > 0.7:
        run.warn("The photos have no times, so they were matched to the camera events by number.")
        return by_number, None
    elif len(photos) == len(events):
        run.doubt("The photos have no times, so they were matched to the camera events in order.")
        return np.arange(len(photos)), None
    return event_of, None


def _by_number(photos: list[Photo], events: Series) -> np.ndarray:
    """DJI numbers its events as its files."""
    index_of = {number: index for index, number in enumerate(events.values[:, 3].tolist())}
    numbers = [int((re.findall(r"(?<!\d)\d{1,6}(?!\d)", photo.path.stem) or [-1])[-1]) for photo in photos]
    counts = Counter(numbers)
    return np.array([index_of.get(number, -1) if counts[number] == 1 else -1 for number in numbers])


def _evidence(photos: list[Photo], timed_s: np.ndarray, run: Run) -> Evidence:
    timed = photos[: len(timed_s)]
    step_px, turn = np.reshape(between_neighbours([photo.path for photo in timed], slide, run), (-1, 2)).T
    own = [(tag.lat, tag.lon) if tag else (np.nan, np.nan) for tag in (p.tags.geotag for p in timed)]
    return Evidence(time_s=timed_s, step_px=step_px, turn=turn, own_position=np.array(own))


def _track_offset(
    photos: list[Photo],
    timed_s: np.ndarray,
    flight: FlightLog,
    given_s: float | None,
    evidence: Callable[[], Evidence],
    path: Path,
    run: Run,
) -> ClockOffset:
    if not len(timed_s):
        raise InputError(
            photos[0].path.parent, "has photos without times", "Give the originals, with their EXIF."
        )
    if not len(flight.track):
        cause = f"has {len(flight.events)} camera events, whose rhythm the {len(photos)} photos do not follow"
        raise InputError(path, cause, "Give the log that was written with these photos.")
    if given_s is not None:
        return ClockOffset(given_s, None, "--clock-offset")
    if offset := find_offset(evidence(), flight.track):
        return offset
    stated = photos[0].tags.utc_offset
    zone_s = only_zone_s(flight.track.covers, timed_s) if stated is None else stated.total_seconds()
    if zone_s is None:
        cause = f"covers {_span(flight.track)}, and nothing in the photos ties their clock to it"
        raise InputError(path, cause, _GIVE_OFFSET)
    run.doubt(
        "Nothing in the photos checks the camera's clock. "
        f"It is taken to be exactly UTC{zone_s / 3600:+g} h, "
        "and each second that it is wrong moves the photos by a second's flight. "
        "Give --clock-offset if you can."
    )
    return ClockOffset(zone_s, None, "the time zone alone")


def _report_offset(offset: ClockOffset | None, run: Run) -> None:
    if offset is None or offset.within_s is None:
        return
    log.info(
        f"The camera's clock is {offset.seconds:+.2f} s from the log's, "
        f"within {offset.within_s:.2f} s, by {offset.method}"
    )
    if offset.rival_s is not None:
        run.doubt(f"A clock offset of {offset.rival_s:+.1f} s fits about as well. {_GIVE_OFFSET}")
    elif offset.within_s > _DOUBTFUL_S:
        run.doubt(
            f"The clock offset is sure only to {offset.within_s:.1f} s. Give --clock-offset if you know it."
        )


def _copy(photos: list[Photo], places: np.ndarray, results: Results, run: Run) -> None:
    untagged = []
    with run.timed("writing copies"):
        for done, (photo, (lat, lon, height_m, plan_m, up_m)) in enumerate(
            zip(photos, places.tolist(), strict=True), 1
        ):
            if photo.path.stat().st_size > MOST_PHOTO_BYTES:
                raise InputError(
                    photo.path, f"is over {MOST_PHOTO_BYTES // 2**20} MB", "Give the camera's own photos."
                )
            content, tagged = photo.path.read_bytes(), None
            if math.isfinite(lat):
                tag = Geotag(
                    lat,
                    lon,
                    height_m if math.isfinite(height_m) else None,
                    (plan_m, up_m) if plan_m > 0 else None,
                )
                tagged = with_geotag(content, tag)
                untagged += [photo.name] * (tagged is None)
            results.path(f"photos/{photo.name}").write_bytes(tagged or content)
            run.progress(done, len(photos))
    if untagged:
        run.warn(
            "Only a sound JPEG or TIFF takes a geotag. These have theirs in positions.csv alone: "
            f"{some_names(untagged)}."
        )


def _iso(time_s: float) -> str:
    return datetime.fromtimestamp(time_s, UTC).isoformat(timespec="milliseconds")


def _span(series: Series) -> str:
    return f"{_iso(series.time_s[0])[:19]} to {_iso(series.time_s[-1])[:19]} UTC"
