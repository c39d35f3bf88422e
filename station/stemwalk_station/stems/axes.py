"""Find the stems of a cloud: follow each seed up and down, and keep what holds together."""

from dataclasses import dataclass

import numpy as np

from stemwalk_station.stems.cylinders import Cylinders, PointIndex, fit_cylinders
from stemwalk_station.stems.seeds import MOST_LEAN, MOST_RADIUS_M, WINDOW_M, find_seeds
from stemwalk_station.terrain.model import Terrain

LEAST_DIAMETER_M = 0.05
_SEED_BAND_M = (0.5, 0.5 + 4 * WINDOW_M)  # reaches over most shrubs
_LEAST_LENGTH_M = 1.8
_LONGEST_GAP_M = 3.0
_FLAT_DEG = 35  # of girth: what bends less is a board or a wall


@dataclass(frozen=True)
class Axis:
    """A stem as a chain of short cylinders, from the lowest up."""

    pieces: Cylinders

    @property
    def z_m(self) -> np.ndarray:
        return self.pieces.centre_m[:, 2]

    @property
    def noise_m(self) -> float:
        return float(np.median(self.pieces.noise_m))

    def centre_at(self, z_m: np.ndarray | float) -> np.ndarray:
        """The centre (..., 3) at any height; past the ends the stem runs straight on."""
        z_m, centres = np.asarray(z_m, float), self.pieces.centre_m
        within = np.stack([np.interp(z_m, self.z_m, column) for column in centres.T], axis=-1)
        for end, beyond in [(0, np.minimum(z_m - self.z_m[0], 0)), (-1, np.maximum(z_m - self.z_m[-1], 0))]:
            if beyond.any():
                direction = self.direction_at(self.z_m[end], 2.5)
                within = within + beyond[..., None] * direction / direction[2]
        return within

    def direction_at(self, z_m: float, reach_m: float = 0.8) -> np.ndarray:
        """The unit vector up the stem, from the pieces within about `reach_m`."""
        apart_m = np.abs(self.z_m - z_m)
        weights = np.exp(-0.5 * ((apart_m - apart_m.min()) / reach_m) ** 2)
        offsets = self.pieces.centre_m - weights @ self.pieces.centre_m / weights.sum()
        # Two centres say far more than one piece's own tilt, which serves where there is only one.
        direction = (weights * offsets[:, 2]) @ offsets + 0.03 * weights @ self.pieces.direction
        return direction / np.linalg.norm(direction)

    def radius_at(self, z_m: np.ndarray | float) -> np.ndarray:
        return np.interp(z_m, self.z_m, self.pieces.radius_m)


def find_axes(xyz_m: np.ndarray, terrain: Terrain | None, breast_height_m: float = 1.3) -> list[Axis]:
    """The stems, each with a rough radius all the way up. Without terrain, the lowest points serve as ground."""
    if len(xyz_m) == 0:
        return []
    terrain = terrain or level_ground(float(np.percentile(xyz_m[:, 2], 0.2)) - _SEED_BAND_M[0])
    above_m = xyz_m[:, 2] - terrain.height_at(xyz_m)
    standing = above_m > 0.12
    seeds = find_seeds(xyz_m, above_m, *_SEED_BAND_M)
    if len(seeds) == 0:
        return []
    index = PointIndex(xyz_m[standing], voxel_m=0.02)
    starts = fit_cylinders(
        index,
        seeds[:, :3],
        seeds[:, 3:6],
        seeds[:, 6],
        half_m=np.full(len(seeds), WINDOW_M / 2),
        noise_m=seeds[:, 7] / 2,
        shift_m=1.5 * seeds[:, 7],
        tilt=0.1,
        growth_m=0.02 + 0.3 * seeds[:, 6],
    )
    starts = starts[_is_bark(starts) & (starts.contrast > 2.5) & (starts.arc_deg > _FLAT_DEG)]
    starts = starts[np.argsort(-starts.evidence * np.minimum(starts.arc_deg, 240), kind="stable")]
    # A close-up of a trunk cannot show the length that is asked of a stem in a plot.
    least_length_m = min(_LEAST_LENGTH_M, 0.5 * (np.percentile(above_m[standing], 99) - _SEED_BAND_M[0]))

    found: list[Axis] = []
    stems: list[Axis] = []
    for _ in range(3):  # a seed waits while a better one on its line is followed
        if len(starts) == 0:
            break
        leads = _leaders(starts)
        followed = _follow(index, starts[leads], terrain)
        found += [axis for axis in followed if _is_stem(axis, terrain, least_length_m)]
        stems = _distinct(found, terrain, breast_height_m)
        starts = starts[~leads & ~_on_any(starts, stems)]
    return stems


def level_ground(z_m: float) -> Terrain:
    """A stand-in for ground that was not seen."""
    return Terrain(np.zeros(2), 1.0, np.full((2, 2), z_m), np.zeros((2, 2), bool))


def _is_bark(pieces: Cylinders) -> np.ndarray:
    upright = np.hypot(*pieces.direction[:, :2].T) < 1.2 * MOST_LEAN * pieces.direction[:, 2]
    clear = (pieces.evidence > 3) & (pieces.contrast > 1.8) & (pieces.filled >= 0.5) & (pieces.count > 4)
    return upright & clear & (pieces.radius_m < MOST_RADIUS_M)


def _leaders(starts: Cylinders) -> np.ndarray:
    """The seeds that do not lie on the line of an earlier one."""
    leads = np.ones(len(starts), bool)
    for i in range(len(starts)):
        if leads[i]:
            offsets = starts.centre_m[i + 1 :] - starts.centre_m[i]
            along_m = offsets @ starts.direction[i]
            across_m = np.sqrt(np.maximum((offsets**2).sum(axis=1) - along_m**2, 0))
            leads[i + 1 :] &= across_m > starts.radius_m[i] + 0.05 * np.abs(along_m)
    return leads


def _on_any(starts: Cylinders, axes: list[Axis]) -> np.ndarray:
    on = np.zeros(len(starts), bool)
    z_m = starts.centre_m[:, 2]
    for axis in axes:
        apart_m = np.linalg.norm(axis.centre_at(z_m) - starts.centre_m, axis=1)
        on |= apart_m < np.maximum(axis.radius_at(z_m), starts.radius_m)
    return on


def _follow(index: PointIndex, starts: Cylinders, terrain: Terrain) -> list[Axis]:
    """Walk up and down from every start in step, so that each step is one fit of many cylinders."""
    owner = np.tile(np.arange(len(starts)), 2)
    sense = np.repeat([1.0, -1.0], len(starts))
    last = starts[owner]
    centre_m, direction, radius_m, noise_m = last.centre_m, last.direction, last.radius_m, last.noise_m
    per_m = last.count / WINDOW_M
    gap_m, length_m = np.zeros(len(owner)), np.zeros(len(owner))
    parts, owners = [starts], [np.arange(len(starts))]
    active = np.arange(len(owner))
    while len(active):
        half_m = np.clip(20 / per_m[active], 0.3, 0.7)
        half_m = np.where(length_m[active] > 5, np.maximum(half_m, 0.5), half_m)
        gap_m[active] += np.where(sense[active] > 0, 2 * half_m, np.minimum(2 * half_m, 0.6))
        guess_m = centre_m[active] + (sense * gap_m)[active, None] * direction[active]
        aloft = guess_m[:, 2] - terrain.height_at(guess_m) > 0.25
        active, half_m, guess_m = active[aloft], half_m[aloft], guess_m[aloft]
        if len(active) == 0:
            break
        radius, gap = radius_m[active], gap_m[active]
        shift_m = 0.01 + 0.025 * gap + 0.03 * radius
        growth_m = 0.003 + radius * (0.03 + 0.025 * gap)
        pieces = fit_cylinders(
            index,
            guess_m,
            direction[active],
            radius,
            half_m=half_m,
            noise_m=noise_m[active],
            shift_m=shift_m,
            tilt=0.05,
            growth_m=growth_m,
            most_points=160,
        )
        grown = (pieces.radius_m - radius) * sense[active] / growth_m  # a stem narrows upward
        good = _is_bark(pieces) & (grown < 2.5) & (grown > -4.5)
        good &= np.linalg.norm(pieces.centre_m - guess_m, axis=1) < 3 * shift_m
        good &= pieces.noise_m < 2 * noise_m[active] + 0.006
        pieces, moved = pieces[good], active[good]
        parts.append(pieces)
        owners.append(owner[moved])

        chord = sense[moved, None] * (pieces.centre_m - centre_m[moved])
        heading = chord + 0.4 * pieces.direction + 0.8 * direction[moved]
        direction[moved] = heading / np.linalg.norm(heading, axis=1, keepdims=True)
        centre_m[moved] = pieces.centre_m
        radius_m[moved] += 0.7 * (pieces.radius_m - radius_m[moved])
        noise_m[moved] += 0.25 * (pieces.noise_m - noise_m[moved])
        per_m[moved] += 0.5 * (pieces.count / (2 * half_m[good]) - per_m[moved])
        length_m[moved] += gap_m[moved]
        gap_m[moved] = 0
        patience_m = np.minimum(1.5 + 0.5 * length_m[active], _LONGEST_GAP_M)
        active = active[(gap_m[active] < patience_m) | (sense[active] < 0)]

    pieces, whose = Cylinders.join(parts), np.concatenate(owners)
    order = np.lexsort((pieces.centre_m[:, 2], whose))
    return [Axis(pieces[one]) for one in np.split(order, np.flatnonzero(np.diff(whose[order])) + 1)]


def _is_stem(axis: Axis, terrain: Terrain, least_length_m: float) -> bool:
    pieces = axis.pieces
    above_m = axis.z_m - terrain.height_at(pieces.centre_m)
    low = above_m < above_m[0] + 3.5
    spans_m = np.minimum(np.diff(axis.z_m, prepend=-np.inf), np.where(np.arange(len(low)) == 0, 0.8, 1.0))
    seen_m = spans_m * pieces.filled
    # The higher a stem first shows, the more of it must be seen for it not to be a limb.
    if seen_m.sum() < max(least_length_m, 2 * (above_m[0] - 0.5)):
        return False
    radius_m = np.median(pieces.radius_m[low])
    hollow = np.median(pieces.hollow[low]) > 0.5
    bends = np.percentile(pieces.arc_deg, 75) > _FLAT_DEG + 25 * radius_m
    return bool(
        hollow and bends and np.median(pieces.contrast[low]) > 3 and 2 * radius_m > 0.7 * LEAST_DIAMETER_M
    )


def _distinct(axes: list[Axis], terrain: Terrain, breast_height_m: float) -> list[Axis]:
    """Of axes that are one stem at breast height or over it, the best seen."""
    kept: list[Axis] = []
    feet_m = np.empty((0, 3))
    for axis in sorted(axes, key=lambda axis: -(axis.pieces.evidence @ axis.pieces.arc_deg)):
        breast_z_m = terrain.height_at(axis.pieces.centre_m[:1])[0] + breast_height_m
        foot_m = axis.centre_at(breast_z_m)
        near = np.flatnonzero(np.linalg.norm(feet_m - foot_m, axis=1) < 2 * MOST_RADIUS_M)
        z_m = np.arange(breast_z_m, max(axis.z_m[0] + 2.0, breast_z_m + 1.5), 0.25)
        centres_m, radii_m = axis.centre_at(z_m), axis.radius_at(z_m)
        # A sliver beside a stem is that stem's own bark, or its branches, read with another centre.
        sliver = np.median(axis.pieces.arc_deg) < 120
        for other in (kept[i] for i in near):
            apart_m = np.linalg.norm(other.centre_at(z_m) - centres_m, axis=1)
            touching_m = other.radius_at(z_m) + radii_m
            if (apart_m < (1.15 if sliver else 0.6) * touching_m).any():
                break
        else:
            kept.append(axis)
            feet_m = np.vstack([feet_m, foot_m])
    return kept
