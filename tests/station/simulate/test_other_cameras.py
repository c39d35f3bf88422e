import json

import cv2
import numpy as np
import pytest

from stemwalk_shared.frames import enu_from_geodetic
from stemwalk_station.formats.photos.exif import read_tags
from stemwalk_station.photogrammetry.targets import markers
from stemwalk_station.simulate.drone_flight import write_flight
from stemwalk_station.simulate.handheld import HandheldScene
from stemwalk_station.simulate.truth import ORIGIN


def test_handheld_photos_carry_tags_and_targets_of_the_true_size(tmp_path):
    scene = HandheldScene(1, 800, targets=[markers.white_cells(n) for n in (1, 2, 3, 4)])
    scene.write_photos(tmp_path, 2, arc_deg=60, rtk=True)
    rays = []
    for name, (centre_m, rotation) in json.loads((tmp_path / "truth" / "poses.json").read_text()).items():
        tags = read_tags(tmp_path / "photos" / name)
        assert tags.simulated and tags.focal_px == pytest.approx(scene.lens.focal_px, rel=0.04)
        geotag_m = enu_from_geodetic([tags.geotag.lat, tags.geotag.lon, tags.geotag.height_m], ORIGIN)
        assert geotag_m == pytest.approx(centre_m, abs=0.08) and tags.geotag.sigma_m[0] < 0.02
        found = markers.find_markers(cv2.imread(str(tmp_path / "photos" / name), cv2.IMREAD_GRAYSCALE))
        corners_px = next(marker.corners_px for marker in found if marker.number == 1)
        flat = cv2.undistortPoints(corners_px[:, None], scene.lens.matrix, np.array(scene.lens.distortion))
        rays.append(
            (np.transpose(rotation) @ np.column_stack([np.eye(3), np.negative(centre_m)]), flat[:, 0].T)
        )
    corners = cv2.triangulatePoints(rays[0][0], rays[1][0], rays[0][1], rays[1][1])
    corners_m = (corners[:3] / corners[3]).T
    assert np.linalg.norm(corners_m - np.roll(corners_m, 1, axis=0), axis=1).mean() == pytest.approx(
        0.16, rel=0.01
    )

    scene.write_video(tmp_path, 3, arc_deg=6)
    video = cv2.VideoCapture(str(tmp_path / "walk.mp4"))
    assert video.get(cv2.CAP_PROP_FRAME_COUNT) == 3
    first = cv2.imread(str(tmp_path / "photos" / "IMG_0001.jpg"))
    assert np.abs(video.read()[1].astype(int) - first).mean() < 6


def test_the_control_list_marks_the_targets_where_the_photos_show_them(tmp_path):
    patterns = [markers.white_cells(number) for number in markers.CONTROL_NUMBERS[:5]]
    write_flight(tmp_path, side_m=30, width_px=1400, step_m=40, lane_m=40, targets=patterns)
    crs, *lines = (tmp_path / "gcp_list.txt").read_text().splitlines()
    marks = {tuple(line.split()[5:]): np.array(line.split()[3:5], float) for line in lines}
    misses_px = [
        np.hypot(
            *marker.corners_px.mean(axis=0)
            - marks[path.name, f"gcp{markers.CONTROL_NUMBERS.index(marker.number) + 1}"]
        )
        for path in (tmp_path / "photos").iterdir()
        for marker in markers.find_markers(cv2.imread(str(path), cv2.IMREAD_GRAYSCALE))
    ]
    assert crs == "EPSG:32633" and len(misses_px) >= 4 and np.median(misses_px) < 0.8
    assert read_tags(tmp_path / "photos" / "DJI_0001.JPG").pitch_deg == -90
