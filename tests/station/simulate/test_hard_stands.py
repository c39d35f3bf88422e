"""Each hard kind of stand has what its name promises."""

from dataclasses import replace

import cv2
import numpy as np
import pytest

from stemwalk_shared.frames import pole_from_camera
from stemwalk_station.simulate.bark import varied_bark
from stemwalk_station.simulate.conditions import HARD_STANDS, ROUGH
from stemwalk_station.simulate.forest import grow_forest
from stemwalk_station.simulate.herbs import herb_layer
from stemwalk_station.simulate.pole_scene import PoleScene
from stemwalk_station.simulate.render.camera import Studio, TrueLens
from stemwalk_station.simulate.render.mesh import Coat, sheet
from stemwalk_station.simulate.render.sensor import develop
from stemwalk_station.simulate.render.textures import Material, Surface
from stemwalk_station.simulate.route import plan_route

LENS = TrueLens((160, 90), 80.0, (79.5, 44.5), (0, 0, 0, 0))


@pytest.fixture(scope="module")
def forest():
    return grow_forest(
        1, 4.0, replace(HARD_STANDS["herbs"], stems_per_ha=200.0, saplings_per_ha=0.0, sun=0.0)
    )


def inside_cm(forest):
    return [tree.stem.dbh_cm for tree in forest.trees if tree.outside_m == 0 and not tree.sapling]


def test_the_pole_has_the_lens_of_the_parts_list():
    lens = PoleScene(1, 2.0, 1536, replace(ROUGH, stems_per_ha=10.0)).lenses["lower"]
    half = np.radians(102 / 2)
    left, right = lens.project(np.array([[-np.tan(half), 0, 1], [np.tan(half), 0, 1]]))[:, 0]
    assert lens.size_px == (1536, 864) and right - left == pytest.approx(1536, rel=0.04)


def test_a_thicket_is_dense_and_thin():
    dbh_cm = inside_cm(grow_forest(1, 10.0, replace(HARD_STANDS["thicket"], saplings_per_ha=0.0)))
    assert len(dbh_cm) >= 20 and np.median(dbh_cm) < 16


def test_the_walk_goes_round_a_giant():
    forest = grow_forest(1, 8.0, HARD_STANDS["giants"])
    assert 140 < max(inside_cm(forest)) < 165
    assert forest.clearance_m(np.array([station.foot_enu[:2] for station in plan_route(forest)])).min() >= 0.5


def test_herbs_are_knee_high_and_hide_most_of_the_ground(forest):
    parts = herb_layer(np.random.default_rng(1), forest)
    xyz_m = parts[0].xyz_m
    assert 0.4 < np.quantile(xyz_m[:, 2] - forest.ground.z(*xyz_m[:, :2].T), 0.9) < 0.6
    spots_m = forest.ground.under(np.random.default_rng(2).uniform(-2, 6, (100, 2)))
    from_above = np.array([2, 2, 10.0]), pole_from_camera(0, -90, 0)
    assert 0.3 < Studio(forest, parts).sees(LENS, *from_above, spots_m).mean() < 0.5


def test_bark_differs_between_stems_and_along_them(forest):
    rng, photographed = np.random.default_rng(1), [Surface(np.zeros(0), np.zeros(0))]
    parts = [varied_bark(rng, t.stem, np.ones(3), forest.conditions, photographed) for t in forest.trees]
    kinds = {Material.FURROWED_BARK, Material.SMOOTH_BARK, Material.BIRCH_BARK, len(Material)}
    assert {part.material for part in parts} == kinds
    assert np.ptp([np.mean(part.tint) for part in parts]) > 0.9
    assert np.mean([np.ptp(part.coat.amount) > 0.9 for part in parts]) > 0.6


def test_a_callers_surface_shows_between_the_two_colours_of_a_coat(forest):
    x, z = np.meshgrid([-3.0, -1, -0.9, 0.9, 1, 3], [-2.0, 2.0])
    wall = sheet(np.dstack([x, np.full_like(x, 2), z]), 100 * np.dstack([x, z]), len(Material))
    wall = replace(wall, coat=Coat(np.tile([1, 1, 0, 0, -1, -1], 2), [(150, 0, 0), (0, 0, 150)]))
    green = Surface(np.full((1024, 1024), 128, np.uint8), np.arange(256)[:, None] * [0, 1, 0])
    ideal = replace(forest, conditions=replace(forest.conditions, real_sensor=False))
    photo = Studio(ideal, [wall], [green]).photograph(LENS, np.zeros(3), pole_from_camera(0, 0, 0), 1)
    assert ((photo[45, [15, 80, 145]] > 60) == np.eye(3)).all()


def test_the_sensor_meters_and_sharpens_and_lets_a_bright_sky_eat_into_a_stem():
    def developed(sky, stem):
        light = np.full((72, 128, 3), stem**2, np.float32)
        light[:, 100:] = sky**2
        light = cv2.GaussianBlur(light, (0, 0), 0.8)
        return develop(light, np.zeros_like(light), np.random.default_rng(1))[36, :, 1].astype(int)

    dim, bright, backlit = developed(45, 30), developed(135, 90), developed(400, 30)
    assert np.abs(dim - bright).max() <= 1
    assert dim[96:100].min() < dim[90] and dim[100:104].max() > dim[110]
    assert backlit[110] == 255 and backlit[99] > (backlit[90] + 255) / 2
