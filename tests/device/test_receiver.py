import os
import select
import time
import tty

import pytest
from pyubx2 import UBXReader

from stemwalk_device.gnss import receiver as receiver_module
from stemwalk_device.gnss.framing import nmea_sentence, ubx_frame
from stemwalk_device.gnss.receiver import Receiver, f9p_setup
from stemwalk_device.settings import GnssSettings


class Cable:
    """A pseudo-terminal behind a fixed name, as /dev/serial/by-id gives one."""

    def __init__(self, path):
        self.path = path
        self.plug()

    def plug(self):
        self.far, self.near = os.openpty()
        tty.setraw(self.near)
        self.path.symlink_to(os.ttyname(self.near))

    def unplug(self):
        self.path.unlink()
        os.close(self.far)
        os.close(self.near)

    def expect(self, wanted):
        received = b""
        while wanted not in received:
            assert select.select([self.far], [], [], 30)[0]
            received += os.read(self.far, 4096)

    def epoch(self, second, minutes="07.0"):
        stamp = f"12{int(second // 60):02d}{second % 60:05.2f}"
        os.write(self.far, nmea_sentence(f"GNGGA,{stamp},48{minutes},N,01131.0,E,4,12,1,545.4,M,46.9,M,1,0"))


@pytest.fixture
def cable(tmp_path):
    cable = Cable(tmp_path / "port")
    yield cable
    cable.unplug()


@pytest.fixture
def receiver(cable):
    with Receiver(GnssSettings(port=str(cable.path))) as receiver:
        receiver.retry_s = 0.05
        cable.expect(f9p_setup())
        yield receiver


def test_pyubx2_reads_the_setup_as_it_is_meant():
    message = UBXReader.parse(f9p_setup(), msgmode=1)
    assert (message.ram, message.bbr, message.flash) == (1, 0, 0)
    assert (message.CFG_NMEA_HIGHPREC, message.CFG_RATE_MEAS) == (1, 200)
    assert message.CFG_MSGOUT_NMEA_ID_GST_USB == message.CFG_MSGOUT_NMEA_ID_GST_UART1 == 1


def test_it_is_set_up_again_after_being_unplugged_and_replugged(cable, receiver, until):
    os.write(cable.far, ubx_frame(0x05, 0x01, b"\x06\x8a"))
    until(lambda: receiver.set_up)
    cable.unplug()
    assert "Plug it in" in until(lambda: receiver.fault)
    receiver.send(b"dropped")
    cable.plug()
    cable.expect(f9p_setup())
    assert not receiver.set_up
    cable.epoch(1)
    until(lambda: receiver.fault is None)
    receiver.send(b"\xd3\0\0corrections\n")
    cable.expect(b"\xd3\0\0corrections\n")


def test_a_position_from_before_the_press_is_never_given(cable, receiver, until, monkeypatch):
    cable.epoch(0)
    until(lambda: receiver.since(0))
    monkeypatch.setattr(receiver_module, "FRESH_S", 0.2)
    assert receiver.fix_after(time.monotonic()) is None
    assert receiver.latest() is None


def test_epochs_that_waited_in_a_buffer_or_repeat_are_not_fresh(cable, receiver, until):
    cable.epoch(0)
    until(lambda: receiver.since(0))
    time.sleep(0.3)
    pressed = time.monotonic()
    for second in (0.1, 0.1, 0.2):
        cable.epoch(second)
    until(lambda: len(receiver.since(0)) == 3)
    assert receiver.since(pressed) == []
    cable.epoch(50, minutes="30.0")
    until(lambda: receiver.since(pressed))
    assert receiver.since(pressed)[0].epoch.gnss.lat == 48.5


def test_a_silent_receiver_is_a_fault(receiver, until, monkeypatch):
    monkeypatch.setattr(receiver_module, "SILENT_S", 0.1)
    assert "baud" in until(lambda: receiver.fault)
