"""Ways to guess at stems. Each is generous, since every guess is weighed afterwards."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from stemwalk_station.stems.photos.bars import Bars, find_bars
from stemwalk_station.stems.photos.columns import HIGH_M, find_columns, halves
from stemwalk_station.stems.photos.outline import FAINT_OUTLINE, Outline, settle
from stemwalk_station.stems.photos.panorama import PX_PER_RADIAN
from stemwalk_station.stems.photos.scene import Scene
from stemwalk_station.stems.photos.shape import LEAN_X, LEAN_Y, RADIUS, Z, centreline_of, shape_of

_LEAST_AGREEMENT = 0.12
_LOWEST_BAR_M, _HIGHEST_BAR_M = -0.5, 7.0  # over the ground, which far from the walk is a guess
_SURE_OUTLINE = 0.55  # so clear that no bar which borrows one of its edges is worth trying
_MANY_VIEWS = 120  # with more, every second one is enough to propose from
_MOST_POINTS, _ON_BARK_M = 400, 0.05
_SAME_EDGE_PX, _SAME_EDGE_SHARE = 1.5, 0.2  # of the radius


def from_bars(scene: Scene) -> Iterator[Outline]:
    """What looks like a trunk in one photo, and is there in the next. It needs no dense points."""
    count = len(scene.views.photo)
    found = scene.photos.each(partial(find_bars, scene.views), range(0, count, 1 + (count > _MANY_VIEWS)))
    bars = Bars(*map(np.concatenate, zip(*found, strict=True)))
    ground_z_m = scene.ground.height_at(bars.centre_m)
    above_m = bars.centre_m[:, 2] - ground_z_m
    fair = (bars.agreement > _LEAST_AGREEMENT) & (above_m > _LOWEST_BAR_M) & (above_m < _HIGHEST_BAR_M)
    waiting = np.flatnonzero(fair)[np.argsort(-bars.agreement[fair], kind="stable")]
    eyes_m = scene.views.centre_m[bars.view]
    while len(waiting):
        i, waiting = waiting[0], waiting[1:]
        outline = settle(
            scene.views, shape_of(bars.centre_m[i], bars.radius_m[i], bars.lean[i], ground_z_m[i])
        )
        if (clarity := outline.sighted.best_outline) > FAINT_OUTLINE:
            shared = _shared_edges(
                outline.shape, eyes_m[waiting], bars.centre_m[waiting], bars.radius_m[waiting]
            )
            waiting = waiting[shared < (1 if clarity > _SURE_OUTLINE else 2)]
            yield outline


def _shared_edges(
    shape: np.ndarray, eyes_m: np.ndarray, centres_m: np.ndarray, radii_m: np.ndarray
) -> np.ndarray:
    """How many of each bar's two edges lie on this stem's outline, at whatever range the bar was put."""
    steps_m = centres_m - eyes_m
    sights = steps_m[:, 0] + 1j * steps_m[:, 1]
    own = (shape[0] - eyes_m[:, 0]) + 1j * (shape[1] - eyes_m[:, 1])
    range_m = np.abs(own)
    nearer = range_m / np.abs(sights)
    own += (eyes_m[:, 2] + nearer * steps_m[:, 2] - shape[Z]) * complex(shape[LEAN_X], shape[LEAN_Y])
    seen = own * sights.conj() * nearer / range_m  # along the bar's line of sight, and to its left
    wider_m = shape[RADIUS] - nearer * radii_m
    slack_m = (_SAME_EDGE_PX * range_m / PX_PER_RADIAN + _SAME_EDGE_SHARE * shape[RADIUS]) * (seen.real > 0)
    return (np.abs(seen.imag + wider_m) < slack_m).astype(int) + (np.abs(seen.imag - wider_m) < slack_m)


def from_columns(scene: Scene) -> Iterator[Outline]:
    """Columns of dense points. They find stems that are too near or thick for a photo to show whole."""
    xyz_m, above_m, free = scene.cloud.xyz_m, scene.cloud.above_m, np.ones(len(scene.cloud.xyz_m), bool)
    for _ in range(2):  # then among what is left, as the other stem of a fork is
        for whole in find_columns(xyz_m[free], above_m[free]):
            for column in (whole, *halves(whole)):
                ground_z_m = scene.ground.height_at(column.centre_m[None])[0]
                shape = shape_of(column.centre_m, max(0.45 * column.width_m, 0.03), column.lean, ground_z_m)
                line = centreline_of(shape)
                near = scene.cloud.near(line)
                near = near[free[near] & (line.outside_m(xyz_m[near]) < 0.1) & (above_m[near] < HIGH_M)]
                outline = settle(scene.views, shape, xyz_m[near[:: len(near) // _MOST_POINTS + 1]])
                if outline.sighted.best_outline > FAINT_OUTLINE:
                    near = scene.cloud.near(line := centreline_of(outline.shape))
                    free[near[line.outside_m(xyz_m[near]) < _ON_BARK_M]] = False
                yield outline


PROPOSERS: dict[str, Callable[[Scene], Iterator[Outline]]] = {"photos": from_bars, "cloud": from_columns}
