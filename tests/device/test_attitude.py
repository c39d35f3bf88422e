from dataclasses import replace
from datetime import UTC, datetime

import numpy as np
import pytest

from stemwalk_device.attitude import chips as chips_module
from stemwalk_device.attitude import procedure
from stemwalk_device.attitude.calibration import Calibration, fit_calibration, read_calibration
from stemwalk_device.attitude.chips import Chips, Sample, axes_matrix
from stemwalk_device.attitude.sensor import AttitudeSensor, declination_at, stance_of
from stemwalk_device.cli import main
from stemwalk_device.faults import Fault
from stemwalk_device.settings import AttitudeSettings
from stemwalk_device.simulated.chips import RegisterBus
from stemwalk_shared.frames import enu_from_pole

SETTINGS = AttitudeSettings()
FIELD_UT = np.array([0, 20.0, -44.0])
MOUNT = enu_from_pole(0, 3, -2)
SOFT_IRON = np.array([[1.08, 0.04, 0], [0.04, 0.95, 0.03], [0, 0.03, 1.0]])


def felt(rng, heading_deg, pitch_deg, roll_deg):
    """What a crooked sensor beside some iron reads."""
    to_chip = (enu_from_pole(heading_deg, pitch_deg, roll_deg) @ MOUNT).T
    field_ut = SOFT_IRON @ to_chip @ FIELD_UT + (25, -40, 12) + rng.normal(0, 0.3, 3)
    return Sample(0, to_chip[:, 2] + rng.normal(0, 0.002, 3), rng.normal((2, -3, 1), 0.1), field_ut)


def session(rng, tip_deg=180):
    upright = [felt(rng, 40, 0, 0) for _ in range(100)]
    return upright, [felt(rng, *rng.uniform(-1, 1, 3) * (180, tip_deg, tip_deg)) for _ in range(400)]


@pytest.fixture(scope="module")
def recording(shared_data):
    """A real sensor's readings between two times, through the registers and the driver."""
    rows = np.loadtxt(shared_data / "device/imu-9axis.csv", delimiter=",", skiprows=1)

    def play(start_s, end_s):
        chosen = rows[(rows[:, 0] >= start_s) & (rows[:, 0] < end_s)]
        readings = ((row[4:7], row[1:4], row[7:]) for row in chosen)
        chips = Chips(RegisterBus(lambda: next(readings)), "+x+y+z", "+x+y+z")
        return [chips.read() for _ in chosen]

    return play


def test_a_real_sensor_at_rest_turning_and_beside_iron(recording):
    resting, calibration = recording(0, 5), Calibration(field_ut=43.6)
    assert np.mean([s.acceleration_g for s in resting], axis=0) == pytest.approx(
        [0, -0.0207, 0.9933], abs=2e-4
    )
    assert np.mean([s.field_ut for s in resting], axis=0) == pytest.approx([15.29, 0.88, -40.79], abs=0.02)
    stance = stance_of(resting, calibration, 0.0)
    assert (stance.still, stance.disturbed, round(stance.lean_deg, 1)) == (True, False, 1.2)
    assert stance.attitude.heading_deg == pytest.approx(270, abs=2)  # the field points to its right
    assert not stance_of(recording(15, 15.4), calibration, 0.0).still
    beside_iron = stance_of(recording(108, 109), calibration, 0.0)
    assert (beside_iron.still, beside_iron.disturbed, beside_iron.attitude.heading_deg) == (True, True, None)


@pytest.mark.parametrize("pose", [(0, 0, 0), (75, 8, 0), (200, 0, 8), (310, -12, -6)])
def test_calibration_recovers_the_formats_angles(pose):
    rng = np.random.default_rng(5)
    calibration = fit_calibration(*session(rng), SETTINGS)
    stance = stance_of([felt(rng, *pose) for _ in range(20)], calibration, 10.0)
    assert stance.still
    assert (stance.attitude.heading_deg - 10 - pose[0] + 180) % 360 - 180 == pytest.approx(0, abs=0.7)
    assert (stance.attitude.pitch_deg, stance.attitude.roll_deg) == pytest.approx(pose[1:], abs=0.1)


def test_no_heading_without_a_calibration_or_a_declination():
    samples = [Sample(0, np.array([0, 0, 1.0]), np.zeros(3), FIELD_UT)] * 5
    assert stance_of(samples, Calibration(), 0.0).attitude.heading_deg is None
    assert stance_of(samples, Calibration(field_ut=48.3), None).attitude.heading_deg is None
    assert stance_of(samples, Calibration(field_ut=48.3), 0.0).attitude.heading_deg == 0


def test_a_poor_calibration_is_refused_with_its_cure():
    rng = np.random.default_rng(6)
    upright, tumbled = session(rng)
    swapped = axes_matrix("+y-x+z")
    cases = {
        "every way": (upright, session(rng, tip_deg=3)[1]),
        "stood still": ([s._replace(rate_dps=rng.normal(0, 9, 3)) for s in upright], tumbled),
        "motion_axes": ([felt(rng, 0, 90, 0) for _ in range(50)], tumbled),
        "compass_axes": (upright, [s._replace(field_ut=swapped @ s.field_ut) for s in tumbled]),
        "uneven": (upright, [s._replace(field_ut=s.field_ut + rng.normal(0, 6, 3)) for s in tumbled]),
    }
    for cure, samples in cases.items():
        with pytest.raises(Fault, match=cure):
            fit_calibration(*samples, SETTINGS)


def test_a_board_mounted_upright():
    reading = (np.array([0, 1.0, 0]), np.array([0, 30.0, 0]), np.array([0, -44.0, -20.0]))
    sample = Chips(RegisterBus(lambda: reading), "+x-z+y", "+x-z+y").read()
    assert np.concatenate(sample[1:]) == pytest.approx([0, 0, 1, 0, 0, 30, 0, 20, -44], abs=0.02)
    with pytest.raises(ValueError, match="right-handed"):
        axes_matrix("+x+z+y")


def test_declination_also_after_the_models_end():
    assert declination_at(40, 116.3, datetime(2027, 1, 1, tzinfo=UTC)) == pytest.approx(-7.56, abs=0.02)
    assert declination_at(60.2, 24.9, datetime(2027, 1, 1, tzinfo=UTC)) == pytest.approx(10.51, abs=0.02)
    assert declination_at(60.2, 24.9, datetime(2032, 1, 1, tzinfo=UTC)) == pytest.approx(11.5, abs=1)


def test_the_sensor_recovers_from_a_loose_wire_and_from_a_loss_of_power(until):
    bus = RegisterBus(lambda: (np.array([0, 0, 1.0]), np.zeros(3), FIELD_UT))
    with AttitudeSensor(lambda: bus, SETTINGS, Calibration()) as sensor:
        sensor.retry_s = 0.2
        until(sensor.stance)
        bus.plugged = False
        assert "wires" in until(lambda: sensor.fault)
        until(lambda: sensor.stance() is None)
        bus.plugged = True
        until(lambda: sensor.stance() and not sensor.fault)
        bus.lose_power()
        assert "power wire" in until(lambda: sensor.fault)
        until(lambda: sensor.stance() and not sensor.fault)


def test_the_calibrate_command_stores_what_the_pole_then_uses(tmp_path, monkeypatch):
    rng, steps = np.random.default_rng(7), []

    def sense():
        return felt(rng, *(rng.uniform(-180, 180, 3) if len(steps) == 2 else (40, 0, 0)))[1:]

    def record_by_count(sensor, seconds, record=procedure._record):
        samples = []
        while len(samples) < 80:
            samples += record(sensor, 0.1)[1:]
        return samples

    monkeypatch.setattr(chips_module, "open_bus", lambda number: RegisterBus(sense))
    monkeypatch.setattr("builtins.input", steps.append)
    monkeypatch.setattr("stemwalk_device.attitude.sensor._EVERY_S", 0.002)
    monkeypatch.setattr(procedure, "_record", record_by_count)
    with pytest.raises(SystemExit, match="0"):
        main(["calibrate", "--data", str(tmp_path)])
    assert read_calibration(tmp_path, SETTINGS).hard_iron_ut == pytest.approx((25, -40, 12), abs=0.5)
    assert read_calibration(tmp_path, replace(SETTINGS, compass_axes="+y-x+z")) == Calibration()
    (tmp_path / "attitude.json").write_text("{")
    assert read_calibration(tmp_path, SETTINGS) == Calibration()
