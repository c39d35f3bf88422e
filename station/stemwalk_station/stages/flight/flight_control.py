"""A flight's ground control: what its coordinates mean, and where the photos show it."""

import re
from dataclasses import dataclass, replace

import numpy as np
from pyproj import CRS, Transformer
from scipy.spatial import KDTree

from stemwalk_shared.errors import InputError
from stemwalk_shared.frames import enu_from_geodetic
from stemwalk_station.formats.flights.ground_control import ControlList, Mark
from stemwalk_station.formats.gis.crs import choose_projection, frame_at
from stemwalk_station.formats.gis.height_units import FOOT_M
from stemwalk_station.formats.photos.captures import read_grey
from stemwalk_station.formats.photos.photo_folder import Photo, find_named, some_names
from stemwalk_station.geometry.cameras import Poses
from stemwalk_station.geometry.frame import Frame
from stemwalk_station.photogrammetry.loose.control_fit import Marks, is_collinear, sight_points
from stemwalk_station.photogrammetry.targets.markers import (
    CONTROL_NUMBERS,
    SCALE_NUMBERS,
    Marker,
    find_markers,
)
from stemwalk_station.stages.engine.run import Run

_FARTHEST_M = 2000.0  # from the nearest geotag
_FARTHEST_TARGET_M = 25.0  # from where ordinary GPS puts it
_NUMBERS = SCALE_NUMBERS + CONTROL_NUMBERS
_SPREAD_OUT = "Use three or more, and better five: near the corners of the area and in its middle."


@dataclass(frozen=True)
class Reading:
    """One meaning that the list's numbers could have."""

    frame: Frame
    known_m: np.ndarray  # in that frame
    remark: str = ""  # how it departs from what the file says
    other_height_unit: bool = False


def checked_control(control: ControlList, photos: list[Photo], run: Run) -> ControlList:
    """The list with its photos named as the folder names them. Marks in absent photos are left out."""
    if not control.marks:
        if not any(photo.tags.geotag for photo in photos) and sum(map(bool, _target_numbers(control))) < 3:
            cure = (
                "Name each point by the number on its printed target, or add marks as OpenDroneMap has them."
            )
            raise InputError(
                control.path, "has no marks, and the photos have no GPS to find its points by", cure
            )
        return control
    names = [photo.name for photo in photos]
    found = {name: find_named(name, names) for name in {mark.photo for mark in control.marks}}
    if absent := sorted(name for name, matches in found.items() if len(matches) != 1):
        if len(absent) == len(found):
            cause = f"marks none of these photos, but {some_names(absent, 3)}"
            raise InputError(control.path, cause, "Give the list that belongs to this flight.")
        run.warn(f"Marks were left out where the name fits no one photo: {some_names(absent)}.")
    marks = []
    for mark in control.marks:
        if mark.photo in absent:
            continue
        photo = photos[found[mark.photo][0]]
        sizes_px = [photo.tags.size_px, photo.tags.size_px[:: -1 if photo.tags.turns % 2 else 1]]
        if min(mark.pixel) < -1 or not any(np.less_equal(mark.pixel, size_px).all() for size_px in sizes_px):
            (x, y), (width, height) = mark.pixel, photo.tags.size_px
            cause = f"has a mark at {x:g}, {y:g} in {photo.name}, which is only {width} x {height} px"
            raise InputError(control.path, cause, "Give the photos at the size at which they were marked.")
        marks.append(replace(mark, photo=photo.name))
    return replace(control, marks=marks)


def readings_of(control: ControlList, photos: list[Photo], out_crs: str | None) -> list[Reading]:
    """The meanings that are left open, the file's own first. Refuses control that cannot hold a map."""
    usable = ~control.is_check
    if control.marks:
        usable &= np.isin(np.arange(len(usable)), [mark.point for mark in control.marks])
    if usable.sum() < 3:
        cause = f"has {usable.sum()} control point(s) for these photos, too few to place a map"
        raise InputError(control.path, cause, _SPREAD_OUT)
    geotags = np.array([(tag.lat, tag.lon, 0) for photo in photos if (tag := photo.tags.geotag)])
    plane = control.crs.to_2d()
    readings: list[Reading] = []
    swapped = "latitude first" if plane.is_geographic else "northing first"
    for xyz, remark in ((control.xyz, ""), (control.xyz[:, [1, 0, 2]], swapped)):
        middle = np.median(xyz[:, :2], axis=0)
        if _distance_m(plane, xyz[:, :2], geotags) > _FARTHEST_M:
            continue
        try:
            projection = choose_projection(
                control.path, control.crs, middle, out_crs=out_crs, warn=lambda _: None
            )
        except InputError:
            if readings:
                continue
            raise
        output_m = projection.to_output(xyz)
        output_m[:, 2] = xyz[:, 2] * (control.z_unit_m or projection.z_unit_m)
        frame = frame_at(projection.crs, np.median(output_m, axis=0), projection.vertical_datum)
        readings.append(Reading(frame, frame.to_local(output_m), remark))
        if control.z_unit_m is None and len(control.crs.axis_info) == 2:
            factor, unit = (
                (FOOT_M, "feet") if projection.z_unit_m == 1 else (1 / projection.z_unit_m, "metres")
            )
            frame = replace(frame, origin_m=frame.origin_m * [1, 1, factor])
            remark = " and ".join(filter(None, [remark, f"heights in {unit}"]))
            readings.append(Reading(frame, frame.to_local(output_m * [1, 1, factor]), remark, True))
    if not readings:
        raise _misplaced(control, plane, geotags)
    check_spread(control, readings[0].known_m[usable])
    return readings


def check_spread(control: ControlList, known_m: np.ndarray) -> None:
    if is_collinear(known_m[:, :2]):
        cause = "has its control points on one line (collinear), about which the map could still turn"
        raise InputError(control.path, cause, _SPREAD_OUT)


def listed_marks(control: ControlList, poses: Poses, photos: list[Photo]) -> Marks:
    """The marks in placed photos. Some programs count pixels in the photo as shown, others as stored."""
    place = {name: index for index, name in enumerate(poses.names)}
    marks = _as_arrays([mark for mark in control.marks if mark.photo in place], place)
    pixels = marks.pixels.copy()
    for row, photo in enumerate(marks.photo):
        turns = photos[photo].tags.turns
        width, height = photos[photo].tags.size_px[:: -1 if turns % 2 else 1]
        for _ in range(turns):
            pixels[row], width, height = (height - 1 - pixels[row, 1], pixels[row, 0]), height, width
    ways = [marks, replace(marks, pixels=pixels)]
    return max(ways, key=lambda way: sight_points(poses, way, len(control.names)).agrees.sum())


def target_marks(
    control: ControlList, poses: Poses, photos: list[Photo], expected_m: np.ndarray | None, run: Run
) -> Marks:
    """Marks on our printed targets. `expected_m` is where the points are in poses that GPS has placed."""

    def search(photo: Photo) -> list[Marker]:
        return find_markers(read_grey(photo.path, max(photo.tags.size_px)))

    found = run.cached("targets", (), lambda: list(run.each(search, photos)))
    seen = [
        Mark(m.number, name, _middle(m)) for name, some in zip(poses.names, found, strict=True) for m in some
    ]
    marks = _as_arrays(seen, {name: index for index, name in enumerate(poses.names)})
    targets_m = sight_points(poses, marks, max(_NUMBERS) + 1).xyz
    point_of = np.full(len(targets_m), -1)
    for point, number in enumerate(_target_numbers(control)):
        if number and (
            expected_m is None
            or np.linalg.norm((targets_m[number] - expected_m[point])[:2]) < _FARTHEST_TARGET_M
        ):
            point_of[number] = point
    if expected_m is not None:
        point_of = max(point_of, _nearest_points(targets_m, expected_m), key=lambda way: (way >= 0).sum())
    known = point_of[marks.point] >= 0
    if missed := [name for point, name in enumerate(control.names) if point not in point_of[marks.point]]:
        run.warn(f"No printed target was found in the photos for {some_names(missed)}.")
    return Marks(point_of[marks.point[known]], marks.photo[known], marks.pixels[known])


def _nearest_points(targets_m: np.ndarray, expected_m: np.ndarray) -> np.ndarray:
    """The point of each target, or -1, under the one shift that pairs the most: GPS errs alike for all."""
    point_of, located = np.full(len(targets_m), -1), np.flatnonzero(np.isfinite(targets_m[:, 0]))
    points, least = KDTree(expected_m[:, :2]), np.inf
    limit_m = min(3.0, points.query(points.data, 2)[0][:, 1].min() / 2 + 0.1)
    for shift_m in (points.data[:, None] - targets_m[located, :2]).reshape(-1, 2):
        if np.linalg.norm(shift_m) < _FARTHEST_TARGET_M:
            off_m, nearest = points.query(targets_m[located, :2] + shift_m)
            if (cost := np.minimum(off_m, limit_m).sum()) < least:
                least, point_of[located] = cost, np.where(off_m < limit_m, nearest, -1)
    return point_of


def _target_numbers(control: ControlList) -> list[int | None]:
    digits = [re.findall(r"\d{1,9}", name) for name in control.names]
    numbers = [int(found[-1]) if found else None for found in digits]
    return [number if number in _NUMBERS and numbers.count(number) == 1 else None for number in numbers]


def _middle(marker: Marker) -> tuple[float, float]:
    """Where the diagonals cross."""
    a, b, c, d = np.column_stack([marker.corners_px, np.ones(4)])
    x, y, w = np.cross(np.cross(a, c), np.cross(b, d))
    return float(x / w), float(y / w)


def _as_arrays(marks: list[Mark], place: dict[str, int]) -> Marks:
    point, photo = np.array([(mark.point, place[mark.photo]) for mark in marks], int).reshape(-1, 2).T
    return Marks(point, photo, np.array([mark.pixel for mark in marks], float).reshape(-1, 2))


def _distance_m(plane: CRS, xy: np.ndarray, geotags: np.ndarray) -> float:
    """From the nearest of the points to the nearest geotag: 0 without any, infinite off the grid."""
    x, y = np.median(xy, axis=0) * plane.axis_info[0].unit_conversion_factor
    if plane.utm_zone and not (0 < x < 1e6 and 0 <= y <= 1e7):
        return np.inf
    lon, lat = Transformer.from_crs(plane, 4326, always_xy=True).transform(*xy.T)
    points = np.column_stack([lat, lon, np.zeros(len(xy))])[(np.abs(lat) <= 90) & (np.abs(lon) <= 360)]
    if 2 * len(points) <= len(xy):
        return np.inf
    if not len(geotags):
        return 0.0
    return float(
        KDTree(enu_from_geodetic(geotags, points[0])).query(enu_from_geodetic(points, points[0]))[0].min()
    )


def _misplaced(control: ControlList, plane: CRS, geotags: np.ndarray) -> InputError:
    xy, cure = control.xyz[:, :2], "Name the coordinate system that they are really in on the first line."
    for factor, unit in ((FOOT_M, "feet"), (1 / FOOT_M, "metres")):
        if plane.is_projected and _distance_m(plane, factor * xy, geotags) < _FARTHEST_M:
            cause = f"has coordinates that fit {plane.name} only as {unit}, which is not its unit"
            return InputError(control.path, cause, cure)
    distance_m = _distance_m(plane, xy, geotags)
    where = (
        f"lie {distance_m / 1000:,.0f} km from the photos" if np.isfinite(distance_m) else "are off the grid"
    )
    return InputError(control.path, f"has points that {where} in its CRS ({plane.name})", cure)
