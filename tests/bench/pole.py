"""The pole's own work for one shot, and its memory: python tests/bench/pole.py [--shots N]

A shot is two JPEGs of 4608 x 2592, as the cameras hand them over. Timed: judging both, geotagging,
hashing, writing with fsync, the journal and the guide, in a plot that already has 160 stations.
Not timed: waiting for stillness, the exposure and its encoding. The GNSS and attitude drivers and the
server run meanwhile, and the phone's previews are fetched after each shot.
The peer does the same job the plain way: Pillow decodes each photo, filters it for a blur score,
and saves it again with its EXIF.
"""

import argparse
import hashlib
import io
import os
import resource
import statistics
import subprocess
import sys
import tempfile
import time
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace
from urllib.request import Request, urlopen

import numpy as np
from PIL import Image, ImageFilter, ImageStat

from stemwalk_device.cameras.pair import CAMERAS, Exposure
from stemwalk_device.capture.pole import Pole
from stemwalk_device.capture.watch import Watch
from stemwalk_device.card import Card
from stemwalk_device.parts import started_parts
from stemwalk_device.rig_file import DESIGN_RIG
from stemwalk_device.settings import Settings
from stemwalk_device.simulated.hardware import simulation
from stemwalk_device.web.server import serving
from stemwalk_shared import SurveyWriter
from stemwalk_shared.survey import VIEWS

SIZE_PX = (4608, 2592)


def make_photo(path):
    """Detail at every scale, in a file as large as a forest's."""
    rng, photo = np.random.default_rng(0), Image.new("RGB", SIZE_PX, "grey")
    for step, shrink in enumerate((128, 32, 8, 3), 1):
        noise = rng.integers(0, 256, (SIZE_PX[1] // shrink, SIZE_PX[0] // shrink, 3), np.uint8)
        photo = Image.blend(
            photo, Image.fromarray(noise).resize(SIZE_PX, Image.Resampling.BILINEAR), 1 / step
        )
    photo.save(path, quality=90)


def timed(call):
    wall, cpu = time.perf_counter(), time.process_time()
    call()
    return time.perf_counter() - wall, time.process_time() - cpu


def ours(folder, jpeg, shots):
    def scene(**_):
        return SimpleNamespace(origin=(47.0, 11.0, 800.0), rig=DESIGN_RIG, ground_z=lambda east, north: 0.0)

    cameras = SimpleNamespace(expose=lambda: Exposure(dict.fromkeys(CAMERAS, jpeg)), close=lambda: None)
    with (
        simulation(Settings(), scene, lambda: None) as simulated,
        started_parts(Card(folder), replace(simulated.hardware, open_cameras=lambda: cameras)) as parts,
        Watch(pole := Pole(parts)) as watch,
        serving(pole, watch, "00000000", "127.0.0.1", 0) as port,
    ):
        while not (parts.receiver.latest() and watch.steady):
            time.sleep(0.1)
        gnss = parts.receiver.latest().epoch.gnss
        pole.start("bench", "rectangle", (20.0, 20.0), None)
        pole.finish()
        writer = SurveyWriter(folder / "bench")
        for station in range(1, 161):
            for view in VIEWS:
                writer.add_shot(station, view, "", {}, gnss, watch.stance.attitude)
        pole.reopen("bench")
        parts.receiver.fix_after = lambda moment: gnss  # waiting for the next epoch is not work
        parts.sensor.wait_until_still = lambda patience_s: parts.sensor.stance()
        for _ in range(shots):
            yield timed(pole.shoot)
            assert len(pole.guide.progress.last.images) == 2
            ask(port, "plot")
            for image in pole.guide.progress.last.images.values():
                ask(port, f"preview/bench/{image.path}")


def ask(port, route):
    with urlopen(
        Request(f"http://127.0.0.1:{port}/page/{route}", None, {"Authorization": "Bearer 00000000"})
    ) as answer:
        return answer.read()


def peer(folder, jpeg, shots):
    def shoot():
        for camera in CAMERAS:
            photo, exif, file = Image.open(io.BytesIO(jpeg)), Image.Exif(), io.BytesIO()
            ImageStat.Stat(photo.convert("L").filter(ImageFilter.FIND_EDGES))
            exif.get_ifd(0x8825).update({1: "N", 2: (47.0, 0.0, 0.0), 3: "E", 4: (11.0, 0.0, 0.0)})
            photo.save(file, "JPEG", quality=90, exif=exif)
            hashlib.sha256(file.getvalue())
            with (folder / f"{camera}.jpg").open("wb") as stored:
                stored.write(file.getvalue())
                os.fsync(stored.fileno())

    return [timed(shoot) for _ in range(shots)]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--shots", type=int, default=20)
    parser.add_argument(
        "--step", nargs=2, help=argparse.SUPPRESS
    )  # each has a process, for its own peak memory
    options = parser.parse_args()
    if not options.step:
        with tempfile.TemporaryDirectory() as folder:
            for step in ("photo", "ours", "peer"):
                subprocess.run(
                    [sys.executable, __file__, "--shots", str(options.shots), "--step", step, folder],
                    check=True,
                )
        return
    step, folder = options.step[0], Path(options.step[1])
    if step == "photo":
        make_photo(folder / "photo.jpg")
        print(f"two photos of {(folder / 'photo.jpg').stat().st_size / 1e6:.1f} MB a shot")
        return
    walls, cpus = zip(
        *{"ours": ours, "peer": peer}[step](folder, (folder / "photo.jpg").read_bytes(), options.shots),
        strict=True,
    )
    peak_mb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    times = f"median {statistics.median(walls):.3f} s, worst {max(walls):.3f} s"
    print(f"{step}: {times}, {statistics.median(cpus):.3f} CPU-s a shot; peak {peak_mb:.0f} MB")


if __name__ == "__main__":
    main()
