"""The photographed bark of ../shared/data/real/bark, as surfaces for the simulator's stems."""

from collections import defaultdict
from pathlib import Path

import cv2
import numpy as np

from stemwalk_station.simulate.render.textures import Surface

FOLDER = Path(__file__).resolve().parents[3] / "shared" / "data" / "real" / "bark"
TILE_PX, PATCH_PX = 1024, 64


def photographed_barks():
    """One surface for each species."""
    species = defaultdict(list)
    for path in sorted(FOLDER.glob("*.jpg")):
        species[path.stem.rpartition("_")[0]].append(cv2.imread(str(path))[..., ::-1])
    return [surface(quilt(photos)) for photos in species.values()]


def quilt(photos):
    """A tile without seams, of blended patches from the photos' middles, where they show only bark."""
    rng = np.random.default_rng(0)
    middles = [photo[:, photo.shape[1] // 3 : -photo.shape[1] // 3] for photo in photos]
    middles = [cv2.resize(one, None, fx=0.8, fy=0.8, interpolation=cv2.INTER_AREA) / 1.0 for one in middles]
    mean = np.mean([one.mean(axis=(0, 1)) for one in middles], axis=0)
    ramp = np.sin(np.pi * (np.arange(PATCH_PX) + 0.5) / PATCH_PX)  # its squares sum to 1, keeping contrast
    tile, span = np.zeros((TILE_PX, TILE_PX, 3)), np.arange(PATCH_PX)
    for top in range(0, TILE_PX, PATCH_PX // 2):
        for left in range(0, TILE_PX, PATCH_PX // 2):
            one = middles[rng.integers(len(middles))]
            y, x = rng.integers(np.array(one.shape[:2]) - PATCH_PX + 1)
            patch = one[y : y + PATCH_PX, x : x + PATCH_PX]
            rows, columns = (top + span) % TILE_PX, (left + span) % TILE_PX
            tile[rows[:, None], columns] += np.outer(ramp, ramp)[..., None] * (
                patch - patch.mean(axis=(0, 1))
            )
    return np.clip(tile + mean, 0, 255)


def surface(tile):
    """The tile's greys, and the mean colour of each."""
    grey = tile.mean(axis=2).astype(np.uint8)
    counts = np.bincount(grey.ravel(), minlength=256)
    used = np.flatnonzero(counts)
    means = [
        np.bincount(grey.ravel(), band.ravel(), 256)[used] / counts[used] for band in tile.transpose(2, 0, 1)
    ]
    return Surface(grey, np.column_stack([np.interp(np.arange(256), used, mean) for mean in means]))
