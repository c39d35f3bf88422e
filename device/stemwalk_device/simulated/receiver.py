"""A ZED-F9P under canopy, on a loopback socket that pyserial opens as its port."""

import select
import socket
from contextlib import suppress
from datetime import UTC, datetime

import numpy as np

from stemwalk_device.gnss.framing import Framer, nmea_sentence, ubx_frame
from stemwalk_device.simulated.operator import Operator
from stemwalk_device.worker import Worker
from stemwalk_shared.frames import enu_from_pole, geodetic_from_enu

_EVERY_S = 0.1
_SEPARATION_M = 47.0
_FLOAT_SHARE = 0.25
_SIGMA_M = {4: np.array([0.014, 0.014, 0.025]), 5: np.array([0.3, 0.3, 0.5])}


class SimulatedReceiver(Worker):
    """Like the real one, it gives coarse positions and no errors until it has been set up."""

    retry_s = 0.0

    def __init__(self, operator: Operator, seed: int) -> None:
        super().__init__()
        self.plugged = True
        self.has_fix = True
        self._operator, self._seed = operator, seed
        self._noise = np.random.default_rng(seed)
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.url = f"socket://127.0.0.1:{self._listener.getsockname()[1]}"

    def __exit__(self, *error: object) -> None:
        super().__exit__(*error)
        self._listener.close()

    def _serve(self) -> None:
        if not select.select([self._listener], [], [], _EVERY_S)[0]:
            return
        framer, set_up = Framer(), False
        with self._listener.accept()[0] as port, suppress(OSError):
            port.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            while self.plugged and not self._closing.wait(_EVERY_S):
                received = port.recv(65536) if select.select([port], [], [], 0)[0] else b""
                if any(frame.content[:4] == b"\xb5\x62\x06\x8a" for frame in framer.feed(received)):
                    port.sendall(ubx_frame(0x05, 0x01, b"\x06\x8a"))
                    set_up = True
                port.sendall(self._epoch(set_up))

    def _epoch(self, set_up: bool) -> bytes:
        now, pose, scene = datetime.now(UTC), self._operator.pose(), self._operator.scene
        time, date = f"{now:%H%M%S}.{now.microsecond // 10000:02d}", f"{now:%d%m%y}"
        binary = ubx_frame(0x01, 0x61, b"$\r\n\0")
        if not self.has_fix:
            return binary + nmea_sentence(f"GNGGA,{time},,,,,0,00,99.99,,,,,,")
        # The canopy above a spot decides its quality and most of its error.
        spot = np.random.default_rng([self._seed, *np.abs(pose.foot_enu[:2] * 100).astype(int)])
        quality = 5 if spot.random() < _FLOAT_SHARE else 4
        error_m = _SIGMA_M[quality] * (0.8 * spot.normal(size=3) + 0.6 * self._noise.normal(size=3))
        lever_m = enu_from_pole(pose.heading_deg, pose.pitch_deg, pose.roll_deg) @ scene.rig.antenna_m
        lat, lon, height_m = geodetic_from_enu(pose.foot_enu + lever_m + error_m, scene.origin)
        place = f"{_angle(lat, 2, 'NS', set_up)},{_angle(lon, 3, 'EW', set_up)}"
        altitude = f"{height_m - _SEPARATION_M:.{3 if set_up else 1}f}"
        bodies = [
            f"GNRMC,{time},A,{place},0.010,,{date},,,{'R' if quality == 4 else 'F'},V",
            f"GNGGA,{time},{place},{quality},12,0.80,{altitude},M,{_SEPARATION_M},M,1.0,0000",
        ]
        if set_up:
            bodies.append("GNGST,{},10,,,,{:.3f},{:.3f},{:.3f}".format(time, *_SIGMA_M[quality]))
        return binary + b"".join(map(nmea_sentence, bodies))


def _angle(degrees: float, digits: int, sides: str, precise: bool) -> str:
    decimals = 7 if precise else 5
    whole, minutes = divmod(round(abs(degrees) * 60, decimals), 60)
    return f"{whole:0{digits}.0f}{minutes:0{decimals + 3}.{decimals}f},{sides[int(degrees < 0)]}"
