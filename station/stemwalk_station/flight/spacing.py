"""From a camera, a height and an overlap to the distances between photos, and the speed."""

from dataclasses import dataclass

BLUR_PX = 0.5  # the most that the canopy may move during an exposure


@dataclass(frozen=True)
class SurveyCamera:
    """It looks straight down, with its width across the flight line."""

    size_px: tuple[int, int]
    focal_px: tuple[float, float]
    interval_s: float = 2.0  # the shortest time between two photos


def from_sensor(
    focal_mm: float, sensor_width_mm: float, size_px: tuple[int, int], interval_s: float = 2.0
) -> SurveyCamera:
    """Pixels are square, so the sensor's stated height, which is often rounded, is not needed."""
    focal_px = focal_mm * size_px[0] / sensor_width_mm
    return SurveyCamera(size_px, (focal_px, focal_px), interval_s)


CAMERAS = {
    "phantom-4-pro": from_sensor(8.8, 13.2, (5472, 3648)),
    "phantom-4-rtk": from_sensor(8.8, 13.2, (5472, 3648), 2.5),
    "mavic-2-pro": from_sensor(10.26, 13.2, (5472, 3648)),
    "mavic-3e": from_sensor(12.29, 17.3, (5280, 3956), 0.7),
    "mavic-3m": from_sensor(12.29, 17.3, (5280, 3956)),
    "rededge": from_sensor(5.5, 4.8, (1280, 960), 1.0),
    "gopro-hero-4": from_sensor(2.98, 6.17, (4000, 3000)),
}


@dataclass(frozen=True, kw_only=True)
class Spacing:
    ground_cm_px: float
    canopy_cm_px: float
    line_m: float
    shot_m: float
    speed_m_s: float
    transit_m_s: float  # from home and back
    speed_limit: str  # what sets it
    blur_px: float


def find_spacing(
    camera: SurveyCamera,
    height_m: float,
    canopy_m: float,
    overlap: float,
    side_overlap: float,
    fastest_m_s: float,
    exposure_s: float,
) -> Spacing:
    """Overlaps are shares of a photo, and hold at the top of the canopy, where a photo covers least."""
    range_m = height_m - canopy_m
    across_m_px, along_m_px = range_m / camera.focal_px[0], range_m / camera.focal_px[1]
    shot_m = along_m_px * camera.size_px[1] * (1 - overlap)
    limits = {
        "--speed": fastest_m_s,
        "motion blur": BLUR_PX * along_m_px / exposure_s,
        "the camera's shortest interval": shot_m / camera.interval_s,
    }
    limit = min(limits, key=limits.__getitem__)
    return Spacing(
        ground_cm_px=100 * height_m / camera.focal_px[0],
        canopy_cm_px=100 * across_m_px,
        line_m=across_m_px * camera.size_px[0] * (1 - side_overlap),
        shot_m=shot_m,
        speed_m_s=limits[limit],
        transit_m_s=fastest_m_s,
        speed_limit=limit,
        blur_px=limits[limit] * exposure_s / along_m_px,
    )
