"""Measure a plot from a scanner's cloud."""

import hashlib
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from scipy.spatial import cKDTree

from stemwalk_shared.errors import InputError
from stemwalk_station.formats.clouds import Cloud, CloudFile, join_clouds, open_cloud, thin_chunks
from stemwalk_station.formats.crs import frame_at
from stemwalk_station.geometry.frame import Frame
from stemwalk_station.geometry.voxels import voxel_sample
from stemwalk_station.stages.cloud_stand import stand_from_cloud
from stemwalk_station.stages.measured import MeasuredPlot, MeasureSettings, Stand
from stemwalk_station.stages.run import Run
from stemwalk_station.terrain.ground import find_ground

MOST_POINTS_KEPT = 6_000_000  # a larger scan is thinned to this, plus as many again around breast height
WIDEST_M = 1000.0
TALLEST_UNSTATED_M = 52.0  # a cloud of unknown units that is taller than this is likelier to be in feet
_LEAST_HEIGHT_M = 0.5
_SPARSEST_M = 0.15  # between points near the ground, for a cloud in which no stem is found to be believed
_COARSE_VOXEL_M = 0.012  # thinning beyond this would cost DBH accuracy
_Z_FROM_Y_UP = np.array([[1.0, 0, 0], [0, 0, -1], [0, 1, 0]])


@dataclass(frozen=True)
class _Scan:
    frame: Frame
    stand: Stand


def measure_cloud(path: Path, settings: MeasureSettings, run: Run) -> MeasuredPlot:
    """The stems of a LAS, LAZ, PLY or text cloud. No setting depends on the scanner."""
    file = open_cloud(path, crs=settings.crs, out_crs=settings.out_crs, warn=run.warn)
    with path.open("rb") as stream:
        hashes = {path.name: hashlib.file_digest(stream, "sha256").hexdigest()}
    scan = run.cached("cloud", (hashes, settings), lambda: _measure(file, settings, run))
    return MeasuredPlot(name=path.stem, kind="cloud", frame=scan.frame, stand=scan.stand, input_hashes=hashes)


def _measure(file: CloudFile, settings: MeasureSettings, run: Run) -> _Scan:
    cloud, voxel_m = thin_chunks(_usable(file, run), MOST_POINTS_KEPT)
    if len(cloud) < 100:
        raise InputError(file.path, f"is too sparse, with {len(cloud)} points", "Use the full scan.")
    cloud = _without_strays(cloud, file.path, run)
    # A file in no CRS may have y up. The ground and the stems tell, since only one way up shows both.
    turns = [np.eye(3)] if file.crs else [np.eye(3), _Z_FROM_Y_UP, _Z_FROM_Y_UP.T]
    sample_m = cloud.xyz_m[:: len(cloud) // 50_000 + 1]
    _check_size(file, [sample_m @ turn.T for turn in turns])

    scans = []
    for turn in turns:
        points_m = cloud.xyz_m @ turn.T
        frame = frame_at(file.crs, np.round(np.median(sample_m @ turn.T, axis=0)), cloud.vertical_datum)
        local = replace(cloud, xyz_m=frame.to_local(points_m))
        if voxel_m > _COARSE_VOXEL_M:
            local = _with_breast_height(local, file, frame, turn, settings.breast_height_m, run)
        scans.append(_Scan(frame, stand_from_cloud(local.xyz_m, local.colours, settings, run)))
        if scans[-1].stand.terrain is not None and _sections_found(scans[-1].stand) > 0:
            break
    best = max(range(len(scans)), key=lambda i: _sections_found(scans[i].stand) * (2 if i == 0 else 1))
    if best:
        axes = "x, -z, y" if best == 1 else "x, z, -y"
        run.warn(f"{file.path} has y {'up' if best == 1 else 'down'}: the results' x, y, z are its {axes}.")
    if voxel_m:
        run.warn(
            f"{file.path} was thinned to one point in each {100 * voxel_m:.1f} cm cube; so is cloud.laz."
        )
    _check_seen(file, scans[best].stand, run)
    return scans[best]


def _usable(file: CloudFile, run: Run) -> Iterator[Cloud]:
    done = 0
    for chunk in file.chunks():
        done += len(chunk)
        if file.count:
            run.progress(done, file.count)
        chunk = chunk.without_noise()
        yield Cloud(chunk.xyz_m, chunk.colours, vertical_datum=chunk.vertical_datum)


def _without_strays(cloud: Cloud, path: Path, run: Run) -> Cloud:
    """Drop points far from all others, such as the (0, 0, 0) that some scanners write for no return."""
    sample_m = cloud.xyz_m[:: len(cloud) // 50_000 + 1]
    low_m, high_m = np.percentile(np.unique(sample_m, axis=0), [1, 99], axis=0)
    margin_m = max(100.0, (high_m - low_m).max())
    near = ((cloud.xyz_m > low_m - margin_m) & (cloud.xyz_m < high_m + margin_m)).all(axis=1)
    if near.all():
        return cloud
    run.warn(f"{path}: {np.count_nonzero(~near):,} points far from the rest were left out.")
    return cloud.select(near)


def _with_breast_height(
    thinned: Cloud, file: CloudFile, frame: Frame, turn: np.ndarray, breast_height_m: float, run: Run
) -> Cloud:
    """Read a thinned scan again for the points around breast height, which are few and matter most."""
    terrain = find_ground(thinned.xyz_m)
    if terrain is None:
        return thinned
    low_m, high_m = thinned.xyz_m.min(axis=0), thinned.xyz_m.max(axis=0)

    def in_band(xyz_m: np.ndarray) -> np.ndarray:
        within = ((xyz_m >= low_m) & (xyz_m <= high_m)).all(axis=1)
        return within & (np.abs(xyz_m[:, 2] - terrain.height_at(xyz_m) - breast_height_m - 0.15) < 0.55)

    chunks = (replace(chunk, xyz_m=frame.to_local(chunk.xyz_m @ turn.T)) for chunk in _usable(file, run))
    band, _ = thin_chunks((chunk.select(in_band(chunk.xyz_m)) for chunk in chunks), MOST_POINTS_KEPT)
    return join_clouds([thinned.select(~in_band(thinned.xyz_m)), band])


def _sections_found(stand: Stand) -> int:
    return sum(len(stem.curve) + 1 for stem in stand.stems if stem.breast)


def _check_size(file: CloudFile, samples_m: list[np.ndarray]) -> None:
    """Refuse what cannot be a plot in metres, whichever way is up."""
    extent_m = np.ptp(samples_m[0], axis=0)
    relief_m = min(_relief_m(sample_m) for sample_m in samples_m)
    if not file.has_unit and relief_m > TALLEST_UNSTATED_M:
        likely = "ft" if relief_m < 250 else "cm" if relief_m < 4500 else "mm"
        name = {"ft": "feet", "cm": "centimetres", "mm": "millimetres"}[likely]
        cause = f"has no CRS and stands {relief_m:,.0f} units high, so it seems to be in {name}, not metres"
        raise InputError(
            file.path, cause, "Give its CRS with --crs EPSG:N, or its unit: --crs ft, mm, cm or m."
        )
    if extent_m[:2].max() > WIDEST_M:
        cause = f"is {extent_m[:2].max():,.0f} m wide, and a plot may be {WIDEST_M:,.0f} m"
        raise InputError(
            file.path, cause, "Cut out the plot, or use 'stemwalk drone canopy' for an aerial cloud."
        )


def _relief_m(sample_m: np.ndarray) -> float:
    """How high the cloud stands over its lowest points nearby, whatever its unit."""
    cell = voxel_sample(sample_m[:, :2], np.ptp(sample_m, axis=0).max() / 12 + 1e-9)[1]
    lowest_m = np.full(cell.max() + 1, np.inf)
    np.minimum.at(lowest_m, cell, sample_m[:, 2])
    return float(np.percentile(sample_m[:, 2] - lowest_m[cell], 99.5))


def _check_seen(file: CloudFile, stand: Stand, run: Run) -> None:
    """No stems is a result only where they would have shown."""
    if stand.terrain is None:
        if stand.stems:
            run.warn(
                f"{file.path} shows no ground: DBH is taken up from each stem's lowest point, with no heights."
            )
            return
        height_m = np.ptp(stand.xyz_m[:, 2])
        cause = (
            f"is a slice {height_m:.2f} m high, with no ground"
            if height_m < _LEAST_HEIGHT_M
            else "shows no ground and no stems, or is too sparse"
        )
        raise InputError(file.path, cause, "Use the whole scan, with its ground, in metres and with z up.")
    above_m = stand.xyz_m[:, 2] - stand.terrain.height_at(stand.xyz_m)
    aloft = above_m > 6
    if not stand.stems:
        low_m = stand.xyz_m[above_m < 3]
        spacing_m = np.median(cKDTree(low_m).query(low_m[:: len(low_m) // 2000 + 1], 2)[0][:, 1])
        under_trees = aloft.sum() > 0.2 * len(aloft)
        if spacing_m > _SPARSEST_M or under_trees:
            cause = f"is too sparse to show stems, with points {100 * spacing_m:.0f} cm apart near the ground"
            cure = "Use a denser scan from within the stand, or 'stemwalk drone canopy' for an aerial cloud."
            raise InputError(file.path, cause, cure)
    elif aloft.sum() > 0.2 * len(aloft) and (lost := np.mean(stand.stem_of[aloft] < 0)) > 0.4:
        run.warn(f"{lost:.0%} of the canopy in {file.path} has no stem under it: stems may have been missed.")
