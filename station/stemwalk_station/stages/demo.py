"""Simulate a small walk, measure it as any survey is measured, and score it."""

from pathlib import Path

from stemwalk_station.simulate.conditions import ROUGH
from stemwalk_station.simulate.scoring import Score, score_result
from stemwalk_station.stages.engine.run import log
from stemwalk_station.stages.plot.measure_plot import plot
from stemwalk_station.stages.simulate import is_rendered, render_survey

RESULT = "result"
_WALK = (1, 12.0, 1500, ROUGH)  # the defaults of `stemwalk simulate`: seed, side, width and stand


def run_demo(folder: Path) -> Score:
    if is_rendered(folder, *_WALK):
        log.info("rendering: unchanged, taken from the last run")
    else:
        render_survey(folder, *_WALK)
    plot(folder / "walk", folder / RESULT)
    return score_result(folder / RESULT, folder / "truth")
