"""Read each photo once for the edges of all the stems that it shows."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from stemwalk_station.formats.photos.images import read_image
from stemwalk_station.geometry.cameras import Lens, Poses
from stemwalk_station.stages.engine.run import Run
from stemwalk_station.stems.centreline import Centreline
from stemwalk_station.stems.photos.cuts import Bands, Cuts, plan_cuts
from stemwalk_station.stems.photos.edges import Profiles, blank_profiles, read_profiles


@dataclass(frozen=True)
class EdgeReader:
    poses: Poses
    paths: list[Path]
    run: Run

    def read(
        self, wanted: list[Bands], known: list[Centreline], least_px: int
    ) -> tuple[list[Cuts], Profiles]:
        """Each stem's cuts, and the profiles that they share. Photos are halved while `least_px` wide."""
        if not wanted:
            return [], Profiles(np.empty(0), np.empty(0))
        lenses = [halved(lens, least_px) for lens in self.poses.lenses]
        cuts, stems = plan_cuts(wanted, known, self.poses, lenses)
        profiles = blank_profiles(cuts)

        def read(rows: np.ndarray) -> None:
            photo = cuts.photo[rows[0]]
            lens = lenses[self.poses.lens_of[photo]]
            rgb = read_image(self.paths[photo], max(lens.size_px))
            read_profiles(np.array(rgb), lens, self.poses, cuts.only(rows), profiles)

        order = np.argsort(cuts.photo, kind="stable")
        groups = np.split(order, np.flatnonzero(np.diff(cuts.photo[order])) + 1) if len(order) else []
        list(self.run.each(read, groups))
        return [cuts.only(stem) for stem in stems], profiles


def halved(lens: Lens, least_px: int) -> Lens:
    """The lens at a size that a JPEG decodes to quickly."""
    longest = max(lens.size_px)
    shrink = round(longest / 2 ** max(int(np.log2(longest / least_px)), 0)) / longest
    return lens.resized((round(lens.size_px[0] * shrink), round(lens.size_px[1] * shrink)))
