"""Positions for a flight's photos, from its log."""

import math
import re
from datetime import UTC, datetime
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from stemwalk_shared.errors import InputError
from stemwalk_station.flight.clock_offset import ClockOffset, Evidence, Scorer, find_offset
from stemwalk_station.flight.clocks import Pairing, off_zone_s, pair_times, stamp_s
from stemwalk_station.flight.track import FlightLog, Series
from stemwalk_station.formats.csv_out import write_csv
from stemwalk_station.formats.exif import Geotag
from stemwalk_station.formats.flight_logs import read_flight_log
from stemwalk_station.formats.geotags import with_geotag
from stemwalk_station.formats.images import file_sha256
from stemwalk_station.formats.photo_folder import Photo, read_photo_folder, some_names
from stemwalk_station.formats.results import Results, result_folder
from stemwalk_station.photogrammetry.photo_motion import slide
from stemwalk_station.stages.run import Run, log
from stemwalk_station.stages.thumbnails import between_neighbours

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
        with run.timed("Reading the log"):
            flight = read_flight_log(log_path)
        for message in flight.warnings:
            run.warn(message)
        found = read_photo_folder(folder, run.warn)
        found.sort(key=lambda photo: photo.tags.taken or datetime.max)
        stamps_s = np.array([stamp_s(photo.tags.taken) if photo.tags.taken else np.nan for photo in found])
        event_of, offset = _match_events(found, stamps_s, flight, clock_offset_s, run)
        if offset is None and (event_of < 0).all():
            offset = _track_offset(found, stamps_s, flight, clock_offset_s, log_path, run)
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
            "warnings": run.warnings,
            "timings_s": run.timings_s,
        }
        results.finish(summary)
    log.info("%d of %d photos placed, in %s", placed.sum(), len(found), Path(out) / "photos")
    return summary


def _match_events(
    photos: list[Photo], stamps_s: np.ndarray, flight: FlightLog, given_s: float | None, run: Run
) -> tuple[np.ndarray, ClockOffset | None]:
    """Each photo's camera event, or -1."""
    event_of, events, timed = np.full(len(photos), -1), flight.events, stamps_s[np.isfinite(stamps_s)]
    if not len(events):
        return event_of, None
    numbers = np.array([int((re.findall(r"(?<!\d)\d{1,6}(?!\d)", p.path.stem) or [-1])[-1]) for p in photos])

    def numbered_alike(pairing: Pairing) -> bool:
        """DJI numbers its events as its files."""
        same = numbers[pairing.pairs[:, 0]] == events.values[pairing.pairs[:, 1], 3]
        return flight.kind == "MRK" and bool(same.all())

    fewest = min(len(timed), len(events))
    ties = pair_times(timed, events.time_s, given_s) if len(np.unique(timed)) > (len(photos) > 1) else []
    ties = [pairing for pairing in ties if len(pairing.pairs) >= 0.7 * fewest]
    if ties:
        ties = [pairing for pairing in ties if numbered_alike(pairing)] or ties
        offsets_s = np.array([pairing.offset_s for pairing in ties])
        merit = 1.0 * (off_zone_s(offsets_s) < 1)
        if len(ties) > 1:
            track = flight.track or Series(events.time_s, events.values[:, :3])
            scorer = Scorer(_evidence(photos, timed, run), track)
            merit += scorer.gain(offsets_s) if scorer.methods else 0
        best, *others = np.argsort(-merit, kind="stable")
        rival_s = ties[others[0]].offset_s if others and merit[best] - merit[others[0]] < 5 else None
        pairs = ties[best].pairs
        event_of[pairs[:, 0]] = pairs[:, 1]
        within_s = 0.01 + 2 * ties[best].scatter_s / math.sqrt(len(pairs))
        return event_of, ClockOffset(ties[best].offset_s, within_s, "the camera events", rival_s)
    if len(np.unique(timed)) > 1:
        if len(flight.track):
            run.warn(
                f"The photos' times do not fit the log's {len(events)} camera events, so its track is used."
            )
    elif (
        flight.kind == "MRK"
        and len(set(numbers)) == len(photos)
        and np.isin(numbers, events.values[:, 3]).mean() > 0.7
    ):
        run.warn("The photos have no times, so they were matched to the camera events by number.")
        index_of = {number: index for index, number in enumerate(events.values[:, 3])}
        event_of[:] = [index_of.get(number, -1) for number in numbers]
    elif len(photos) == len(events):
        run.warn("The photos have no times, so they were matched to the camera events in order.")
        event_of[:] = range(len(photos))
    return event_of, None


def _evidence(photos: list[Photo], timed_s: np.ndarray, run: Run) -> Evidence:
    timed = photos[: len(timed_s)]
    step_px, turn = np.reshape(between_neighbours([photo.path for photo in timed], slide, run), (-1, 2)).T
    own = [(tag.lat, tag.lon) if tag else (np.nan, np.nan) for tag in (p.tags.geotag for p in timed)]
    return Evidence(time_s=timed_s, step_px=step_px, turn=turn, own_position=np.array(own))


def _track_offset(
    photos: list[Photo], stamps_s: np.ndarray, flight: FlightLog, given_s: float | None, path: Path, run: Run
) -> ClockOffset:
    timed_s = stamps_s[np.isfinite(stamps_s)]
    if not len(timed_s):
        raise InputError(
            photos[0].path.parent, "has photos without times", "Give the originals, with their EXIF."
        )
    if not len(flight.track):
        cause = f"has {len(flight.events)} camera events, whose rhythm the {len(photos)} photos do not follow"
        raise InputError(path, cause, "Give the log that was written with these photos.")
    if given_s is not None:
        return ClockOffset(given_s, None, "--clock-offset")
    if offset := find_offset(_evidence(photos, timed_s, run), flight.track):
        return offset
    stated = photos[0].tags.utc_offset
    zones_s = np.arange(-12 * 4, 14 * 4 + 1) * 900.0 if stated is None else np.array([stated.total_seconds()])
    covered = flight.track.covers(timed_s - zones_s[:, None]).mean(axis=1)
    best_s = zones_s[covered == covered.max()]
    best_s = best_s[best_s % 3600 == 0] if len(best_s) > 1 else best_s
    if covered.max() < 0.5 or len(best_s) != 1:
        cause = f"covers {_span(flight.track)}, and nothing in the photos ties their clock to it"
        raise InputError(path, cause, _GIVE_OFFSET)
    run.warn(
        "Nothing in the photos checks the camera's clock. "
        f"It is taken to be exactly UTC{best_s[0] / 3600:+g} h, "
        "and each second that it is wrong moves the photos by a second's flight. "
        "Give --clock-offset if you can."
    )
    return ClockOffset(float(best_s[0]), None, "the time zone alone")


def _report_offset(offset: ClockOffset | None, run: Run) -> None:
    if offset is None or offset.within_s is None:
        return
    log.info(
        f"The camera's clock is {offset.seconds:+.2f} s from the log's, "
        f"within {offset.within_s:.2f} s, by {offset.method}"
    )
    if offset.rival_s is not None:
        run.warn(f"A clock offset of {offset.rival_s:+.1f} s fits about as well. {_GIVE_OFFSET}")
    elif offset.within_s > _DOUBTFUL_S:
        run.warn(
            f"The clock offset is sure only to {offset.within_s:.1f} s. Give --clock-offset if you know it."
        )


def _copy(photos: list[Photo], places: np.ndarray, results: Results, run: Run) -> None:
    untagged = []
    with run.timed("Writing copies"):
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
