"""Look for open sky over every stem."""

import numpy as np

from stemwalk_station.formats.photos.images import read_image
from stemwalk_station.stages.plot.photo_edges import EdgeReader, halved
from stemwalk_station.stems.centreline import Centreline
from stemwalk_station.stems.heights.tips import Skyline, line_above, sky_in, skylines

_LEAST_PX = 560
_LOOKS_UP = np.sin(np.radians(10))
_LEAST_SKY = 0.003  # of a photo


def find_skylines(centrelines: list[Centreline], reader: EdgeReader) -> list[list[Skyline]]:
    if not centrelines:
        return []
    poses, lines_m = reader.poses, np.array([line_above(centreline) for centreline in centrelines])

    def look(photo: int) -> dict[int, float]:
        sky = sky_in(read_image(reader.paths[photo], max(halved(poses.lens(photo), _LEAST_PX).size_px)))
        return skylines(lines_m, poses, photo, sky) if sky.mean() > _LEAST_SKY else {}

    seen: list[list[Skyline]] = [[] for _ in centrelines]
    photos = np.flatnonzero(poses.world_from_camera[:, 2, 2] > _LOOKS_UP).tolist()
    for photo, found in zip(photos, reader.run.each(look, photos), strict=True):
        for stem, z_m in found.items():
            seen[stem].append(Skyline(z_m - centrelines[stem].ground_z_m, poses.centre_m[photo]))
    return seen
