"""What can go wrong on the pole, in words for its operator."""

from stemwalk_shared.errors import StemwalkError


class Fault(StemwalkError):
    """A part of the pole does not work. The message names the cause and then the cure."""


class Refusal(StemwalkError):
    """What the operator or the station asked for cannot be done now. Nothing has changed."""
