"""How high each tree of a cloud reaches, and whether that is its tip."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import cKDTree

from stemwalk_station.geometry.voxels import voxel_keys
from stemwalk_station.stems import flags
from stemwalk_station.stems.axis import Axis
from stemwalk_station.stems.height_curve import usual_height_m
from stemwalk_station.stems.records import Stem

_CELL_M = 0.35


@dataclass(frozen=True)
class _Top:
    point_m: np.ndarray
    se_m: float
    in_crown: bool  # has foliage about it, and lies high enough for the stem to have tapered away


def find_tops(
    xyz_m: np.ndarray, above_m: np.ndarray, stem_of: np.ndarray, stems: list[Stem], axes: list[Axis]
) -> tuple[list[Stem], dict[int, float]]:
    """The stems with `top_m`, and `tip_se_m` where that is the tip; and the canopy's height over the others.

    A top is a tip only in a cloud that shows the canopy, under no ceiling, in a crown and with sky over it.
    """
    if not stems or stems[0].ground_z_m is None:
        return stems, {}
    labelled = np.flatnonzero(stem_of >= 0)
    labelled = labelled[np.argsort(stem_of[labelled], kind="stable")]
    parts = np.split(labelled, np.searchsorted(stem_of[labelled], np.arange(1, len(stems))))
    tops = [_top(xyz_m[part], stem, axis) for part, stem, axis in zip(parts, stems, axes, strict=True)]
    shows_canopy = np.mean([top.in_crown for top in tops]) >= 0.5
    ceiling_z_m, ceiling_m = _ceiling(xyz_m[:, 2]), _ceiling(above_m)
    aloft_m = xyz_m[above_m > 1.5]
    aloft_m = aloft_m[:: len(aloft_m) // 500_000 + 1]
    columns = cKDTree(aloft_m[:, :2], 64, balanced_tree=False, compact_nodes=False)

    topped, canopy_m = [], {}
    for i, (stem, top) in enumerate(zip(stems, tops, strict=True)):
        ground_z_m = stem.ground_z_m or 0.0
        top_m = float(top.point_m[2] - ground_z_m)
        stem = replace(stem, top_m=top_m)
        around = aloft_m[columns.query_ball_point(top.point_m[:2], 1.5)] - top.point_m
        over_m = around[np.hypot(around[:, 0], around[:, 1]) < 0.6, 2]
        is_clear = not ((over_m > 0.5) & (over_m < 2.5)).any()
        headroom_m = min(ceiling_z_m - top.point_m[2], ceiling_m - top_m) - 1.0
        if shows_canopy and headroom_m > 0:
            if is_clear and top.in_crown:
                stem = replace(stem, tip_se_m=top.se_m)
            elif is_clear and _ends_thick(stem, axes[i], top):
                stem = replace(stem, flags=(*stem.flags, flags.BROKEN_TOP))
            elif (rise_m := around[:, 2].max(initial=0)) < headroom_m and (top.in_crown or rise_m > 3):
                canopy_m[i] = top_m + rise_m
        topped.append(stem)
    return topped, canopy_m


def _top(points_m: np.ndarray, stem: Stem, axis: Axis) -> _Top:
    """The highest of a tree's points in a narrow cone about its axis."""
    dbh_cm = stem.breast.diameter_cm if stem.breast else 200 * float(axis.radius_at(stem.centre_m[2]))
    outside_m = axis.outside_m(points_m)
    central = outside_m < 0.5 + dbh_cm / 100 + 0.07 * np.maximum(points_m[:, 2] - axis.z_m[-1], 0)
    if not central.any():
        return _Top(axis.pieces.centre_m[-1], 0.0, False)
    highest = points_m[central][np.argsort(-points_m[central, 2])[:4]]
    top_m = highest[0, 2] - (stem.ground_z_m or 0.0)
    # The thinner the points near the top, the more of the leader may have been missed.
    se_m = float(np.hypot(0.2 + 0.015 * top_m, highest[0, 2] - highest[-1, 2]))

    depth_m = highest[0, 2] - points_m[:, 2]
    upper = points_m[(depth_m > 0) & (depth_m < 0.5 * top_m), :2]
    spread_m = np.sqrt(len(np.unique(voxel_keys(upper, _CELL_M))) / np.pi) * _CELL_M
    leafy = np.mean(outside_m[(depth_m >= 0) & (depth_m < max(2.0, 0.15 * top_m))] > 0.15) > 0.4
    is_crown = leafy and spread_m > 0.3 + dbh_cm / 50 and top_m > 0.45 * usual_height_m(dbh_cm)
    # Stems taper by under 10 cm a metre, even in the crown.
    last = [section.diameter_cm / 10 + section.centre_m[2] for section in stem.curve[-5:]]
    return _Top(highest[0], se_m, bool(is_crown and (not last or np.median(last) < highest[0, 2])))


def _ends_thick(stem: Stem, axis: Axis, top: _Top) -> bool:
    """Whether the stem is plain up to its top, and there still over half as thick as at breast height."""
    if not stem.curve or top.point_m[2] - stem.curve[-1].centre_m[2] > 1.5:
        return False
    return bool(stem.curve[-1].diameter_cm > 100 * axis.radius_at(stem.centre_m[2]))


def _ceiling(heights_m: np.ndarray) -> float:
    """The level at which a cloud was cut off, or infinity: a canopy thins out upward, and a cut does not."""
    depths_m = heights_m.max() - heights_m
    last, earlier = (np.count_nonzero(np.abs(depths_m - depth_m) < 0.15) for depth_m in (0.15, 1.2))
    sudden = last > 0.4 * earlier and last > 0.001 * len(heights_m)
    return float(heights_m.max()) if sudden else np.inf
