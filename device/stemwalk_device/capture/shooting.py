"""One shot, from the press to photos that are judged, geotagged and ready to store."""

import time
from dataclasses import dataclass
from functools import partial

from stemwalk_device.cameras.geotag import Circumstances, geotag
from stemwalk_device.cameras.pair import Exposure, in_background
from stemwalk_device.cameras.quality import judge
from stemwalk_device.capture.fixes import FixAverage
from stemwalk_device.faults import Fault
from stemwalk_device.parts import Parts
from stemwalk_shared.survey import Rig

STILL_PATIENCE_S = 2.0
MAX_LEAN_DEG = 10.0


@dataclass(frozen=True)
class Take:
    circumstances: Circumstances
    jpegs: dict[str, bytes]
    flaws: list[str]  # reasons to shoot again
    wrong_size: str | None


def take_shot(parts: Parts, rig: Rig, label: str, average: FixAverage | None) -> Take:
    """It waits briefly for stillness, and never for a fix. Raises `Fault` if no camera gives a photo."""
    parts.cameras.prepare()
    stance = parts.sensor.wait_until_still(STILL_PATIENCE_S)
    moment = time.monotonic()
    fix = in_background(partial(parts.receiver.fix_after, moment))
    exposure = parts.cameras.expose()
    attitude = stance.attitude if stance else None
    gnss = average.improve(fix.result(), attitude) if average else fix.result()
    gap = "" if exposure.gap_ms is None else f", shutters {exposure.gap_ms:.3f} ms apart"
    description = f"{'simulated ' if parts.hardware.simulated else ''}{label}{gap}"
    take = develop(exposure, rig, Circumstances(parts.clock.utc(moment), gnss, attitude, description))
    if stance and not stance.still:
        take.flaws.append("The pole was moving.")
    elif stance and stance.lean_deg > MAX_LEAN_DEG:
        take.flaws.append(f"The pole leaned {stance.lean_deg:.0f}°.")
    return take


def develop(exposure: Exposure, rig: Rig, circumstances: Circumstances) -> Take:
    verdicts = {camera: in_background(partial(judge, jpeg)) for camera, jpeg in exposure.jpegs.items()}
    jpegs, flaws, wrong_size = {}, list(exposure.faults.values()), None
    for camera, call in verdicts.items():
        try:
            verdict = call.result()
            jpegs[camera] = geotag(exposure.jpegs[camera], verdict.size_px, rig, camera, circumstances)
        except ValueError:
            flaws.append(f"The {camera} camera gave a damaged photo.")
            continue
        if verdict.flaw:
            flaws.append(f"The {camera} photo is {verdict.flaw}.")
        if (expected := rig.cameras[camera].size_px) and expected != verdict.size_px:
            sizes = ["{} x {}".format(*size_px) for size_px in (verdict.size_px, expected)]
            cure = "Calibrate these cameras with 'stemwalk calibrate', and send the rig file to the pole."
            wrong_size = f"The {camera} photo is {sizes[0]} px, but the rig is for {sizes[1]}. {cure}"
    if len(flaws) == 2 and flaws[0].replace("lower", "upper") == flaws[1]:
        flaws = [flaws[0].replace("The lower photo is", "Both photos are")]
    if not jpegs:
        raise Fault(f"{' '.join(flaws)} Check the cables, and shoot again.")
    return Take(circumstances, jpegs, flaws, wrong_size)
