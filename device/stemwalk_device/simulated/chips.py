"""An I2C bus with the registers of an LSM6DSOX and a LIS3MDL."""

import errno
import time
from collections.abc import Callable

import numpy as np

from stemwalk_device.simulated.operator import Operator
from stemwalk_shared.frames import enu_from_pole

# Acceleration in g, rate in degrees a second and field in microtesla, along the chips' axes.
Reading = tuple[np.ndarray, np.ndarray, np.ndarray]

_MOTION, _COMPASS = 0x6A, 0x1C


class RegisterBus:
    """Like the chips, it starts powered down, and scales its counts by the ranges that were set."""

    def __init__(self, sense: Callable[[], Reading]) -> None:
        self.plugged = True
        self._sense = sense
        self._field_ut = np.zeros(3)
        self.lose_power()

    def lose_power(self) -> None:
        self._registers = {_MOTION: {0x0F: 0x6C, 0x12: 0x04}, _COMPASS: {0x0F: 0x3D, 0x22: 0x03}}

    def read_byte_data(self, address: int, register: int) -> int:
        registers = self._chip(address)
        if (address, register) == (_MOTION, 0x1E):
            return bool(registers.get(0x10, 0) >> 4) | bool(registers.get(0x11, 0) >> 4) << 1
        if (address, register) == (_COMPASS, 0x27):
            return 0x08 * (registers[0x22] & 0x03 == 0)
        return registers.get(register, 0)

    def write_byte_data(self, address: int, register: int, value: int) -> None:
        self._chip(address)[register] = value
        if (address, register) == (_MOTION, 0x12) and value & 0x01:
            self._registers[_MOTION] = {0x0F: 0x6C, 0x12: 0x04}

    def read_i2c_block_data(self, address: int, register: int, length: int) -> list[int]:
        registers = self._chip(address)
        if (address, register) == (_MOTION, 0x22):
            acceleration_g, rate_dps, self._field_ut = self._sense()
            mg = (0.061, 0.488, 0.122, 0.244)[registers.get(0x10, 0) >> 2 & 3]
            mdps = (8.75, 17.5, 35.0, 70.0)[registers.get(0x11, 0) >> 2 & 3]
            counts = np.append(1000 * rate_dps / mdps, 1000 * acceleration_g / mg)
        elif (address, register) == (_COMPASS, 0xA8):
            counts = self._field_ut / 100 * (6842, 3421, 2281, 1711)[registers.get(0x21, 0) >> 5 & 3]
        else:
            return [registers.get(register, 0)] * length
        return list(np.clip(np.round(counts), -32768, 32767).astype("<i2").tobytes()[:length])

    def close(self) -> None:
        pass

    def _chip(self, address: int) -> dict[int, int]:
        if not self.plugged or address not in self._registers:
            raise OSError(errno.EIO, "Remote I/O error")
        return self._registers[address]


class Motion:
    """What the chips feel in the operator's hands."""

    def __init__(self, operator: Operator, field_enu_ut: np.ndarray) -> None:
        self._operator, self._field_enu_ut = operator, field_enu_ut
        self._last = (time.monotonic(), operator.pose().heading_deg, operator.steps)
        self._rng = np.random.default_rng(0)

    def __call__(self) -> Reading:
        pose, (then, heading_deg, steps) = self._operator.pose(), self._last
        self._last = now, _, _ = (time.monotonic(), pose.heading_deg, self._operator.steps)
        to_pole = enu_from_pole(pose.heading_deg, pose.pitch_deg, pose.roll_deg).T
        lifted_g = 0.3 * (self._last[2] != steps)
        rate_dps = np.array([0, 0, (heading_deg - pose.heading_deg) / max(now - then, 1e-3)])
        noise = self._rng.normal(0, [[0.002], [0.1], [0.3]], (3, 3))
        return (
            to_pole @ (0, 0, 1 + lifted_g) + noise[0],
            rate_dps + noise[1],
            to_pole @ self._field_enu_ut + noise[2],
        )
