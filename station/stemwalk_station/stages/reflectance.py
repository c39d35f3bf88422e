"""From a multispectral camera's captures to aligned reflectance bands and vegetation indices."""

import re
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from os import PathLike
from pathlib import Path
from typing import Any

import cv2
import numpy as np

from stemwalk_shared.errors import InputError
from stemwalk_station.flight.clocks import stamp_s
from stemwalk_station.formats import band_files
from stemwalk_station.formats.band_files import Capture, read_counts, sensor_of
from stemwalk_station.formats.csv_out import write_csv
from stemwalk_station.formats.photo_folder import some_names
from stemwalk_station.formats.rasters import open_raster, writing_raster
from stemwalk_station.formats.results import Results, result_folder
from stemwalk_station.report.reflectance import reflectance_page
from stemwalk_station.spectral import alignment
from stemwalk_station.spectral.indices import possible_indices, vegetation_indices
from stemwalk_station.spectral.panel import find_panel, within
from stemwalk_station.spectral.radiance import EmpiricalLines, Reading, fit_lines, to_radiance
from stemwalk_station.stages.run import Run, log

_PANEL = re.compile(r"(.+?)(?:@(\d{1,5}),(\d{1,5}))?=([^=]+)")
_PANEL_FORM = "Give its capture and each band's reflectance, as in --panel IMG_0000=0.67,0.69,0.68,0.61,0.67."
_ALIGNED_ON, _WELL_ALIGNED_PX = 5, 2.0
_PATCH_PX = 3  # either side of a panel's given pixel
_CHANGING_LIGHT = 0.25
_LIKELY = (0.01, 0.6)
_ROWS_AT_ONCE = 512


def measure_reflectance(
    source: str | PathLike[str], out: str | PathLike[str], *, panels: Sequence[str] = ()
) -> dict[str, Any]:
    """Write `captures/` and `indices/` in `out`, and return the summary.

    Each of `panels` is "CAPTURE=R1,R2,...", or "CAPTURE@X,Y=..." for a panel at that pixel of the first
    band. If `source` is a multiband orthophoto of reflectance, only its indices are made.
    """
    source = Path(source)
    with result_folder(out, "drone reflectance", inputs=[source]) as results:
        run = Run(results.cache)
        if source.is_file():
            summary = _map_indices(source, panels, results)
        else:
            summary = _convert(source, panels, results, run)
        summary |= {"warnings": run.warnings, "timings_s": run.timings_s}
        results.finish(summary)
    return summary


class _Aligner:
    """Takes a camera's bands to the pinhole camera of green, the band most like all the others."""

    def __init__(self, captures: list[Capture]) -> None:
        bands = captures[0].bands
        self.names = [band.name for band in bands]
        self._reference = self.names.index("green") if "green" in self.names else len(bands) // 2
        tags = bands[self._reference].photo.tags
        (width, height), focal_px = tags.size_px, tags.focal_px or tags.size_px[0]
        matrix = np.array([[focal_px, 0, (width - 1) / 2], [0, focal_px, (height - 1) / 2], [0, 0, 1]])
        stated = [band_files.lens_of(band) for band in bands]
        self.calibrated = all(stated)
        lenses = [
            lens if lens and self.calibrated else alignment.BandLens(matrix, np.zeros(5)) for lens in stated
        ]
        self.ideal, shape = lenses[self._reference].matrix, (height, width)
        self.maps = [alignment.sampling_map(lens, self.ideal, np.eye(3), shape) for lens in lenses]
        found: list[list[np.ndarray]] = [[] for _ in bands]
        # From the middle of the flight: the first and last captures are often taken on the ground.
        for index in np.unique((np.linspace(0.2, 0.8, _ALIGNED_ON) * len(captures)).astype(int)):
            with suppress(InputError):  # named when its turn comes
                radiance = _radiance(captures[index])
                edges = alignment.edges(
                    alignment.resample(radiance[self._reference], self.maps[self._reference])
                )
                for band in set(range(len(bands))) - {self._reference}:
                    homography = alignment.fit_homography(edges, radiance[band], lenses[band], self.ideal)
                    found[band] += [] if homography is None else [homography]
        for band in set(range(len(bands))) - {self._reference}:
            if not found[band]:
                cause = (
                    f"has a {self.names[band]} band that cannot be matched to the "
                    f"{self.names[self._reference]}"
                )
                raise InputError(
                    bands[band].photo.path.parent, cause, "Give sound captures of textured ground."
                )
            homography = alignment.median_homography(found[band], shape)
            self.maps[band] = alignment.sampling_map(lenses[band], self.ideal, homography, shape)

    def align(self, radiance: np.ndarray) -> tuple[np.ndarray, float]:
        """The bands, and the worst one's misfit in pixels; NaN if one could not be checked."""
        aligned, misfits_px = radiance.copy(), []
        aligned[self._reference] = alignment.resample(radiance[self._reference], self.maps[self._reference])
        edges = alignment.edges(aligned[self._reference])
        for band in set(range(len(radiance))) - {self._reference}:
            aligned[band], misfit_px = alignment.align_band(edges, radiance[band], self.maps[band])
            misfits_px.append(misfit_px)
        return aligned, float(np.max(misfits_px))


def _convert(folder: Path, panels: Sequence[str], results: Results, run: Run) -> dict[str, Any]:
    captures = band_files.read_captures(folder, run.warn)
    if not panels:
        raise InputError("--panel", "is missing, and without a panel the light is unknown", _PANEL_FORM)
    given = [_parse_panel(text, captures) for text in panels]
    on_ground = {capture.name for capture, pixel, _ in given if pixel is None}
    flown = [capture for capture in captures if capture.name not in on_ground]
    if not flown:
        raise InputError(folder, "holds only captures of the panel", "Put the flight's captures with them.")
    if sensor_of(captures[0].bands[0]).calibration is None:
        run.warn("The files have no radiometric calibration. Counts are scaled by exposure and gain alone.")
    with run.timed("Reading the panels"):
        seen = {i: _read_panel(c, known) for i, (c, pixel, known) in enumerate(given) if pixel is None}
    with run.timed("Aligning the lenses"):
        aligner = _Aligner(flown)
    seen |= {i: _read_target(c, pixel, known, aligner) for i, (c, pixel, known) in enumerate(given) if pixel}
    readings = [seen[index][0] for index in sorted(seen)]
    lines = fit_lines(readings)
    if not (lines.white > 0).all():
        raise InputError(
            "--panel", "gives the darker panel the higher reflectance", "Check the values and pixels."
        )
    first = flown[0].bands
    order = sorted(range(len(first)), key=lambda band: first[band].wavelength_nm or np.inf)
    names = [aligner.names[band] for band in order]
    rows, sample = [], None
    with run.timed("Converting captures"):
        for converted in run.each(lambda c: _write_one(c, aligner, lines, order, results), flown):
            if isinstance(converted, InputError):
                run.warn(f"{converted.source} {converted.cause}, so its capture was left out.")
            else:
                rows.append(converted[0])
                sample = converted if sample is None or len(rows) == len(flown) // 2 else sample
    if sample is None:
        raise InputError(folder, "holds no capture that can be read", "Copy the files from the camera again.")
    if loose := [row["capture"] for row in rows if not row["alignment_px"] <= _WELL_ALIGNED_PX]:
        run.warn(f"The bands are not shown to align within {_WELL_ALIGNED_PX:g} px in: {some_names(loose)}.")
    if (
        not _LIKELY[0]
        < (typical := np.median([row[name] or 0 for row in rows for name in names]))
        < _LIKELY[1]
    ):
        run.warn(
            f"The ground's reflectance comes out near {typical:.2f}, as no forest's does. "
            "Look at the panels in the report."
        )
    dim, bright = np.percentile([band_files.sunlight_of(capture.bands[0]) for capture in flown], [5, 95])
    if dim < (1 - _CHANGING_LIGHT) * bright:
        run.warn(
            f"The light sensor's reading fell by {1 - dim / bright:.0%} at times. "
            "Panels cannot correct for passing cloud."
        )
    write_csv(
        results.path("captures.csv"),
        {key: [row[key] for row in rows] for key in rows[0]},
        {"lat": 8, "lon": 8},
    )
    summary = {
        "captures": len(rows),
        "bands": names,
        "wavelengths_nm": [first[band].wavelength_nm for band in order],
        "indices": possible_indices(names),
        "panels": [
            {
                "capture": reading.name,
                "reflectance": reading.reflectance[order].tolist(),
                "radiance": reading.radiance[order].round(6).tolist(),
            }
            for reading in readings
        ],
        "irradiance": (np.pi * lines.white[:, order]).round(6).tolist(),
    }
    views = [seen[index][1] for index in sorted(seen)]
    results.write_text("report.html", reflectance_page(summary, rows, sample, views, run.warnings))
    log.info("%d captures in %s", len(rows), results.folder / "captures")
    return summary


def _parse_panel(text: str, captures: list[Capture]) -> tuple[Capture, tuple[int, int] | None, np.ndarray]:
    parts, bands = _PANEL.fullmatch(text.strip()), captures[0].bands
    try:
        known = np.array([float(value) for value in parts[4].split(",")] if parts else [])
    except ValueError:
        parts = None
    if parts is None or len(known) not in (1, len(bands)):
        cause = f"needs one value, or one for each of {', '.join(band.name for band in bands)}"
        raise InputError(f"--panel {text}", cause, _PANEL_FORM)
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


def _radiance(capture: Capture) -> np.ndarray:
    return np.array([to_radiance(read_counts(band), sensor_of(band)) for band in capture.bands])


def _time_s(capture: Capture) -> float:
    taken = capture.bands[0].photo.tags.taken
    return stamp_s(taken) if taken else 0.0


def _read_panel(capture: Capture, known: np.ndarray) -> tuple[Reading, list[tuple[np.ndarray, np.ndarray]]]:
    """Band by band, since from a metre away each lens sees the panel somewhere else."""
    views: list[tuple[np.ndarray, np.ndarray]] = []
    means = []
    for band, radiance in zip(capture.bands, _radiance(capture), strict=True):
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
    return Reading(capture.name, _time_s(capture), np.array(means), known), views


def _read_target(
    capture: Capture, pixel: tuple[int, int], known: np.ndarray, aligner: _Aligner
) -> tuple[Reading, list[tuple[np.ndarray, np.ndarray]]]:
    aligned = aligner.align(_radiance(capture))[0]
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
    return Reading(capture.name, _time_s(capture), np.array(means), known), [
        (band, corners) for band in aligned
    ]


def _panel_mean(values: np.ndarray, path: Path) -> float:
    if np.isnan(values).mean() > 0.01 or not np.nanmean(values) > 0:
        raise InputError(
            path, "shows the panel saturated, black or at its very edge", "Name another capture of it."
        )
    return float(np.nanmean(values))


def _write_one(
    capture: Capture, aligner: _Aligner, lines: EmpiricalLines, order: list[int], results: Results
) -> tuple[dict[str, Any], np.ndarray] | InputError:
    """The capture's row of the table, and a small copy of its bands."""
    try:
        radiance = _radiance(capture)
    except InputError as error:
        return error
    aligned, misfit_px = aligner.align(radiance)
    bands, names = lines.to_reflectance(aligned, _time_s(capture))[order], [aligner.names[i] for i in order]
    tags = capture.bands[0].photo.tags
    lat, lon, height_m = (
        (tags.geotag.lat, tags.geotag.lon, tags.geotag.height_m) if tags.geotag else [None] * 3
    )
    time = tags.taken and tags.taken.isoformat()
    stored = {
        "stemwalk_capture": 1,
        "lat": lat,
        "lon": lon,
        "altitude_m": height_m,
        "time": time,
        "model": tags.camera,
    }
    stored["focal_px"] = aligner.ideal[0, 0] if aligner.calibrated else tags.focal_px
    if aligner.calibrated:
        stored |= {"principal_x_px": aligner.ideal[0, 2], "principal_y_px": aligner.ideal[1, 2]}
    wavelengths_nm = [capture.bands[i].wavelength_nm for i in order]
    band_files.write_capture(
        results.path(f"captures/{capture.name}.tif"), bands, names, stored, wavelengths_nm
    )
    indices = vegetation_indices(bands, names)
    if indices:
        path = results.path(f"indices/{capture.name}.tif")
        band_files.write_capture(path, np.array(list(indices.values())), list(indices), stored)
    row = {"capture": capture.name, "time": time, "lat": lat, "lon": lon, "height_m": height_m}
    row |= {
        "alignment_px": round(misfit_px, 2),
        "saturated_percent": round(100 * np.isnan(radiance).any(axis=0).mean(), 2),
    }
    for name, values in (*zip(names, bands, strict=True), *indices.items()):
        row[name] = round(float(np.nanmean(values)), 4) if np.isfinite(values).any() else None
    size_px = (640, 640 * bands.shape[1] // bands.shape[2])
    return row, np.array([cv2.resize(band, size_px, interpolation=cv2.INTER_AREA) for band in bands])


def _map_indices(path: Path, panels: Sequence[str], results: Results) -> dict[str, Any]:
    raster = open_raster(path)
    names = [band_files.plain_band_name(name) for name in raster.band_names]
    if panels or not raster.georeferenced or not possible_indices(names):
        cause = "is not an orthophoto with bands named nir and red, green or red_edge"
        cure = "Give the folder of captures, or without --panel the ortho.tif that 'drone map' made of them."
        raise InputError(path, "is one file, and --panel is for captures" if panels else cause, cure)
    grid = raster.grid()
    with ExitStack() as stack:
        writers = {
            index: stack.enter_context(
                writing_raster(results.path(f"{index}.tif"), grid, raster.crs, band_names=[index])
            )
            for index in possible_indices(names)
        }
        for row in range(0, grid.shape[0], _ROWS_AT_ONCE):
            window = grid.window(row, 0, min(_ROWS_AT_ONCE, grid.shape[0] - row), grid.shape[1])
            for index, values in vegetation_indices(raster.read(window), names).items():
                writers[index].write(values, window)
    log.info("Wrote %s in %s", ", ".join(f"{index}.tif" for index in writers), results.folder)
    return {"bands": names, "indices": list(writers), "crs": raster.crs}
