"""A survey from two cameras' cards and a GNSS log, for a pole that has no computer."""

import uuid
from collections import Counter
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from functools import cache, partial
from os import PathLike, fspath
from pathlib import Path

import numpy as np

from stemwalk_device.gnss.listing import read_epochs
from stemwalk_shared.durable import scratch_folder
from stemwalk_shared.errors import InputError
from stemwalk_shared.frames import pole_from_camera
from stemwalk_shared.survey import VIEWS, Gnss, Header, RigCamera
from stemwalk_shared.survey_writer import SurveyWriter
from stemwalk_station.flight.clocks import TIE, Pairing, only_zone_s, pair_times, stamp_s
from stemwalk_station.flight.track import east_north_m
from stemwalk_station.formats.photos.calibration import read_rig
from stemwalk_station.formats.photos.photo_folder import Photo, read_photo_folder, some_names
from stemwalk_station.formats.store.lock import locked_beside
from stemwalk_station.geometry.cameras import Lens
from stemwalk_station.photogrammetry.matching.photo_motion import matches, turn_deg
from stemwalk_station.photogrammetry.pole.card_stations import epochs_at, find_log_offset, find_stations
from stemwalk_station.stages.engine.run import Run, log
from stemwalk_station.stages.placing.thumbnails import between_neighbours, thumbnail_of

MOST_LOG_BYTES = 2**30
_CAMERAS = ("lower", "upper")
_LONG_BREAK_S = 3600.0
_TIE_BREAK_PAIRS = 8


@dataclass(frozen=True)
class _Card:
    photos: list[Photo]
    time_s: np.ndarray
    camera: RigCamera


def import_cards(
    lower: str | PathLike[str],
    upper: str | PathLike[str],
    out: str | PathLike[str],
    *,
    rig: str | PathLike[str],
    nmea: str | PathLike[str] | None = None,
    clock_offset_s: float | None = None,
) -> Path:
    """Write a new survey in `out`, and return that folder.

    The photos are taken to follow the pole's order: left, ahead and right at each station.
    `clock_offset_s` is the lower camera's clock minus UTC, for when it is known.
    """
    folders, out, run = [Path(lower), Path(upper)], Path(out), Run(Path(out))
    if out.exists() and (not out.is_dir() or any(out.iterdir())):
        raise InputError(out, "is not empty, and a survey is never overwritten", "Give -o a new folder.")
    if any(out.resolve().is_relative_to(folder.resolve()) for folder in folders):
        raise InputError(out, "lies on a camera's card, which is never changed", "Give -o another folder.")
    if folders[0].resolve() == folders[1].resolve():
        raise InputError(folders[1], "is the lower camera's folder too", "Give each camera's own.")
    if clock_offset_s is not None and not abs(clock_offset_s) < 4e9:
        raise InputError("--clock-offset", "is not a number of seconds", "Give the camera's clock minus UTC.")
    mounted = read_rig(Path(rig))
    fixes = _read_fixes(Path(nmea)) if nmea is not None else {}
    cards = [
        _read_card(f, mounted.cameras[name], Path(rig), run)
        for f, name in zip(folders, _CAMERAS, strict=True)
    ]
    shots, time_s = _pair(cards, folders[1], run)
    turns_deg = _turns(shots, cards[0], run)
    stations, views = find_stations(time_s, turns_deg, np.full(len(turns_deg), np.nan))
    gnss: list[Gnss | None] = [None] * len(shots)
    if nmea is not None:
        fix_s, readings = np.array(list(fixes)), list(fixes.values())
        fix_m = east_north_m(np.array([(fix.lat, fix.lon) for fix in readings]))
        if clock_offset_s is None:
            clock_offset_s = _clock_offset(time_s, stations, fix_s, fix_m, Path(nmea), run)
        epochs = epochs_at(fix_s, time_s - clock_offset_s)
        if (epochs < 0).all():
            raise InputError(
                nmea, "has no fix at the time of any photo", "Check --clock-offset and the log's date."
            )
        gnss = [readings[epoch] if epoch >= 0 else None for epoch in epochs]
        # Only RTK is steady enough to tell a step of a metre from standing still.
        steady = np.array([fix is not None and fix.quality in ("fixed", "float") for fix in gnss])
        stations, views = find_stations(
            time_s, turns_deg, abs(np.diff(np.where(steady, fix_m[epochs], np.nan)))
        )
    else:
        run.warn("Without --nmea the survey has no positions, and its times are the lower camera's.")
    _warn_of_gaps(shots, stations, views, time_s, run)

    times = [
        datetime.fromtimestamp(s - (clock_offset_s or 0), UTC).isoformat(timespec="milliseconds")
        for s in time_s
    ]
    cameras = {name: card.camera for name, card in zip(_CAMERAS, cards, strict=True)}
    name = out.resolve().name
    header = Header(plot=name, started=times[0], rig=replace(mounted, cameras=cameras), id=str(uuid.uuid4()))
    header = replace(header, simulated=cards[0].photos[0].tags.simulated)
    working = out.resolve().with_name(f".{name}.partial")
    with locked_beside(out.resolve()), scratch_folder(working, out):
        writer = SurveyWriter(working, header)
        with run.timed("copying photos"):
            for index, shot in enumerate(shots):
                jpegs = {camera: photo.path.read_bytes() for camera, photo in shot.items()}
                writer.add_shot(int(stations[index]), VIEWS[views[index]], times[index], jpegs, gnss[index])
                run.progress(index + 1, len(shots))
        if out.exists():
            out.resolve().rmdir()
        working.rename(working.with_name(name))
    qualities = ", ".join(
        f"{n} {q}" for q, n in Counter(f.quality if f else "none" for f in gnss).most_common()
    )
    log.info("%s: %d shots at %d stations. Positions: %s", out, len(shots), stations[-1], qualities)
    return out


def _read_fixes(path: Path) -> dict[float, Gnss]:
    if not path.is_file():
        raise InputError(path, "is not a file", "Give --nmea the receiver's log.")
    if path.stat().st_size > MOST_LOG_BYTES:
        raise InputError(path, f"is over {MOST_LOG_BYTES // 2**20} MB", "Give the log of one day.")
    epochs = [epoch for epoch in read_epochs(fspath(path), baud=0) if epoch.gnss]
    if not epochs:
        raise InputError(path, "holds no fix", "Leave --nmea out to import the photos without positions.")
    fixes = {epoch.time.timestamp(): epoch.gnss for epoch in epochs if epoch.time and epoch.gnss}
    if not fixes:
        raise InputError(path, "has no date: GGA alone gives none", "Set the receiver to log RMC or ZDA too.")
    return dict(sorted(fixes.items()))


def _read_card(folder: Path, camera: RigCamera, rig: Path, run: Run) -> _Card:
    found = read_photo_folder(folder, run.warn)
    usable = [p for p in found if p.tags.taken and p.path.suffix.lower() in (".jpg", ".jpeg")]
    if not usable:
        raise InputError(
            folder, "holds no JPEG photo with a time", "Give the card's own photos, with their EXIF."
        )
    width, height = Counter(photo.tags.size_px for photo in usable).most_common(1)[0][0]
    timed = [(stamp_s(p.tags.taken), p) for p in usable if p.tags.taken and p.tags.size_px == (width, height)]
    timed.sort(key=lambda item: item[0])
    kept = {photo.name for _, photo in timed}
    if odd := [photo.name for photo in found if photo.name not in kept]:
        run.warn(
            f"Left out of {folder}, as not JPEGs of {width} x {height} px with a time: {some_names(odd)}."
        )
    if camera.size_px and camera.size_px != (width, height):
        scale = width / camera.size_px[0]
        if abs(camera.size_px[1] * scale - height) > 2:
            cause = "is for photos of {} x {} px, but {} has {} x {}".format(
                *camera.size_px, folder, width, height
            )
            raise InputError(rig, cause, "Calibrate with the cameras set as they were for the walk.")
        centre = camera.principal_px and tuple((value + 0.5) * scale - 0.5 for value in camera.principal_px)
        camera = replace(camera, focal_px=camera.focal_px * scale, principal_px=centre)
    times_s = np.array([time_s for time_s, _ in timed])
    return _Card([photo for _, photo in timed], times_s, replace(camera, size_px=(width, height)))


def _pair(cards: list[_Card], upper_folder: Path, run: Run) -> tuple[list[dict[str, Photo]], np.ndarray]:
    """The shots in order, and their times by the lower camera's clock."""
    lower, upper = cards

    seen = cache(thumbnail_of)

    def shared_features(pairing: Pairing) -> int:
        middle = len(pairing.pairs) // 2
        sample = pairing.pairs[max(0, middle - _TIE_BREAK_PAIRS // 2) :][:_TIE_BREAK_PAIRS]
        return sum(len(matches(seen(lower.photos[a].path), seen(upper.photos[b].path))[0]) for a, b in sample)

    ties = pair_times(lower.time_s, upper.time_s)
    pairing = ties[0]
    if len(pairing.pairs) < 0.7 * min(len(lower.photos), len(upper.photos)):
        cause = f"has only {len(pairing.pairs)} photos that keep time with the lower camera's"
        raise InputError(upper_folder, cause, "Give the two cards of the same walk.")
    if len(ties) > 1:
        counts = [shared_features(tie) for tie in ties]
        if max(counts) > 1.15 * sorted(counts)[-2] + _TIE_BREAK_PAIRS:
            pairing = ties[int(np.argmax(counts))]
        elif ties[1].score > pairing.score - TIE:
            pairing = min(ties[:2], key=lambda tie: abs(tie.offset_s))
            run.warn("The two cards can be paired in more than one way. Look at some pairs in the survey.")
    log.info("The upper camera's clock is %+.1f s from the lower's", -pairing.offset_s)
    partner = dict(pairing.pairs.tolist())
    timed = [(time_s, {"lower": photo}) for time_s, photo in zip(lower.time_s, lower.photos, strict=True)]
    for index, other in partner.items():
        timed[index][1]["upper"] = upper.photos[other]
    alone = sorted(set(range(len(upper.photos))) - set(partner.values()))
    timed += [(upper.time_s[index] + pairing.offset_s, {"upper": upper.photos[index]}) for index in alone]
    timed.sort(key=lambda item: item[0])
    # One camera alone, long before or after the walk, was photographing something else.
    first_s, last_s = lower.time_s[pairing.pairs[[0, -1], 0]] + (-60, 60)
    if strays := [p.name for s, shot in timed if not first_s <= s <= last_s for p in shot.values()]:
        run.warn(f"Left out, as taken by one camera before or after the walk: {some_names(strays)}.")
    timed = [item for item in timed if first_s <= item[0] <= last_s]
    return [shot for _, shot in timed], np.array([time_s for time_s, _ in timed])


def _turns(shots: list[dict[str, Photo]], lower: _Card, run: Run) -> np.ndarray:
    camera, (width, height) = lower.camera, lower.photos[0].tags.size_px
    lens = Lens((width, height), (camera.focal_px, camera.focal_px), (width / 2, height / 2))
    compare = partial(
        turn_deg, lens=lens, pole_from_camera=pole_from_camera(0, camera.pitch_deg, camera.roll_deg)
    )
    seen = np.flatnonzero(["lower" in shot for shot in shots])
    turns_deg = np.full(len(shots) - 1, np.nan)
    found = np.array(between_neighbours([shots[index]["lower"].path for index in seen], compare, run))
    turns_deg[seen[:-1]] = np.where(np.diff(seen) == 1, found, np.nan)
    return turns_deg


def _clock_offset(
    time_s: np.ndarray, stations: np.ndarray, fix_s: np.ndarray, fix_m: np.ndarray, nmea: Path, run: Run
) -> float:
    offset = find_log_offset(time_s, stations, fix_s, fix_m)
    if offset is None:
        cause = "does not stop and go in time with the photos at any offset of the clock"
        cure = "Check that it is this walk's log, or give --clock-offset."
        zone_s = only_zone_s(lambda at_s: epochs_at(fix_s, at_s) >= 0, time_s)
        if zone_s is None:
            raise InputError(nmea, cause, cure)
        run.warn(f"{nmea} {cause}. The lower camera is taken to show exactly UTC{zone_s / 3600:+g} h. {cure}")
        return zone_s
    log.info("The lower camera's clock is %+.1f s from UTC", offset.seconds)
    if offset.rival_s is not None:
        run.warn(
            f"The log fits the photos about as well at a clock offset of {offset.rival_s:+.1f} s, "
            "which would give them other stations' positions. Give --clock-offset if you know it."
        )
    return offset.seconds


def _warn_of_gaps(
    shots: list[dict[str, Photo]], stations: np.ndarray, views: np.ndarray, time_s: np.ndarray, run: Run
) -> None:
    if single := [photo.name for shot in shots if len(shot) == 1 for photo in shot.values()]:
        run.warn(f"Kept without a partner from the other camera: {some_names(single)}.")
    taken = Counter(zip(stations.tolist(), views.tolist(), strict=True))
    if short := [str(s) for s, count in Counter(station for station, _ in taken).items() if count < 3]:
        run.warn(f"Stations with fewer than three views: {some_names(short)}.")
    if again := [f"{station} {VIEWS[view]}" for (station, view), count in taken.items() if count > 1]:
        run.warn(f"Taken as retakes, of which the last counts: {some_names(again)}.")
    if len(time_s) > 1 and np.diff(time_s).max() > _LONG_BREAK_S:
        run.warn("The photos have a break of over an hour. If they are of two plots, import each by itself.")
