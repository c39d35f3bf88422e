"""The sections of a scanned stem, from its foot to where its bark is lost."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from stemwalk_station.stems.girth import unseen_girth_se
from stemwalk_station.stems.records import Section
from stemwalk_station.stems.scan.chain import Chain

_BLUR_PER_M = 0.015  # the error that beams, sway and twigs add, as a share of a section, for each metre up
_ROUND_DEG = 270  # from less of a girth, nothing better than a circle can be had
_ALIKE = 0.025  # of the diameter, between a circle and the taped girth in its place
_CUTS_M = 2.0  # over breast height: as far as the points are kept for cutting


def circle_sections(chain: Chain, along_m: np.ndarray) -> list[Section]:
    """The pieces whose bark is plain. The others served to follow the stem through its branches."""
    pieces = chain.pieces
    plain = (pieces.contrast > 5) & (pieces.hollow > 0.75) & (pieces.radius_se_m < 0.08 * pieces.radius_m)
    shape_se_m = pieces.radius_m * np.hypot(unseen_girth_se(pieces.arc_deg), _BLUR_PER_M * along_m)
    se_cm = 200 * np.sqrt(pieces.radius_se_m**2 + shape_se_m**2 + (0.25 * pieces.noise_m) ** 2)
    return [
        Section(
            along_m=float(along_m[i]),
            centre_m=pieces.centre_m[i],
            diameter_cm=float(200 * pieces.own_radius_m[i]),
            se_cm=float(se_cm[i]),
            shape="circle",
            arc_deg=float(pieces.arc_deg[i]),
            residual_cm=float(100 * pieces.noise_m[i]),
            count=round(pieces.count[i]),
        )
        for i in np.flatnonzero(plain)
    ]


def taped_sections(
    circles: list[Section], breast: Section | None, cut: Callable[[float], Section | None]
) -> list[Section]:
    """Where circles belie a stem, the girths that `cut` gives; and above those, circles corrected alike.

    A circle passes inside a stem's lobes, or settles on one of them or on twigs. That shows at breast height,
    where the whole girth is always fitted; so a plain stem costs no further cut.
    """
    if not circles or breast is None or breast.arc_deg < _ROUND_DEG:
        return circles
    rows = np.array([(one.along_m, one.diameter_cm, *one.centre_m) for one in circles]).T
    diameter_cm, *centre_m = (np.interp(breast.along_m, rows[0], row) for row in rows[1:])
    aside_cm = 100 * np.linalg.norm(centre_m - breast.centre_m)
    if max(abs(diameter_cm - breast.diameter_cm), aside_cm) < _ALIKE * breast.diameter_cm:
        return circles
    sections = []
    gains: list[float] = []
    for circle in circles:
        girth = cut(circle.along_m) if circle.along_m < breast.along_m + _CUTS_M else None
        if girth and girth.arc_deg >= _ROUND_DEG:
            se_cm = float(np.hypot(girth.se_cm, _BLUR_PER_M * girth.along_m * girth.diameter_cm))
            sections.append(replace(girth, se_cm=se_cm, outline_m=circle.outline_m, points_m=circle.points_m))
            gains.append(girth.diameter_cm / circle.diameter_cm - 1)
        else:
            more_cm = circle.diameter_cm * float(np.median([0, *gains][-3:]))
            se_cm = float(np.hypot(circle.se_cm, more_cm / 2))
            sections.append(replace(circle, diameter_cm=circle.diameter_cm + more_cm, se_cm=se_cm))
    return sections
