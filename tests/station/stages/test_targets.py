import subprocess

import cv2
import numpy as np
import pytest

from stemwalk_shared.errors import InputError
from stemwalk_station import write_targets
from stemwalk_station.photogrammetry.targets.markers import (
    CONTROL_NUMBERS,
    SCALE_NUMBERS,
    SIDE_M,
    find_markers,
)


def test_the_printed_sheets_are_found_at_their_size(stemwalk, program, tmp_path):
    assert stemwalk("targets", "-o", tmp_path / "to print.pdf").returncode == 0
    subprocess.run(
        [program("pdftoppm"), "-r", "50.8", "-gray", tmp_path / "to print.pdf", tmp_path / "p"], check=True
    )
    *sheets, board = (cv2.imread(str(path), cv2.IMREAD_GRAYSCALE) for path in sorted(tmp_path.glob("*.pgm")))
    found = [marker for sheet in sheets for marker in find_markers(sheet)]
    assert tuple(marker.number for marker in found) == SCALE_NUMBERS + CONTROL_NUMBERS
    for marker in found:
        sides_px = np.linalg.norm(marker.corners_px - np.roll(marker.corners_px, 1, axis=0), axis=1)
        assert sides_px == pytest.approx(2000 * SIDE_M, rel=0.002)
    assert cv2.findChessboardCorners(board, (9, 6))[0]


def test_only_a_pdf_is_written(tmp_path):
    with pytest.raises(InputError, match="PDF"):
        write_targets(tmp_path)
