"""A digest of the package's own code, to key compiled code on disk by.

Files may change while a process runs, as under `pip install -U`, and the modules that it holds are
then not those on disk. So their sizes and times are noted when the package is imported.
"""

import hashlib
import os
from collections.abc import Iterator
from functools import cache
from pathlib import Path

_PACKAGE = Path(__file__).parent.parent


def _files(folder: str) -> Iterator[tuple[str, tuple[int, int]]]:
    for entry in os.scandir(folder):
        if entry.name.endswith(".py"):
            yield entry.path, (entry.stat().st_size, entry.stat().st_mtime_ns)
        elif entry.is_dir() and entry.name != "__pycache__":
            yield from _files(entry.path)


def _snapshot() -> dict[str, tuple[int, int]]:
    try:
        return dict(_files(str(_PACKAGE)))
    except OSError:  # in an archive, or in the middle of an upgrade
        return {}


_AT_IMPORT = _snapshot()


def source_digest(parts: tuple[str, ...]) -> str | None:
    """Of these folders and files of the package; None if any has changed since the import."""
    prefixes = tuple(str(_PACKAGE / part) for part in parts)

    def within(files: dict[str, tuple[int, int]]) -> dict[str, tuple[int, int]]:
        return {path: state for path, state in files.items() if path.startswith(prefixes)}

    imported = within(_AT_IMPORT)
    try:
        digest = _digest_of(tuple(sorted(imported)))
    except OSError:
        return None
    return digest if imported and within(_snapshot()) == imported else None


@cache
def _digest_of(paths: tuple[str, ...]) -> str:
    return hashlib.sha256(b"\0".join(Path(path).read_bytes() for path in paths)).hexdigest()
