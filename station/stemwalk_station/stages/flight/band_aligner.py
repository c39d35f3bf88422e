"""A capture's bands as radiance, laid over one another."""

from contextlib import suppress

import numpy as np

from stemwalk_shared.errors import InputError
from stemwalk_station.flight.clocks import stamp_s
from stemwalk_station.formats.photos import band_files
from stemwalk_station.formats.photos.band_files import Capture, read_counts, sensor_of
from stemwalk_station.spectral import alignment
from stemwalk_station.spectral.radiance import to_radiance

_ALIGNED_ON = 5  # captures


def radiance_of(capture: Capture) -> np.ndarray:
    return np.array([to_radiance(read_counts(band), sensor_of(band)) for band in capture.bands])


def time_of(capture: Capture) -> float:
    taken = capture.bands[0].photo.tags.taken
    return stamp_s(taken) if taken else 0.0


class Aligner:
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
                radiance = radiance_of(captures[index])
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
