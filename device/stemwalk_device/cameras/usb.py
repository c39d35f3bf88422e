"""Two USB cameras through libgphoto2. Their ports change on replugging, so serial numbers name them."""

import re
import time
from contextlib import suppress
from functools import partial
from typing import Any

from stemwalk_device.cameras.pair import CAMERAS, Exposure, in_background
from stemwalk_device.faults import Fault
from stemwalk_device.settings import CameraSettings

_BUSY, _CANNOT_CLAIM = -110, -53
_BUSY_TRIES = 5


class UsbCameras:
    def __init__(self, settings: CameraSettings) -> None:
        try:
            import gphoto2
        except ImportError:
            raise Fault("gphoto2 is not installed. Run: pip install gphoto2") from None
        self._gp = gphoto2
        self._wait_s = settings.timeout_s * 0.8
        self._cameras: dict[str, Any] = {}
        self._absent: dict[str, str] = {}
        attached, problems = self._open_all()
        serials = ", ".join(attached) or "none"
        for name in CAMERAS:
            serial = _plain(getattr(settings, name))
            if serial in attached:
                self._cameras[name] = attached.pop(serial)
            else:
                cure = problems or f"Switch it on, and set [cameras] {name} to its serial number."
                self._absent[name] = (
                    f"The {name} camera is not found (serial numbers on USB: {serials}). {cure}"
                )
        for other in attached.values():
            other.exit()
        if not self._cameras:
            raise Fault(" ".join(self._absent.values()))

    def expose(self) -> Exposure:
        exposure = Exposure(faults=dict(self._absent))
        calls = {name: in_background(partial(self._shoot, camera)) for name, camera in self._cameras.items()}
        deadline = time.monotonic() + self._wait_s
        for name, call in calls.items():
            try:
                jpeg = call.result(timeout=max(0, deadline - time.monotonic()))
            except TimeoutError:
                self._cameras.pop(name)  # its thread still holds it, so it must not be touched again
                exposure.faults[name] = f"The {name} camera hung. Switch it off and on."
            except self._gp.GPhoto2Error as error:
                cure = "Check its cable and battery, and set it to manual focus."
                exposure.faults[name] = f"The {name} camera failed ({error}). {cure}"
            else:
                if jpeg.startswith(b"\xff\xd8"):
                    exposure.jpegs[name] = jpeg
                else:
                    exposure.faults[name] = f"The {name} camera did not give a JPEG. Set it to JPEG only."
        return exposure

    def close(self) -> None:
        for camera in self._cameras.values():
            with suppress(self._gp.GPhoto2Error):
                camera.exit()

    def _open_all(self) -> tuple[dict[str, Any], str]:
        """The attached cameras by serial number, and the cure for any that would not open."""
        gp = self._gp
        ports, models = gp.PortInfoList(), gp.CameraAbilitiesList()
        ports.load()
        models.load()
        attached, problem = {}, ""
        for model, port in gp.Camera.autodetect().items():
            camera = gp.Camera()
            try:
                camera.set_port_info(ports[ports.lookup_path(port)])
                camera.set_abilities(models[models.lookup_model(model)])
                camera.init()
                attached[_plain(camera.get_single_config("serialnumber").get_value())] = camera
            except gp.GPhoto2Error as error:
                claimed = "Stop gvfs-gphoto2-volume-monitor, and put this user in the group plugdev."
                cure = claimed if error.code == _CANNOT_CLAIM else "Switch it off and on."
                problem = f"The {model} does not open ({error}). {cure}"
        return attached, problem

    def _shoot(self, camera: Any) -> bytes:
        gp = self._gp
        for tries_left in reversed(range(_BUSY_TRIES)):
            try:
                for _ in range(100):  # an event left from the shot before keeps some cameras busy
                    if camera.wait_for_event(1)[0] == gp.GP_EVENT_TIMEOUT:
                        break
                stored = camera.capture(gp.GP_CAPTURE_IMAGE)
                break
            except gp.GPhoto2Error as error:
                if error.code != _BUSY or not tries_left:
                    raise
                time.sleep(0.2)
        file = camera.file_get(stored.folder, stored.name, gp.GP_FILE_TYPE_NORMAL)
        jpeg = bytes(file.get_data_and_size())
        with suppress(gp.GPhoto2Error):  # or the camera's own memory fills up during the day
            camera.file_delete(stored.folder, stored.name)
        return jpeg


def _plain(serial: str) -> str:
    """Cameras pad their serial numbers with zeros that the label on the body lacks."""
    return re.sub(r"^0+(?=\w)", "", serial.strip())
