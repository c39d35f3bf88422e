"""Find a reflectance panel: the largest plain square that is brighter than what lies around it."""

import cv2
import numpy as np

_SMALLEST_SIDE_PX = 20
_INNER = 0.7  # of the side: the rim has glare and the frame's shadow
_PLAIN = 0.06  # standard deviation over mean; a QR code or a printed label is far beyond it


def find_panel(counts: np.ndarray) -> np.ndarray | None:
    """The corners (4, 2) of the panel's middle part in one band, or None."""
    smooth = cv2.GaussianBlur(counts.astype(np.float32), (0, 0), 1.5)
    low, high = np.percentile(smooth[::4, ::4], [2, 99.95])
    best, best_area = None, float(_SMALLEST_SIDE_PX**2)
    for level in np.linspace(low, high, 9)[1:-1]:
        outlines, _ = cv2.findContours(
            (smooth > level).astype(np.uint8), cv2.RETR_LIST, cv2.CHAIN_APPROX_SIMPLE
        )
        for outline in outlines:
            area = cv2.contourArea(outline)
            if area <= best_area:
                continue
            corners = cv2.approxPolyDP(outline, 0.03 * cv2.arcLength(outline, True), True)[:, 0].astype(float)
            sides = np.linalg.norm(corners - np.roll(corners, 1, axis=0), axis=1)
            whole = corners.min() > 0 and (corners.max(axis=0) < np.subtract(counts.shape[::-1], 1)).all()
            if (
                len(corners) != 4
                or not whole
                or sides.max() > 1.5 * sides.min()
                or area < 0.85 * sides.mean() ** 2
            ):
                continue
            inner = corners.mean(axis=0) + _INNER * (corners - corners.mean(axis=0))
            values = within(smooth, inner)
            if values.mean() > level and values.std() < _PLAIN * (
                values.mean() - min(low, values.mean() / 2)
            ):
                best, best_area = inner, area
    return best


def within(band: np.ndarray, corners: np.ndarray) -> np.ndarray:
    mask = np.zeros(band.shape, np.uint8)
    cv2.fillConvexPoly(mask, corners.round().astype(np.int32), (1,))
    return band[mask > 0]
