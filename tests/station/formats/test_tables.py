import io
import math

import numpy as np
import openpyxl
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from pytest import approx

from stemwalk_shared.errors import InputError
from stemwalk_station.formats.tables import cells, layout
from stemwalk_station.formats.tables.cells import readings_of
from stemwalk_station.formats.tables.csv_out import guarded, unguarded
from stemwalk_station.formats.tables.numbers import parse_number
from stemwalk_station.formats.tables.tree_table import read_tree_table

CLEAN = "tree,x_m,y_m,dbh_cm,species\n1,1.125,-2.5,20.5,H\u00eatre\n2,1234.5,4,31,Pine\n"
GERMAN = CLEAN.replace(",", ";").replace(".", ",")
BODY = CLEAN.partition("\n")[2]
seeded = settings(
    max_examples=150, derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)


def workbook(*sheets):
    book, stored = openpyxl.Workbook(), io.BytesIO()
    for rows in sheets:
        sheet = book.create_sheet()
        for row in rows:
            sheet.append(row)
    book.save(stored)
    return stored.getvalue()


SAVINGS = {
    "clean": CLEAN,
    "semicolons and decimal commas": GERMAN,
    "windows": GERMAN.replace("\n", "\r\n").encode("cp1252"),
    "old mac": CLEAN.replace("\n", "\r"),
    "excel's unicode text": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "utf-8 with a mark": CLEAN.encode("utf-8-sig"),
    "separate accents": CLEAN.replace("\u00ea", "e\u0302"),
    "sep line": "sep=;\n" + GERMAN,
    "spaces": CLEAN.replace(",", "  "),
    "title and empty rows": "Plot 7, spring\nDate,2024-05-01\n,,,,\n" + CLEAN.replace("\n2", "\n\n,,,,\n2"),
    "totals and a remark": CLEAN + "Total,,,51.5,\nMean,,,25.75,\nMeasured in the rain\n",
    "comments": "# exported\n# " + CLEAN + "# end\n",
    "header again": CLEAN.replace("\n2", "\ntree,x_m,y_m,dbh_cm,species\n2"),
    "units row": "Tree,X,Y,DBH,Species\nno,(m),(m),(cm),name\n" + BODY,
    "units twice": "tree,x_m,y_m,dbh_cm,species\n,m,m,cm,\n" + BODY,
    "two header rows": "Tree,,,Stem,\nno.,x,y,diameter,species\n" + BODY,
    "other spellings": "Tree #,Easting,Northing,D (cm),Baumart\n" + BODY,
    "thousands": CLEAN.replace("1234.5", '"1,234.5"').replace("-2.5", "\u22122.5"),
    "thousands by points": GERMAN.replace("1234,5", "1.234,5"),
    "units in cells": CLEAN.replace("dbh_cm", "dbh").replace("20.5", "205 mm").replace(",31,", ",0.31m,"),
    "markdown": "| " + CLEAN.replace(",", " | ").replace("\n", " |\n|---|---|\n| ").removesuffix("| "),
    "workbook": workbook(
        [["Notes"]],
        [
            ["Plot 7"],
            [],
            CLEAN.split()[0].split(","),
            [1, 1.125, -2.5, "20,5", "H\u00eatre"],
            [2, 1234.5, 4, 31, "Pine"],
        ],
    ),
}


@pytest.fixture
def read(tmp_path):
    def read_content(content, **options):
        path = tmp_path / "trees.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_tree_table(path, **options)

    return read_content


@pytest.mark.parametrize("saving", SAVINGS)
def test_every_ordinary_saving_gives_the_same_trees(saving, read):
    trees = read(SAVINGS[saving]).trees
    assert trees.tree_id.tolist() == [1, 2]
    assert trees.xy_m.tolist() == [[1.125, -2.5], [1234.5, 4]]
    assert trees.dbh_cm.tolist() == [20.5, 31]
    assert trees.species.tolist() == ["H\u00eatre", "Pine"]


@pytest.mark.parametrize(
    ("header", "cell", "columns"),
    [
        ("dbh_in", "10", ()),
        ("DBH (inches)", "10", ()),
        ("DBH in mm", "254", ()),
        ("DBHmm", "254", ()),
        ("d1.3 [m]", "0.254", ()),
        ("Girth (cm)", str(25.4 * math.pi), ()),
        ("Thickness", "10", ["dbh=thickness:in"]),
        ("dbh", "254", ["dbh=:mm"]),
    ],
)
def test_units_and_girth(header, cell, columns, read):
    table = read(f"tree,{header}\n1,{cell}\n", columns=columns)
    assert table.trees.dbh_cm == approx([25.4])
    assert not table.warnings


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("x,y,dbh\n1,2,30\n", "taken as centimetres"),
        ("x,y,dbh_cm\n1,2,30\n", "taken as metres"),
        ("dbh_cm\n250\n310\n280\n", "median DBH of 280 cm"),
        ("dbh_cm\n25\n31\n28\n290\n", "DBH of 290 cm right? Check row 5"),
        ("dbh_cm,height_m\n20,60\n25,70\n22,65\n", "times as tall"),
        ("dbh_cm,height\n20,0\n", "height of 0"),
        (
            "x_m,y_m,dbh_cm\n" + "".join(f"{n},{n},20\n" for n in (1, 2, 3, 4, 5, 6000)),
            "from the rest right? Check row 7",
        ),
        ("tree,dbh_cm,species\n1,20,oak\n2,3", "shorter than the header: row 3"),
    ],
)
def test_doubtful_values_are_questioned(content, words, read):
    assert words in " ".join(read(content).warnings)


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ('x,y,dbh\n1.5,2,30\n"1,234",2,30\n', "row 3, column 'x': '1,234' is ambiguous"),
        ("x;y;dbh\n1.234;2;30,5\n", "row 2, column 'x': '1.234' is ambiguous"),
        ("x,y,dbh\n1,2,30,5\n", "row 2 has 4 cells"),
        ("x,y,dbh,\n1,2,30,5\n", "row 2 has 4 cells"),
        ("x,y,dbh\n1,2,-31\n", "row 2, column 'dbh': '-31' cannot be"),
        ("x,y,dbh\n1,2,12-May\n", "'12-May' is not a number"),
        ("x,y,dbh\n1,2,inf\n", "'inf' is not a number"),
        ("x,y,dbh\n1,,30\n", "row 2, column 'y'"),
        ("dbh,height\n30,250\n", "cannot be a tree's height"),
        ("dbh\n30\n12 in\n", "row 2, column 'dbh': '30' has no unit"),
        ("x,y,DBH,dbh\n1,2,30,31\n", "could be its dbh column"),
        ("x,y,size\n1,2,30\n", "--column dbh=HEADER"),
        ("1,2,30\n2,3,40\n", "has no dbh column"),
        ("x,y,dbh\n11.42,47.31,30\n11.4201,47.3101,30\n", "look like degrees"),
        ("azimuth,distance,dbh\n390,4,30\n", "gon"),
        ('dbh,species\n30,"oak\n31,pine\n32,"ash"\n', "quote"),
        ("plot,dbh\n1,30\n2,30\n", "holds 2 plots"),
        ("", "is empty"),
        (b"\xd0\xcf\x11\xe0rest", "is damaged"),
        (SAVINGS["workbook"][:900], "damaged"),
    ],
)
def test_what_cannot_be_read_is_named(content, words, read):
    with pytest.raises(InputError) as refusal:
        read(content)
    assert words in str(refusal.value)


def test_a_plot_is_picked_from_many_also_under_merged_cells(read):
    assert read("plot,dbh_cm\n01,30\n2,31\n1.0,32\n", plot="1").trees.dbh_cm.tolist() == [30, 32]
    assert read("plot,dbh_cm\nA,30\n,31\nB,32\n", plot="a").trees.dbh_cm.tolist() == [30, 31]


def test_a_name_alone_in_its_row_is_no_remark(read):
    assert len(read("plot,dbh_cm\nPlot 6,30\nPlot 7,\n", plot="plot 7").trees) == 0
    assert len(read("species,n,dbh_cm\nPicea abies,1,30\nPicea abies,,\n").trees) == 2


def test_ids_that_are_not_positive_integers_become_tags(read):
    trees = read("tree,dbh_cm\n7,30\n7,31\nT3,32\n0,33\n,34\n").trees
    assert (trees.tree_id.tolist(), trees.tag.tolist()) == ([7, 8, 9, 10, 11], ["", "7", "T3", "0", ""])


def test_feet_on_a_state_grid_become_metres(read):
    table = read("x_ft,y_ft,dbh_in\n1500000,1450000,10\n1500100,1450000,10\n", crs="EPSG:2903")
    assert table.crs == "EPSG:32613"
    assert np.linalg.norm(np.diff(table.trees.xy_m, axis=0)) == approx(30.48, abs=0.02)


def test_limits(read, monkeypatch):
    monkeypatch.setattr(layout, "MAX_ROWS", 2)
    with pytest.raises(InputError, match="limits"):
        read(CLEAN)
    monkeypatch.setattr(cells, "MAX_UNPACKED_BYTES", 100)
    with pytest.raises(InputError, match="unpacks"):
        read(SAVINGS["workbook"])
    monkeypatch.setattr(cells, "MAX_BYTES", 10)
    with pytest.raises(InputError, match="limit"):
        read(CLEAN)


@seeded
@given(st.floats(-1e9, 1e9), st.sampled_from([",.", ".,", " ,", "'.", "\u00a0,"]), st.sampled_from([1, 2, 4]))
def test_a_number_reads_back_in_any_convention(value, marks, decimals):
    text = f"{value:,.{decimals}f}".translate(str.maketrans(",.", marks))
    assert parse_number(text).value == float(f"{value:.{decimals}f}")


@seeded
@given(st.text("'=+-@a1\t"))
def test_guarded_text_reads_back_and_is_no_formula(text):
    assert unguarded(guarded(text)) == text
    assert not guarded(text).startswith(("=", "+", "-", "@", "\t"))


@seeded
@given(
    st.sampled_from(sorted(SAVINGS)),
    st.lists(st.tuples(st.integers(0, 5000), st.binary(max_size=4)), max_size=5),
)
def test_a_damaged_table_is_read_or_refused(read, saving, changes):
    content = SAVINGS[saving]
    content = bytearray(content.encode() if isinstance(content, str) else content)
    for place, patch in changes:
        start = place % len(content)
        content[start : start + 1] = patch
    try:
        dbh_cm = read(bytes(content)).trees.dbh_cm
    except InputError as refusal:
        assert refusal.cause and refusal.cure
    else:
        assert not (dbh_cm < 0).any() and not np.isinf(dbh_cm).any()


def test_too_many_rows_are_refused_before_any_is_parsed(tmp_path):
    (tmp_path / "t.csv").write_bytes(b"dbh_cm\n" + b"1\n" * (cells.MAX_ROWS + 1))
    with pytest.raises(InputError, match="over 2,000,000 rows"):
        readings_of(tmp_path / "t.csv", [])
