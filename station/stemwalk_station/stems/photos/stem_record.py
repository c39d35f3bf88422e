"""Turn what the photos showed of a stem into its record."""

from dataclasses import replace

import numpy as np

from stemwalk_station.stems import flags
from stemwalk_station.stems.centreline import Centreline
from stemwalk_station.stems.cylinders import frames_along
from stemwalk_station.stems.girth import fit_girth
from stemwalk_station.stems.heights.tips import Skyline, agreed_tip, lowest_sky_m
from stemwalk_station.stems.photos.breast import LowerStem
from stemwalk_station.stems.photos.trace import Trace
from stemwalk_station.stems.records import Section, Stem
from stemwalk_station.stems.rules import foot_of, ground_flags
from stemwalk_station.terrain.model import Terrain

_CLOUD_SE = 0.02  # of a diameter from matched points, which sink into the furrows that a tape bridges


def make_stem(
    lower: LowerStem, trace: Trace, points_m: np.ndarray, terrain: Terrain | None, breast_height_m: float
) -> Stem:
    """A stem whose edges failed keeps the diameter of its points in the cloud, `points_m`."""
    rise_m = np.array([lower.centreline.rise_of(breast_height_m)])
    centre_m, direction = lower.centreline.centres(rise_m)[0], lower.centreline.directions(rise_m)[0]
    breast, marks = lower.breast, list(lower.flags)
    if breast is None:
        breast = _from_cloud(
            centre_m, direction, float(lower.centreline.radii(rise_m)[0]), points_m, breast_height_m
        )
        marks.append(flags.CLOUD_DIAMETER if breast else flags.HIDDEN)
    elif flags.SWELLING not in marks and flags.HIDDEN not in marks:
        centre_m = breast.centre_m
    return Stem(
        centre_m=centre_m,
        ground_z_m=float(foot_of(lower.centreline, terrain)[2]) if terrain else None,
        direction=direction,
        breast=breast,
        curve=[*lower.sections, *trace.sections],
        flags=(*marks, *ground_flags(lower.centreline, terrain)),
    )


def with_top(stem: Stem, centreline: Centreline, skylines: list[Skyline], crowns_m: float | None) -> Stem:
    if (ground_z_m := stem.ground_z_m) is None:
        return stem
    stem = replace(stem, crowns_m=crowns_m)
    if (sky_m := lowest_sky_m(skylines)) is not None:
        stem = replace(stem, sky_m=centreline.ground_z_m + sky_m - ground_z_m)
    if (tip := agreed_tip(centreline, skylines)) is not None:
        stem = replace(stem, top_m=tip.z_m - ground_z_m, tip_se_m=tip.se_m)
    return stem


def with_scale_error(stem: Stem, scale_se: float) -> Stem:
    if stem.breast is None:
        return stem
    se_cm = float(np.hypot(stem.breast.se_cm, scale_se * stem.breast.diameter_cm))
    return replace(stem, breast=replace(stem.breast, se_cm=se_cm))


def _from_cloud(
    centre_m: np.ndarray, direction: np.ndarray, radius_m: float, points_m: np.ndarray, along_m: float
) -> Section | None:
    frame = frames_along(direction[None])[0]
    local = (points_m - centre_m) @ frame.T
    half_m = np.clip(np.sort(np.abs(local[:, 2]))[:1500].max(initial=0), 0.05, 0.35)
    flat_m = local[(np.abs(local[:, 2]) < half_m) & (np.hypot(*local[:, :2].T) < 1.5 * radius_m + 0.1), :2]
    if not len(flat_m):
        return None
    noise_m = 1.5 * float(np.median(np.abs(np.hypot(*flat_m.T) - radius_m))) + 0.001
    flat_m = flat_m[:: len(flat_m) // 3000 + 1]
    girth = fit_girth(flat_m, np.zeros(2), radius_m, noise_m)
    if girth is None or girth.arc_deg < 90 or abs(girth.diameter_m / 2 - radius_m) > 0.5 * radius_m:
        return None
    return Section(
        along_m=along_m,
        centre_m=centre_m + girth.centre_m @ frame[:2],
        diameter_cm=100 * girth.diameter_m,
        se_cm=100 * float(np.linalg.norm([girth.se_m, _CLOUD_SE * girth.diameter_m, 2 * noise_m])),
        shape=girth.shape,
        arc_deg=girth.arc_deg,
        residual_cm=100 * girth.residual_m,
        count=int(girth.on_bark.sum()),
        outline_m=girth.outline_m,
        points_m=flat_m[:: len(flat_m) // 400 + 1] - girth.centre_m,
    )
