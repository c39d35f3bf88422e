import re
from xml.etree import ElementTree

import numpy as np
import pytest
import shapely

from stemwalk_station.report import page
from stemwalk_station.report.charts import Chart, Map, bars, picture

TEXT = '<b x="1">&'


def test_users_text_stays_text_everywhere():
    blocks = [
        page.heading(TEXT),
        page.paragraph(TEXT),
        page.bullets([TEXT]),
        page.facts([(TEXT, TEXT)]),
        page.figures([page.Figure(TEXT, TEXT, TEXT, TEXT)]),
        page.table([TEXT], [[TEXT]], total=[TEXT]),
        page.details(TEXT, TEXT),
        page.beside(TEXT),
        page.figure(Chart(TEXT, TEXT).points([1], [1], label=TEXT).svg(), TEXT),
        bars([TEXT], {TEXT: [1]}, TEXT, TEXT),
        Map((0, 0, 1, 1)).points([[0, 0]], label=TEXT).labels([[0, 0]], [TEXT]).svg(TEXT),
        picture(np.zeros((2, 2), np.uint8), TEXT),
    ]
    html = page.render_page(
        page.Page(TEXT, [page.section(TEXT, *blocks)], TEXT, [page.notice(TEXT)]),
        page.Remarks([TEXT], [TEXT] * 9, [TEXT] * 2),
    )
    assert "<b x" not in html
    assert "&amp;lt;" not in html
    assert not re.search(r'(src|href)="(?!data:|#)', html)


def test_a_page_of_100000_trees_stays_small():
    xy = np.random.default_rng(0).random((100_000, 2)) * 1000
    blocks = [
        Map.around(xy).points(xy, radius_m=0.2).labels(xy, range(len(xy))).svg(),
        Chart("x", "y").points(*xy.T).svg(),
        page.table(["Tree"], ([i] for i in range(len(xy)))),
    ]
    html = page.render_page(page.Page("Many", [page.section("Trees", *blocks)]), page.Remarks())
    assert len(html) < 2_000_000
    assert "first 2000 of 100000 rows" in html


@pytest.mark.parametrize("values", [[], [np.nan], [3.0], [0.0, 0.0], [-1e-7, 5e6]])
def test_drawings_of_little_or_odd_data_are_well_formed(values):
    xy = np.column_stack([values, values])
    drawings = [
        Chart("x", "y").points(values, values).line(values, values).guide(1, 0).svg(),
        bars([str(value) for value in values], np.abs(values), "x", "y"),
        Map.around(xy).points(xy).line(xy).labels(xy, range(len(xy))).shapes([]).svg(),
    ]
    for drawing in drawings:
        shapes = [
            ElementTree.tostring(e).decode() for e in ElementTree.fromstring(drawing).iter() if e.get("d")
        ]
        assert not re.search(r"\b(nan|inf)\b", "".join(shapes))


def test_a_map_has_north_up_and_a_true_scale_bar():
    plan = Map((0, 0, 20, 20)).shapes([shapely.box(0, 0, 20, 20)])
    (west, south), (east, north) = plan.to_px([[0, 0], [20, 20]])
    assert east - west == pytest.approx(south - north)
    bar_px, metres = re.search(r"v6h([\d.]+)v-6.*?>(\d+) m<", plan.svg()).groups()
    assert float(bar_px) / float(metres) == pytest.approx((east - west) / 20, rel=1e-3)


def test_numbers():
    assert [page.number(v, 1) for v in (None, np.nan, -0.01, 12345.67)] == [
        "\u2013",
        "\u2013",
        "0.0",
        "12\u202f345.7",
    ]


def test_a_long_last_tick_stays_within_its_chart():
    for drawn in (
        Chart("x", "y").points([0, 80_000], [0, 1]).svg(),
        bars(["10000"] * 15, [1] * 15, "x", "y"),
    ):
        width = float(re.search(r'viewBox="0 0 (\d+)', drawn)[1])
        ticks = [float(x) for x in re.findall(r'<text x="([\d.]+)"[^>]*>\d{5}<', drawn)]
        assert width - 30 < max(ticks) < width - 18  # five digits of 13 px are 36 px wide
