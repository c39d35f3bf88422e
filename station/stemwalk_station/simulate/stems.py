"""The true shape of one stem, as the rings that are both drawn and taped."""

from dataclasses import dataclass

import cv2
import numpy as np

from stemwalk_station.simulate.terrain import Ground

BREAST_HEIGHT_M = 1.3
_BURIED_M = 0.7  # deep enough that the lowest ring is hidden on the downhill side


@dataclass(frozen=True, kw_only=True)
class Habit:
    """What a stem is asked to be. Its truth is measured afterwards, on the surface."""

    foot_m: np.ndarray  # (2,)
    diameter_m: float
    length_m: float
    lean: np.ndarray  # (2,) metres sideways per metre up
    spread_m: np.ndarray  # (2,) how far a fork carries this stem from the shared foot
    smooth_bark: bool
    rough: bool
    sides: int


@dataclass(frozen=True, kw_only=True)
class TrueStem:
    along_m: np.ndarray  # (n,) distance along the axis from the uphill ground; one is breast height
    axis_m: np.ndarray  # (n, 3)
    tangent: np.ndarray  # (n, 3)
    rings_m: np.ndarray  # (n, sides, 3), each at right angles to the axis
    sections_m: np.ndarray  # (n, sides, 2): the same rings in their own planes
    ground_z_m: float  # under the centre at breast height
    smooth_bark: bool

    @property
    def breast(self) -> int:
        return int(np.argmin(np.abs(self.along_m - BREAST_HEIGHT_M)))

    @property
    def centre_m(self) -> np.ndarray:
        return self.axis_m[self.breast]

    @property
    def dbh_cm(self) -> float:
        return self.taped_cm(self.breast)

    @property
    def height_m(self) -> float:
        return float(self.axis_m[-1, 2] - self.ground_z_m)

    @property
    def lean_deg(self) -> float:
        return float(np.degrees(np.arccos(self.tangent[self.breast, 2])))

    @property
    def radius_m(self) -> np.ndarray:
        """Mean radius of each ring."""
        return np.linalg.norm(self.sections_m, axis=2).mean(axis=1)

    def taped_cm(self, ring: int) -> float:
        """What a tape reads: the perimeter of the convex hull, over pi."""
        hull = cv2.convexHull((100 * self.sections_m[ring]).astype(np.float32))
        return cv2.arcLength(hull, True) / np.pi

    def axis_at(self, along_m: np.ndarray) -> np.ndarray:
        return np.column_stack([np.interp(along_m, self.along_m, column) for column in self.axis_m.T])


def grow_stem(rng: np.random.Generator, habit: Habit, ground: Ground) -> TrueStem:
    along_m = _ring_spacing(habit)
    axis_m, tangent = _axis(rng, habit, ground, along_m)
    sections_m = _sections(rng, habit, along_m)
    across = np.cross([0.0, 1.0, 0.0], tangent)
    across /= np.linalg.norm(across, axis=1, keepdims=True)
    rings_m = axis_m[:, None] + sections_m @ np.stack([across, np.cross(tangent, across)], axis=1)
    centre_m = axis_m[np.argmin(np.abs(along_m - BREAST_HEIGHT_M))]
    return TrueStem(
        along_m=along_m,
        axis_m=axis_m,
        tangent=tangent,
        rings_m=rings_m,
        sections_m=sections_m,
        ground_z_m=float(ground.z(centre_m[0], centre_m[1])),
        smooth_bark=habit.smooth_bark,
    )


def _ring_spacing(habit: Habit) -> np.ndarray:
    """Rings are close where stems are measured, and far apart on stems that are only scenery."""
    step_m, growth = (0.1, 1.16) if habit.sides >= 24 else (0.65, 1.3)
    low = np.arange(-round(_BURIED_M / step_m) - 1, round(2.6 / step_m)) * step_m
    high = low[-1] + np.cumsum(np.minimum(step_m * growth ** np.arange(1, 80), 0.7 + 3 * step_m))
    along_m = np.concatenate([low, high])
    return np.append(along_m[along_m < habit.length_m - 0.15], habit.length_m)


def _axis(
    rng: np.random.Generator, habit: Habit, ground: Ground, along_m: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    rise_m = np.linspace(-1.5, habit.length_m, 400)
    up = np.maximum(rise_m, 0)[:, None]
    # A leaning stem turns back towards the light.
    aside_m = habit.lean * (rise_m[:, None] - 0.3 * up**2 / habit.length_m)
    aside_m += habit.spread_m * (np.tanh((up / 0.85) ** 2) + 0.12 * up)
    if habit.rough:
        for wavelength_m, amplitude_m in ((rng.uniform(7, 14), 0.06), (rng.uniform(2.5, 5), 0.012)):
            phase = rng.uniform(0, 7, 2)
            wave = np.sin(2 * np.pi * rise_m[:, None] / wavelength_m + phase) - np.sin(phase)
            aside_m += rng.normal(0, amplitude_m, 2) * wave
    turn = np.linspace(0, 2 * np.pi, 24)
    reach_m = 0.6 * habit.diameter_m
    uphill_m = ground.z(habit.foot_m[0] + reach_m * np.cos(turn), habit.foot_m[1] + reach_m * np.sin(turn))
    path_m = np.column_stack([habit.foot_m + aside_m, uphill_m.max() + rise_m])
    steps = np.gradient(path_m, axis=0)
    length_m = np.append(0, np.cumsum(np.linalg.norm(np.diff(path_m, axis=0), axis=1)))
    length_m -= np.interp(0, rise_m, length_m)
    found = np.column_stack([np.interp(along_m, length_m, column) for column in (*path_m.T, *steps.T)])
    return found[:, :3], found[:, 3:] / np.linalg.norm(found[:, 3:], axis=1, keepdims=True)


def _sections(rng: np.random.Generator, habit: Habit, along_m: np.ndarray) -> np.ndarray:
    up = np.maximum(along_m, 0)[:, None]
    turn = np.arange(habit.sides) * 2 * np.pi / habit.sides + rng.uniform(0, 7)
    # The exponent grows towards the tip, so no stem is exactly the Kunze curve that the station fits.
    exponent = np.clip(rng.normal(0.62, 0.08), 0.4, 0.9) + rng.uniform(0.1, 0.35) * (up / habit.length_m) ** 2
    taper = ((habit.length_m - up) / (habit.length_m - BREAST_HEIGHT_M)) ** exponent
    swell = 1 + rng.uniform(0.12, 0.32) * np.exp(-up / 0.3) + rng.uniform(0, 0.06) * np.exp(-up / 1.5)
    oval = rng.uniform(0.005, 0.07) * np.cos(2 * (turn - rng.uniform(0, 7) - rng.normal(0, 0.05) * up))
    shape = 1 + oval
    if habit.rough:
        shape += _lumps(rng, turn, up) * (0.6 if habit.smooth_bark else 1.0)
    radius_m = np.maximum(0.5 * habit.diameter_m * taper * swell * shape, 0.003)
    if habit.rough and not habit.smooth_bark:
        radius_m += rng.normal(0, 0.001, radius_m.shape) * np.minimum(radius_m / 0.1, 1)
    return radius_m[..., None] * np.column_stack([np.cos(turn), np.sin(turn)])


def _lumps(rng: np.random.Generator, turn: np.ndarray, up: np.ndarray) -> np.ndarray:
    """Flutes that wind up the stem, root buttresses, and a few burls, as shares of the radius."""
    lumps = 0.07 * np.exp(-up / 0.25) * np.cos(rng.integers(3, 6) * turn + rng.uniform(0, 7))
    for lobes, share in ((0, 0.008), (2, 0.012), (3, 0.018), (4, 0.012), (5, 0.009), (7, 0.005)):
        waxing = np.sin(2 * np.pi * up / rng.uniform(0.7, 2.8) + rng.uniform(0, 7))
        lumps += rng.normal(0, share) * waxing * np.cos(lobes * turn + rng.normal(0, 0.8) * up + rng.normal())
    for _ in range(rng.poisson(2)):
        near = 7 * (np.cos(turn - rng.uniform(0, 7)) - 1) - ((up - rng.uniform(0.4, 5)) / 0.13) ** 2
        lumps += rng.uniform(0.05, 0.16) * np.exp(near)
    return lumps
