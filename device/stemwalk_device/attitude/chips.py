"""The LSM6DSOX (accelerometer and gyro) and the LIS3MDL (compass), register by register."""

import re
import struct
import time
from typing import NamedTuple, Protocol

import numpy as np

from stemwalk_device.faults import Fault

G_PER_COUNT = 0.122e-3  # at 4 g
DPS_PER_COUNT = 17.5e-3  # at 500 degrees a second
UT_PER_COUNT = 100 / 6842  # at 4 gauss

_WHO_AM_I = 0x0F
# Block update and auto-increment; 104 Hz at 4 g; 104 Hz at 500 degrees a second.
_MOTION_SETUP = {0x12: 0x44, 0x10: 0x48, 0x11: 0x44}
# 80 Hz in the best mode on x and y; 4 gauss; the best mode on z; block update; continuous.
_COMPASS_SETUP = {0x20: 0x7C, 0x21: 0x00, 0x23: 0x0C, 0x24: 0x40, 0x22: 0x00}
_SETTLE_S = 0.1


class Bus(Protocol):
    """The part of `smbus2.SMBus` that the chips need."""

    def read_byte_data(self, address: int, register: int, /) -> int: ...
    def write_byte_data(self, address: int, register: int, value: int, /) -> None: ...
    def read_i2c_block_data(self, address: int, register: int, length: int, /) -> list[int]: ...
    def close(self) -> None: ...


class Sample(NamedTuple):
    """One reading in the pole's axes, before calibration."""

    moment: float
    acceleration_g: np.ndarray
    rate_dps: np.ndarray
    field_ut: np.ndarray | None


def axes_matrix(axes: str) -> np.ndarray:
    """Pole from chip, for the chip's axes that point right, forward and up, such as "+x-z+y"."""
    matrix = np.zeros((3, 3))
    if re.fullmatch(r"([+-][xyz]){3}", axes):
        for row in range(3):
            matrix[row, "xyz".index(axes[2 * row + 1])] = 1 if axes[2 * row] == "+" else -1
    if round(np.linalg.det(matrix)) != 1:
        raise ValueError(f"the axes {axes!r} are not a right-handed set such as '+x+y+z' or '+x-z+y'")
    return matrix


def open_bus(number: int) -> Bus:
    from smbus2 import SMBus  # needs fcntl, which Windows lacks

    try:
        return SMBus(number)
    except OSError as error:
        cure = "Put dtparam=i2c_arm=on in config.txt, and this user in the group i2c."
        raise Fault(f"I2C bus {number} cannot be opened ({error.strerror}). {cure}") from None


class Chips:
    """Both chips, woken and set up. A broken wire raises OSError."""

    def __init__(self, bus: Bus, motion_axes: str, compass_axes: str) -> None:
        self._bus = bus
        self._from_motion, self._from_compass = axes_matrix(motion_axes), axes_matrix(compass_axes)
        self._motion = self._find("LSM6DSOX", (0x6A, 0x6B), 0x6C)
        self._compass = self._find("LIS3MDL", (0x1C, 0x1E), 0x3D)
        bus.write_byte_data(self._motion, 0x12, 0x01)
        for _ in range(20):
            time.sleep(0.005)
            if not bus.read_byte_data(self._motion, 0x12) & 0x01:
                break
        for address, setup in ((self._motion, _MOTION_SETUP), (self._compass, _COMPASS_SETUP)):
            for register, value in setup.items():
                bus.write_byte_data(address, register, value)
        time.sleep(_SETTLE_S)

    def read(self) -> Sample | None:
        """The newest reading, or None if there is no new one. A chip that lost its power has none."""
        if self._bus.read_byte_data(self._motion, 0x1E) & 0x03 != 0x03:
            return None
        motion = np.array(struct.unpack("<6h", bytes(self._bus.read_i2c_block_data(self._motion, 0x22, 12))))
        moment, field_ut = time.monotonic(), None
        if self._bus.read_byte_data(self._compass, 0x27) & 0x08:
            counts = struct.unpack("<3h", bytes(self._bus.read_i2c_block_data(self._compass, 0x80 | 0x28, 6)))
            field_ut = self._from_compass @ np.array(counts) * UT_PER_COUNT
        rate, acceleration = self._from_motion @ motion[:3], self._from_motion @ motion[3:]
        return Sample(moment, acceleration * G_PER_COUNT, rate * DPS_PER_COUNT, field_ut)

    def _find(self, name: str, addresses: tuple[int, ...], identity: int) -> int:
        for address in addresses:
            try:
                if self._bus.read_byte_data(address, _WHO_AM_I) == identity:
                    return address
            except OSError:
                continue
        raise Fault(f"The attitude sensor's {name} does not answer. Check its four wires.")
