"""The pictures of `plot --explain`: the photos with every candidate for a stem drawn on them, and why."""

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from stemwalk_station.geometry.cameras import Poses
from stemwalk_station.stems.records import Verdict

WIDTH_PX = 1400
_RISES_M = np.linspace(0.1, 3.1, 13)
_LISTED, _POSSIBLE, _REJECTED = "#ffe100", "#ff5cf0", "#45d0ff"
_MOST_REJECTED = 16  # on one picture
_TEXT_PX, _LINE_PX = 15, 19
_SHOWN_M = 20.0  # a stem that is farther off is drawn only on its own picture


def choose_pictures(poses: Poses, verdicts: list[Verdict]) -> dict[int, list[int]]:
    """A few photos that between them show every candidate from near by, and those that each is for."""
    lines_m = np.array([one.centreline.centres(_RISES_M[2::2]) for one in verdicts]).reshape(-1, 6, 3)
    cost_m = np.empty((len(poses.names), len(verdicts)), np.float32)
    for photo, eye_m in enumerate(poses.centre_m):
        unseen = np.isnan(poses.project(photo, lines_m)[..., 0]).mean(axis=1)
        cost_m[photo] = np.linalg.norm(lines_m[:, 1] - eye_m, axis=1) + np.where(unseen < 1, 8 * unseen, 1000)
    good = cost_m <= 1.2 * cost_m.min(axis=0) + 1
    pictures: dict[int, list[int]] = {}
    while good.any():
        photo = int(good.sum(axis=1).argmax())
        shown = np.flatnonzero(good[photo])
        others = ~good[np.arange(len(good)) != photo][:, shown].any(axis=0)
        rejected = np.cumsum([not _stands(verdicts[i]) for i in shown])
        pictures[photo] = shown[others | (rejected <= _MOST_REJECTED)].tolist()
        good[:, pictures[photo]] = good[photo] = False
    return dict(sorted(pictures.items()))


def picture(
    rgb: np.ndarray, poses: Poses, photo: int, verdicts: list[Verdict], names: list[str], own: list[int]
) -> Image.Image:
    """One photo with its `own` candidates and all near stems, over a line for each of its own."""
    scale = WIDTH_PX / max(poses.lens(photo).size_px)
    image = Image.fromarray(rgb).resize(
        [round(scale * side) for side in poses.lens(photo).size_px], Image.Resampling.BICUBIC
    )
    draw, font, eye_m = ImageDraw.Draw(image), ImageFont.load_default(_TEXT_PX), poses.centre_m[photo]
    for i, one in reversed(list(enumerate(verdicts))):
        centres_m = one.centreline.centres(_RISES_M)
        if i not in own and not (_stands(one) and np.linalg.norm(centres_m[5] - eye_m) < _SHOWN_M):
            continue
        right = np.cross(centres_m - eye_m, [0, 0, 1])
        right *= (one.centreline.radii(_RISES_M) / np.linalg.norm(right, axis=1))[:, None]
        for side in (-1, 1):
            pixels = (poses.project(photo, centres_m + side * right) + 0.5) * scale
            pixels = pixels[np.isfinite(pixels[:, 0])]
            draw.line(pixels.ravel().tolist(), _colour(one), 2 if _stands(one) else 1)
        if len(pixels):
            at = pixels[i % 4 * len(pixels) // 8].tolist()  # staggered, as far stems crowd together
            draw.text(at, names[i], _colour(one), font, "lb", stroke_width=2, stroke_fill="black")
    page = Image.new("RGB", (image.width, image.height + _LINE_PX * len(own) + 10))
    page.paste(image)
    for row, i in enumerate(own):
        text = f"{names[i]}: {_caption(verdicts[i])}"
        ImageDraw.Draw(page).text((8, image.height + 5 + _LINE_PX * row), text, _colour(verdicts[i]), font)
    return page


def _stands(verdict: Verdict) -> bool:
    return verdict.possible or verdict.rejected_because is None


def _colour(verdict: Verdict) -> str:
    return _POSSIBLE if verdict.possible else _REJECTED if verdict.rejected_because else _LISTED


def outcome_of(verdict: Verdict) -> str:
    return "possible" if verdict.possible else "rejected" if verdict.rejected_because else "listed"


def _caption(verdict: Verdict) -> str:
    size_cm = 200 * float(verdict.centreline.radii(1.3))
    chance = f", {verdict.chance:.0%} likely" if verdict.evidence else ""
    return f"{outcome_of(verdict)}, about {size_cm:.0f} cm{chance}. {verdict.rejected_because or ''}"
