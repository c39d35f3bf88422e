"""What `--panel` names, and the radiance that each panel shows."""

import re
from pathlib import Path

import numpy as np

from stemwalk_shared.errors import InputError
from stemwalk_station.formats.photos.band_files import Capture, read_counts
from stemwalk_station.formats.photos.photo_folder import some_names
from stemwalk_station.spectral.panel import find_panel, within
from stemwalk_station.spectral.radiance import Reading
from stemwalk_station.stages.flight.band_aligner import Aligner, radiance_of, time_of

_PANEL = re.compile(r"(.+?)(?:@(\d{1,5}),(\d{1,5}))?=([^=]+)")
PANEL_FORM = "Give its capture and each band's reflectance, as in --panel IMG_0000=0.67,0.69,0.68,0.61,0.67."
_PATCH_PX = 3  # either side of a panel's given pixel


def parse_panel(text: str, captures: list[Capture]) -> tuple[Capture, tuple[int, int] | None, np.ndarray]:
    parts, bands = _PANEL.fullmatch(text.strip()), captures[0].bands
    try:
        known = np.array([float(value) for value in parts[4].split(",")] if parts else [])
    except ValueError:
        parts = None
    if parts is None or len(known) not in (1, len(bands)):
        cause = f"needs one value, or one for each of {', '.join(band.name for band in bands)}"
        raise InputError(f"--panel {text}", cause, PANEL_FORM)
    if not ((known > 0) & (known <= 1)).all():
        raise InputError(f"--panel {text}", "has a reflectance outside 0 to 1", "Write 67% as 0.67.")
    typed = re.sub(r"[/\\]", "_", parts[1]).casefold()
    named = [
        capture
        for capture in captures
        for names in [[capture.name, *(band.photo.name.replace("/", "_") for band in capture.bands)]]
        if any(f"_{name}".casefold().endswith(f"_{typed}") for name in names)
    ]
    if len(named) != 1:
        cause = "names more than one capture" if named else "names no capture that has every band"
        raise InputError(
            f"--panel {text}", cause, f"Name one of {some_names([c.name for c in named or captures], 4)}."
        )
    return named[0], (int(parts[2]), int(parts[3])) if parts[2] else None, np.resize(known, len(bands))


def read_panel(capture: Capture, known: np.ndarray) -> tuple[Reading, list[tuple[np.ndarray, np.ndarray]]]:
    """Band by band, since from a metre away each lens sees the panel somewhere else."""
    views: list[tuple[np.ndarray, np.ndarray]] = []
    means = []
    for band, radiance in zip(capture.bands, radiance_of(capture), strict=True):
        corners = find_panel(read_counts(band))
        moved = (
            corners is not None
            and views
            and np.abs(corners.mean(0) - views[0][1].mean(0)).max() > len(radiance) / 6
        )
        if corners is None or moved:
            cure = (
                "Name a capture of the whole panel, or give its middle, "
                f"as in --panel {capture.name}@640,480=0.5."
            )
            raise InputError(band.photo.path, "shows no plain square panel", cure)
        views.append((radiance, corners))
        means.append(_panel_mean(within(radiance, corners), band.photo.path))
    return Reading(capture.name, time_of(capture), np.array(means), known), views


def read_target(
    capture: Capture, pixel: tuple[int, int], known: np.ndarray, aligner: Aligner
) -> tuple[Reading, list[tuple[np.ndarray, np.ndarray]]]:
    aligned = aligner.align(radiance_of(capture))[0]
    apart_px = np.linalg.norm(aligner.maps[0] - np.array(pixel, np.float32), axis=2)
    if apart_px.min() > 1:
        raise InputError(
            "--panel {}@{},{}".format(capture.name, *pixel), "is off the photo", "Give column,row."
        )
    middle = np.array(np.unravel_index(apart_px.argmin(), apart_px.shape)[::-1])
    corners = middle + _PATCH_PX * np.array([[-1.0, -1], [1, -1], [1, 1], [-1, 1]])
    means = [
        _panel_mean(within(values, corners), b.photo.path)
        for values, b in zip(aligned, capture.bands, strict=True)
    ]
    return Reading(capture.name, time_of(capture), np.array(means), known), [
        (band, corners) for band in aligned
    ]


def _panel_mean(values: np.ndarray, path: Path) -> float:
    if np.isnan(values).mean() > 0.01 or not np.nanmean(values) > 0:
        raise InputError(
            path, "shows the panel saturated, black or at its very edge", "Name another capture of it."
        )
    return float(np.nanmean(values))
