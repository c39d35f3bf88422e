"""Crowns as numbered cells (0 is none), and their outlines."""

from dataclasses import dataclass

import numpy as np
import shapely
from rasterio import features
from scipy import ndimage
from skimage import measure, segmentation

from stemwalk_station.geometry.grid import Grid

WIDEST_RADIUS_M = 13.0
_LOWEST_SHARE = 0.6  # of the top's height
_RADIUS_M = 2.0, 0.6  # the most that a crown reaches from its top: metres, and a share of its height


@dataclass(frozen=True)
class Crowns:
    """Crown n + 1 of `labels` has the top `tops[n]`. Every crown is one piece and holds its top."""

    labels: np.ndarray
    tops: np.ndarray  # (n, 2) rows and columns


def flood_from(tops: np.ndarray, height_m: np.ndarray, least_m: float) -> np.ndarray:
    """Marker-controlled watershed: each cell above `least_m` goes to the top that it hangs from."""
    markers = np.zeros(height_m.shape, np.int32)
    markers[tuple(tops.T)] = np.arange(1, len(tops) + 1)
    return segmentation.watershed(-height_m, markers, mask=(height_m >= least_m) | (markers > 0))


def trimmed(basins: np.ndarray, tops: np.ndarray, height_m: np.ndarray, cell_m: float) -> Crowns:
    """Basins without what is too low or too far from the top to be the same tree."""
    top_m = np.append(0, height_m[tuple(tops.T)])
    reach = np.minimum(_RADIUS_M[0] + _RADIUS_M[1] * top_m, WIDEST_RADIUS_M) / cell_m
    rows, columns = np.nonzero(basins)
    label = basins[rows, columns]
    far = np.hypot(rows - tops[label - 1, 0], columns - tops[label - 1, 1]) > reach[label]
    cut = far | (height_m[rows, columns] < _LOWEST_SHARE * top_m[label])
    labels = basins.copy()
    labels[rows[cut], columns[cut]] = 0
    return joined_to_tops(labels, tops)


def joined_to_tops(labels: np.ndarray, tops: np.ndarray) -> Crowns:
    """Of each crown, the piece that holds its top."""
    labels[tuple(tops.T)] = np.arange(1, len(tops) + 1)
    pieces = measure.label(labels, connectivity=1)
    kept = np.zeros(pieces.max() + 1, bool)
    kept[pieces[tuple(tops.T)]] = True
    return Crowns(labels * kept[pieces], tops)


def only(crowns: Crowns, which: np.ndarray) -> Crowns:
    """The crowns for which `which` is true, numbered afresh."""
    number = np.append(0, np.cumsum(which) * which).astype(np.int32)
    return Crowns(number[crowns.labels], crowns.tops[which])


def cell_counts(crowns: Crowns, where: np.ndarray | None = None) -> np.ndarray:
    labels = crowns.labels.ravel() if where is None else crowns.labels[where]
    return np.bincount(labels, minlength=len(crowns.tops) + 1)[1:]


def highest_cells(labels: np.ndarray, count: int, values: np.ndarray) -> np.ndarray:
    """Row and column of the greatest value under each label from 1 to `count`; -1 for an absent label."""
    cells = np.flatnonzero(labels)
    label, value = labels.ravel()[cells], values.ravel()[cells]
    greatest = np.full(count + 1, -np.inf, values.dtype)
    np.maximum.at(greatest, label, value)
    best = np.flatnonzero(value == greatest[label])[::-1]
    found = np.full((count + 1, 2), -1)
    found[label[best]] = np.column_stack(np.divmod(cells[best], labels.shape[1]))
    return found[1:]


def rim_of(known: np.ndarray) -> np.ndarray:
    """The cells that are unknown, or next to an unknown one or to the array's edge."""
    return ~ndimage.minimum_filter(known, 3, mode="constant")


def outlines(crowns: Crowns, grid: Grid) -> np.ndarray:
    """A polygon for each crown, along the edges of its cells."""
    polygons = np.empty(len(crowns.tops), object)
    if not len(polygons):
        return polygons
    corners, ring_ends, polygon_ends, order = [], [0], [0], []
    for shape, label in features.shapes(crowns.labels.astype(np.int32), crowns.labels > 0):
        for ring in shape["coordinates"]:
            corners += ring
            ring_ends.append(len(corners))
        polygon_ends.append(len(ring_ends) - 1)
        order.append(int(label) - 1)
    xy_m = np.round(np.array(corners) * (grid.cell_m, -grid.cell_m) + (grid.west_m, grid.north_m), 4)
    offsets = (np.array(ring_ends), np.array(polygon_ends))
    polygons[order] = shapely.from_ragged_array(shapely.GeometryType.POLYGON, xy_m, offsets)
    return polygons
