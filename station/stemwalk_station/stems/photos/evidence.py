"""What speaks for and against a candidate, by name."""

from typing import NamedTuple

import numba
import numpy as np

from stemwalk_station.stems.photos.outline import Outline
from stemwalk_station.stems.photos.scene import Scene
from stemwalk_station.stems.photos.shape import (
    LEAN_X,
    LEAN_Y,
    MIDDLE_M,
    RADIUS,
    X,
    Y,
    Z,
    centreline_of,
    disc_at,
)
from stemwalk_station.stems.photos.sighting import CLEAR, RISES_M, UNSEEN, Sighted

_CHANCE_EDGE, _FAIR_EDGE = 0.02, 0.15
_LOW = RISES_M < 1.5
_BAND_M = (0.5, 3.0)  # where the cloud is asked


class Evidence(NamedTuple):
    """Each is from 0 to about 1. An edge that a better-seen stem explains counts for nothing."""

    outline: float  # its weaker edge over the photos that should show it, on a logarithmic scale
    photos: float  # grows with the number that show both edges
    sides: float  # grows with the angle between those
    length: float  # share of its lowest metres that has an outline
    foot: float  # the outline below breast height, which a limb lacks
    bark: float  # between the edges
    alike: float  # how far its light and dark bands repeat from photo to photo, at the same heights
    points: float  # share of its length with dense points on the bark
    girdled: float  # share of its surface that has them, and few others near
    sliver: float  # bark beside it, as beside the sunlit rim of a thicker stem
    split: float  # an edge between its own, as where two stems line up
    borrowed: float  # share of its edges that another stem explains
    wobble: float  # how much its width changes from photo to photo
    see_through: float  # share of the tie points within its outline that lie behind it
    lean: float


def weigh(outline: Outline, scene: Scene) -> Evidence:
    shape, seen = outline.shape, outline.sighted
    clear = seen.state == CLEAR
    own = seen.edge * clear * ~seen.borrowed
    by_view = seen.by_view()
    judged, by_view = np.isfinite(by_view), by_view[np.isfinite(by_view)]
    shows = np.clip(by_view / _FAIR_EDGE - 0.5, 0, 1)
    by_rise = (own.sum(axis=0) / np.maximum(clear.sum(axis=0), 2)).min(axis=1)
    in_view = (seen.state != UNSEEN).all(axis=2).sum(axis=0) >= 2
    both = clear.all(axis=2)
    sights = seen.sight_m[judged, 5] @ [1, 1j]
    gathered = abs((shows * sights / abs(sights)).sum()) / max(shows.sum(), 1e-9)
    misses = np.divide((own * seen.miss_px).sum(axis=1), np.maximum(own.sum(axis=1), 1e-9))[judged]
    wobble = (misses[:, 1] - misses[:, 0]) / (1 + 0.1 * seen.half_px[judged, 5])
    on, behind = np.sum(
        [[0, 0], *(_ties(shape, scene.views.centre_m[v], scene.ties_m[v]) for v in seen.panorama)], axis=0
    )
    points, girdled = _in_the_cloud(outline, scene)
    return Evidence(
        outline=np.log1p(by_view.sum() / (len(by_view) + 2) / _CHANCE_EDGE) / np.log(1 / _CHANCE_EDGE),
        photos=np.log1p(shows.sum()) / np.log(30),
        sides=np.log1p(np.degrees(np.arccos(min(gathered, 1))) * (shows.sum() > 1)) / np.log(90),
        length=np.minimum(by_rise / _FAIR_EDGE, 1)[in_view].sum() / max(in_view.sum(), 6),
        foot=float(np.minimum(by_rise / (2 * _FAIR_EDGE), 1)[_LOW & in_view].mean())
        if (_LOW & in_view).any()
        else 0.5,
        bark=seen.bark[both].sum() / (both.sum() + 5),
        alike=_alike(seen, both),
        points=points,
        girdled=girdled,
        sliver=float(((seen.beside * clear).sum(axis=(0, 1)) / (clear.sum(axis=(0, 1)) + 5)).max()),
        split=seen.split[both].sum() / (both.sum() + 5),
        borrowed=(seen.edge * clear * seen.borrowed).sum() / ((seen.edge * clear).sum() + 1e-9),
        wobble=float(np.sqrt((shows @ wobble**2 + 1) / (shows.sum() + 1))),
        see_through=behind / (on + behind + 6),
        lean=float(np.hypot(shape[LEAN_X], shape[LEAN_Y])),
    )


def _alike(seen: Sighted, shown: np.ndarray) -> float:
    """Each photo's shades up the stem against those of the photo before."""
    both = (shown[1:] & shown[:-1]) * 1.0
    count = both.sum(axis=1, keepdims=True)
    a, b = (
        (s - (s * both).sum(axis=1, keepdims=True) / np.maximum(count, 1)) * both
        for s in (seen.shade[1:], seen.shade[:-1])
    )
    match = (a * b).sum(axis=1) / (np.sqrt((a * a).sum(axis=1) * (b * b).sum(axis=1)) + 1e-4)
    return float(match[count[:, 0] >= 5].sum() / ((count >= 5).sum() + 1))


@numba.njit(cache=True, nogil=True, fastmath=True)
def _ties(shape: np.ndarray, eye_m: np.ndarray, ties_m: np.ndarray) -> tuple[int, int]:
    """Of one photo's tie points that lie well within the outline: how many are on the stem, and behind it."""
    range_m, on, behind = np.hypot(shape[X] - eye_m[0], shape[Y] - eye_m[1]), 0, 0
    for i in range(len(ties_m)):
        x, y, z = ties_m[i, 0] - eye_m[0], ties_m[i, 1] - eye_m[1], ties_m[i, 2] - eye_m[2]
        theirs_m = np.sqrt(x * x + y * y) + 1e-9
        up_m = eye_m[2] + z * range_m / theirs_m - shape[Z]
        a, b, radius_m = disc_at(shape, up_m)
        a, b = a - eye_m[0], b - eye_m[1]
        if (
            0.5 < up_m + MIDDLE_M < 3.5
            and a * x + b * y > 0
            and abs(a * y - b * x) < 0.7 * radius_m * theirs_m
        ):
            slack_m = shape[RADIUS] + 0.08 * range_m
            behind += theirs_m > range_m + slack_m
            on += abs(theirs_m - range_m) < slack_m
    return on, behind


def _in_the_cloud(outline: Outline, scene: Scene) -> tuple[float, float]:
    line = centreline_of(outline.shape)
    xyz_m = scene.cloud.about(line)
    if not len(xyz_m):
        return 0.0, 0.0
    share = (xyz_m[:, 2] - line.ground_z_m - _BAND_M[0]) / (_BAND_M[1] - _BAND_M[0])
    xyz_m, share = xyz_m[(share > 0) & (share < 1)], share[(share > 0) & (share < 1)]
    around, radius_m = (xyz_m - line.centre_at(xyz_m[:, 2]))[:, :2] @ [1, 1j], outline.shape[RADIUS]
    patch = 12 * (5 * share).astype(int) + (np.angle(around, deg=True) // 30).astype(int) % 12
    outside_m = np.abs(around) - line.radius_at(xyz_m[:, 2])
    on_bark = np.abs(outside_m) < 0.025 + 0.05 * radius_m
    on, off = (
        np.bincount(patch[chosen], minlength=60) for chosen in (on_bark, ~on_bark & (outside_m < 0.15))
    )
    layers = np.bincount((10 * share[np.abs(outside_m) < 0.06]).astype(int), minlength=10) >= 3
    return float(layers.mean()), float(np.mean((on >= 2) & (on > off)))
