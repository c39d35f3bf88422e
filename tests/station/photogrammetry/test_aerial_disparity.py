import cv2
import numpy as np
import pytest

from stemwalk_station.photogrammetry.dense.aerial_disparity import (
    FINER_POOLINGS,
    fine_disparity,
    pooled_disparity,
)

INSIDE = [np.ones((160, 320), bool)] * 2


def texture(seed):
    noise = cv2.GaussianBlur(np.random.default_rng(seed).normal(size=(160, 320)), (0, 0), 0.8)
    return (128 + 30 * noise / noise.std()).clip(0, 255).astype(np.uint8)


def test_a_surface_is_matched_finely():
    found = fine_disparity([texture(1), np.roll(texture(1), -20, axis=1)], INSIDE, 64)[:, 64:]
    assert np.mean(np.abs(found - 20) < 0.2) > 0.9


def test_twigs_at_scattered_depths_give_the_crown():
    rng, left, right = np.random.default_rng(2), texture(1), texture(2)
    for y, x, shift in rng.integers([0, 64, 26], [155, 315, 35], (500, 3)):
        right[y : y + 5, x - shift : x - shift + 5] = left[y : y + 5, x : x + 5]
    assert np.isfinite(fine_disparity([left, right], INSIDE, 64)).mean() < 0.1
    found = pooled_disparity([left, right], INSIDE, 64, FINER_POOLINGS)[:, 64:]
    assert np.isfinite(found).mean() > 0.6
    assert np.nanpercentile(found, [2, 98]) == pytest.approx([30, 30], abs=5)


def test_unrelated_images_give_next_to_nothing():
    images = [texture(1), texture(2)]
    assert np.isfinite(fine_disparity(images, INSIDE, 64)).mean() < 0.01
    assert np.isfinite(pooled_disparity(images, INSIDE, 64, FINER_POOLINGS)[:, 64:]).mean() < 0.05
