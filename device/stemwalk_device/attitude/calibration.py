"""Calibrate the attitude sensor: gyro bias, its tilt on the pole, and the iron around the compass."""

import json
from dataclasses import asdict, dataclass
from pathlib import Path

import numpy as np

from stemwalk_device.attitude.chips import Sample
from stemwalk_device.faults import Fault
from stemwalk_device.settings import AttitudeSettings
from stemwalk_shared.durable import write_durably
from stemwalk_shared.survey_reader import parse_record

FORMAT = 1
_IDENTITY = (1.0, 0.0, 0.0, 0.0, 1.0, 0.0, 0.0, 0.0, 1.0)
_MAX_MOUNT_TILT_DEG = 15
_MAX_FIELD_SCATTER = 0.04
_MAX_DIP_SCATTER_DEG = 8
# The variance of the field's directions along their thinnest axis; a whole sphere has 1/3.
_SPREAD_FOR_OFFSET, _SPREAD_FOR_STRETCH = 0.02, 0.12


@dataclass(frozen=True, kw_only=True)
class Calibration:
    """In the pole's axes. Matrices are stored row by row. The defaults change nothing."""

    axes: str = ""  # the settings that it holds for
    gyro_bias_dps: tuple[float, ...] = (0.0, 0.0, 0.0)
    levelling: tuple[float, ...] = _IDENTITY
    hard_iron_ut: tuple[float, ...] = (0.0, 0.0, 0.0)
    soft_iron: tuple[float, ...] = _IDENTITY
    field_ut: float | None = None  # None until the compass is calibrated

    def level(self, vectors: np.ndarray) -> np.ndarray:
        return vectors @ np.reshape(self.levelling, (3, 3)).T

    def field(self, measured_ut: np.ndarray) -> np.ndarray:
        return self.level((measured_ut - self.hard_iron_ut) @ np.reshape(self.soft_iron, (3, 3)).T)


def fit_calibration(upright: list[Sample], tumbled: list[Sample], settings: AttitudeSettings) -> Calibration:
    """From readings with the pole plumb and still, and while it is turned every way. Raises `Fault`."""
    rates = np.array([sample.rate_dps for sample in upright])
    if len(upright) < 10 or rates.std(axis=0).max() > 1.0 or np.abs(rates.mean(axis=0)).max() > 5:
        raise Fault("The pole moved while it should have stood still. Prop it up, and calibrate again.")
    up = _unit(np.mean([sample.acceleration_g for sample in upright], axis=0))
    if up[2] < np.cos(np.radians(_MAX_MOUNT_TILT_DEG)):
        cure = "Stand the pole upright, or correct [attitude] motion_axes."
        raise Fault(f"The sensor reads up as {np.round(up, 1).tolist()}, not [0, 0, 1]. {cure}")
    axis = np.cross(up, (0, 0, 1))
    skew = np.cross(np.eye(3), axis)
    levelling = np.eye(3) + skew + skew @ skew / (1 + up[2])

    tumbled = [sample for sample in tumbled if sample.field_ut is not None]
    fields_ut = np.array([sample.field_ut for sample in tumbled])
    centre_ut, stretch, strength_ut = _fit_iron(fields_ut)
    # The angle between the field and the vertical cannot depend on how the pole is held.
    ups = _unit(np.array([sample.acceleration_g for sample in tumbled]))
    sines = (_unit((fields_ut - centre_ut) @ stretch) * ups).sum(axis=1)
    dips_deg = np.degrees(np.arcsin(np.clip(sines, -1, 1)))
    if np.median(np.abs(dips_deg - np.median(dips_deg))) > _MAX_DIP_SCATTER_DEG:
        cure = "Turn the pole more slowly, or correct [attitude] compass_axes."
        raise Fault(f"The compass and the accelerometer disagree on how the pole turned. {cure}")
    return Calibration(
        axes=_axes(settings),
        gyro_bias_dps=tuple(rates.mean(axis=0).tolist()),
        levelling=tuple(levelling.ravel().tolist()),
        hard_iron_ut=tuple(centre_ut.tolist()),
        soft_iron=tuple(stretch.ravel().tolist()),
        field_ut=strength_ut,
    )


def read_calibration(data: Path, settings: AttitudeSettings) -> Calibration:
    """The stored calibration. If it is absent, damaged or made for other axes, the pole has none."""
    try:
        stored = json.loads((data / "attitude.json").read_bytes())
        calibration: Calibration = parse_record(Calibration, stored, "calibration")
        calibration.field(np.zeros(3) - calibration.gyro_bias_dps)  # raises if a length is wrong
    except (OSError, ValueError):
        return Calibration()
    fits = stored.get("format") == FORMAT and calibration.axes == _axes(settings)
    return calibration if fits else Calibration()


def write_calibration(data: Path, calibration: Calibration) -> None:
    stored = {"format": FORMAT} | asdict(calibration)
    write_durably(data / "attitude.json", json.dumps(stored, indent=1).encode() + b"\n")


def _fit_iron(fields_ut: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    """The centre, the symmetric matrix that makes the readings a sphere, and its radius."""
    too_few = Fault("The pole was not turned every way. Lay it flat, roll it and tip it end over end.")
    if len(fields_ut) < 50:
        raise too_few
    mean_ut = fields_ut.mean(axis=0)
    points = fields_ut - mean_ut
    sphere = np.linalg.lstsq(np.c_[2 * points, np.ones(len(points))], (points**2).sum(axis=1), rcond=None)[0]
    centre, stretch = sphere[:3], np.eye(3)
    spread = np.linalg.eigvalsh(np.cov(_unit(points - centre).T))[0]
    if spread < _SPREAD_FOR_OFFSET or np.linalg.norm(points, axis=1).mean() < 5:
        raise too_few
    if spread > _SPREAD_FOR_STRETCH:
        x, y, z = (points - centre).T
        design = np.c_[x * x, y * y, z * z, 2 * x * y, 2 * x * z, 2 * y * z, 2 * x, 2 * y, 2 * z]
        terms = np.linalg.lstsq(design, np.ones(len(x)), rcond=None)[0]
        quadric = terms[[0, 3, 4, 3, 1, 5, 4, 5, 2]].reshape(3, 3)
        values, vectors = np.linalg.eigh(quadric)
        if values[0] > 0:
            centre = centre - np.linalg.solve(quadric, terms[6:])
            stretch = vectors * np.sqrt(values / np.prod(values) ** (1 / 3)) @ vectors.T
    strengths_ut = np.linalg.norm((points - centre) @ stretch, axis=1)
    strength_ut = float(np.median(strengths_ut))
    if strengths_ut.std() > _MAX_FIELD_SCATTER * strength_ut or not 15 < strength_ut < 80:
        raise Fault("The magnetic field is uneven here. Calibrate outdoors, away from cars and steel.")
    return centre + mean_ut, stretch, strength_ut


def _unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.maximum(np.linalg.norm(vectors, axis=-1, keepdims=True), 1e-9)


def _axes(settings: AttitudeSettings) -> str:
    return f"{settings.motion_axes} {settings.compass_axes}"
