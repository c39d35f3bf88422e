"""Scores and costs of `drone canopy` and `drone classify`, beside a plain baseline.

    python tests/bench/canopy.py [trees] [terrain] [classify]    the scores; all three by default
    python tests/bench/canopy.py raster [--km2 1]                from a canopy raster to crowns
    python tests/bench/canopy.py cloud [--million 20]            from a cloud, with each source of ground
    python tests/bench/canopy.py scaling                         one area, and ten times that

The baseline is what a forester would script: a TIN of the supplied ground, the highest point in 0.5 m cells,
smoothing, variable-window maxima and a watershed. The large inputs are mirrored copies of real ones.
"""

import argparse
import json
import subprocess
import sys
import tempfile
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import pyogrio
import shapely
from scipy import ndimage
from scipy.interpolate import LinearNDInterpolator, NearestNDInterpolator
from skimage.segmentation import watershed

from stemwalk_station import classify_crowns, measure_canopy
from stemwalk_station.canopy import classifier, scoring
from stemwalk_station.canopy.crowns import joined_to_tops
from stemwalk_station.canopy.surface import highest_in_cells
from stemwalk_station.formats.clouds.cloud_files import open_cloud, write_cloud
from stemwalk_station.formats.gis.rasters import open_raster, write_raster
from stemwalk_station.formats.gis.vectors import read_layer
from stemwalk_station.formats.tables.crown_labels import read_labels
from stemwalk_station.geometry.grid import Grid
from stemwalk_station.stages.canopy.classify_scene import canopy_scene, label_of_crowns, measure_crowns
from stemwalk_station.stages.engine.run import Run
from stemwalk_station.terrain.surfaces import cell_centres, sample

DATA = Path(__file__).resolve().parents[3] / "shared/data/aerial"
CHABLAIS, NEON = DATA / "chablais3/las_chablais3.laz", DATA / "neon"
TEAK = sorted(path.stem for path in NEON.glob("TEAK_*.laz"))


def ours(source, out, **options):
    measure_canopy(source, out, **options)
    layer = read_layer(out / "crowns.gpkg")
    return np.column_stack([layer.fields[name] for name in ("x_m", "y_m", "height_m")]), layer.geometries


def tin(ground_m, xy_m):
    return LinearNDInterpolator(ground_m[:, :2] - ground_m[0, :2], ground_m[:, 2])(xy_m - ground_m[0, :2])


def baseline(path):
    cloud = open_cloud(path).read().without_noise()
    xyz_m, ground_m = cloud.xyz_m, cloud.xyz_m[cloud.classes == 2]
    under_m = tin(ground_m, xyz_m[:, :2])
    outside = np.isnan(under_m)
    under_m[outside] = NearestNDInterpolator(ground_m[:, :2], ground_m[:, 2])(xyz_m[outside, :2])
    grid = Grid.covering((*xyz_m[:, :2].min(0) - 1e-3, *xyz_m[:, :2].max(0) + 1e-3), 0.5)
    return baseline_on_raster(highest_in_cells(grid, xyz_m, xyz_m[:, 2] - under_m), grid)


def baseline_on_raster(height_m, grid):
    height_m = height_m[tuple(ndimage.distance_transform_edt(np.isnan(height_m), return_indices=True)[1])]
    smooth_m, tip_m = ndimage.gaussian_filter(height_m, 1), ndimage.maximum_filter(height_m, 3)
    tops = []
    for row, column in np.argwhere((smooth_m == ndimage.maximum_filter(smooth_m, 3)) & (smooth_m > 2)):
        radius = (0.6 + 0.05 * smooth_m[row, column]) / grid.cell_m
        rows, columns = (
            np.arange(max(at - int(radius), 0), min(at + int(radius) + 1, size))
            for at, size in zip((row, column), grid.shape, strict=True)
        )
        near = np.hypot(rows[:, None] - row, columns - column) <= radius
        if smooth_m[np.ix_(rows, columns)][near].max() <= smooth_m[row, column]:
            tops.append((row, column))
    at = tuple(np.array(tops).T)
    markers = np.zeros(grid.shape, int)
    markers[at] = np.arange(1, len(tops) + 1)
    labels = watershed(-smooth_m, markers, mask=smooth_m > 2)
    labels[height_m < np.append(0, tip_m[at])[labels] / 2] = 0
    spans = ndimage.find_objects(joined_to_tops(labels, np.array(tops)).labels)
    boxes = [grid.window(r.start, c.start, r.stop - r.start, c.stop - c.start).bounds for r, c in spans]
    return np.column_stack([grid.centres(*at), tip_m[at]]), shapely.box(*np.array(boxes).T)


def pooled(matchings):
    return 2 * sum(len(m.pairs) for m in matchings) / sum(m.found + m.reference for m in matchings)


def trees(work, _):
    field_m = np.genfromtxt(DATA / "chablais3/field_trees.csv", delimiter=",", skip_header=1)[:, [1, 2, 4]]
    hull = shapely.MultiPoint(field_m[:, :2]).convex_hull
    print("Chablais3, tops inside the hull of the stems, 3D rule")
    for name, found in {
        "baseline": lambda: baseline(CHABLAIS),
        "default": lambda: ours(CHABLAIS, work / "c"),
        "default, --ground filter": lambda: ours(CHABLAIS, work / "c", ground="filter"),
        "wang2021": lambda: ours(CHABLAIS, work / "c", terrain_method="wang2021", crown_method="wang2021"),
        "he2019": lambda: ours(CHABLAIS, work / "c", terrain_method="he2019", crown_method="he2019"),
    }.items():
        tops_m = found()[0]
        tops_m = tops_m[shapely.contains_xy(hull, tops_m[:, 0], tops_m[:, 1])]
        match = scoring.match_tops(tops_m, field_m)
        error_m = tops_m[match.pairs[:, 0], 2] - field_m[match.pairs[:, 1], 2]
        counts = f"{len(match.pairs)} hits of {match.found} tops, F {match.f_score:.3f}"
        print(f"  {name:26}{counts}; RMSE {np.sqrt(np.mean(error_m**2)):.2f} m, bias {error_m.mean():+.2f} m")
    for title, plots in (("12 TEAK plots", TEAK), ("SJER_052 and OSBS_029", ["SJER_052", "OSBS_029"])):
        print(f"{title}, against drawn boxes")
        drawn = [shapely.from_wkb(pyogrio.raw.read(NEON / f"{plot}_crowns.geojson")[2]) for plot in plots]
        for method in ("baseline", "auto", "watershed", "he2019", "wang2021"):
            found = [neon_plot(plot, work, method) for plot in plots]
            pairs = list(zip(found, drawn, strict=True))
            box = pooled([scoring.match_boxes(crowns, boxes) for (_, crowns), boxes in pairs])
            top = pooled([scoring.match_tops_in_crowns(tops_m, boxes) for (tops_m, _), boxes in pairs])
            classes = [
                scoring.wang_classes(shapely.envelope(crowns), boxes).classes for (_, crowns), boxes in pairs
            ]
            wang = scoring.CrownClasses([name for plot in classes for name in plot])
            print(f"  {method:12}box F {box:.3f}, top F {top:.3f}, Wang's F {wang.f_score:.3f} {wang.counts}")


def neon_plot(plot, work, method):
    if method == "baseline":
        return baseline(NEON / f"{plot}.laz")
    image = NEON / f"{plot}_rgb.tif"
    crs, image = open_raster(image).crs, image if method in ("auto", "wang2021") else None
    return ours(NEON / f"{plot}.laz", work / f"{plot}_{method}", image=image, crown_method=method, crs=crs)


def terrain(work, _):
    print("Terrain with --ground filter: RMSE from a TIN of the supplied ground, on a 1 m grid")
    for path in (DATA / "lidar/Topography.laz", CHABLAIS):
        cloud = open_cloud(path).read()
        for method in ("planes", "he2019", "wang2021"):
            measure_canopy(path, work / "t", ground="filter", terrain_method=method)
            file = open_raster(work / "t/terrain.tif")
            xy_m = cell_centres(Grid.covering(file.bounds(), 1.0))
            true_m = tin(cloud.xyz_m[np.isin(cloud.classes, (2, 9))], xy_m)
            error_m = (sample(file.heights_m(), file.grid(), xy_m) - true_m)[np.isfinite(true_m)]
            rmse_m, share = np.sqrt(np.nanmean(error_m**2)), np.isfinite(error_m).mean()
            print(f"  {path.stem:15}{method:10}{rmse_m:.3f} m, over {share:.1%} of the TIN")


def classify(work, _):
    classify_crowns(NEON / "SOAP_061_rgb.png", work / "soap", labels=NEON / "SOAP_061_alive_dead.csv")
    print("SOAP_061:", json.loads((work / "soap/summary.json").read_text())["accuracy"]["status"])
    labels = read_labels(NEON / "field_stems.csv", "EPSG:32611", (), lambda _: None)
    features, names, plots = [], [], []
    for plot in TEAK:
        neon_plot(plot, work, "auto")
        scene = canopy_scene(work / f"{plot}_auto", None)
        label_of = label_of_crowns(scene, labels, labels.names["species"] != "")
        features += measure_crowns(scene, Run(work))
        names += list(np.where(label_of >= 0, labels.names["species"][label_of], ""))
        plots += [plot] * len(label_of)
    features, names, plots = classifier.Features.of(features), np.array(names, object), np.array(plots)
    common = [name for name in set(names) - {""} if (names == name).sum() >= classifier.LEAST_EXAMPLES]
    known = np.flatnonzero(features.seen & np.isin(names, common))
    print(
        "Species at TEAK, each plot left out:",
        classifier.cross_validate(features, known, names[known], plots[known])[1],
    )


# A child's ru_maxrss starts from its parent's, so it reports its own peak. Linux only.
MEASURED = """
import atexit, time
from stemwalk_station.cli import main
peak_kb = lambda: open("/proc/self/status").read().split("VmHWM:")[1].split()[0]
atexit.register(lambda: print(time.process_time(), peak_kb()))
main()
"""


def timed(label, *arguments):
    started = time.perf_counter()
    command = [sys.executable, "-c", MEASURED, "drone", "canopy", *map(str, arguments)]
    cpu_s, peak_kb = map(float, subprocess.run(command, capture_output=True, check=True).stdout.split())
    wall_s, peak_mb = time.perf_counter() - started, peak_kb / 1024
    summary = json.loads((Path(arguments[-1]) / "summary.json").read_text())
    found = f"{summary['area_m2'] / 1e4:.1f} ha, {summary['trees']} trees"
    print(f"{label}: {found}; {wall_s:.1f} s, {cpu_s:.1f} CPU-s, {peak_mb:.0f} MB")
    return wall_s, peak_mb


def raster(work, options):
    source = open_raster(DATA / "chablais3/chm.tif")
    side, height_m = round(2000 * options.km2**0.5), source.heights_m()
    height_m = np.pad(height_m, ((0, side), (0, side)), "symmetric")[:side, :side]
    grid = replace(source.grid(), shape=(side, side))
    write_raster(work / "large.tif", height_m, grid, source.crs)
    timed("raster, with all files written", work / "large.tif", "-o", work / "raster")
    started = time.perf_counter()
    count = len(baseline_on_raster(height_m, grid)[0])
    print(f"baseline, boxes in memory only: {count} trees; {time.perf_counter() - started:.1f} s")


def mirrored(path, copies):
    cloud = open_cloud(DATA / "lidar/bcts_1.laz").read()
    low, size = cloud.xyz_m.min(axis=0), np.ptp(cloud.xyz_m, axis=0)

    def copy(index):
        place = np.array([*divmod(index, round(copies**0.5)), 0])
        within = np.where(place % 2, size - (cloud.xyz_m - low), cloud.xyz_m - low)
        return replace(cloud, xyz_m=low + place * size + within)

    write_cloud(path, map(copy, range(copies)))
    return path


def cloud(work, options):
    path = mirrored(work / "large.laz", max(1, round(options.million / 0.531662)))
    for ground in ("given", "filter"):
        timed(
            f"{options.million:g} million points, --ground {ground}",
            path,
            "--ground",
            ground,
            "-o",
            work / ground,
        )


def scaling(work, _):
    one, ten = (timed(f"{n} x bcts_1", mirrored(work / f"{n}.laz", n), "-o", work / str(n)) for n in (1, 10))
    print(f"ten times the area: time x {ten[0] / one[0]:.1f}, peak memory x {ten[1] / one[1]:.2f}")


def main():
    parts = {part.__name__: part for part in (trees, terrain, classify, raster, cloud, scaling)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("parts", nargs="*", default=["trees", "terrain", "classify"])
    parser.add_argument("--km2", type=float, default=1.0)
    parser.add_argument("--million", type=float, default=20.0)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as work:
        for name in options.parts:
            parts[name](Path(work), options)


if __name__ == "__main__":
    main()
