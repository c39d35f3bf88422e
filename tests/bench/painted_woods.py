"""Woods painted in layers, far to near, with exact outlines: what the trunk network is fitted to.

They are not meant to look real, only to vary more than real woods do once they are squeezed into a panorama.
The bark is photographed (BarkVN-50 by Vinh Truong Hoang, CC BY 4.0; Poly Haven, CC0), and so is some of the
foliage (Brighton Beach by Piero Toffanin, BSD-2-Clause). They share no code with the simulator.
"""

import cv2
import numba
import numpy as np

from stemwalk_station.stems.photos.panorama import LOGARITHM, PX_PER_RADIAN, ROW_SLOPE

ROWS, COLUMNS, FINE = 56, 448, 4  # FINE painted rows make one of the panorama's
TILE = 256
SLOPE_STEP = ROW_SLOPE / FINE


def noise(rng, shape, cell_px):
    cells = [max(int(side / cell) + 2, 2) for side, cell in zip(shape, cell_px, strict=True)]
    return cv2.resize(rng.standard_normal(cells, np.float32), shape[::-1], interpolation=cv2.INTER_CUBIC)


def rough(rng, shape, cell_px, octaves=4, fade=0.7):
    parts = (fade**k * noise(rng, shape, np.divide(cell_px, 2.2**k).clip(1)) for k in range(octaves))
    return sum(parts) / np.sqrt(sum(fade ** (2 * k) for k in range(octaves)))


def linear(path, inner=1.0):
    rgb = cv2.imread(str(path))[..., ::-1]
    margin = int(rgb.shape[1] * (1 - inner) / 2)
    return (rgb[:, margin : rgb.shape[1] - margin].astype(np.float32) / 255) ** 2.2 + 0.004


def bark_tiles(rng, photos):
    """Each is (TILE, TILE, 3) with a mean of 1."""
    tiles = [cv2.resize(linear(path, 0.5), (TILE, TILE), interpolation=cv2.INTER_AREA) for path in photos]
    for _ in range(80):  # furrows, plates, and the bands of birch
        cell_px = [(90, 9), (200, 18), (60, 20), (30, 12), (5, 50), (25, 25)][rng.integers(6)]
        field = rough(rng, (TILE, TILE), cell_px)
        grey = np.abs(field) ** 0.6 + 0.1 if rng.random() < 0.6 else np.where(field > 1.1, 0.08, 1.0)
        tiles.append(np.repeat(grey[..., None], 3, axis=2))
    return [(tile / tile.mean(axis=(0, 1))).astype(np.float32) for tile in tiles]


def sprite(rng, kind):
    """(128, 128, 2): cover, and brightness times cover."""
    picture = np.zeros((128, 128, 2), np.uint8)

    def ink():
        return 255, float(np.clip(60 * np.exp(0.6 * rng.normal()), 0, 255))

    def line(a, b, width=1):
        cv2.line(picture, np.int32(a).tolist(), np.int32(b).tolist(), ink(), width, cv2.LINE_AA)

    if kind == "leaves":
        size = rng.uniform(1, 4.5)
        for middle in rng.normal(64, 19, (rng.integers(3, 12), 2)):
            for at in middle + rng.normal(0, [10, 5], (int(120 / size), 2)):
                axes = np.int32(size * rng.uniform([1, 0.4], [1.6, 1]) + 0.5).tolist()
                cv2.ellipse(
                    picture, np.int32(at).tolist(), axes, rng.normal(0, 35), 0, 360, ink(), -1, cv2.LINE_AA
                )
    elif kind in ("needles", "twigs"):
        for _ in range(rng.integers(3, 10)):
            start = rng.uniform(25, 103, 2)
            step = np.array(
                [rng.choice([-1, 1]) * rng.uniform(20, 50), rng.normal(5, 18 if kind == "twigs" else 8)]
            )
            line(start, start + step, 1 + (rng.random() < 0.3))
            for share in rng.random(70 if kind == "needles" else 5):
                at = start + share * step
                line(at, at + rng.normal([0, 2], [6, 3] if kind == "needles" else 9))
    elif kind == "herbs":
        for x in rng.normal(64, 20, 110):
            line((x, 110), (x + rng.normal(0, 14), rng.uniform(25, 90)), rng.integers(1, 3))
    elif kind == "stones":
        size = rng.uniform(6, 30)
        for at in rng.uniform([30, 30], [98, 105], (int(2500 / size**2) + 1, 2)):
            axes = np.int32(size * rng.uniform(0.5, 1.1, 2)).tolist()
            cv2.ellipse(
                picture, np.int32(at).tolist(), axes, rng.normal(0, 20), 0, 360, ink(), -1, cv2.LINE_AA
            )
    else:  # a board, a wall or a log
        low, high = np.sort(rng.integers(5, 123, (2, 2)), axis=0)
        high[1] = min(high[1], low[1] + (high[0] - low[0]) * 1.5)
        cv2.rectangle(picture, low.tolist(), high.tolist(), ink(), -1)
    return picture.astype(np.float32) / np.float32([255, 60])


@numba.njit(cache=True, fastmath=True)
def lay(canvas, picture, top, left, colour, haze):
    for i in range(max(-top, 0), min(len(picture), len(canvas) - top)):
        for j in range(max(-left, 0), min(picture.shape[1], canvas.shape[1] - left)):
            cover = picture[i, j, 0]
            if cover > 0.01:
                for c in range(6):
                    canvas[top + i, left + j, c] *= 1 - cover
                for c in range(3):
                    canvas[top + i, left + j, c] += picture[i, j, 1] * colour[c] + cover * haze[c]


@numba.njit(cache=True, fastmath=True)
def trunk(canvas, lefts, rights, tile, grain, patches, looks, light, haze):
    """`grain`: the tile's pixels a row and a radian, its contrast, and the side light. See `stem`."""
    sun_turn, sun_from, patch_from, patch_side = looks[2, 0], looks[2, 1], looks[2, 2], looks[3, 0]
    for i in range(len(lefts)):
        width = rights[i] - lefts[i]
        spread, known = 0.75 + width / 70, min(max(width - 1.5, 0), 1)
        for j in range(
            max(int(lefts[i] - 3 * spread), 0), min(int(rights[i] + 3 * spread) + 2, canvas.shape[1])
        ):
            cover = min(j + 0.5, rights[i]) - max(j - 0.5, lefts[i])
            if cover > 0:
                turn = np.arcsin(min(max(2 * (j - lefts[i]) / width - 1, -0.99), 0.99))
                up, round_ = i * grain[0], (turn + 2) * grain[1]
                a, b = int(up) % (2 * len(tile)), int(round_) % (2 * tile.shape[1])
                texel = tile[min(a, 2 * len(tile) - 1 - a), min(b, 2 * tile.shape[1] - 1 - b)]
                row = int(looks[3, 1] + i * looks[3, 2]) % TILE
                growth = patches[row, int(30 + 18 * turn)] + patch_side * turn
                patch = min(max(looks[4, 0] * (growth - patch_from), 0), 1)
                lichen = min(max(8 * (patches[row, int(90 + 22 * turn)] - looks[4, 1]), 0), 1)
                fleck = min(max(3 * (patches[row, int(90 + 4 * turn)] - sun_from), 0), 1)
                sun = fleck * max(np.cos(turn - sun_turn) + 0.35 * (texel[1] - 1) * grain[2], 0)
                sky = np.exp(1.8 * grain[3] * np.cos(turn - grain[4]))
                for c in range(6):
                    canvas[i, j, c] *= 1 - cover
                for c in range(3):
                    bark = looks[0, c] * max(1 + grain[2] * (texel[c] - 1), 0.05)
                    bark += patch * (looks[1, c] * (0.7 + 0.3 * texel[c]) - bark)
                    bark += lichen * (looks[4, 2] - bark)
                    canvas[i, j, c] += cover * (bark * (sky * light[0, c] + sun * light[1, c]) + haze[c])
                canvas[i, j, 3] += cover * known
            for side, edge in enumerate((lefts[i], rights[i])):
                if abs(j - edge) < 3 * spread:
                    mark = known * np.exp(-0.5 * ((j - edge) / spread) ** 2)
                    canvas[i, j, 4 + side] = max(canvas[i, j, 4 + side], mark)


class Painter:
    def __init__(self, data, seed):
        self.rng = rng = np.random.default_rng(seed)
        self.tiles = bark_tiles(rng, sorted((data / "real/bark").glob("*.jpg")))
        self.crowns = [linear(path) for path in sorted((data / "photos/drone_brighton/images").iterdir())[:4]]
        kinds = "leaves", "needles", "twigs", "herbs", "stones", "board"
        self.sprites = {kind: [sprite(rng, kind) for _ in range(40)] for kind in kinds}
        self.patches = [rough(rng, (TILE, 128), (14, 9), 3) for _ in range(30)]

    def pick(self, things):
        return things[self.rng.integers(len(things))]

    def spread(self, low, high):
        return float(np.exp(self.rng.uniform(np.log(low), np.log(high))))

    def tinted(self, rgb, hue=0.15, shade=0.4):
        return np.multiply(rgb, np.exp(self.rng.normal(0, hue, 3) + self.rng.normal(0, shade)))

    def wood(self):
        """The colours of a panorama, and its bark, left edges and right edges, all uint8. Row 0 is lowest."""
        rng = self.rng
        self.slopes = rng.uniform(-0.42, -0.1) + SLOPE_STEP * np.arange(ROWS * FINE)[::-1]
        self.eye_m, self.tilt = rng.uniform(1, 2.4), rng.normal(0, [0.06, 0.12])
        self.snow = rng.random() < 0.12
        self.green = self.tinted(
            self.pick([(0.09, 0.16, 0.03)] * 3 + [(0.04, 0.08, 0.04), (0.3, 0.17, 0.03), (0.1, 0.08, 0.06)])
        )
        self.barks = [self.bark_colour() for _ in range(rng.integers(1, 5))]
        self.sun = self.tinted((1, 0.92, 0.75), 0.08, 0) * self.spread(1, 14) * (rng.random() < 0.65)
        self.sun_turn, self.shade = rng.uniform(-2.6, 2.6), rng.uniform(-1, 1.2)
        under_leaves = rng.uniform(0, 0.6) * (rng.random() < 0.6)
        self.skylight = 0.6 * (1 + under_leaves * (self.green / self.green.mean() - 1))
        self.mossy = self.pick([0.05, 0.05, 0.4, 0.8])
        self.side_light = rng.uniform(0, 0.95)
        self.mist_m = self.spread(18, 1500)
        self.mist = self.tinted(self.pick([(0.3, 0.33, 0.36), (0.2, 0.24, 0.1), (0.5, 0.42, 0.25)]), 0.1, 0.6)
        canvas, size_m = self.backdrop(), self.spread(0.13, 0.55)
        things = [(45 * rng.random() ** 0.55 + 2, "trunk") for _ in range(int(self.spread(14, 150)))]
        things += [(self.spread(2, 16), "trunk") for _ in range(rng.integers(10))]
        leaves = self.pick(["leaves", "leaves", "needles", "needles", "twigs"])
        for kind, most in ((leaves, 300), ("twigs", 60), ("herbs", 70), ("stones", 12), ("board", 3)):
            things += [(2 + 40 * rng.random() ** 1.1, kind) for _ in range(int(most * rng.random() ** 1.5))]
        for range_m, kind in sorted(things, reverse=True):
            if kind == "trunk":
                self.stem(canvas, range_m, min(size_m * np.exp(rng.normal(0, 0.55)), 0.5 * range_m, 1.8))
            else:
                self.clutter(canvas, range_m, kind)
        return self.photographed(canvas)

    def bark_colour(self):
        usual = [(0.1, 0.085, 0.07)] * 2 + [
            (0.04, 0.033, 0.028),
            (0.15, 0.08, 0.05),
            (0.2, 0.2, 0.18),
            (0.55, 0.54, 0.5),
            (0.08, 0.09, 0.05),
        ]
        return self.tinted(self.pick(usual), 0.1)

    def ground_slope(self, range_m, column):
        return self.tilt[0] + self.tilt[1] * (column / COLUMNS - 0.5) - self.eye_m / range_m

    def backdrop(self):
        rng, shape = self.rng, (ROWS * FINE, COLUMNS)
        if rng.random() < 0.4:
            photo, zoom = self.pick(self.crowns), rng.uniform(0.8, 2)
            tall, wide = int(2.1 * shape[0] * zoom), int(shape[1] * zoom)
            top, left = rng.integers(len(photo) - tall), rng.integers(max(1200 - wide, 1))
            leaves = cv2.resize(
                photo[top : top + tall, left : left + wide], shape[::-1], interpolation=cv2.INTER_AREA
            )
            leaves = leaves / leaves.mean(axis=(0, 1))
        else:
            leaves = np.exp(rng.uniform(0.2, 1.1) * rough(rng, shape, (14, 30), 5, 0.95))[..., None]
        far = leaves * (self.green * self.spread(0.15, 4)).astype(np.float32)
        hazy = 1 - np.exp(-55 / self.mist_m)
        far = far * (1 - hazy) + (hazy * self.mist).astype(np.float32)
        over = (self.slopes[:, None] - self.ground_slope(60, np.arange(COLUMNS))).astype(np.float32)
        gaps = rough(rng, shape, (20, 40), 5, 0.9) + rng.uniform(0, 5) * over + rng.uniform(-3, 1.3)
        sky = self.tinted(self.pick([(1, 1, 1), (0.5, 0.7, 1), (1, 0.85, 0.5)]), 0.05, 0) * self.spread(
            0.5, 5
        )
        far += (3 * gaps).clip(0, 1)[..., None] * (sky.astype(np.float32) - far)
        floor = (
            (0.6, 0.63, 0.7) if self.snow else self.pick([self.green, (0.13, 0.08, 0.045), (0.2, 0.16, 0.1)])
        )
        litter = np.exp(rng.uniform(0.1, 0.8) * rough(rng, shape, (6, 40), 4, 1))[..., None]
        flecks = (2 * (rough(rng, shape, (5, 90)) - self.shade)).clip(0, 1)[..., None]
        ground = (
            litter * self.tinted(floor).astype(np.float32) * (1 + 0.5 * flecks * self.sun.astype(np.float32))
        )
        far += (0.5 - 80 * over).clip(0, 1)[..., None] * (ground - far)
        return np.dstack([far, np.zeros((*shape, 3), np.float32)]).astype(np.float32)

    def stem(self, canvas, range_m, diameter_m, column=None):
        rng = self.rng
        column = rng.uniform(-30, COLUMNS + 30) if column is None else column
        up_m = (self.slopes - self.ground_slope(range_m, column)) * range_m + rng.normal(0, 0.1)
        up_m = up_m[up_m > 0]
        if len(up_m) < 2:
            return
        if range_m < 16 and rng.random() < 0.25:  # another peeps out from behind
            aside = rng.choice([-1, 1]) * rng.uniform(0.3, 1) * PX_PER_RADIAN * diameter_m / range_m
            self.stem(
                canvas, range_m * rng.uniform(1.1, 2), diameter_m * rng.uniform(0.7, 1.4), column + aside
            )
        px_a_m, lean = PX_PER_RADIAN / range_m, rng.normal(0, self.pick([0.015, 0.03, 0.06, 0.18]))
        bend = self.pick([0.003, 0.005, 0.02, 0.06]) * np.sin(up_m * rng.uniform(0.4, 2) + rng.uniform(0, 6))
        middle = column + px_a_m * (lean * (up_m - 1.3) + bend)
        half = (
            px_a_m
            * diameter_m
            / 2
            * (1 - up_m / 45).clip(0.2)
            * (1 + rng.uniform(0, 0.6) * np.exp(-up_m / 0.35))
        )
        patches = self.pick(self.patches)
        lumps = rng.uniform(0, 0.035) * patches[(up_m * 60).astype(int) % TILE, 50::40].T
        tile, texels_a_m = self.pick(self.tiles), TILE / self.spread(0.25, 1.2)
        size = np.clip(TILE / texels_a_m * np.array([1, 1 / 2.1]) * px_a_m, 2, TILE).astype(int)
        tile = cv2.resize(tile, size.tolist(), interpolation=cv2.INTER_AREA)
        up_a_row = SLOPE_STEP * range_m
        grain = [up_a_row * texels_a_m * size[1] / TILE, diameter_m / 2 * texels_a_m * size[0] / TILE]
        grain += [
            rng.uniform(0.3, 1.7),
            self.side_light * rng.uniform(0.6, 1),
            np.sign(self.sun_turn) * rng.uniform(0.5, 2.2),
        ]
        colour = self.tinted(self.pick(self.barks), 0.06, 0.35)
        patch = (
            (0.8, 0.82, 0.88)
            if self.snow
            else self.pick([(0.07, 0.12, 0.02), (0.3, 0.34, 0.28), colour * 0.25])
        )
        mossy = rng.random() < self.mossy
        patch = self.green * self.spread(0.5, 1.5) if mossy and not self.snow else patch
        looks = [
            colour,
            self.tinted(patch),
            (
                self.sun_turn + rng.normal(0, 0.2),
                self.shade + rng.normal(0, 1),
                rng.uniform(-0.8, 1) if mossy else rng.uniform(0, 4),
            ),
            (rng.normal(0, 1), rng.uniform(0, TILE), up_a_row * self.spread(10, 130)),
            (self.spread(1.5, 12), rng.uniform(0.5, 2.5 if mossy else 6), self.spread(0.2, 0.8)),
        ]
        clear = np.exp(-range_m / self.mist_m)
        light = clear * np.array([self.tinted(self.skylight, 0.05, 0.3), self.sun])
        edges = middle - half * (1 + lumps[0]), middle + half * (1 + lumps[1])
        trunk(canvas, *edges, tile, np.array(grain), patches, np.array(looks), light, (1 - clear) * self.mist)
        if rng.random() < 0.08:  # a fork, or a neighbour that all but touches
            self.stem(
                canvas, range_m, diameter_m * rng.uniform(0.6, 1.1), column + rng.normal(0, 1.5) * half.max()
            )

    def clutter(self, canvas, range_m, kind):
        rng, column = self.rng, self.rng.uniform(-40, COLUMNS + 40)
        low = kind in ("herbs", "stones", "board") or rng.random() < 0.3
        size_m = self.spread(0.6, 1.4 if kind == "herbs" else 3.2) * (1 + range_m / 40)
        slope = self.ground_slope(range_m, column) + 0.3 * size_m / range_m
        slope = slope if low else rng.uniform(min(slope, self.slopes[0]), self.slopes[0] + 0.1)
        wide = int(min(size_m * PX_PER_RADIAN / range_m, 300)) + 2
        picture = cv2.resize(
            self.pick(self.sprites[kind]),
            (wide, wide // 2),
            interpolation=cv2.INTER_AREA if wide < 128 else cv2.INTER_LINEAR,
        )
        colour = {"twigs": self.barks[0] * 0.5, "stones": (0.2, 0.19, 0.17), "board": rng.random(3) ** 2}.get(
            kind, self.green
        )
        colour = (0.6, 0.62, 0.68) if self.snow and rng.random() < 0.5 else colour
        clear = np.exp(-range_m / self.mist_m)
        colour = (
            clear
            * self.tinted(colour, 0.12, 0.5)
            * (0.7 + 0.6 * self.sun * (rng.normal() > self.shade + 0.5))
        )
        top = int((self.slopes[0] - slope) / SLOPE_STEP - wide / 4)
        lay(canvas, picture, top, int(column - wide / 2), colour, (1 - clear) * self.mist)

    def photographed(self, canvas):
        rng, light = self.rng, np.ascontiguousarray(canvas[..., :3])
        light = cv2.GaussianBlur(light, (0, 1), self.pick([0.35, 0.5, 0.7, 1.0, 1.6]))
        light *= (self.spread(0.03, 0.3) / light.mean() * self.tinted((1, 1, 1), 0.08, 0)).astype(np.float32)
        shown = cv2.pow((light / (1 + rng.uniform(0, 0.6) * light)).clip(0, 1), 1 / rng.uniform(1.5, 2.5))
        grey = shown.mean(axis=2, keepdims=True)
        shown = (
            grey + self.pick([0.1, 0.6, 0.8, 1, 1, 1, 1.2, 1.4]) * (shown - grey) - rng.uniform(-0.03, 0.07)
        )
        shown += rng.uniform(0, 0.9) ** 2 * (shown - cv2.GaussianBlur(shown, (0, 1), 1.2))
        shown += rng.uniform(0, 0.015) * rng.standard_normal(grey.shape, np.float32)
        quality = [cv2.IMWRITE_JPEG_QUALITY, int(rng.integers(45, 98))]
        rgb = cv2.imdecode(cv2.imencode(".jpg", (255 * shown).clip(0, 255).astype(np.uint8), quality)[1], 1)
        marks = (255 * canvas[..., 3:]).clip(0, 255).astype(np.uint8)
        colour, marks = (
            cv2.resize(one, (COLUMNS, ROWS), interpolation=cv2.INTER_AREA)[::-1]
            for one in (cv2.LUT(rgb, LOGARITHM), marks)
        )
        if rng.random() < 0.5:  # the photo's own border
            bow = np.linspace(-1, 1, COLUMNS) + rng.normal(0, 0.5)
            rows, gone = np.arange(ROWS)[:, None], rng.uniform(-4, 8, 2)[:, None] + rng.uniform(0, 5) * bow**2
            inside = (rows > gone[0]) & (rows < ROWS - gone[1]) & (np.arange(COLUMNS) > rng.uniform(-40, 40))
            colour, marks = colour * inside[..., None], marks * inside[..., None]
        return np.dstack([colour, marks])
