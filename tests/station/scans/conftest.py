"""Made-up scans of known trees, and the real ones."""

from dataclasses import dataclass
from functools import cache

import numpy as np
import pytest
from scipy.spatial import ConvexHull

from stemwalk_station.formats.clouds.cloud_files import open_cloud
from stemwalk_station.stages.engine.run import Run
from stemwalk_station.stages.plot.cloud_plot import measure_cloud
from stemwalk_station.stages.plot.cloud_stand import stand_from_cloud
from stemwalk_station.stages.plot.measured import MeasureSettings


@dataclass
class Tree:
    centre_m: np.ndarray
    dbh_cm: float
    height_m: float


class Scan:
    """Surfaces sampled at random, on ground that rises to the east."""

    def __init__(self, seed=0, side_m=6.0, spacing_m=0.025, noise_m=0.004, slope_deg=0.0):
        self.random = np.random.default_rng(seed)
        self.spacing_m, self.noise_m, self.slope = spacing_m, noise_m, np.tan(np.radians(slope_deg))
        xy = self.random.uniform(0, side_m, (int(side_m**2 / max(2 * spacing_m, 0.07) ** 2), 2))
        self.parts, self.trees = [np.column_stack([xy, self.ground_z(*xy.T)])], []

    def ground_z(self, x, y):
        return self.slope * x + 0.08 * np.sin(0.9 * x) * np.cos(0.7 * y)

    def tree(
        self,
        x,
        y,
        dbh_cm,
        *,
        height_m=18.0,
        seen_m=6.0,
        lean_deg=0.0,
        toward_deg=0.0,
        oval=0.0,
        lumps=0.0,
        arc_deg=360,
        swelling=0.0,
        bend_m=0.0,
        from_m=0.0,
        crown=False,
    ):
        """A stem whose `dbh_cm` is nominal; the truth is what a tape reads."""
        lean, toward, phases = np.radians(lean_deg), np.radians(toward_deg), self.random.uniform(0, 7, 6)
        up = np.array([np.sin(lean) * np.cos(toward), np.sin(lean) * np.sin(toward), np.cos(lean)])
        side = np.array([-np.sin(toward), np.cos(toward), 0])
        frame, foot = np.array([np.cross(side, up), side]), np.array([x, y, self.ground_z(x, y)])
        breast_m = 1.3 + self.slope * dbh_cm / 200 / up[2]

        def girth(angle, along):
            radius = dbh_cm / 200 * (np.maximum(height_m - along, 0) / (height_m - 1.3)) ** 0.6
            radius = radius * (
                1 + 0.25 * np.exp(-along / 0.3) + swelling * np.exp(-(((along - 1.3) / 0.12) ** 2))
            )
            waves = oval * np.cos(2 * angle + phases[0])
            waves = waves + sum(lumps / k * np.cos(k * angle + phases[k - 2] + along) for k in (3, 4, 5))
            return (radius * (1 + waves))[:, None] * np.column_stack([np.cos(angle), np.sin(angle)])

        def axis(along):
            return foot + np.outer(along, up) + np.outer(bend_m * np.sin(along / 1.5), side)

        seen_m = height_m if crown else seen_m
        count = int(np.radians(arc_deg) * dbh_cm / 200 * (seen_m - from_m) / self.spacing_m**2)
        angle = self.random.uniform(0, np.radians(arc_deg), count) + phases[5]
        along = self.random.uniform(from_m, seen_m, count)
        self.parts.append(axis(along) + girth(angle, along) @ frame)
        if crown:
            depth = 0.45 * height_m * self.random.random(4000) ** 0.6
            self.parts.append(axis(height_m - depth) + self._in_disc(len(depth)) * 0.22 * depth[:, None])
        taped = ConvexHull(girth(np.linspace(0, 2 * np.pi, 360), breast_m)).area / np.pi
        self.trees.append(Tree(axis(np.array([breast_m]))[0], 100 * taped, height_m * up[2]))
        return self

    def shrub(self, x, y, radius_m=0.6, height_m=2.5):
        """Twigs that fan out from the ground, with leaves about them."""
        tips = self._in_disc(25) * radius_m + np.outer(self.random.uniform(0.6, 1, 25), [0, 0, height_m])
        count = int(3 / self.spacing_m**2)
        share = self.random.random((count, 1))
        leaves = self.random.normal(0, 0.06, (count, 3)) * share
        self.parts.append(
            [x, y, self.ground_z(x, y)] + tips[self.random.integers(25, size=count)] * share + leaves
        )
        return self

    def board(self, x, y, width_m, height_m=3.0):
        across, up = self.random.random((2, int(width_m * height_m / self.spacing_m**2)))
        self.parts.append(
            np.column_stack([x + width_m * across, np.full(len(up), y), self.ground_z(x, y) + height_m * up])
        )
        return self

    def points(self):
        points = np.vstack(self.parts)
        return points + np.random.default_rng(1).normal(0, self.noise_m, points.shape)

    def paired(self, stems):
        """The stem within 25 cm of each tree, or None."""

        def nearest(tree):
            apart = [np.hypot(*(stem.centre_m - tree.centre_m)[:2]) for stem in stems]
            return stems[np.argmin(apart)] if stems and min(apart) < 0.25 else None

        return [nearest(tree) for tree in self.trees]

    def _in_disc(self, count):
        radius, angle = np.sqrt(self.random.random(count)), self.random.uniform(0, 2 * np.pi, count)
        return np.column_stack([radius * np.cos(angle), radius * np.sin(angle), np.zeros(count)])


@pytest.fixture(scope="session")
def scan():
    return Scan


@pytest.fixture(scope="session")
def measure(tmp_path_factory):
    run = Run(tmp_path_factory.mktemp("cache"))
    return lambda xyz_m: stand_from_cloud(xyz_m, None, MeasureSettings(), run)


@pytest.fixture
def measure_file(tmp_path):
    """Measures points as a file, and gives the plot and all that was said of it."""

    def measure(xyz, z_unit_m=None, **settings):
        path, run = tmp_path / "scan.xyz", Run(tmp_path / "cache")
        np.savetxt(path, xyz, "%.9f")
        return measure_cloud(path, MeasureSettings(**settings), run, z_unit_m), " ".join(
            run.warnings + run.assumptions + run.doubts
        )

    return measure


@pytest.fixture(scope="session")
def real_points(shared_data):
    return cache(
        lambda name: open_cloud(next((shared_data / "ground" / "clouds").glob(f"{name}.*"))).read().xyz_m
    )


@pytest.fixture(scope="session")
def real_stand(real_points, measure):
    return cache(lambda name: measure(real_points(name)))
