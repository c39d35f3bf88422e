"""Start the real pole's parts, or the simulated ones when that is asked for. Never one for the other."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from stemwalk_device.capture.guide import Guide
from stemwalk_device.card import Card
from stemwalk_device.parts import Parts, real_hardware, started_parts
from stemwalk_device.settings import read_settings


@contextmanager
def start_pole(
    data: Path, simulate: bool, stop: Callable[[], None]
) -> Iterator[tuple[Parts, Callable[[Guide | None], None]]]:
    """The parts, and who follows the guide. A simulated shutdown only calls `stop`."""
    card, settings = Card(data), read_settings(data)
    with ExitStack() as stack:
        stack.enter_context(card.locked())
        if simulate:
            from stemwalk_device.simulated.hardware import installed_scene, simulation

            simulated = stack.enter_context(simulation(settings, installed_scene(), stop))
            yield stack.enter_context(started_parts(card, simulated.hardware)), simulated.operator.follow
        else:
            yield stack.enter_context(started_parts(card, real_hardware(card, settings))), lambda guide: None
