"""What tells this copy of stemwalk from any other. The version alone stays the same through a `git pull`."""

import hashlib
from importlib.metadata import version
from pathlib import Path

import stemwalk_shared

_PACKAGES = (Path(__file__).parents[2], Path(stemwalk_shared.__file__).parent)


def _source_sha256() -> str:
    """Of every file that the packages ship, tables and trained weights too."""
    digest = hashlib.sha256()
    for package in _PACKAGES:
        files = {path.relative_to(package).parts: path for path in package.rglob("*") if path.is_file()}
        for parts, path in sorted(files.items()):
            if not any(part == "__pycache__" or part.startswith(".") for part in parts):
                # Git for Windows changes line ends, and such a laptop must still match a Linux cluster.
                content = path.read_bytes().replace(b"\r\n", b"\n")
                digest.update(ascii((parts, len(content))).encode() + content)
    return digest.hexdigest()


# Taken on import, so that it describes the code that is running and not a later pull.
CODE_VERSION = f"{version('stemwalk')}+{_source_sha256()[:16]}"
