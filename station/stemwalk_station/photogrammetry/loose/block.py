"""A block of placed photos with the pixels that tie them, and the sums that work on all of them at once."""

from dataclasses import dataclass, replace

import numpy as np

from stemwalk_station.geometry.cameras import Lens, Poses
from stemwalk_station.geometry.projection import to_pixel

_WIDEST_TANGENT = 20.0  # 87 degrees; nearer the camera's plane the distortion would overflow


@dataclass(frozen=True)
class LensPrior:
    lens: Lens
    focal_se: float  # relative
    calibrated: bool = False  # the distortion and the principal point are known too


@dataclass(frozen=True)
class Block:
    poses: Poses
    photos: np.ndarray  # (n,) which of the given photos each is
    pixels: np.ndarray  # (k, 2) of each of `poses.sightings`
    se_px: np.ndarray  # (k,)

    def moved(self, scale: float, rotation: np.ndarray, shift_m: np.ndarray) -> "Block":
        return replace(self, poses=self.poses.moved(scale, rotation, shift_m))

    def only(self, keep: np.ndarray) -> "Block":
        """The sightings marked in `keep`, of the points that still have two."""
        photo, point = self.poses.sightings.T
        held = np.bincount(point[keep], minlength=len(self.poses.tie_points_m)) >= 2
        keep = keep & held[point]
        sightings = np.column_stack([photo[keep], (np.cumsum(held) - 1)[point[keep]]])
        poses = replace(self.poses, tie_points_m=self.poses.tie_points_m[held], sightings=sightings)
        return Block(poses, self.photos, self.pixels[keep], self.se_px[keep])

    def only_photos(self, keep: np.ndarray) -> "Block":
        block = self.only(keep[self.poses.sightings[:, 0]])
        old = block.poses
        poses = replace(
            old,
            names=[name for name, kept in zip(old.names, keep, strict=True) if kept],
            lens_of=old.lens_of[keep],
            world_from_camera=old.world_from_camera[keep],
            centre_m=old.centre_m[keep],
            sightings=np.column_stack([(np.cumsum(keep) - 1)[old.sightings[:, 0]], old.sightings[:, 1]]),
        )
        return replace(block, poses=poses, photos=self.photos[keep])

    def misses(self) -> np.ndarray:
        """How far each sighting lies from its point's image, in pixels; infinite behind the camera."""
        poses, (photo, point) = self.poses, self.poses.sightings.T
        pixels, depth = project_sightings(poses, photo, poses.tie_points_m[point])
        return np.where(depth > 0, np.linalg.norm(pixels - self.pixels, axis=1), np.inf)


def lens_table(lenses: list[Lens]) -> np.ndarray:
    """A row of terms for each lens."""
    return np.array([lens.terms for lens in lenses])


def in_cameras(
    poses: Poses, photo: np.ndarray, xyz_m: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each point (k, 3) in its own photo's frame, its x and y over its depth (2, k), and the lens's terms."""
    seen = np.einsum("...i,...ij->...j", xyz_m - poses.centre_m[photo], poses.world_from_camera[photo])
    flat = (seen[:, :2] / np.maximum(seen[:, 2:], 1e-9)).clip(-_WIDEST_TANGENT, _WIDEST_TANGENT)
    return seen, flat.T, lens_table(poses.lenses)[poses.lens_of[photo]].T


def project_sightings(poses: Poses, photo: np.ndarray, xyz_m: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The pixel and the depth of each point in its own photo, or all in one, also beyond the photo's edge."""
    seen, (x, y), lens = in_cameras(poses, photo, xyz_m)
    return np.column_stack(to_pixel(x, y, lens)), seen[:, 2]


def sighting_rays(poses: Poses, photo: np.ndarray, pixels: np.ndarray) -> np.ndarray:
    """Unit rays in the world, each through a pixel of its own photo."""
    rays = np.empty((len(photo), 3))
    for index, lens in enumerate(poses.lenses):
        mine = poses.lens_of[photo] == index
        rays[mine] = lens.rays(pixels[mine])
    return np.einsum("nij,nj->ni", poses.world_from_camera[photo], rays)


def sum_by(index: np.ndarray, values: np.ndarray, count: int) -> np.ndarray:
    """Sums (count, ...) of the rows of `values` that share an index."""
    columns = values.reshape(len(values), int(np.prod(values.shape[1:]))).T
    return np.stack([np.bincount(index, column, count) for column in columns], -1).reshape(
        -1, *values.shape[1:]
    )


def meet(
    origins: np.ndarray, rays: np.ndarray, point: np.ndarray, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """Where the rays of each point come closest, and the angle that they span there, in degrees."""
    across = np.eye(3) - rays[:, :, None] * rays[:, None, :]
    normal = sum_by(point, across, count) + 1e-12 * np.eye(3)
    xyz = np.linalg.solve(normal, sum_by(point, across @ origins[:, :, None], count))[..., 0]
    mean = np.linalg.norm(sum_by(point, rays, count), axis=1) / np.bincount(point, minlength=count).clip(1)
    return xyz, 2 * np.degrees(np.arccos(mean.clip(0, 1)))


def retriangulated(block: Block, least_angle_deg: float = 1.0) -> Block:
    """Every point placed anew from its rays; those with too little parallax are dropped."""
    poses, (photo, point) = block.poses, block.poses.sightings.T
    rays = sighting_rays(poses, photo, block.pixels)
    xyz_m, angle_deg = meet(poses.centre_m[photo], rays, point, len(poses.tie_points_m))
    return replace(block, poses=replace(poses, tie_points_m=xyz_m)).only(angle_deg[point] >= least_angle_deg)
