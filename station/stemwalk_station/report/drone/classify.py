"""The report of `drone classify`."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from stemwalk_station.canopy.classifier import Accuracy
from stemwalk_station.geometry.grid import Grid
from stemwalk_station.report import page
from stemwalk_station.report.charts import Map
from stemwalk_station.report.page import Figure, number

_COLOURS = ("#ffd400", "#00b7ff", "#ff3d8b", "#ff7a00", "#00d68f", "#a05cff", "#d01010", "#2040ff")


def classify_report(
    name: str,
    summary: Mapping[str, Any],
    columns: Mapping[str, Any],
    crowns: np.ndarray,
    picture: np.ndarray,
    grid: Grid,
) -> page.Page:
    sections = []
    for target, accuracy in summary["accuracy"].items():
        counts = summary["counts"][target]
        chart = Map(
            grid.bounds, north_deg=0.0 if summary["crs"] else None, unit="px" if summary["in_pixels"] else "m"
        )
        chart.image(picture, grid.bounds)
        for index, kind in enumerate(counts):
            chart.shapes(crowns[columns[target] == kind], colour=_COLOURS[index % len(_COLOURS)], label=kind)
        sections.append(
            page.section(
                target.capitalize(),
                _figures(accuracy),
                page.figure(
                    chart.svg(target), "Labelled crowns keep their label; the others are classified."
                ),
                page.table([target.capitalize(), "Crowns"], counts.items()),
                page.heading("Labels (rows) against answers, with each area left out"),
                _confusion(accuracy),
            )
        )
    used = "colour, texture and height" if summary["uses_height"] else "colour and texture, with no height"
    method = f"An SVM on each crown's {used}."
    method += " The accuracy holds for this image and for crowns like the labelled ones."
    sections.append(page.section("Method", page.paragraph(method)))
    notices = [page.simulated_notice() if summary["simulated"] else None]
    return page.Page(name, sections, subtitle="Crowns classified", notices=notices)


def _figures(accuracy: Accuracy) -> str:
    def share(label: str, right: int, note: str) -> Figure:
        return Figure(
            label, number(100 * right / accuracy.labelled), "%", f"{right} of {accuracy.labelled}; {note}"
        )

    figures = [share("Right", accuracy.right_by_location, f"each of {accuracy.areas} areas left out")]
    if accuracy.right_leaving_one_out is not None:
        figures.append(share("Leaving one out", accuracy.right_leaving_one_out, "apt to flatter"))
    return page.figures(
        [*figures, share("Always the commonest", accuracy.right_by_commonest, accuracy.commonest)]
    )


def _confusion(accuracy: Accuracy) -> str:
    rows = [
        [kind, *row, number(100 * row[index] / sum(row))]
        for index, (kind, row) in enumerate(zip(accuracy.classes, accuracy.confusion, strict=True))
    ]
    return page.table(["", *accuracy.classes, "Right (%)"], rows)
