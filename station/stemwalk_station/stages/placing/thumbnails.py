"""Compare each photo with the next, with few of them in memory at once."""

from collections.abc import Callable, Sequence
from itertools import pairwise
from pathlib import Path
from typing import TypeVar

import numpy as np

from stemwalk_shared.errors import InputError
from stemwalk_station.formats.photos.images import read_image
from stemwalk_station.photogrammetry.matching.photo_motion import THUMBNAIL_PX, Thumbnail, describe
from stemwalk_station.stages.engine.run import Run

T = TypeVar("T")


def thumbnail_of(path: Path) -> Thumbnail:
    """A photo that cannot be decoded has no features, and so matches nothing."""
    try:
        return describe(read_image(path, THUMBNAIL_PX, grey=True))
    except InputError:
        return Thumbnail((THUMBNAIL_PX, THUMBNAIL_PX), np.empty((0, 2)), None)


def between_neighbours(
    paths: Sequence[Path], compare: Callable[[Thumbnail, Thumbnail], T], run: Run
) -> list[T]:
    with run.timed("comparing photos"):
        return [compare(first, second) for first, second in pairwise(run.each(thumbnail_of, paths))]
