"""Judge a photo for blur and exposure while the operator still stands there, and make its preview."""

import io
from dataclasses import dataclass

import numpy as np
from PIL import Image

MIN_SHARPNESS = 0.055
MAX_PIXELS = 120_000_000

_SHAKEN = 0.4  # the sharpness along the shake, as a share of that across it
_JUDGED_PX = 560
_TILE_PX = 16
_PREVIEW_PX = 1000


@dataclass(frozen=True)
class Verdict:
    size_px: tuple[int, int]
    flaw: str | None  # completes "The lower photo is ..."


def judge(jpeg: bytes) -> Verdict:
    """Raises ValueError for bytes that are not a whole JPEG."""
    photo, size_px = _decode(jpeg, "L", _JUDGED_PX)
    photo.thumbnail((_JUDGED_PX, _JUDGED_PX), Image.Resampling.LANCZOS, reducing_gap=None)
    grey = np.asarray(photo)
    dark, typical, bright = np.percentile(grey[::4, ::4], (2, 25, 98))
    flaws = {
        "too dark": bright < 40,
        "overexposed": typical > 245,  # the upper camera sees much white sky, which is no fault
        "blank: a lens is covered or misted": bright - dark < 15,
        "blurred": _is_blurred(grey)
        or _is_blurred(np.asarray(photo.reduce(2))),  # a long smear has sharp ends
    }
    return Verdict(size_px, next((flaw for flaw, found in flaws.items() if found), None))


def _is_blurred(grey: np.ndarray) -> bool:
    across, down, falling, rising = _sharpness(grey)
    return any(
        min(pair) < np.clip(_SHAKEN * max(pair), MIN_SHARPNESS, 2 * MIN_SHARPNESS)
        for pair in ((across, down), (falling, rising))
    )


def _sharpness(grey: np.ndarray) -> list[float]:
    """The energy of curvature over one pixel as a share of that over three, in four directions.

    It does not depend on contrast: a sharp edge gives 1/3, and a smooth photo tends to 1/81.
    Shake smooths one direction only. Only the strongest detail counts,
    since sensor noise would pass for sharpness elsewhere.
    """
    grey = grey.astype(np.float32)
    height, width = ((side - 6) // _TILE_PX * _TILE_PX for side in grey.shape)
    if min(height, width) <= 0:
        return [0.0] * 4

    def curvature(down: int, right: int) -> np.ndarray:
        before, centre, after = (
            grey[3 + side * down :, 3 + side * right :][:height, :width] for side in (-1, 0, 1)
        )
        energy = np.square(before + after - 2 * centre)
        return energy.reshape(-1, _TILE_PX, width).sum(axis=1).reshape(-1, _TILE_PX).sum(axis=1)

    shares = []
    for down, right in ((0, 1), (1, 0), (1, 1), (1, -1)):
        fine, coarse = curvature(down, right), curvature(3 * down, 3 * right)
        strong = coarse >= np.percentile(coarse, 85)
        shares.append(float(fine[strong].sum() / max(coarse[strong].sum(), 1e-6)))
    return shares


def preview(jpeg: bytes) -> bytes:
    """A small JPEG of the pixels as they are stored."""
    photo, _ = _decode(jpeg, "RGB", _PREVIEW_PX // 2)
    photo.thumbnail((_PREVIEW_PX, _PREVIEW_PX))
    file = io.BytesIO()
    photo.save(file, "JPEG", quality=80)
    return file.getvalue()


def _decode(jpeg: bytes, mode: str, width_px: int) -> tuple[Image.Image, tuple[int, int]]:
    try:
        photo = Image.open(io.BytesIO(jpeg), formats=["JPEG"])
        size_px = photo.size
        if size_px[0] * size_px[1] > MAX_PIXELS:
            raise ValueError(f"it has over {MAX_PIXELS} pixels")
        photo.draft(mode, (width_px, max(1, width_px * size_px[1] // size_px[0])))
        return photo.convert(mode), size_px
    except (OSError, Image.DecompressionBombError) as error:
        raise ValueError(str(error)) from None
