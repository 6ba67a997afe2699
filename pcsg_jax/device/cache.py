"""Compiled programs on disk.

JAX's own cache finds an entry by the traced program, so every process pays for tracing, and it is
switched on for the whole process. This one finds an entry by what was asked for, and sets nothing.
Whatever goes wrong here costs a compilation, never a result.
"""

import contextlib
import hashlib
import os
import pickle
import tempfile
import zlib
from pathlib import Path
from typing import Any

import jax
import jaxlib
from jax.experimental import serialize_executable
from jaxlib import xla_client
from platformdirs import user_cache_path

from pcsg_jax.common.sources import source_digest

MOST_BYTES = 256 << 20

# The code that a program can trace. An edit to any other file leaves the cache as it is.
TRACED = (
    *("device", "model", "estimators", "fitting", "theory", "common/user_code.py"),
    *("study/engine", "study/spec/metrics.py", "study/spec/diagnostics.py"),
    *("study/audit", "study/rare/chain.py", "study/rare/moves.py"),
    *("learning/fit/posed.py", "learning/fit/screening.py", "learning/advice/proposals.py"),
)


def entry_for(description: str, device: Any) -> Path | None:
    """Where the program with this description is kept; None if nothing is to be kept."""
    settings = jax.config.values
    chosen = os.environ.get("PCSG_CACHE", "")
    is_off = chosen.lower() == "off" or not settings["jax_enable_compilation_cache"]
    if is_off or settings["jax_compilation_cache_dir"] or not (code := source_digest(TRACED)):
        return None
    try:
        # The topology names the processor's instruction sets: computers may share a home folder.
        hardware = xla_client.get_topology_for_devices([device]).fingerprint()
        folder = Path(chosen).expanduser() if chosen else user_cache_path("pcsg-jax")
    except (AttributeError, RuntimeError):
        return None
    compiler = jax.__version__, jaxlib.__version__, device.client.platform_version
    flags = os.environ.get("XLA_FLAGS"), sorted(settings.items())
    key = description, code, compiler, flags, hardware, device.id
    return folder / "programs" / f"{hashlib.sha256(repr(key).encode()).hexdigest()}.program"


def load(entry: Path, arguments: tuple[Any, ...], device: Any) -> Any:
    """The program, or None if it is absent or damaged."""
    try:
        _require_private(entry.parent)
        name, code, results = pickle.loads(zlib.decompress(entry.read_bytes()))  # has a checksum
        if name != entry.name:
            return None
        if b"lapack_" in code:
            _load_lapack()
        program = serialize_executable.deserialize_and_load(
            code, jax.tree.structure((arguments, {})), results, device.client, [device]
        )
    except Exception:
        return None
    with contextlib.suppress(OSError):
        entry.touch()
    return program


def _load_lapack() -> None:
    """JAX loads it only while lowering a call to it, and a program would crash without it."""
    jax.jit(jax.lax.linalg.cholesky).lower(jax.ShapeDtypeStruct((1, 1), "float32"))


def save(entry: Path, program: Any) -> None:
    """An entry appears whole or not at all, so processes need no lock."""
    with contextlib.suppress(Exception):
        entry.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        _require_private(entry.parent)
        code, _, results = serialize_executable.serialize(program)
        handle, draft = tempfile.mkstemp(entry.suffix, dir=entry.parent)
        with os.fdopen(handle, "wb") as file:
            file.write(zlib.compress(pickle.dumps((entry.name, code, results)), level=1))
        Path(draft).replace(entry)
        _trim(entry.parent, entry.suffix)


def _require_private(folder: Path) -> None:
    """Entries are code, so nobody else may be able to put one there."""
    status = folder.stat()
    if hasattr(os, "geteuid") and (status.st_uid != os.geteuid() or status.st_mode & 0o022):
        raise PermissionError(folder)


def _trim(folder: Path, suffix: str) -> None:
    """Keep the most recently used entries that fit."""
    entries, total = {path: path.stat() for path in folder.glob(f"*{suffix}")}, 0
    for path in sorted(entries, key=lambda path: -entries[path].st_mtime_ns):
        total += entries[path].st_size
        if total > MOST_BYTES:
            path.unlink(missing_ok=True)
