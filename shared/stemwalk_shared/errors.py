"""The errors that stemwalk raises on purpose."""

from os import PathLike


class StemwalkError(Exception):
    """Base of every error that a command reports in one line, without a traceback."""


class InputError(StemwalkError, ValueError):
    """Refused input. `source` is the file or option, spelled as the user typed it."""

    def __init__(self, source: str | PathLike[str], cause: str, cure: str) -> None:
        super().__init__(source, cause, cure)
        self.source, self.cause, self.cure = str(source), cause, cure

    def __str__(self) -> str:
        return f"{self.source}: {self.cause.rstrip('.')}. {self.cure}"
