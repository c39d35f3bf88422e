"""The page beside a calibration: what the boards covered, and how well each view fits."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import shapely

from stemwalk_station.photogrammetry.targets.chessboard_fit import CameraFit, rms
from stemwalk_station.report import page
from stemwalk_station.report.charts import GREEN, RED, Chart, Map
from stemwalk_station.report.page import Figure, number

_ARROW_SHARE = 0.012  # a residual of the RMS is drawn this long, as a share of the photo's width


def calibration_page(
    cameras: Mapping[str, tuple[CameraFit, Sequence[str], Mapping[str, str]]],
    stored: Mapping[str, Any],
) -> page.Page:
    """`cameras` gives each one's fit, the names of its photos, and why each rejected photo was."""
    sections = [_rig_section(stored)] if "rig" in stored else []
    sections += [_camera_section(name, *camera) for name, camera in cameras.items()]
    subtitle = "A board of {} x {} inner corners and {:g} mm squares".format(
        *stored["board"], stored["square_mm"]
    )
    return page.Page("Calibration", sections, subtitle=subtitle)


def _rig_section(stored: Mapping[str, Any]) -> page.Section:
    rig = stored["rig"]
    sigma = f"standard error {1000 * rig['baseline_sigma_m']:.2f} mm"
    baseline = Figure("Baseline", number(1000 * stored["baseline_m"], 1), "mm", sigma)
    rows = [
        [name, *(number(value, 4) for value in camera["position_m"])]
        + [number(camera[f"{angle}_deg"], 2) for angle in ("yaw", "pitch", "roll")]
        for name, camera in rig["cameras"].items()
    ]
    return page.section(
        "Rig",
        page.figures([baseline, Figure("Pairs used", number(stored["pairs"]))]),
        page.table(
            ["Camera", "Right (m)", "Forward (m)", "Up (m)", "Yaw (°)", "Pitch (°)", "Roll (°)"], rows
        ),
        page.paragraph("The lower camera's place on the pole is given, not measured.", soft=True),
    )


def _camera_section(
    name: str, fit: CameraFit, names: Sequence[str], rejected: Mapping[str, str]
) -> page.Section:
    width, height = fit.lens.size_px
    corners, residuals = (np.concatenate(list(views.values())) for views in (fit.corners, fit.residuals))
    times = float(f"{_ARROW_SHARE * width / max(fit.rms_px, 0.01):.1g}")
    arrows = np.stack([corners, corners + times * residuals, corners * np.nan], axis=1).reshape(-1, 2)
    outlines = [shapely.MultiPoint(view * (1, -1)).convex_hull for view in fit.corners.values()]
    coverage = Map((0, -height, width, 0), north_deg=None, unit="px")
    coverage.shapes([shapely.box(0, -height, width, 0)], label="photo")
    coverage.shapes(outlines, colour=GREEN, width=0.8, label="boards")
    coverage.line(arrows * (1, -1), colour=RED, width=1, label=f"residuals, {times:g} times")
    radius_px = np.hypot(*(corners - fit.lens.principal_px).T)
    outward = np.sum(residuals * (corners - fit.lens.principal_px), axis=1) / np.maximum(radius_px, 1)
    radial = (
        Chart("Distance from the centre (px)", "Outward residual (px)").points(radius_px, outward).guide(0, 0)
    )
    rows = [[names[view], number(rms(values), 2), "used"] for view, values in sorted(fit.residuals.items())]
    headline = [
        Figure(
            "Focal length",
            number(sum(fit.lens.focal_px) / 2, 1),
            "px",
            f"standard error {fit.focal_se_px:.1f} px",
        ),
        Figure("RMS residual", number(fit.rms_px, 2), "px"),
        Figure("Views used", f"{len(fit.corners)} of {len(names)}"),
        Figure("Frame covered", number(100 * fit.coverage), "%"),
        Figure("Range of tilt", number(fit.tilt_range_deg), "°"),
    ]
    return page.section(
        name,
        page.figures(headline),
        page.beside(
            page.figure(coverage.svg("Coverage"), "The lens is known only where there are boards."),
            page.figure(radial.svg(), "A wave here means that the lens needs more terms than k1 and k2."),
        ),
        page.details(
            "Each photo",
            page.table(["Photo", "RMS (px)", "Use"], rows + [[n, None, why] for n, why in rejected.items()]),
        ),
    )
