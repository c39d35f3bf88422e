import numpy as np
import pytest

from stemwalk_shared.errors import InputError
from stemwalk_station.formats.flights.ground_control import read_control

LIST = """EPSG:32633
500010.5 5200020.25 700.1 100.5 200 DJI 0001.JPG gcp1
500010.5 5200020.25 700.1 300 250.5 DJI 0002.JPG gcp1
500040 5200020 701 10 20 DJI 0002.JPG CHK-2
"""


def read(tmp_path, text, crs=None, encoding="utf-8"):
    (tmp_path / "gcp.txt").write_bytes(text.encode(encoding))
    return read_control(tmp_path / "gcp.txt", crs, lambda _: None)


@pytest.mark.parametrize(
    ("name", "code", "first"),
    [
        ("gcp_lists/bellus_gcp_list.txt", 32617, 441024.157),
        ("gcp_lists/sheffield_cross_gcp_file.txt", 32617, 333158.2),
        ("gcp_lists/helenenschacht_gcp_list.txt", 4326, 16.476),
        ("gcp_lists/helenenschacht_points.csv", 4326, 16.476),
        ("kite_copr_gcp/gcp_list.txt", 32611, 235269.88),
    ],
)
def test_real_lists(shared_data, name, code, first):
    control = read_control(shared_data / "photos" / name, None, pytest.fail)
    assert (control.crs.to_epsg(), round(control.xyz[0, 0], 3)) == (code, first)
    assert bool(control.marks) != name.endswith(".csv")
    assert len(control.names) >= 4


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (LIST, "utf-8"),
        (LIST.replace("\n", "\r\n\r\n"), "utf-8-sig"),
        (LIST.replace("EPSG:32633", "# my flight\nWGS84 UTM 33N\nx y z px py image label"), "utf-16"),
        (LIST.replace(" ", "\t").replace("DJI\t", "DJI "), "utf-8"),
        (LIST.replace(" ", ",").replace("DJI,", "DJI "), "utf-8"),
        (LIST.replace(" ", ";").replace("DJI;", "DJI ").replace(".", ",").replace(",JPG", ".JPG"), "utf-8"),
    ],
)
def test_a_list_as_people_save_it(tmp_path, text, encoding):
    control = read(tmp_path, text, encoding=encoding)
    assert (control.crs.to_epsg(), control.names) == (32633, ["gcp1", "CHK-2"])
    assert control.is_check.tolist() == [False, True]
    assert control.xyz.tolist() == [[500010.5, 5200020.25, 700.1], [500040, 5200020, 701]]
    assert [(m.point, m.photo, m.pixel) for m in control.marks[:2]] == [
        (0, "DJI 0001.JPG", (100.5, 200)),
        (0, "DJI 0002.JPG", (300, 250.5)),
    ]


@pytest.mark.parametrize(
    "text",
    [
        "14 500010.5 5200020 700\n46 500040 5200020 701\n",
        "500010.5 5200020 700 14\n500040 5200020 701 46\n",
        "Name;Northing;Easting;Elevation\n14;5200020;500010,5;700\n46;5200020;500040;701\n",
        "EPSG:32633\nname,x,y,z\n14,500010.5,5200020,700\n46,500040,5200020,701\n",
    ],
)
def test_coordinates_alone(tmp_path, text):
    control = read(tmp_path, text, "EPSG:32633")
    assert (control.names, control.marks) == (["14", "46"], [])
    assert control.xyz.tolist() == [[500010.5, 5200020, 700], [500040, 5200020, 701]]


def test_units_in_a_header_are_believed(tmp_path):
    control = read(tmp_path, "name,x (ft),y (ft),z (ft),role\na,6000000,2000000,100,check\n", "EPSG:2227")
    assert control.xyz[0] == pytest.approx([6e6, 2e6, 30.48], abs=1e-6)
    assert (control.z_unit_m, control.is_check[0]) == (1.0, True)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (LIST.replace("EPSG:32633\n", ""), "no known coordinate system"),
        (LIST.replace("32633", "99999999"), "no known coordinate system"),
        (LIST + "500040 5200020 10 20 DJI.JPG\n", "line 5"),
        (LIST.replace("701", "NaN"), "CHK-2"),
        ("lat,lon,z,name\n47,11,5,a\n47.1,11,5,a\n", "twice"),
        ("", "gcp.txt"),
    ],
)
def test_refusals(tmp_path, text, words):
    with pytest.raises(InputError, match=words):
        read(tmp_path, text)


def test_damaged_lists_are_read_or_refused(tmp_path):
    rng = np.random.default_rng(1)
    for _ in range(150):
        letters = np.array(list(LIST))
        letters[rng.integers(10, len(letters), 3)] = rng.choice(list(' ,;.\n-e"x9'), 3)
        try:
            control = read(tmp_path, "".join(letters))
        except InputError:
            continue
        assert np.isfinite(control.xyz).all()


def test_a_spreadsheet_keeps_its_target_numbers_and_a_blank_form_is_refused(tmp_path):
    header = "name,x,y,z\n"
    assert read(tmp_path, header + "7.0,500010.5,5200020.25,700.1\n", "EPSG:32633").names == ["7"]
    with pytest.raises(InputError, match="lists no points"):
        read(tmp_path, header, "EPSG:32633")
