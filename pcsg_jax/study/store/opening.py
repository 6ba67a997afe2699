"""Opening a result folder for writing: the lock, and whether the study fits what is there."""

import contextlib
import errno
from collections.abc import Iterator
from pathlib import Path

from filelock import FileLock, Timeout

from pcsg_jax.common.errors import StoreError
from pcsg_jax.io.outputs import MANIFEST_FILE
from pcsg_jax.io.writing import DRAFT_PATTERN, OverwriteRule
from pcsg_jax.study.store.blocks import BlockName
from pcsg_jax.study.store.folder import Store, check_compatible, unwritable
from pcsg_jax.study.store.manifest import BLOCKS, MANIFEST, Manifest, UnreadableManifestError

_LOCK = ".lock"
_NO_LOCKS = errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP, errno.ENOTSUP


@contextlib.contextmanager
def open_for_writing(folder: Path, manifest: Manifest, rule: OverwriteRule) -> Iterator[Store]:
    """Check that the study fits the folder, and lock it unless this is a shard."""
    _check_manifest(folder, manifest, rule)  # before anything is put into it
    with contextlib.nullcontext() if manifest.shards else sole_writer(folder):
        _check_manifest(folder, manifest, rule)
        try:
            (folder / BLOCKS).mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise unwritable(folder, error) from None
        yield Store(folder)


@contextlib.contextmanager
def sole_writer(folder: Path) -> Iterator[None]:
    """Make the folder, and keep others from repeating its work. The lock dies with its process.

    No result depends on it, so a file system without locks does without. A lock that is only a
    file would outlive a killed job, and bar the same job on another node.
    """
    lock = FileLock(folder / _LOCK, fallback_to_soft=False)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock.acquire(blocking=False)
    except Timeout:
        raise StoreError(
            f"Another process is writing to {folder}. Wait, or choose another folder."
        ) from None
    except OSError as error:
        if error.errno not in _NO_LOCKS:
            raise unwritable(folder, error) from None
    try:
        for leftover in folder.glob(DRAFT_PATTERN):
            with contextlib.suppress(OSError):
                leftover.unlink()
        yield
    finally:
        lock.release()


def _check_manifest(folder: Path, manifest: Manifest, rule: OverwriteRule) -> None:
    path = folder / MANIFEST
    rule.check_name(path, MANIFEST_FILE.suffix)
    try:
        check_compatible(folder, manifest)
    except UnreadableManifestError:
        has_blocks = any(BlockName.parse(each.name) for each in (folder / BLOCKS).glob("*"))
        if has_blocks and not rule.force and path.stat().st_size:
            raise
        rule.check(path, MANIFEST_FILE)
