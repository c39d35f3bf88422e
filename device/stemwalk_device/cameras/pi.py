"""Two Raspberry Pi cameras through picamera2."""

import io
import time
from contextlib import suppress
from functools import partial
from typing import Any

from stemwalk_device.cameras.pair import CAMERAS, Exposure, in_background
from stemwalk_device.faults import Fault
from stemwalk_device.settings import CameraSettings

FRAME_RATE = 10.0  # below the 14 of a full-size IMX708, as libcamera's sync needs

_PI_5_SOCKETS = {"lower": "i2c@88000", "upper": "i2c@80000"}  # CAM/DISP 0 and 1


class PiCameras:
    """Both stream without a break, so that the exposure is settled and their frames fall in step.

    They fall in step some ten seconds after they start. Until then, or if libcamera cannot
    synchronise them, the shutters are at most half a frame apart.
    """

    def __init__(self, settings: CameraSettings) -> None:
        try:
            from libcamera import controls
            from picamera2 import Picamera2
        except (ImportError, ValueError) as error:  # ValueError: pip has replaced the system's numpy
            cure = "Run deploy/install.sh on a Raspberry Pi, or use --simulate on a laptop."
            raise Fault(f"picamera2 cannot be loaded ({error}). {cure}") from None
        self._wait_s = settings.timeout_s / 3
        self._cameras: dict[str, Any] = {}
        self._absent: dict[str, str] = {}
        numbers = _bind(Picamera2.global_camera_info(), settings)
        try:
            for name in reversed(CAMERAS):  # the upper is the sync client, which must start first
                if name not in numbers:
                    self._absent[name] = f"The {name} camera is not found. Switch off and reseat its cable."
                    continue
                camera = self._cameras[name] = Picamera2(numbers[name])
                wanted = _controls(camera.camera_controls, controls, name, settings.focus_m)
                main = {"format": "YUV420", "size": camera.sensor_resolution}
                camera.start(camera.create_still_configuration(main=main, buffer_count=3, controls=wanted))
        except Exception:
            self.close()
            raise

    def expose(self) -> Exposure:
        exposure = Exposure(faults=dict(self._absent))
        requests: dict[str, Any] = {}
        try:
            self._request(list(self._cameras), time.monotonic_ns(), requests, exposure)
            if len(requests) == 2:
                # The press can fall between the starts of two exposures that end in step.
                earlier = min(requests, key=lambda name: _stamp_ns(requests[name]))
                if _gap_ms(requests) > 500 / FRAME_RATE:
                    requests.pop(earlier).release()
                    self._request([earlier], None, requests, exposure)
            exposure.gap_ms = _gap_ms(requests) if len(requests) == 2 else None
            encodings = {name: in_background(partial(_jpeg, request)) for name, request in requests.items()}
            exposure.jpegs = {name: encoding.result() for name, encoding in encodings.items()}
        finally:
            for request in requests.values():
                request.release()
        return exposure

    def close(self) -> None:
        for camera in self._cameras.values():
            with suppress(Exception):
                camera.cancel_all_and_flush()
                camera.close()

    def _request(self, names: list[str], after_ns: int | None, requests: dict, exposure: Exposure) -> None:
        jobs = {name: self._cameras[name].capture_request(wait=False, flush=after_ns) for name in names}
        for name, job in jobs.items():
            try:
                requests[name] = self._cameras[name].wait(job, timeout=self._wait_s)
            except TimeoutError:
                cure = "If it does so again, switch off and reseat its cable."
                exposure.faults[name] = f"The {name} camera hung and is being restarted. {cure}"


def _bind(found: list[dict[str, Any]], settings: CameraSettings) -> dict[str, int]:
    """Each camera's place in `found`, which is what `Picamera2()` takes, by its socket's Id.

    Its "Num" is another number: libcamera's, whose order changes from boot to boot.
    """
    ids = {info["Id"]: place for place, info in enumerate(found)}
    numbers = {}
    for name in CAMERAS:
        part = getattr(settings, name) or _PI_5_SOCKETS[name]
        matches = [number for camera_id, number in ids.items() if part in camera_id]
        if len(matches) == 1:
            numbers[name] = matches[0]
    if not ids:
        raise Fault("No camera is found. Switch off and reseat both cables.")
    if not numbers or len(set(numbers.values())) < len(numbers):
        cure = "Set [cameras] lower and upper to a part of each that the other lacks."
        raise Fault(f"The cameras' Ids are {' and '.join(ids)}. {cure}")
    return numbers


def _controls(offered: dict[str, Any], controls: Any, name: str, focus_m: float) -> dict[str, Any]:
    wanted: dict[str, Any] = {"FrameRate": FRAME_RATE}
    if "LensPosition" in offered:
        wanted |= {"AfMode": controls.AfModeEnum.Manual, "LensPosition": 1 / focus_m}
    if "AeExposureMode" in offered:
        wanted["AeExposureMode"] = controls.AeExposureModeEnum.Short
    if "AwbMode" in offered:
        wanted["AwbMode"] = controls.AwbModeEnum.Daylight
    if "SyncMode" in offered:
        modes = controls.rpi.SyncModeEnum
        wanted["SyncMode"] = modes.Server if name == "lower" else modes.Client
    return wanted


def _stamp_ns(request: Any) -> int:
    return int(request.get_metadata()["SensorTimestamp"])


def _gap_ms(requests: dict[str, Any]) -> float:
    return abs(_stamp_ns(requests["lower"]) - _stamp_ns(requests["upper"])) / 1e6


def _jpeg(request: Any) -> bytes:
    file = io.BytesIO()
    request.save("main", file, format="jpeg")
    return file.getvalue()
