import numpy as np
import pytest

from stemwalk_shared.frames import geodetic_from_enu
from stemwalk_station.simulate.scoring import score_stems


def stem(east, north, dbh_cm, **cells):
    lat, lon, _ = geodetic_from_enu([east, north, 0], (-33.0, 151.0, 0.0))
    cells = {"lat": lat, "lon": lon, "east": east, "north": north, "dbh_cm": dbh_cm} | cells
    return {name: str(value) for name, value in cells.items()}


TRUE = [
    stem(1, 1, 20, height_m=20, smooth_bark=1, inside=1),
    stem(4, 2, 30, height_m=20, smooth_bark=0, inside=1),
    stem(4.3, 2, 25, height_m=20, smooth_bark=0, inside=1),
    stem(2, 7, 40, height_m=20, smooth_bark=0, inside=1),
    stem(-0.05, 5, 35, height_m=20, smooth_bark=0, inside=0),
    stem(6, 6, 3, height_m=4, smooth_bark=0, inside=0),
]


def test_each_figure_on_a_worked_example():
    ours = [
        stem(1.3, 1, 21, dbh_se_cm=0.6, height_m=22, height_low_m=19, height_high_m=25),
        stem(4.2, 2, 28, dbh_se_cm=0.5, height_m=18, height_low_m=17, height_high_m=19),
        stem(4.5, 2, 25),
        stem(2, 7.6, 40, in_plot="true"),  # too far: one missed and one false
        stem(0.05, 5, 35, in_plot="true"),  # real, though its true place is just outside
        stem(6, 6, 4, in_plot="true"),  # a sapling
        stem(20, 20, 30, in_plot="false"),
    ]
    score = score_stems(ours, TRUE)
    expected = {"stems": 4, "found": 3, "false": 1, "without_dbh": 0, "without_height": 1}
    expected |= {"dbh_rmse_cm": (5 / 3) ** 0.5, "dbh_bias_cm": -1 / 3, "smooth_dbh_rmse_cm": 1}
    expected |= {"within_two_se": 1 / 3, "position_rmse_m": (0.17 / 3) ** 0.5, "within_bounds": 1 / 3}
    expected["dbh_rmse_share"] = expected["dbh_rmse_cm"] / 25
    assert score.figures() == pytest.approx(
        expected | {"height_rmse_m": 2, "height_rmse_share": 0.1}, abs=1e-4
    )
    assert not score.aligned
    assert (score + score).figures()["found"] == 6


def test_a_stem_reported_twice_or_on_a_sapling_is_false():
    assert len(score_stems([stem(1, 1, 20), stem(1.1, 1, 20), stem(6, 6, 18)], TRUE).false) == 2


def test_a_georeferenced_result_is_never_aligned():
    ours = [stem(float(true["east"]), float(true["north"]) + 0.7, 20) for true in TRUE]
    assert score_stems(ours, TRUE).figures()["found"] == 0


def test_no_stems_give_no_figures():
    score = score_stems([], TRUE)
    assert score.figures()["dbh_rmse_cm"] is None and len(score.missed) == 4
    assert "not measured" in score.lines()[3]


@pytest.mark.parametrize(
    ("change", "exact"), [(lambda p: p, True), (np.conj, False), (lambda p: 1.03 * p, False)]
)
def test_a_local_frame_is_turned_and_shifted_but_not_scaled_or_mirrored(change, exact):
    places = [change(complex(float(t["east"]), float(t["north"]))) * np.exp(2j) + 40 - 9j for t in TRUE[:5]]
    ours = [{"x_m": str(p.real), "y_m": str(p.imag), "lat": "", "dbh_cm": "30"} for p in places]
    score = score_stems(ours, TRUE)
    assert score.aligned
    assert (len(score.pairs) == 4 and score.figures()["position_rmse_m"] < 0.01) == exact
