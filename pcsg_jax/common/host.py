"""What this computer has to offer."""

import math
import os
import shutil
from collections.abc import Iterable, Iterator
from functools import cache
from pathlib import Path, PurePosixPath

_ROOT = Path("/")
_ASSUMED_MEMORY = 16 << 30


def core_count() -> int:
    """The cores that this process may use, within its CPU quota and its Slurm job's share."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    # Slurm confines a job to its share only where the cluster is set up to.
    granted = _positive(os.environ.get("SLURM_CPUS_ON_NODE", "").split())
    return min([cores or 1, *_quotas(_ROOT), *granted])


def memory_bytes() -> int:
    """Physical memory, or the limit of the container or job where that is lower."""
    try:
        limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    except (AttributeError, ValueError, OSError):  # on Windows, or in a sandbox
        limits = [_ASSUMED_MEMORY]
    for group in _control_groups(_ROOT, "memory"):
        limits += _numbers(group, "memory.max", "memory.limit_in_bytes")
    return min(limits)


def has_nvidia_driver() -> bool:
    return (_ROOT / "proc/driver/nvidia/version").exists() or bool(shutil.which("nvidia-smi"))


@cache
def _quotas(root: Path) -> list[int]:
    files = "cpu.max", "cpu.cfs_quota_us", "cpu.cfs_period_us"
    pairs = (_numbers(group, *files) for group in _control_groups(root, "cpu"))
    return [math.ceil(pair[0] / pair[1]) for pair in pairs if len(pair) == 2]


def _control_groups(root: Path, controller: str) -> Iterator[Path]:
    """The folders of this process's Linux cgroup, of version 1 or 2, and of all above it."""
    for line in _text(root / "proc/self/cgroup").splitlines():
        _, controllers, path = line.split(":", 2)
        if not controllers or controller in controllers.split(","):
            own = PurePosixPath(path.lstrip("/"))
            yield from (root / "sys/fs/cgroup" / controllers / part for part in (own, *own.parents))


def _numbers(folder: Path, *names: str) -> list[int]:
    """The positive numbers in these files. "max" and -1 stand for no limit."""
    return _positive(word for name in names for word in _text(folder / name).split())


def _positive(words: Iterable[str]) -> list[int]:
    return [int(word) for word in words if word.isdecimal() and int(word)]


def _text(path: Path) -> str:
    try:
        return path.read_text(errors="replace")
    except OSError:
        return ""


def describe_bytes(count: float) -> str:
    """A size for people to read.

    >>> describe_bytes(3 << 29)
    '1.5 GiB'
    """
    for unit in ("bytes", "KiB", "MiB", "GiB"):
        if count < 1024:
            return f"{count:.4g} {unit}"
        count /= 1024
    return f"{count:.4g} TiB"
