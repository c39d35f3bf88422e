"""Refuse a cloud that cannot be measured or whose unit is in doubt, and say when one is measured poorly."""

import numpy as np

from stemwalk_shared.errors import InputError
from stemwalk_station.formats.clouds.cloud_files import CloudFile
from stemwalk_station.formats.gis.height_units import SAY_UNIT
from stemwalk_station.geometry.voxels import voxel_sample
from stemwalk_station.stages.engine.run import Run
from stemwalk_station.stages.plot.measured import Stand
from stemwalk_station.stems import flags
from stemwalk_station.stems.heights.slenderness import slenderness
from stemwalk_station.terrain.ground import open_ground_share

_WIDEST_M = 1000.0
_TALLEST_UNSTATED_M = 52.0  # a cloud of unknown units that is taller than this is likelier to be in feet
OPEN_GROUND = 0.3  # of a cloud's plan: this much ground leaves no doubt that it is ground
_SLICE_M = 0.5
_COARSEST_STEP_M = 0.055
_LEAST_GROUND_M2 = 15.0  # points on each, for "no stems" to be believed
_LEAST_GROUND_UNDER_CROWNS_M2 = 200.0
_POINTS_TO_FIND = 50  # about, on the lowest 3.5 m of a stem
_THICKEST_UNSTATED_CM = 75.0  # a median DBH over this, in unknown units, is likelier to be in feet
_FEW_DOUBLED = 0.05  # of the stems
_UNIT_CURE = "Give its CRS with --crs EPSG:N, or its unit: --crs ft, mm, cm or m."


def is_too_tall(file: CloudFile, xyz_m: np.ndarray) -> bool:
    if file.has_unit or np.ptp(xyz_m[:, 2]) <= _TALLEST_UNSTATED_M:
        return False
    return _relief(xyz_m) > _TALLEST_UNSTATED_M


def _relief(xyz_m: np.ndarray) -> float:
    """How high the cloud stands over its lowest points nearby, whatever its unit."""
    bulk = np.ptp(np.percentile(xyz_m, [5, 95], axis=0), axis=0).max()
    cube = voxel_sample(xyz_m, bulk / 8 + 1e-9)[1]
    among_others = np.bincount(cube)[cube] >= 4  # not rain, birds or false returns
    xyz_m = xyz_m[among_others] if among_others.mean() > 0.5 else xyz_m
    cell = voxel_sample(xyz_m[:, :2], np.ptp(xyz_m, axis=0).max() / 12 + 1e-9)[1]
    lowest_m = np.full(cell.max() + 1, np.inf)
    np.minimum.at(lowest_m, cell, xyz_m[:, 2])
    return float(np.percentile(xyz_m[:, 2] - lowest_m[cell], 99.5))


def check_size(file: CloudFile, xyz_m: np.ndarray) -> None:
    """Refuse what cannot be a plot in metres."""
    width_m = np.ptp(xyz_m[:, :2], axis=0).max()
    if is_too_tall(file, xyz_m):
        height = _relief(xyz_m)
        unit = "feet" if height < 250 else "centimetres" if height < 4500 else "millimetres"
        cause = f"has no CRS and stands {height:,.0f} units high, so it seems to be in {unit}, or not z-up"
        raise InputError(file.path, cause, f"{_UNIT_CURE} If only its heights are feet, give --z-unit ft.")
    if width_m > _WIDEST_M:
        cure = "Cut out the plot, or use 'stemwalk drone canopy' for an aerial cloud."
        raise InputError(file.path, f"is {width_m:,.0f} m wide, and a plot may be {_WIDEST_M:,.0f} m", cure)
    if (height_m := np.ptp(xyz_m[:, 2])) < _SLICE_M and np.ptp(xyz_m[:, :2], axis=0).min() < 3:
        cause = f"is a slice {height_m:.2f} m high, with no ground to take breast height from"
        raise InputError(file.path, cause, "Use the whole scan.")


def check_rounding(file: CloudFile, xyz_m: np.ndarray) -> None:
    """Single precision rounds a northing to half a metre, which leaves rows of points that pass for stems."""
    if (step_m := file.step_m(xyz_m)) > _COARSEST_STEP_M:
        cause = f"has x or y rounded to steps of {100 * step_m:,.0f} cm, too coarse for a diameter"
        raise InputError(file.path, cause, "Export the original scan again, as LAZ to the millimetre.")


def check_empty(file: CloudFile, stand: Stand) -> None:
    """No stems is a result only where they would have shown."""
    cure = "Use a denser scan from within the stand, or 'stemwalk drone canopy' for an aerial cloud."
    if stand.terrain is None or open_ground_share(stand.xyz_m, stand.terrain) < OPEN_GROUND:
        raise InputError(
            file.path, "shows no stems and little or no ground: it is too sparse, or z is not up", cure
        )
    ground_m = stand.xyz_m[stand.is_ground]
    per_m2 = len(ground_m) / len(voxel_sample(ground_m[:, :2], 1.0)[0])
    under_crowns = np.mean(stand.xyz_m[:, 2] - stand.terrain.height_at(stand.xyz_m) > 6) > 0.05
    if per_m2 < (_LEAST_GROUND_UNDER_CROWNS_M2 if under_crowns else _LEAST_GROUND_M2):
        cause = f"is too sparse to show stems, with {per_m2:.0f} points on each square metre of ground"
        raise InputError(file.path, cause, cure)


def check_units(file: CloudFile, stand: Stand) -> None:
    """Ask for the unit where the trees have a size or a shape that another unit would explain."""
    diameters_cm = [stem.breast.diameter_cm for stem in stand.stems if stem.breast]
    if not file.has_unit and len(diameters_cm) > 2 and np.median(diameters_cm) > _THICKEST_UNSTATED_CM:
        cause = f"has no CRS and stems {np.median(diameters_cm) / 100:.1f} units thick, so it may be in feet"
        raise InputError(file.path, cause, _UNIT_CURE)
    if file.z_unit_from == "user" or not (shape := slenderness(stand.stems)):
        return
    trees = f"trees of {shape.dbh_cm:.0f} cm that reach {shape.top_m:.0f} m"
    if shape.is_stretched:
        raise InputError(file.path, f"shows {trees}, so its heights seem to be in feet", SAY_UNIT)
    feet_assumed = file.crs and not file.z_unit_from and file.projection.z_unit_m != 1
    if feet_assumed and shape.is_squat:
        raise InputError(file.path, f"is in feet and shows {trees}, so its heights may be metres", SAY_UNIT)


def warn_of_doubts(file: CloudFile, stand: Stand, run: Run) -> None:
    """Say what the user should check in a cloud that gave stems."""
    diameters_cm = [stem.breast.diameter_cm for stem in stand.stems if stem.breast]
    doubled = sum(flags.DOUBLED in stem.flags for stem in stand.stems)
    if doubled > _FEW_DOUBLED * len(stand.stems):
        run.doubt(
            f"The passes of {file.path.name} do not line up: {doubled} of its {len(stand.stems)} stems show "
            "twice, or in shifted halves. Their DBH allows for that, but their volume does not. "
            "Register the scans again, or measure one pass alone."
        )
    if stand.terrain is None:
        run.warn(
            f"{file.path} shows no ground: DBH is taken up from each stem's lowest point, with no heights."
        )
        return
    if not any(stem.tip_se_m for stem in stand.stems):
        run.warn(
            f"{file.path} shows no tree's tip, so no height is measured, and a modelled one may be off "
            "by a third. Three field heights in --field-sheet set their level."
        )
    above_m = stand.xyz_m[:, 2] - stand.terrain.height_at(stand.xyz_m)
    if open_ground_share(stand.xyz_m, stand.terrain) < 0.02:
        run.warn(
            f"{file.path} shows hardly any bare ground, so its underside serves as ground, and breast height "
            "may be off by decimetres. If the ground was cut away, use the whole scan."
        )
    on_bark = (stand.stem_of >= 0) & (above_m > 0.5) & (above_m < 2)
    least_cm = _POINTS_TO_FIND / 3.5 * sum(diameters_cm) / (np.count_nonzero(on_bark) / 1.5 + 1)
    aloft = above_m > 6
    if least_cm > 10:
        run.doubt(
            f"{file.path.name} is sparse: stems under about {least_cm:.0f} cm, or partly hidden, "
            "may be missed. Use a denser scan."
        )
    elif aloft.mean() > 0.2 and (lost := np.mean(stand.stem_of[aloft] < 0)) > 0.4:
        run.doubt(
            f"{lost:.0%} of the canopy in {file.path.name} has no stem under it, so stems may "
            "have been missed. Scan from more places, or add them in review."
        )
