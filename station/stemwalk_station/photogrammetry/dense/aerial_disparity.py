"""Two ways to match rectified rows: a fine one for surfaces, and a pooled one for foliage.

Both take the two 8-bit images with mean 128, where each is defined, and the count of disparities. Both give
float32 disparities in the first image, with NaN for no match and in the first `count` columns.
"""

import cv2
import numpy as np
from scipy import ndimage

POOL_PX = 4
_WINDOW = (5, 5)
_LEAST_CORRELATION = 0.45
# Tried in turn: the blur across the image and in disparity, in pixels; the least evidence beyond chance;
# and the least patch, in pools. Between unrelated photos, up to a twentieth of the pools pass by chance.
Poolings = tuple[tuple[float, float, float, int], ...]
COARSE_POOLINGS: Poolings = ((5.0, 1.7, 0.018, 20), (9.0, 2.5, 0.007, 40))
FINER_POOLINGS: Poolings = ((5.0, 1.7, 0.018, 40), (11.0, 4.0, 0.0045, 120))


def fine_disparity(images: list[np.ndarray], inside: list[np.ndarray], count: int) -> np.ndarray:
    """Semi-global matching (Hirschmüller 2008), kept where the two images then correlate."""
    area = _WINDOW[0] * _WINDOW[1]
    mode = cv2.STEREO_SGBM_MODE_SGBM_3WAY
    matcher = cv2.StereoSGBM.create(0, count, _WINDOW[0], 10 * area, 80 * area, 1, 31, 8, 200, 2, mode)
    shift_px: np.ndarray = matcher.compute(*images).astype(np.float32) / 16
    places: np.ndarray = np.indices(shift_px.shape, np.float32)
    y, x = places[0], places[1] - shift_px
    found = inside[0] & (shift_px > 0.5) & (shift_px < count - 1.5)
    found &= cv2.remap(inside[1].view(np.uint8), x, y, cv2.INTER_NEAREST) > 0
    a, b = (i.astype(np.float32) - 128 for i in (images[0], cv2.remap(images[1], x, y, cv2.INTER_LINEAR)))
    ma, mb, aa, bb, ab = (cv2.blur(values, (7, 7)) for values in (a, b, a * a, b * b, a * b))
    found &= ab - ma * mb > _LEAST_CORRELATION * np.sqrt(((aa - ma * ma) * (bb - mb * mb)).clip(1))
    found &= cv2.blur(255 * found.view(np.uint8), (9, 9)) > 110  # on water, chance leaves scattered ones
    return np.where(found, shift_px, np.float32(np.nan))


def pooled_disparity(
    images: list[np.ndarray], inside: list[np.ndarray], count: int, poolings: Poolings
) -> np.ndarray:
    """The depth around which most small windows correlate well.

    A crown is no surface: each twig matches at a depth of its own, and most are hidden in one photo. A
    matcher that seeks one smooth depth finds nothing there, but the few good matches still crowd together.
    """
    height, width = images[0].shape
    a, b = (image.astype(np.float32) - 128 for image in images)
    ma, mb = cv2.blur(a, _WINDOW), cv2.blur(b, _WINDOW)
    sa, sb = (1 / np.sqrt(cv2.blur(v * v, _WINDOW) - m * m + 20) for v, m in ((a, ma), (b, mb)))
    a, ma, sa = (np.ascontiguousarray(values[:, count:]) for values in (a, ma, sa))
    pools = ((width - count) // POOL_PX, height // POOL_PX)
    evidence = np.empty((count, *pools[::-1]), np.float32)
    for shift in range(count):
        there = np.s_[:, count - shift : width - shift]
        score: np.ndarray = cv2.blur(a * b[there], _WINDOW)
        score -= ma * mb[there]
        score *= sa
        score *= sb[there]
        cv2.threshold(score, 0, 0, cv2.THRESH_TOZERO, dst=score)
        np.square(np.square(score, out=score), out=score)
        evidence[shift] = cv2.resize(score, pools, interpolation=cv2.INTER_AREA)
    # What chance gives depends on the texture, and is nothing where the second image is not defined.
    seen = cv2.resize(inside[1].astype(np.float32), None, fx=1 / POOL_PX, fy=1 / POOL_PX) > 0.9
    seen = _slid(seen, count, pools[0])
    chance = np.minimum(evidence, 0.15).sum(axis=0) / seen.sum(axis=0, dtype=np.float32).clip(1)
    evidence = (evidence - chance) * seen
    shift_px = np.full(pools[::-1], np.nan, np.float32)
    for sigma_px, depth_px, least, patch in poolings:
        # What is matched already has no more say in either image, or clear ground would drown a crown.
        free = np.isnan(shift_px)
        if (free & (chance > 0)).mean() < 0.05:
            break
        row, column = np.nonzero(~free)
        unclaimed = np.ones((pools[1], width // POOL_PX + 1), bool)
        unclaimed[row, column + np.rint((count - shift_px[~free]) / POOL_PX).astype(int)] = False
        pooled = evidence * free * _slid(ndimage.binary_opening(unclaimed), count, pools[0])
        for layer in pooled:
            cv2.GaussianBlur(layer, (0, 0), sigma_px / POOL_PX, dst=layer)
        pooled = cv2.GaussianBlur(pooled.reshape(count, -1), (1, 0), 0, sigmaY=depth_px).reshape(pooled.shape)
        shift_px = np.where(free, _peaks(pooled * free, least, patch, depth_px), shift_px)
    whole = np.full((height, width), np.nan, np.float32)
    whole[:, count:] = np.kron(shift_px, np.ones((POOL_PX, POOL_PX)))
    y, x = np.indices(whole.shape, np.float32)
    seen = cv2.remap(inside[1].view(np.uint8), x - np.nan_to_num(whole), y, cv2.INTER_NEAREST) > 0
    return np.where(seen & inside[0], whole, np.float32(np.nan))


def _slid(second: np.ndarray, count: int, columns: int) -> np.ndarray:
    """The pools of the second image that lie under the first's at each disparity."""
    return np.array([second[:, (count - shift) // POOL_PX :][:, :columns] for shift in range(count)])


def _peaks(evidence: np.ndarray, least: float, patch: int, depth_px: float) -> np.ndarray:
    """The best disparity of each pool, where it is clear and belongs to a patch of some size."""
    count, rows, columns = evidence.shape
    best = evidence[1:-1].argmax(axis=0) + 1
    row, column = np.indices(best.shape)
    before, peak, after = (evidence[best + step, row, column] for step in (-1, 0, 1))
    # Seen from the second image, nothing else may be a clearly better match for the same place.
    rival = np.zeros((rows, columns + count // POOL_PX + 1), np.float32)
    for shift in range(count):
        part = rival[:, (count - shift + POOL_PX // 2) // POOL_PX :][:, :columns]
        np.maximum(part, evidence[shift], out=part)
    found = peak > 0.6 * rival[row, column + (count - best + POOL_PX // 2) // POOL_PX]
    found &= (peak > least) & (peak > before) & (peak > after)
    shift_px = best + (after - before) / (2 * (2 * peak - before - after)).clip(1e-9)
    patches = np.where(found, 16 * shift_px, -1).astype(np.int16)
    cv2.filterSpeckles(patches, -1, patch, 16 * 3 * depth_px)
    return np.where(patches < 0, np.nan, shift_px)
