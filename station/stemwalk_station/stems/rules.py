"""A forester's rules for any stem, however it was seen: what counts, where breast height starts, forks."""

from dataclasses import replace

import numpy as np
from scipy.spatial import cKDTree

from stemwalk_station.stems import flags
from stemwalk_station.stems.centreline import Centreline
from stemwalk_station.stems.records import Stem
from stemwalk_station.terrain.model import Terrain

LEAST_DIAMETER_M = 0.05
SHORT_ARC_DEG = 120  # a third of the girth


def on_uphill_ground(line: Centreline, terrain: Terrain) -> Centreline:
    """The line with its rises counted from the highest ground against the stem, as breast height is."""
    centre_m = foot_of(line, terrain)
    angles = np.linspace(0, 2 * np.pi, 12, endpoint=False)
    around_m = centre_m[:2] + line.radius_at(centre_m[2]) * np.column_stack([np.cos(angles), np.sin(angles)])
    return line.standing_on(float(terrain.height_at(around_m).max()))


def foot_of(line: Centreline, terrain: Terrain) -> np.ndarray:
    """The point (3,) where a stem's centre meets the ground."""
    foot_m = line.centre_at(line.z_m[0])
    for _ in range(3):
        foot_m = line.centre_at(terrain.height_at(foot_m[None])[0])
    return foot_m


def ground_flags(line: Centreline, terrain: Terrain | None) -> list[str]:
    """The flag, if any, that says how little is known of the ground under a stem."""
    if terrain is None:
        return [flags.NO_GROUND]
    return [] if terrain.was_seen(foot_of(line, terrain)) else [flags.GROUND_GUESSED]


def with_forks(stems: list[Stem], lines: list[Centreline]) -> list[Stem]:
    """Number the stems that run into each other between the ground and breast height."""
    centres_m = np.array([stem.centre_m for stem in stems]).reshape(-1, 3)
    group = np.arange(len(stems))
    for i, j in sorted(cKDTree(centres_m).query_pairs(2.5)):
        z_m = centres_m[i, 2] - np.linspace(0, 1.2, 7)
        apart_m = np.linalg.norm(lines[i].centre_at(z_m) - lines[j].centre_at(z_m), axis=1)
        if (apart_m < 0.9 * (lines[i].radius_at(z_m) + lines[j].radius_at(z_m))).any():
            group[group == group[j]] = group[i]
    numbers = {one: number for number, one in enumerate(np.flatnonzero(np.bincount(group) > 1), 1)}
    return [
        replace(stem, fork=numbers[one], flags=(*stem.flags, flags.FORK)) if one in numbers else stem
        for stem, one in zip(stems, group, strict=True)
    ]
