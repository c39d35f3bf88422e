"""From a cloud in the local frame to its ground, stems and heights."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np

from stemwalk_station.stages.engine.run import Run
from stemwalk_station.stages.plot.measured import MeasureSettings, Stand
from stemwalk_station.stems.crowns import label_points, link_cloud
from stemwalk_station.stems.heights.estimate import estimate_heights
from stemwalk_station.stems.heights.taper import SCANNED_FORM
from stemwalk_station.stems.heights.tops import find_tops
from stemwalk_station.stems.scan.follow import find_chains, under_cloud
from stemwalk_station.stems.scan.measure import measure_stems
from stemwalk_station.terrain.ground import find_ground, ground_points


def stand_from_cloud(
    xyz_m: np.ndarray, colours: np.ndarray | None, settings: MeasureSettings, run: Run
) -> Stand:
    """Measure a cloud in metres with z up."""
    with run.timed("ground"):
        terrain = find_ground(xyz_m)
        footing = terrain or under_cloud(xyz_m)
        above_m = xyz_m[:, 2] - footing.height_at(xyz_m)
        is_ground = ground_points(above_m) & (terrain is not None)
    with run.timed("stems"), ThreadPoolExecutor(1) as pool:
        linking = pool.submit(link_cloud, xyz_m, above_m)
        chains, unsure = find_chains(xyz_m, above_m, footing, settings.breast_height_m)
        stems, chains, possible = measure_stems(xyz_m, chains, unsure, terrain, settings.breast_height_m)
    with run.timed("heights"):
        stem_of = np.where(
            is_ground, -1, label_points(xyz_m, above_m, [chain.line for chain in chains], linking.result())
        )
        stems = estimate_heights(find_tops(xyz_m, above_m, stem_of, stems, chains), prior=SCANNED_FORM)
    return Stand(
        xyz_m=xyz_m,
        colours=colours,
        is_ground=is_ground,
        stem_of=stem_of,
        terrain=terrain,
        stems=stems,
        possible_stems=possible,
    )
