import io
import os
import subprocess
import sys
import threading
import time
from datetime import UTC, datetime
from itertools import permutations
from types import SimpleNamespace

import numpy as np
import pytest
from PIL import ExifTags, Image, ImageFilter

from stemwalk_device.cameras.geotag import Circumstances, geotag
from stemwalk_device.cameras.pair import CameraPair, Exposure
from stemwalk_device.cameras.pi import PiCameras
from stemwalk_device.cameras.quality import judge, preview
from stemwalk_device.faults import Fault
from stemwalk_device.settings import CameraSettings
from stemwalk_shared.frames import enu_from_geodetic
from stemwalk_shared.survey import Attitude, Gnss

FRAME_NS = 100_000_000
IDS = {
    name: f"/base/axi/pcie@120000/rp1/i2c@{bus}/imx708@1a"
    for name, bus in (("lower", 88000), ("upper", 80000))
}


@pytest.fixture
def picamera2(monkeypatch):
    """A stand-in written from picamera2's source. Like it, it has an old frame waiting in its queue.

    `ids` is in libcamera's order, which gives "Num". The list is then sorted, and opened by position.
    """
    seen = SimpleNamespace(ids=list(IDS.values()), started=[], held=set(), hung=set(), early=set())

    class Request:
        def __init__(self, camera_id, stamp_ns):
            self.camera_id, self.stamp_ns = camera_id, stamp_ns
            seen.held.add(self)

        def get_metadata(self):
            return {"SensorTimestamp": self.stamp_ns}

        def save(self, name, file_output, format=None):
            file_output.write(f"{self.camera_id} {self.stamp_ns}".encode())

        def release(self):
            seen.held.remove(self)

    class Picamera2:
        sensor_resolution = (4608, 2592)
        camera_controls = dict.fromkeys(["LensPosition", "SyncMode"])

        @staticmethod
        def global_camera_info():
            found = [{"Id": name, "Num": n} for n, name in enumerate(seen.ids)]
            return sorted(found, key=lambda info: ("/usb" not in info["Id"], info["Id"]), reverse=True)

        def __init__(self, camera_num):
            self.id, self.last_ns = self.global_camera_info()[camera_num]["Id"], 0

        def create_still_configuration(self, main, buffer_count, controls):
            return controls

        def start(self, config):
            seen.started.append((self.id, config))

        def capture_request(self, wait=None, flush=None):
            late = self.id not in seen.early
            self.last_ns = (flush // FRAME_NS + 1 + late) * FRAME_NS if flush else self.last_ns + FRAME_NS
            return self.last_ns

        def wait(self, job, timeout=None):
            assert timeout
            if self.id in seen.hung:
                raise TimeoutError
            return Request(self.id, job)

        def cancel_all_and_flush(self):
            seen.hung.discard(self.id)

        def close(self):
            pass

    controls = SimpleNamespace(
        AfModeEnum=SimpleNamespace(Manual="manual"),
        rpi=SimpleNamespace(SyncModeEnum=SimpleNamespace(Server="server", Client="client")),
    )
    monkeypatch.setitem(sys.modules, "picamera2", SimpleNamespace(Picamera2=Picamera2))
    monkeypatch.setitem(sys.modules, "libcamera", SimpleNamespace(controls=controls))
    return seen


def test_pi_cameras_have_fixed_focus_and_the_sync_client_starts_first(picamera2):
    PiCameras(CameraSettings(focus_m=4))
    fixed = {"FrameRate": 10, "AfMode": "manual", "LensPosition": 0.25}
    assert picamera2.started == [
        (IDS["upper"], fixed | {"SyncMode": "client"}),
        (IDS["lower"], fixed | {"SyncMode": "server"}),
    ]


@pytest.mark.parametrize("early", [set(), {IDS["lower"]}, {IDS["upper"]}])
def test_pi_cameras_give_one_moment_after_the_press(picamera2, early):
    picamera2.early, pressed_ns = early, time.monotonic_ns()
    exposure = PiCameras(CameraSettings()).expose()
    assert exposure.gap_ms == 0 and not picamera2.held
    for name, camera_id in IDS.items():
        source, stamp_ns = exposure.jpegs[name].decode().split()
        assert source == camera_id and int(stamp_ns) > pressed_ns


@pytest.mark.parametrize("order", list(permutations([*IDS.values(), "/base/axi/rp1/usb@200000-1:1.0"])))
def test_pi_cameras_keep_their_names_in_whatever_order_libcamera_finds_them(picamera2, order):
    picamera2.ids = list(order)
    jpegs = PiCameras(CameraSettings()).expose().jpegs
    assert {name: jpeg.decode().split()[0] for name, jpeg in jpegs.items()} == IDS


def test_the_upper_pi_camera_never_stands_in_for_a_missing_lower_one(picamera2):
    picamera2.ids.remove(IDS["lower"])
    exposure = PiCameras(CameraSettings()).expose()
    assert list(exposure.jpegs) == ["upper"] and "not found" in exposure.faults["lower"]
    with pytest.raises(Fault, match=r"i2c@80000.*\[cameras\] lower"):
        PiCameras(CameraSettings(lower="imx708", upper="imx708"))


def test_a_hung_pi_camera_is_restarted_and_the_other_photo_kept(picamera2):
    with CameraPair(lambda: PiCameras(CameraSettings()), timeout_s=30) as cameras:
        picamera2.hung.add(IDS["upper"])
        assert list(cameras.expose().jpegs) == ["lower"]
        assert "upper camera hung" in cameras.fault and not picamera2.held
        assert len(cameras.expose().jpegs) == 2 and cameras.fault is None


def test_a_driver_that_never_returns_cannot_stop_the_pole():
    released = threading.Event()
    driver = SimpleNamespace(expose=lambda: released.wait() and Exposure({"lower": b""}), close=released.wait)
    with CameraPair(lambda: driver, timeout_s=0.05) as cameras:
        for _ in range(3):
            assert not cameras.stuck
            with pytest.raises(Fault, match="hung"):
                cameras.expose()
        assert cameras.stuck
        released.set()


def test_the_usb_driver_captures_from_libgphoto2s_virtual_camera(tmp_path, jpeg):
    """In a process of its own, since the library reads VCAMERADIR when it is loaded."""
    (tmp_path / "DCIM/100TEST").mkdir(parents=True)
    (tmp_path / "DCIM/100TEST/A.JPG").write_bytes(jpeg())
    script = """
import gphoto2, sys
from stemwalk_device.cameras.usb import UsbCameras
from stemwalk_device.faults import Fault
from stemwalk_device.settings import CameraSettings

photo = open(sys.argv[1], "rb").read()
for name, other in (("lower", "upper"), ("upper", "lower")):
    cameras = UsbCameras(CameraSettings(timeout_s=60, **{name: "0.1", other: "777"}))
    for _ in range(3):
        exposure = cameras.expose()
        assert exposure.jpegs == {name: photo} and list(exposure.faults) == [other]
    cameras.close()

errors = [-110, -110]
class Flaky(gphoto2.Camera):
    def capture(self, kind):
        if errors:
            raise gphoto2.GPhoto2Error(errors.pop())
        return super().capture(kind)
gphoto2.Camera = Flaky
cameras = UsbCameras(CameraSettings(lower="0.1", timeout_s=60))
assert cameras.expose().jpegs == {"lower": photo}
errors.append(-52)
assert "cable" in cameras.expose().faults["lower"]
cameras.close()
try:
    UsbCameras(CameraSettings())
except Fault as fault:
    print(fault)
"""
    arguments = [sys.executable, "-c", script, tmp_path / "DCIM/100TEST/A.JPG"]
    done = subprocess.run(
        arguments, env=os.environ | {"VCAMERADIR": str(tmp_path)}, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    assert "serial numbers on USB: 0.1" in done.stdout


def test_blur_and_exposure_of_real_photos(shared_data, jpeg):
    for folder in ("drone_brighton", "drone_caliterra", "kite_copr_gcp"):
        path = sorted((shared_data / "photos" / folder / "images").iterdir())[1]
        assert judge(path.read_bytes()).flaw is None
        photo = Image.open(path).resize((1000, 700))
        pixels = np.asarray(photo).astype(np.float32)
        shaken = np.mean([np.roll(pixels, shift, axis=1) for shift in range(9)], axis=0)
        spoilt = {
            "blurred": [shaken, np.asarray(photo.filter(ImageFilter.GaussianBlur(3)))],
            "too dark": [pixels / 9],
            "overexposed": [pixels * 20],
        }
        for flaw, versions in spoilt.items():
            assert {judge(jpeg(v.clip(0, 255).astype(np.uint8))).flaw for v in versions} == {flaw}, folder


def test_a_covered_lens_and_a_photo_cut_short(jpeg):
    assert "covered" in judge(jpeg(np.full((64, 96, 3), 120, np.uint8))).flaw
    for damaged in (jpeg()[:2000], b"", b"II*\0"):
        with pytest.raises(ValueError, match=r"truncated|identify"):
            judge(damaged)
    assert Image.open(io.BytesIO(preview(jpeg(np.zeros((900, 1600, 3), np.uint8))))).width in range(500, 1001)


def tagged(rig, photo, gnss):
    shot = Circumstances(
        datetime(2027, 5, 4, 9, 1, 2, 345000, UTC),
        gnss,
        Attitude(heading_deg=90, pitch_deg=0, roll_deg=0),
        "x",
    )
    return Image.open(io.BytesIO(geotag(photo, (96, 64), rig, "lower", shot)))


def test_the_geotag_is_the_cameras_position_to_a_millimetre(rig, jpeg):
    gnss = Gnss(lat=-45.8775671, lon=-70.5, ellipsoid_height_m=16, quality="fixed", geoid_separation_m=20)
    photo = tagged(rig, jpeg(), gnss)
    gps = photo.getexif().get_ifd(ExifTags.IFD.GPSInfo)
    assert (gps[1], gps[3], gps[5], gps[17]) == ("S", "W", b"\1", 90)
    lat, lon = (-np.dot([float(part) for part in gps[tag]], [1, 1 / 60, 1 / 3600]) for tag in (2, 4))
    from_antenna_m = enu_from_geodetic((lat, lon, 20 - float(gps[6])), (gnss.lat, gnss.lon, 16))
    assert from_antenna_m == pytest.approx([0.1, 0, -0.6], abs=1e-3)
    assert photo.getexif().get_ifd(ExifTags.IFD.Exif)[ExifTags.Base.DateTimeOriginal] == "2027:05:04 09:01:02"
    assert photo.tobytes() == Image.open(io.BytesIO(jpeg())).tobytes()


def test_a_cameras_own_old_position_is_removed_whatever_its_exif(shared_data, rig):
    paths = [path for path in (shared_data / "photos/exif_odd").iterdir() if path.suffix.lower() == ".jpg"]
    assert paths
    for path in [*paths, min((shared_data / "photos/drone_brighton/images").iterdir())]:
        assert 2 not in tagged(rig, path.read_bytes(), None).getexif().get_ifd(ExifTags.IFD.GPSInfo), (
            path.name
        )
