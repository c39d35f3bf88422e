"""Fit many short pieces of stem at once, each as a cylinder among clutter."""

import math
from dataclasses import dataclass, fields

import numpy as np
from scipy import ndimage
from scipy.spatial import cKDTree

from stemwalk_station.geometry.voxels import voxel_sample

SQUASH = np.array([1, 1, 0.25])  # shrinks heights, so that a ball holds a length of stem and little else
LEAST_NOISE_M = 0.003
_SECTORS = 36


@dataclass
class Cylinders:
    """Each array has a row for each piece."""

    centre_m: np.ndarray
    direction: np.ndarray  # unit vectors, upward
    radius_m: np.ndarray
    own_radius_m: np.ndarray  # from the points alone, without the pull of the guess
    radius_se_m: np.ndarray  # of that
    noise_m: np.ndarray  # scatter of the bark's points about the surface
    count: np.ndarray  # of the points on the bark
    evidence: np.ndarray  # log likelihood of a surface here, against points strewn evenly
    contrast: np.ndarray  # density on the bark, over that beside it
    hollow: np.ndarray  # 1 where there is nothing inside, 0 where the inside is as full as the bark
    filled: np.ndarray  # share of the piece's length that has points on the bark
    arc_deg: np.ndarray

    def __len__(self) -> int:
        return len(self.radius_m)

    def __getitem__(self, which: np.ndarray) -> "Cylinders":
        return Cylinders(*(values[which] for values in vars(self).values()))

    @staticmethod
    def join(parts: list["Cylinders"]) -> "Cylinders":
        return Cylinders(*(np.concatenate([getattr(p, f.name) for p in parts]) for f in fields(Cylinders)))


class PointIndex:
    """Finds the points about a piece of stem."""

    def __init__(self, xyz_m: np.ndarray, voxel_m: float = 0.0) -> None:
        self.xyz_m = xyz_m[np.sort(voxel_sample(xyz_m, voxel_m)[0])] if voxel_m and len(xyz_m) else xyz_m
        self._tree = cKDTree(self.xyz_m * SQUASH, 32, balanced_tree=False, compact_nodes=False)

    def about(
        self, centre_m: np.ndarray, frame: np.ndarray, reach_m: float, half_m: float, most: int = 50_000
    ) -> np.ndarray:
        """The points within `reach_m` of an axis and `half_m` along it, in its frame, thinned to `most`."""
        sideways_m = reach_m + half_m * math.hypot(frame[2, 0], frame[2, 1])
        ball_m = math.hypot(sideways_m, SQUASH[2] * (half_m + reach_m / 2))
        found = self._tree.query_ball_point(centre_m * SQUASH, ball_m, return_sorted=False)
        local = (self.xyz_m.take(np.array(found, int), axis=0) - centre_m) @ frame.T
        u, v, w = local.T
        local = local[(np.abs(w) < half_m) & (u * u + v * v < reach_m**2)]
        return local if len(local) <= most else local[np.arange(most) * len(local) // most]


def frames_along(direction: np.ndarray) -> np.ndarray:
    """For each upward unit vector, rows of a right-handed frame: near east, near north, and itself."""
    x, y, z = direction.T
    east = np.column_stack([z, np.zeros_like(z), -x]) / np.hypot(x, z)[:, None]
    north = np.column_stack([y * east[:, 2], z * east[:, 0] - x * east[:, 2], -y * east[:, 0]])
    return np.stack([east, north, direction], axis=1)


def margin_for(radius_m: np.ndarray | float, noise_m: np.ndarray | float) -> np.ndarray:
    """How far outside the bark to look, to tell a stem from a thicket."""
    return np.maximum(0.1 + 0.2 * radius_m, 5 * noise_m)


def fit_cylinders(
    index: PointIndex,
    centre_m: np.ndarray,
    direction: np.ndarray,
    radius_m: np.ndarray,
    *,
    half_m: np.ndarray,
    noise_m: np.ndarray,
    most_noise_m: np.ndarray,
    shift_m: np.ndarray,
    tilt: float,
    growth_m: np.ndarray,
    most_points: int = 250,
) -> Cylinders:
    """Refine guesses whose position, direction and radius are good to `shift_m`, `tilt` and `growth_m`.

    The points are taken as a mixture of bark and evenly strewn clutter, whose shares and whose noise are
    estimated along with the cylinder, so nothing depends on the cloud's density.
    """
    count = len(radius_m)
    reach_m = radius_m + margin_for(radius_m, noise_m) + shift_m
    frames = frames_along(direction)
    points, valid = np.zeros((3, count, most_points)), np.zeros((count, most_points), bool)
    for i in range(count):
        local = index.about(centre_m[i], frames[i], reach_m[i], half_m[i], most_points)
        points[:, i, : len(local)], valid[i, : len(local)] = local.T, True
    u, v, w = points
    total = np.maximum(valid.sum(axis=1), 1)

    guess = np.column_stack([np.zeros((count, 4)), radius_m])
    fit = guess.copy()
    prior = np.column_stack([shift_m, shift_m, np.full((count, 2), tilt), growth_m]) ** -2.0
    sigma_m, share = np.hypot(noise_m, 0.7 * shift_m), np.full(count, 0.6)
    for round_ in range(9):
        du, dv = u - fit[:, :1] - fit[:, 2:3] * w, v - fit[:, 1:2] - fit[:, 3:4] * w
        distance = np.sqrt(du * du + dv * dv) + 1e-9
        off = distance - fit[:, 4:]
        # The bark's density over that of the same points strewn across the whole window.
        peak = reach_m**2 / (2 * np.sqrt(2 * np.pi) * sigma_m * np.maximum(fit[:, 4], sigma_m))
        bark = (share * peak)[:, None] * np.exp(-0.5 * np.minimum((off / sigma_m[:, None]) ** 2, 60))
        mixture = bark + (1 - share)[:, None]
        weights = valid * bark / mixture
        held = weights.sum(axis=1)
        du, dv = du / distance, dv / distance
        slopes = np.stack([du, dv, du * w, dv * w, np.ones_like(w)], axis=1)
        # Neighbouring points share the stem's lumps and the scanner's errors, so many say no more than 40.
        worth = 1 / (1 + held / 40) / sigma_m**2
        weighted = slopes * (weights * worth[:, None])[:, None]
        normal = weighted @ slopes.transpose(0, 2, 1)
        if round_ == 8:
            break
        pull = (weighted @ off[..., None])[..., 0] + prior * (guess - fit)
        fit += np.linalg.solve(normal + prior[..., None] * np.eye(5), pull[..., None])[..., 0]
        fit[:, 4] = np.maximum(fit[:, 4], 0.01)
        variance = ((weights * off**2).sum(axis=1) + 4 * noise_m**2) / (np.maximum(held - 3, 0) + 4)
        sigma_m = np.maximum(np.sqrt(variance) * (0.8 if round_ < 4 else 1), LEAST_NOISE_M)
        sigma_m = np.minimum(sigma_m, most_noise_m) if round_ > 1 else sigma_m
        share = np.clip(held / total, 0.05, 0.95)

    radius = fit[:, 4]
    band_m = 2 * sigma_m
    on_bark = valid & (np.abs(off) < band_m[:, None])
    sector = ((np.arctan2(dv, du) / (2 * np.pi) + 0.5) * _SECTORS).astype(int) % _SECTORS
    sectors = _occupied(sector, on_bark, _SECTORS)
    slab = np.clip(((w / half_m[:, None] + 1) * 3).astype(int), 0, 5)
    inner_m = np.maximum(radius - band_m, 0)
    core_m = np.maximum(radius - 3 * sigma_m, 0)
    bark_density = on_bark.sum(axis=1) / ((radius + band_m) ** 2 - inner_m**2)
    beside_m = np.maximum(band_m, 0.04)
    clear_m = radius + 1.25 * band_m
    beside = valid & (distance > clear_m[:, None]) & (distance < (clear_m + beside_m)[:, None])
    beside_density = (beside.sum(axis=1) + 1) / ((clear_m + beside_m) ** 2 - clear_m**2)
    core_density = (valid & (distance < core_m[:, None])).sum(axis=1) / np.maximum(core_m**2, 1e-6)

    turned = direction + fit[:, 2:3] * frames[:, 0] + fit[:, 3:4] * frames[:, 1]
    turned[:, 2] = np.maximum(turned[:, 2], 0.1)
    loose = np.diag([1.0, 1.0, tilt**-2, tilt**-2, 1.0])
    radius_se_m = np.sqrt(np.linalg.inv(normal + loose)[:, 4, 4])
    return Cylinders(
        centre_m=centre_m + fit[:, :1] * frames[:, 0] + fit[:, 1:2] * frames[:, 1],
        direction=turned / np.linalg.norm(turned, axis=1, keepdims=True),
        radius_m=radius,
        own_radius_m=radius + (radius - radius_m) * (radius_se_m / growth_m) ** 2,
        radius_se_m=radius_se_m,
        noise_m=sigma_m,
        count=held,
        evidence=(valid * np.log(mixture)).sum(axis=1),
        contrast=bark_density / beside_density,
        hollow=1 - np.minimum(core_density / np.maximum(bark_density, 1e-9), 1),
        filled=_occupied(slab, on_bark, 6).mean(axis=1),
        arc_deg=_arc_deg(sectors),
    )


def _occupied(bins: np.ndarray, chosen: np.ndarray, size: int) -> np.ndarray:
    """Which bins hold more than a trace of each row's chosen points."""
    flat = (np.arange(len(bins))[:, None] * size + bins)[chosen]
    counts = np.bincount(flat, minlength=len(bins) * size).reshape(-1, size)
    return counts > 0.1 * counts.sum(axis=1, keepdims=True) / size


def _arc_deg(sectors: np.ndarray) -> np.ndarray:
    """The girth that is covered, with gaps of up to 40 degrees closed."""
    spread = ndimage.maximum_filter1d(sectors, 5, axis=1, mode="wrap")
    return ndimage.minimum_filter1d(spread, 5, axis=1, mode="wrap").mean(axis=1) * 360
