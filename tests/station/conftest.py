import resource
from contextlib import contextmanager

import pytest


@pytest.fixture(scope="session")
def room_for():
    """As on a full disk, the system refuses to let any file grow past a number of bytes."""

    @contextmanager
    def limited(size):
        before = resource.getrlimit(resource.RLIMIT_FSIZE)
        resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
        try:
            yield
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, before)

    return limited
