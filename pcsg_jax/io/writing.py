"""The one way to write a file: whole or not at all, and never over what is not ours."""

import contextlib
import os
import shutil
import time
import uuid
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import NamedTuple

from pcsg_jax.common.errors import StoreError
from pcsg_jax.io.retrying import retrying

_DRAFT_PREFIX = ".partial-"
DRAFT_PATTERN = _DRAFT_PREFIX + "[0-9a-f]" * 32

# Programs trust these endings, and would call a file with other content damaged.
_BINARY_SUFFIXES = (
    *(".xlsx", ".xlsm", ".xlsb", ".xls", ".ods", ".docx", ".pdf", ".parquet", ".feather"),
    *(".png", ".jpg", ".jpeg", ".npz", ".zip", ".gz"),
)


class FileKind(NamedTuple):
    """Something that we write. `matches` tells by its content whether a file is one."""

    description: str
    suffix: str
    matches: Callable[[Path], bool]

    def is_ours(self, path: Path) -> bool:
        try:
            return retrying(lambda: path.is_file() and self.matches(path), path.is_file)
        except Exception:  # another program's file can make a reader raise nearly anything
            return False


class OverwriteRule(NamedTuple):
    """An empty file, or our own output of the same kind, may be replaced. Any other needs `force`.

    The `inputs`, which are files or folders, never are.
    """

    force: bool = False
    inputs: Iterable[Path | None] = ()

    def check_name(self, path: Path, suffix: str) -> None:
        """Refuse what not even `force` allows."""
        if path.suffix.lower() in _BINARY_SUFFIXES and path.suffix.lower() != suffix:
            raise StoreError(
                f"{path} would not be a real {path.suffix} file. End its name in {suffix}."
            )
        protect_inputs(path, self.inputs)
        try:
            if retrying(path.is_dir):
                raise StoreError(f"{path} is a folder. Name a file.")
            if retrying(path.exists) and not os.access(path, os.W_OK):
                raise StoreError(f"Cannot write {path}: it is read-only.")
        except OSError as error:
            raise _unwritable(path, error) from None

    def allows(self, path: Path, kind: FileKind) -> bool:
        # In this order, a file that another shard removes meanwhile is not taken for the user's.
        return self.force or kind.is_ours(path) or _is_vacant(path)

    def check(self, path: Path, kind: FileKind) -> None:
        self.check_name(path, kind.suffix)
        if not self.allows(path, kind):
            raise StoreError(
                f"{path} exists, and is not {kind.description}, so writing would overwrite your "
                "own file. Choose another place, or replace it with --force."
            )

    def write(self, path: Path, kind: FileKind, content: bytes) -> None:
        self.check(path, kind)
        try:
            if _is_stream(path):
                path.write_bytes(content)
                return
            target = Path(os.path.realpath(path))  # a link stays a link
            target.parent.mkdir(parents=True, exist_ok=True)
            write_whole(target, content)
        except OSError as error:
            raise _unwritable(path, error) from None


def protect_inputs(path: Path, inputs: Iterable[Path | None]) -> None:
    target = Path(os.path.realpath(path))
    for source in filter(None, inputs):
        if any(_is_same(source, place) for place in (target, *target.parents)):
            raise StoreError(
                f"Writing {path} would overwrite the input {source}. Choose another name."
            )


def write_whole(
    path: Path, content: bytes, durable: bool = True, drafts: Path | None = None
) -> None:
    """Write a draft, in the folder `drafts` or beside the file, and rename it.

    Each draft has a name of its own, so writers need no lock. `durable` waits for the disk.
    """
    draft = (drafts or path.parent) / f"{_DRAFT_PREFIX}{uuid.uuid4().hex}"
    try:
        with draft.open("xb") as file:
            with contextlib.suppress(OSError):
                shutil.copymode(path, draft)
            file.write(content)
            if durable:
                file.flush()
                os.fsync(file.fileno())
        _replace(draft, path)
    except BaseException:
        with contextlib.suppress(OSError):
            draft.unlink()
        raise


def _replace(source: Path, target: Path) -> None:
    """Windows refuses while another process, such as a virus scanner, is reading either."""
    for pause in (0.01, 0.1, 1):
        with contextlib.suppress(PermissionError):
            source.replace(target)
            return
        time.sleep(pause)
    source.replace(target)


def _is_same(first: Path, second: Path) -> bool:
    try:
        return first.samefile(second)
    except OSError:
        return os.path.realpath(first) == os.path.realpath(second)


def _is_vacant(path: Path) -> bool:
    try:
        return not path.stat().st_size or _is_stream(path)
    except OSError:
        return True


def _is_stream(path: Path) -> bool:
    """A pipe or a device must not be renamed over."""
    is_standard = path.as_posix().startswith(("/dev/stdout", "/dev/stderr", "/dev/fd/"))
    return is_standard or (path.exists() and not path.is_file())


def _unwritable(path: Path, error: OSError) -> StoreError:
    return StoreError(f"Cannot write {path}: {error.strerror or error}.")
