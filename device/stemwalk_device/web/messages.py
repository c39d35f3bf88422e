"""What passes between the server and its routes."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any


@dataclass(frozen=True)
class Request:
    method: str
    path: tuple[str, ...]  # decoded, after the route's prefix
    body: dict[str, Any]


# JSON, a JPEG, or a file to be sent with Range.
Answer = dict[str, Any] | bytes | Path


class HttpError(Exception):
    def __init__(self, status: int, text: str) -> None:
        super().__init__(text)
        self.status = status


NO_ROUTE = "The pole has no such route."
