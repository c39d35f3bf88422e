"""What charts and maps share: colours, marks, legends and embedded pictures."""

import base64
import io
import math
from collections.abc import Iterable

import numpy as np
from markupsafe import Markup, escape

GREEN, AMBER, BLUE, RED, GREY, INK = "#2f6b4f", "#d08a1e", "#3579a8", "#b5432f", "#9aa39b", "#1f2a24"
PALETTE = (GREEN, AMBER, BLUE, RED, "#7d5ba6", "#8a6a45", "#58b0a4", "#c873a0", "#a3a832", "#4d5560")
_RAMP = ("#f6f3dc", "#b9d48c", "#5aa469", "#1f6b5c", "#15324a")
_PICTURE_PX = 1400


def round_step(span: float) -> float:
    """The smallest of 1, 2 and 5 times a power of ten that is at least `span`."""
    power = 10.0 ** math.floor(math.log10(span))
    return next(factor * power for factor in (1, 2, 5, 10) if factor * power >= span * (1 - 1e-9))


def path_data(xy_px: np.ndarray, closed: bool = False) -> str:
    """A line through points (n, 2); NaN breaks it."""
    steps, pen, last = [], "M", ""
    for x, y in np.asarray(xy_px).tolist():
        if not math.isfinite(x + y):
            pen, last = "M", ""
        elif (place := f"{x:.1f} {y:.1f}") != last:
            steps.append(pen + place)
            pen, last = "L", place
    return "".join(steps) + ("Z" if closed and steps else "")


def stroke(data: str, colour: str, width: float = 1.5, dashed: bool = False, extra: str = "") -> str:
    dash = ' stroke-dasharray="6 4"' if dashed else ""
    look = f'fill="none" stroke="{colour}" stroke-width="{width:g}" stroke-linejoin="round"{dash}'
    return f'<path d="{data}" {look} {extra}/>'


def dots(xy_px: np.ndarray, colour: str, radius_px: float, opacity: float = 1.0) -> str:
    """Equal dots as one path. Those that would cover each other are drawn once."""
    grain = 0.1 if len(xy_px) < 1000 else 0.5 if len(xy_px) < 20_000 else 1.5
    places = np.unique(np.round(xy_px[np.isfinite(xy_px).all(axis=1)] / grain) @ [1, 1j]) * grain
    data = "".join(f"M{place.real:.5g} {place.imag:.5g}h0" for place in places.tolist())
    return stroke(
        data, colour, round(2 * radius_px, 1), extra=f'stroke-linecap="round" opacity="{opacity:g}"'
    )


def key(label: str, colour: str, mark: str) -> Markup:
    """An entry of a legend. `mark` is "dot", "ring", "line", "dashed" or "area"."""
    shape = {
        "dot": f'<circle cx="9" cy="7" r="4.5" fill="{colour}"/>',
        "ring": f'<circle cx="9" cy="7" r="4" fill="none" stroke="{colour}" stroke-width="1.6"/>',
        "line": stroke("M0 7h18", colour, 2),
        "dashed": stroke("M0 7h18", colour, 2, dashed=True),
        "area": f'<rect x="2" y="1" width="14" height="12" rx="2" fill="{colour}"/>',
    }[mark]
    return Markup('<span><svg width="18" height="14">{}</svg>{}</span>').format(Markup(shape), label)


def ramp_key(label: str, low: str, high: str) -> Markup:
    entry = Markup('<span>{}: {} <i class="ramp" style="background:linear-gradient(90deg,{})"></i> {}</span>')
    return entry.format(label, low, ",".join(_RAMP), high)


def svg(
    kind: str, size_px: tuple[float, float], parts: Iterable[str], title: str, keys: list[Markup]
) -> Markup:
    """`parts` are trusted markup; `title` is for readers who cannot see the drawing."""
    shell = Markup('<svg class="{}" viewBox="0 0 {:.0f} {:.0f}" role="img" aria-label="{}">{}</svg>')
    drawing = shell.format(kind, *size_px, title, Markup("".join(map(str, parts))))
    legend = Markup('<div class="legend">{}</div>').format(Markup().join(dict.fromkeys(keys)))
    return drawing + legend if keys else drawing


def text(x: float, y: float, words: str, anchor: str = "middle") -> str:
    return f'<text x="{x:.1f}" y="{y:.1f}" text-anchor="{anchor}">{escape(words)}</text>'


def coloured(values: np.ndarray, low: float, high: float) -> np.ndarray:
    """RGBA pixels of a raster, from pale to dark; NaN is clear."""
    stops = np.array([list(bytes.fromhex(colour[1:])) for colour in _RAMP])
    share = np.nan_to_num((values - low) / ((high - low) or 1.0))
    bands = [np.interp(share, np.linspace(0, 1, len(stops)), band) for band in stops.T]
    return np.dstack([*bands, 255 * np.isfinite(values)]).astype(np.uint8)


def data_url(pixels: np.ndarray, longest_px: int = _PICTURE_PX) -> str:
    """8-bit grey, RGB or RGBA pixels, shrunk and packed for a page."""
    from PIL import Image

    image, packed = Image.fromarray(np.ascontiguousarray(pixels)), io.BytesIO()
    image.thumbnail((longest_px, longest_px))
    kind = "png" if max(image.size) <= 256 else "webp" if image.mode == "RGBA" else "jpeg"
    image.save(packed, kind, quality=82)
    return f"data:image/{kind};base64,{base64.b64encode(packed.getvalue()).decode()}"
