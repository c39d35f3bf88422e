from dataclasses import replace

import numpy as np
import pytest
from pytest import approx

from stemwalk_station.geometry.boundary import Boundary
from stemwalk_station.geometry.frame import Frame
from stemwalk_station.stand.equations import Sizes, evaluate
from stemwalk_station.stand.height_curve import fit_curve, fit_curves, height_bounds_m
from stemwalk_station.stand.inventory import take_inventory
from stemwalk_station.stand.protocol import Equation, Protocol, Ring
from stemwalk_station.stand.records import Site, TreeList
from stemwalk_station.stand.status import states_of
from stemwalk_station.timber.species import group_of

SQUARE = Site(boundary=Boundary.rectangle(0, 0, 20, 20))
HALF = Equation(equation="form_factor", form_factor=0.5)
CIRCLE = Site(boundary=Boundary.circle(0, 0, 15), fully_mapped=False)


def row_of(dbh_cm, **columns):
    columns = {"x_m": np.arange(len(dbh_cm)) + 1, "y_m": np.ones(len(dbh_cm)), "dbh_cm": dbh_cm} | columns
    if "height_m" in columns:
        columns.setdefault("height_source", ["measured" if h else "" for h in columns["height_m"]])
    return TreeList.of(**columns)


def inventory(trees, site=SQUARE, **rules):
    return take_inventory(trees, site, Protocol(**rules), envelopes=False)


def test_worked_biomass_figures():
    stem = Sizes(np.array([""]), np.array([30.0]), {"total": np.array([25.0])}, np.array([np.nan]))
    assert evaluate(Equation(equation="chave2014", wood_density_g_cm3=0.6), stem) == approx(723.1, abs=0.05)
    assert evaluate(Equation(equation="jenkins2003", group="pine"), stem) == approx(312.9, abs=0.05)
    assert Boundary.circle(0, 0, 11.28).area_m2 == approx(400, abs=0.3)


@pytest.mark.parametrize(
    ("name", "group"),
    [
        ("Picea abies", "spruce"),
        ("Abies alba", "fir-hemlock"),
        ("Douglas-fir", "douglas-fir"),
        ("Scots pine", "pine"),
        ("Acer saccharum", "hard-maple-oak"),
        ("Acer rubrum", "soft-maple-birch"),
        ("41", None),
    ],
)
def test_jenkins_group_from_a_name(name, group):
    assert group_of(name) == group


def test_a_stand_worked_by_hand():
    dbh_cm, height_m = [10, 20, 20, 30, 30, 40, 50], [10, 16, 18, 20, 22, 25, 24]
    figures = inventory(row_of(dbh_cm, height_m=height_m), root_ratio=0.25, volume=HALF).figures
    assert figures.stems_per_ha == 175
    assert figures.basal_area_m2_ha == approx(25 * np.pi * 6800 / 40000)
    assert figures.quadratic_mean_dbh_cm == approx(np.sqrt(6800 / 7))
    assert figures.mean_height_m == approx((16 + 18 + 20 + 22 + 25) / 5)
    assert figures.lorey_height_m == approx(152400 / 6800)
    assert figures.dominant_height_m == approx((20 + 22 + 25 + 24) / 4)
    assert figures.volume_m3_ha == approx(0.5 * figures.basal_area_m2_ha * figures.lorey_height_m)
    assert figures.co2e_mg_ha == approx(figures.biomass_mg_ha * 0.47 * 44 / 12)
    assert figures.root_biomass_mg_ha == approx(figures.biomass_mg_ha / 4)


def test_the_dominant_rule_can_be_the_tallest():
    trees = row_of([10, 20, 30, 40, 50], height_m=[30, 20, 20, 20, 10])
    assert inventory(trees).figures.dominant_height_m == approx(17.5)
    assert inventory(trees, dominant="tallest").figures.dominant_height_m == approx(22.5)


def test_nested_rings():
    trees = row_of([8, 8, 15, 15, 30, 30, 4], x_m=[2, 4, 7, 9, 14, 16, 1], y_m=[0] * 7)
    found = inventory(trees, CIRCLE, rings=(Ring(7, 3), Ring(15, 8), Ring(25, 15)))
    weights = 1e4 / (np.pi * np.array([9, 64, 225]))
    assert found.counted.tolist() == [True, False, True, False, True, False, False]
    assert found.figures.stems_per_ha == approx(weights.sum())
    assert found.figures.basal_area_m2_ha == approx(weights @ (np.pi * (np.array([8, 15, 30]) / 200) ** 2))
    assert found.figures.quadratic_mean_dbh_cm == approx(np.sqrt(weights @ [64, 225, 900] / weights.sum()))


def test_angle_count():
    # With a factor of 4, a stem is in up to a quarter of its DBH in metres.
    trees = row_of([20, 20, 40, 40], x_m=[5, 5.1, 0, 0], y_m=[0, 0, 9.9, 10.1])
    found = inventory(trees, CIRCLE, basal_area_factor=4)
    assert found.trees.in_plot.tolist() == [True, False, True, False]
    assert found.figures.basal_area_m2_ha == approx(8)
    assert found.figures.stems_per_ha == approx(4 / (np.pi * 0.01) + 4 / (np.pi * 0.04))
    assert found.figures.area_m2 is None
    assert "angle count" in found.reasons["uniform_angle"]


def test_an_angle_count_tallied_without_positions_needs_no_boundary():
    assert (
        inventory(TreeList.of(dbh_cm=[20, 30, 40]), Site(), basal_area_factor=2).figures.basal_area_m2_ha == 6
    )


def test_an_unmeasured_stem_counts_with_an_imputed_basal_area():
    found = inventory(row_of([30, 40, 50, None]))
    assert found.figures.stems_per_ha == 100
    assert found.figures.basal_area_m2_ha == approx(
        4 / 3 * inventory(row_of([30, 40, 50])).figures.basal_area_m2_ha
    )
    assert found.figures.imputed_basal_area_share == approx(0.25)
    assert np.isnan(found.trees.dbh_cm[3]) and found.trees.flags[3] == "dbh_imputed"
    assert sum(row.basal_area_m2 for row in found.stand_table) == approx(found.figures.basal_area_m2_ha)


def test_the_figures_are_the_sums_of_the_live_rows():
    status = [""] * 6 + ["dead"]
    found = inventory(
        row_of([20, 25, 30, 40, 50, None, 35], height_m=[17, 20, 22, 25, 27, None, 9], status=status)
    )
    rows = {name: column[:6] for name, column in found.tree_columns.items()}
    sums = [rows["stems_per_ha"] @ rows[name] for name in ("basal_area_m2", "volume_m3", "biomass_kg")]
    figures = found.figures
    assert sums == approx(
        [figures.basal_area_m2_ha, figures.volume_m3_ha, 1000 * figures.biomass_mg_ha], rel=1e-5
    )


def test_dead_thin_and_felled_stems_are_kept_apart():
    trees = row_of([30, 20, 5, 25, 7], status=["Live, dead top", "Standing dead", "", "stump", "3"])
    found = inventory(trees, min_dbh_cm=7)
    assert (found.figures.stems, found.figures.dead_stems) == (2, 1)
    assert found.figures.dead_basal_area_m2_ha == approx(25 * np.pi * 0.01)
    assert any("'3'" in reason for reason in found.provisional)
    assert inventory(trees, min_dbh_cm=7, dead_codes=("3",)).figures.dead_stems == 2
    assert states_of(np.array(["DEAD.", "d\u00f6d", "not found"], object)).tolist() == [
        "dead",
        "dead",
        "gone",
    ]


def test_heights_come_from_the_curve_and_never_from_a_lower_bound():
    dbh_cm = np.array([10.0, 20, 30, 40, 25, 35, 60])
    true_m = 1.3 + (dbh_cm / (1.5 + 0.17 * dbh_cm)) ** 2
    sources = ["measured"] * 4 + ["lower bound", "modelled", ""]
    found = inventory(row_of(dbh_cm, height_m=[*true_m[:4], 8, 50, None], height_source=sources))
    assert (found.curves[0].a, found.curves[0].b) == approx((1.5, 0.17), rel=1e-4)
    assert found.trees.height_m[4:] == approx([true_m[4], 50, true_m[6]], abs=0.01)
    assert found.trees.height_low_m[4] < true_m[4] < found.trees.height_high_m[4]
    assert found.trees.has_flag("height_extrapolated").tolist() == [False] * 6 + [True]
    assert found.figures.modelled_height_share == approx(3 / 7)

    unseen = inventory(row_of([20, 25, 30], height_m=[8, 9, 8], height_source=["lower bound"] * 3))
    assert unseen.figures.mean_height_m is unseen.figures.volume_m3_ha is None
    assert unseen.reasons["mean_height_m"] == "too few measured heights"


def test_a_broken_stem_is_not_made_whole():
    sources, flags = ["measured"] * 3 + ["lower bound"], ["", "", "", "broken_top"]
    found = inventory(row_of([20, 25, 30, 40], height_m=[18, 20, 22, 6], height_source=sources, flags=flags))
    assert (found.trees.height_m[3], found.figures.mean_height_m) == (6, 20)
    # Its six metres are the butt of a whole tree, which is nearly a cylinder.
    assert found.tree_columns["volume_m3"][3] == approx(0.93 * np.pi * 0.04 * 6, rel=0.01)
    assert found.profiles.of(3).along_m[-1] == 6
    stated = take_inventory(found.trees, SQUARE, Protocol(volume=HALF))
    assert stated.tree_columns["volume_m3"][3] == approx(0.5 * np.pi * 0.04 * 6, abs=1e-5)


def test_height_bounds_hold_real_trees_left_out_of_the_fit(stemmaps, rows_of):
    rows = [row for row in rows_of(stemmaps / "ilomantsi_pine.csv") if row["height_m"]]
    dbh_cm, height_m = (np.array([float(row[name]) for row in rows]) for name in ("dbh_cm", "height_m"))
    low_m, high_m = height_bounds_m(fit_curve(dbh_cm[::2], height_m[::2], 1.3), dbh_cm[1::2])
    assert 0.92 <= np.mean((low_m <= height_m[1::2]) & (height_m[1::2] <= high_m)) <= 0.98


def test_a_common_species_gets_its_own_curve():
    dbh_cm = np.tile(np.linspace(10, 40, 12), 2)
    height_m = 1.3 + (dbh_cm / (1.5 + np.repeat([0.15, 0.25], 12) * dbh_cm)) ** 2
    trees = row_of(dbh_cm, height_m=height_m, species=["Pine"] * 6 + ["pine "] * 6 + ["oak"] * 12)
    assert {curve.species: round(curve.b, 3) for curve in fit_curves(trees, 1.3)[1:]} == {
        "Pine": 0.15,
        "oak": 0.25,
    }


def test_without_a_boundary_there_is_nothing_per_hectare():
    found = inventory(row_of([20, 30]), Site())
    assert found.figures.stems_per_ha is found.figures.basal_area_m2_ha is found.figures.area_m2 is None
    assert found.figures.quadratic_mean_dbh_cm == approx(np.sqrt(650))
    assert "--boundary" in found.warnings[0]


def test_a_treeless_plot_is_zero():
    figures = inventory(TreeList.of()).figures
    assert (figures.stems_per_ha, figures.basal_area_m2_ha, figures.volume_m3_ha) == (0, 0, 0)
    assert figures.quadratic_mean_dbh_cm is None


def test_area_is_on_the_ground():
    site = replace(SQUARE, frame=Frame(grid_from_ground=0.9996 * np.eye(2)))
    assert inventory(row_of([20]), site).figures.area_m2 == approx(400 / 0.9996**2)


@pytest.mark.parametrize(
    ("facts", "provisional"),
    [
        ({"unseen_share": 0.0, "declared_area_m2": 390}, False),
        ({"unseen_share": 0.04}, True),
        ({"declared_area_m2": 375}, True),
    ],
)
def test_provisional(facts, provisional):
    assert bool(inventory(row_of([20]), replace(SQUARE, **facts)).provisional) == provisional


def test_a_persons_call_overrules_the_boundary():
    trees = row_of([20] * 4, x_m=[-0.02, 0.02, 0.03, 5], flags=["called_in", "called_out", "", ""])
    found = inventory(trees, replace(SQUARE, position_error_m=0.05))
    assert found.trees.in_plot.tolist() == [True, False, True, True]
    assert found.trees.has_flag("near_boundary").tolist() == [True, True, True, False]
