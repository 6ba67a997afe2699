"""The result folder. Every file appears whole or not at all, so a crash costs only open work."""

from __future__ import annotations

import bisect
import contextlib
import itertools
import os
import shutil
import time
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

import numpy as np
from filelock import FileLock, Timeout

from pcsg_jax.errors import StoreError
from pcsg_jax.study.store.blocks import BlockName, Records, decode, stamp_of
from pcsg_jax.study.store.manifest import MANIFEST, Manifest

BLOCKS = "replicates"
INPUTS = "inputs.npz"
SUMMARIES = ("summary.csv", "differences.csv", "cell_differences.csv", "summary.png")
_SUPERSEDED = "superseded"
_LOCK = ".lock"
_PARTIAL = ".partial-"
_DAMAGED = "damaged"


class Store:
    """The blocks of a folder, indexed by cell and method."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._blocks: defaultdict[tuple[str, str], list[BlockName]] = defaultdict(list)
        for name in filter(None, (BlockName.parse(p.name) for p in (folder / BLOCKS).glob("*"))):
            bisect.insort(self._blocks[name.cell, name.method], name)

    def drop_damaged(self, report: Callable[[str], None], move: bool) -> None:
        """Forget each block that fails its checksum; with `move`, also put its file aside."""
        for names in self._blocks.values():
            for name in [name for name in names if self._content(name) is None]:
                names.remove(name)
                path = self.folder / BLOCKS / str(name)
                advice = "Run the study again to recompute them."
                if move:
                    (self.folder / _DAMAGED).mkdir(exist_ok=True)
                    path.replace(self.folder / _DAMAGED / path.name)
                    advice = f"It was moved to {_DAMAGED}/, and they will be recomputed."
                report(
                    f"{path} is damaged, so its {name.stop - name.start:,} replicates are left "
                    f"out. {advice}"
                )

    def stamps(self, cell: str, method: str) -> dict[BlockName, str | None]:
        """The stamp of each sound block."""
        contents = ((name, self._content(name)) for name in self._blocks[cell, method])
        return {name: stamp_of(content) for name, content in contents if content is not None}

    def set_aside(self, names: list[BlockName]) -> Path:
        """Move these blocks to a new folder, which opens as the study that they were part of."""
        try:
            place = keep_copies(self.folder, (MANIFEST, INPUTS, *SUMMARIES))
            (place / BLOCKS).mkdir()
            for name in names:
                (self.folder / BLOCKS / str(name)).replace(place / BLOCKS / str(name))
        except OSError as error:
            raise _unwritable(self.folder, error) from None
        self.forget(names)
        return place

    def forget(self, names: Iterable[BlockName]) -> None:
        for name in names:
            self._blocks[name.cell, name.method].remove(name)

    def missing(self, cell: str, method: str, stop: int) -> list[tuple[int, int]]:
        """The runs of replicates below `stop` that no block holds."""
        gaps, reached = [], 0
        for name in self._blocks[cell, method]:
            if reached < min(name.start, stop):
                gaps.append((reached, min(name.start, stop)))
            reached = max(reached, name.stop)
        return [*gaps, (reached, stop)] if reached < stop else gaps

    def read(self, cell: str, method: str, start: int, stop: int) -> Records:
        """Whichever of these replicates are stored, in order; no columns if none is."""
        parts = []
        for name in self._blocks[cell, method]:
            if max(start, name.start) < min(stop, name.stop):
                content = self._content(name)
                if content is None:
                    raise StoreError(
                        f"{self.folder / BLOCKS / str(name)} is damaged. Run the study again."
                    )
                wanted = slice(max(start - name.start, 0), stop - name.start)
                parts.append({key: column[wanted] for key, column in decode(content).items()})
                start = name.stop
        return {key: np.concatenate([part[key] for part in parts]) for key in (parts or [{}])[0]}

    def add(self, name: BlockName, content: bytes) -> None:
        # No flush to the disk here: after a power cut the checksum finds what was lost.
        self.write(f"{BLOCKS}/{name}", content, durable=False)
        bisect.insort(self._blocks[name.cell, name.method], name)

    def write(self, name: str, content: bytes, durable: bool = True) -> None:
        path = self.folder / name
        partial = self.folder / f"{_PARTIAL}{path.name}"
        try:
            with partial.open("wb") as file:
                file.write(content)
                if durable:
                    file.flush()
                    os.fsync(file.fileno())
            _replace(partial, path)
        except OSError as error:
            with contextlib.suppress(OSError):
                partial.unlink()
            raise _unwritable(self.folder, error) from None

    def _content(self, name: BlockName) -> bytes | None:
        try:
            content = (self.folder / BLOCKS / str(name)).read_bytes()
        except OSError:
            return None
        return content if name.matches(content) else None


def keep_copies(folder: Path, names: Iterable[str]) -> Path:
    """A new folder for superseded results, with a copy of each of these files that exists."""
    places = (folder / _SUPERSEDED / str(number) for number in itertools.count(1))
    place = next(each for each in places if not each.exists())
    place.mkdir(parents=True)
    for name in (name for name in names if (folder / name).exists()):
        shutil.copy2(folder / name, place)
    return place


def _replace(source: Path, target: Path) -> None:
    """Windows refuses while another process, such as a virus scanner, is reading either."""
    for pause in (0.01, 0.1, 1):
        with contextlib.suppress(PermissionError):
            source.replace(target)
            return
        time.sleep(pause)
    source.replace(target)


@contextlib.contextmanager
def open_for_writing(folder: Path, manifest: Manifest) -> Iterator[Store]:
    """Lock the folder and check that the study fits it. The lock dies with its process."""
    is_ours = any((folder / name).exists() for name in (MANIFEST, _LOCK, BLOCKS))
    if not is_ours and any((folder / name).exists() for name in ("summary.csv", INPUTS)):
        raise StoreError(
            f"{folder} holds files that a study would overwrite. Choose another folder."
        )
    lock = FileLock(folder / _LOCK)
    try:
        (folder / BLOCKS).mkdir(parents=True, exist_ok=True)
        lock.acquire(blocking=False)
    except Timeout:
        raise StoreError(
            f"Another process is writing to {folder}. Wait, or choose another folder."
        ) from None
    except NotImplementedError:
        raise StoreError(
            f"The file system of {folder} has no locks. Choose another folder."
        ) from None
    except OSError as error:
        raise _unwritable(folder, error) from None
    try:
        check_compatible(folder, manifest)
        for leftover in folder.glob(f"{_PARTIAL}*"):
            leftover.unlink()
        yield Store(folder)
    finally:
        lock.release()


def check_compatible(folder: Path, manifest: Manifest) -> None:
    """Refuse a conflict with what the folder holds; otherwise carry its history over."""
    if not (folder / MANIFEST).exists():
        return
    earlier = Manifest.read(folder)
    if differences := earlier.conflicts_with(manifest):
        lines = "".join(f"\n  {difference}" for difference in differences)
        raise StoreError(
            f"The spec conflicts with the study in {folder}:{lines}\nChoose another folder."
        )
    manifest.environments = earlier.environments


def _unwritable(folder: Path, error: OSError) -> StoreError:
    return StoreError(
        f"Cannot write to {folder}: {error.strerror or error}. Finished blocks are safe; "
        "once that is mended, the same command resumes the study."
    )
