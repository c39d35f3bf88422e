"""The PDF of targets and the chessboard."""

from pathlib import Path

import numpy as np
from reportlab.lib.units import mm
from reportlab.pdfgen.canvas import FILL_NON_ZERO, Canvas

from stemwalk_shared.durable import replacing
from stemwalk_station.photogrammetry.targets.markers import (
    CELLS,
    CONTROL_NUMBERS,
    SCALE_NUMBERS,
    SIDE_M,
    white_cells,
)

# As wide as A4 and as tall as Letter, so that neither has to shrink it.
_WIDTH_MM, _HEIGHT_MM = 210.0, 279.0
_SIDE_MM = 1000 * SIDE_M
_SQUARES, _SQUARE_MM = (10, 7), 25.0


def write_target_sheets(path: Path) -> None:
    with replacing(path) as partial:
        page = Canvas(str(partial), (_WIDTH_MM * mm, _HEIGHT_MM * mm), invariant=True)
        page.setTitle("stemwalk targets")
        page.setViewerPreference("PrintScaling", "None")
        for number in SCALE_NUMBERS:
            _target(page, number, "Scale target")
            _ruler(page, 26)
            _text(page, 16, 9, f"Print at actual size (100%). This ruler must measure {_SIDE_MM:g} mm.")
            _text(page, 11, 9, "Fix the sheet flat on a board, and leave it in place until the last photo.")
            page.showPage()
        for number in CONTROL_NUMBERS:
            _target(page, number, "Ground control target")
            _text(page, 21, 9, "Survey the point in the middle, where two black corners meet.")
            _text(page, 16, 9, "Enlarge it freely: its size gives no scale.")
            _text(page, 11, 9, "From the air the black square must be at least 25 ground pixels wide.")
            page.showPage()
        _chessboard(page)
        page.showPage()
        page.save()


def _target(page: Canvas, number: int, title: str) -> None:
    page.bookmarkPage(str(number))
    page.addOutlineEntry(f"{title} {number}", str(number))
    _text(page, 256, 26, f"{title} {number}")
    _text(page, 249, 9, f"stemwalk, ArUco 4x4_250 number {number}")
    _cells(page, ~white_cells(number), _SIDE_MM / CELLS)


def _chessboard(page: Canvas) -> None:
    page.bookmarkPage("chessboard")
    page.addOutlineEntry("Chessboard", "chessboard")
    _cells(page, np.indices(_SQUARES).sum(axis=0) % 2 == 0, _SQUARE_MM)
    board = f"--board {_SQUARES[0] - 1}x{_SQUARES[1] - 1} --square-mm {_SQUARE_MM:g}"
    check = f"{_SQUARES[0]} squares must measure {_SQUARES[0] * _SQUARE_MM:g} mm."
    page.rotate(90)
    page.setFont("Helvetica", 8)
    page.setFillGray(0.4)
    page.drawCentredString(
        _HEIGHT_MM / 2 * mm, -9 * mm, f"stemwalk calibrate {board}. Print at actual size (100%): {check}"
    )


def _cells(page: Canvas, black: np.ndarray, cell_mm: float) -> None:
    """In the middle of the page, as one path: separate squares would show hairlines between them."""
    left_mm = (_WIDTH_MM - black.shape[1] * cell_mm) / 2
    top_mm = (_HEIGHT_MM + black.shape[0] * cell_mm) / 2
    path = page.beginPath()
    for row, column in np.argwhere(black).tolist():
        x_mm, y_mm = left_mm + column * cell_mm, top_mm - (row + 1) * cell_mm
        path.rect(x_mm * mm, y_mm * mm, cell_mm * mm, cell_mm * mm)
    page.drawPath(path, stroke=0, fill=1, fillMode=FILL_NON_ZERO)


def _ruler(page: Canvas, y_mm: float) -> None:
    page.setLineWidth(0.15 * mm)
    page.setFont("Helvetica", 7)
    for at_mm in range(round(_SIDE_MM) + 1):
        x = ((_WIDTH_MM - _SIDE_MM) / 2 + at_mm) * mm
        page.line(x, y_mm * mm, x, (y_mm + (5 if at_mm % 10 == 0 else 3.5 if at_mm % 5 == 0 else 2)) * mm)
        if at_mm % 10 == 0:
            page.drawCentredString(x, (y_mm - 3) * mm, str(at_mm))


def _text(page: Canvas, y_mm: float, size_pt: float, text: str) -> None:
    page.setFont("Helvetica", size_pt)
    page.drawCentredString(_WIDTH_MM / 2 * mm, y_mm * mm, text)
