"""The result folder. Every file appears whole or not at all, so a crash costs only open work."""

from __future__ import annotations

import bisect
import contextlib
import itertools
import os
import shutil
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from pathlib import Path

import numpy as np

from pcsg_jax.common.errors import StoreError
from pcsg_jax.io import outputs
from pcsg_jax.io.retrying import retrying
from pcsg_jax.io.writing import FileKind, write_whole
from pcsg_jax.study.store.blocks import BlockName, Header, Records, decode, header_of, tail_of
from pcsg_jax.study.store.columns import all_columns
from pcsg_jax.study.store.manifest import BLOCKS, MANIFEST, Manifest, NoManifestError, unreadable

INPUTS = "inputs.npz"
PLOT = "summary.png"
RARE_INDEX, RARE_CASES, RARE_TABLE = "rare.json", "rare_cases.npz", "rare.csv"
PLAN_INDEX, PLAN_TABLE, PLAN_PLOT = "plan.json", "plan.csv", "plan.png"
SUMMARIES = {
    "summary.csv": outputs.SUMMARY,
    "differences.csv": outputs.DIFFERENCES,
    "cell_differences.csv": outputs.CELL_DIFFERENCES,
    PLOT: outputs.STUDY_PLOT,
}
_COLUMNS = f"{BLOCKS}/0-columns.parquet"  # which sorts before every block
_SUPERSEDED = "superseded"
_DAMAGED = "damaged"


class Store:
    """The blocks of a folder, indexed by cell and method. Others may be writing there too."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._headers: dict[BlockName, Header] = {}  # of the blocks found sound
        self._ignored: set[BlockName] = set()
        self.refresh()

    def refresh(self) -> None:
        """List the blocks anew."""
        self._blocks: defaultdict[tuple[str, str], list[BlockName]] = defaultdict(list)
        self._listed = self._listing()
        for name in sorted(self._listed - self._ignored):
            self._blocks[name.cell, name.method].append(name)

    def narrow(self, spans: Mapping[str, tuple[int, int]]) -> None:
        """Until the next `refresh`, see only the blocks that touch each cell's span.

        A shard thus need not read the others' work. One block of each kind stays, as a witness to
        the code that they ran.
        """
        for (cell, _), names in self._blocks.items():
            start, stop = spans.get(cell, (0, 0))
            names[1:] = [name for name in names[1:] if name.start < stop and start < name.stop]

    def drop_damaged(self, report: Callable[[str], None], move: bool) -> None:
        """Forget each block that fails its checksum; with `move`, also put its file aside."""
        for names in self._blocks.values():
            for name in [name for name in names if self._header(name) is None]:
                names.remove(name)
                path = self._path(name)
                if name not in self._listed:  # another process has just moved it
                    continue
                advice = "Run the study again to recompute them."
                if move:
                    self._move([name], self.folder / _DAMAGED)
                    advice = f"It was moved to {_DAMAGED}/, and they will be recomputed."
                else:
                    self._ignored.add(name)
                report(
                    f"{path} is damaged, so its {name.stop - name.start:,} replicates are left "
                    f"out. {advice}"
                )

    def headers(self, cell: str, method: str) -> dict[BlockName, Header]:
        """That of each sound block."""
        pairs = ((name, self._header(name)) for name in self._blocks[cell, method])
        return {name: header for name, header in pairs if header is not None}

    def environments(self) -> list[str]:
        """Where the blocks read so far were made, each as JSON."""
        return sorted({each.environment for each in self._headers.values() if each.environment})

    def set_aside(self, names: list[BlockName]) -> Path:
        """Move these blocks to a new folder, which opens as the study that they were part of."""
        place = keep_copies(self.folder, (MANIFEST, INPUTS, *SUMMARIES))
        self._move(names, place / BLOCKS)
        for name in names:
            self._drop(name)
        return place

    def forget(self, names: Iterable[BlockName]) -> None:
        for name in names:
            self._drop(name)
            self._ignored.add(name)

    def missing(self, cell: str, method: str, start: int, stop: int) -> list[tuple[int, int]]:
        """The runs of these replicates that no block holds."""
        gaps, reached = [], start
        for name in self._blocks[cell, method]:
            if reached < min(name.start, stop):
                gaps.append((reached, min(name.start, stop)))
            reached = max(reached, name.stop)
        return [*gaps, (reached, stop)] if reached < stop else gaps

    def read(self, cell: str, method: str, start: int, stop: int) -> Records:
        """Whichever of these replicates are stored, in order and once each; or no columns."""
        parts, reached = [], start
        for name in self._blocks[cell, method]:
            if max(reached, name.start) < min(stop, name.stop):
                content = self._content(name)
                if content is None:
                    self.refresh()
                    if name not in self._blocks[cell, method]:  # another process has tidied up
                        return self.read(cell, method, start, stop)
                    raise StoreError(f"{self._path(name)} is damaged. Run the study again.")
                wanted = slice(max(reached - name.start, 0), stop - name.start)
                parts.append({key: column[wanted] for key, column in decode(content).items()})
                reached = name.stop
        # An earlier release may have recorded fewer columns.
        return {
            key: np.concatenate(
                [part[key] if key in part else np.nan * part["replicate"] for part in parts]
            )
            for key in max(parts, key=len, default={})
        }

    def add(self, name: BlockName, content: bytes, durable: bool = False) -> None:
        # By default no flush to the disk: after a power cut the checksum finds what was lost.
        self.write(f"{BLOCKS}/{name}", content, durable)
        self._listed.add(name)
        self._headers[name] = header_of(content)
        if name not in self._blocks[name.cell, name.method]:
            bisect.insort(self._blocks[name.cell, name.method], name)

    def write(self, name: str, content: bytes, durable: bool = True) -> None:
        path = self.folder / name
        try:
            # The draft is also missing if a run that began just now took it for a leftover.
            retrying(partial(write_whole, path, content, durable, self.folder), path.parent.is_dir)
        except OSError as error:
            raise unwritable(self.folder, error) from None

    def remove_summaries(self, kinds: Mapping[str, FileKind] = SUMMARIES) -> None:
        """They no longer describe the study. A user's file of such a name stays."""
        for name, kind in kinds.items():
            if kind.is_ours(self.folder / name):
                self._remove(self.folder / name)

    def repeats(self) -> dict[BlockName, int]:
        """The blocks that repeat replicates of earlier ones, each with its first new replicate."""
        found = {}
        for names in self._blocks.values():
            reached = 0
            for name in names:
                if name.start < reached:
                    found[name] = reached
                reached = max(reached, name.stop)
        return found

    def remove_repeats(self) -> None:
        """For those who read the files directly, and would count such replicates twice."""
        tails = set()
        for name, first_new in self.repeats().items():
            if name in tails or (content := self._content(name)) is None:
                continue
            if first_new < name.stop:
                tail, rest = tail_of(name, content, first_new)
                self.add(tail, rest, durable=True)
                tails.add(tail)
            self._remove(self._path(name))
            self._drop(name)

    def declare_columns(self) -> None:
        """pyarrow takes a folder's columns from its first file, and silently drops any others.

        So where blocks differ, as after a spec has gained an axis, an empty file names them all.
        """
        names = itertools.chain(*self._blocks.values())
        layouts = {header.columns: None for header in map(self._header, names) if header}
        if len(layouts) > 1:
            self.write(_COLUMNS, all_columns(layouts))
        else:
            self._remove(self.folder / _COLUMNS)

    def _path(self, name: BlockName) -> Path:
        return self.folder / BLOCKS / str(name)

    def _listing(self) -> set[BlockName]:
        place = self.folder / BLOCKS
        try:
            names = retrying(partial(os.listdir, place), place.is_dir)
        except (FileNotFoundError, NotADirectoryError):
            return set()
        except OSError as error:
            raise unreadable(place, error) from None
        return set(filter(None, map(BlockName.parse, names)))

    def _content(self, name: BlockName) -> bytes | None:
        """None if the block is gone, or fails its checksum. An error says nothing of its bytes."""

        def is_still_listed() -> bool:
            if name in self._listed:
                self._listed = self._listing()
            return name in self._listed

        try:
            content = retrying(self._path(name).read_bytes, is_still_listed)
        except OSError as error:
            if not is_still_listed():
                return None
            raise unreadable(self._path(name), error) from None
        return content if name.matches(content) else None

    def _header(self, name: BlockName) -> Header | None:
        if name not in self._headers and (content := self._content(name)) is not None:
            self._headers[name] = header_of(content)
        return self._headers.get(name)

    def _drop(self, name: BlockName) -> None:
        self._blocks[name.cell, name.method].remove(name)
        self._headers.pop(name, None)

    def _move(self, names: Iterable[BlockName], place: Path) -> None:
        try:
            place.mkdir(exist_ok=True)
            for name in names:
                with contextlib.suppress(FileNotFoundError):  # another shard was first
                    retrying(partial(self._path(name).replace, place / str(name)))
        except OSError as error:
            raise unwritable(self.folder, error) from None

    def _remove(self, path: Path) -> None:
        try:
            retrying(partial(path.unlink, missing_ok=True))
        except OSError as error:
            raise unwritable(self.folder, error) from None


def read_file(path: Path) -> bytes:
    """One that the folder's manifest or index says is there."""
    try:
        return retrying(path.read_bytes, lambda: True)
    except FileNotFoundError:
        raise StoreError(f"{path} is missing. Run the same command again.") from None
    except OSError as error:
        raise unreadable(path, error) from None


def keep_copies(folder: Path, names: Iterable[str]) -> Path:
    """A new folder for superseded results, with a copy of each of these files that exists."""
    try:
        (folder / _SUPERSEDED).mkdir(exist_ok=True)
        for number in itertools.count(1):
            with contextlib.suppress(FileExistsError):
                (place := folder / _SUPERSEDED / str(number)).mkdir()
                break
        for name in names:
            with contextlib.suppress(FileNotFoundError):
                shutil.copy2(folder / name, place)
    except OSError as error:
        raise unwritable(folder, error) from None
    return place


def check_compatible(folder: Path, manifest: Manifest) -> None:
    """Refuse a conflict with what the folder holds; otherwise carry its history over."""
    if outputs.PLAN_INDEX.is_ours(folder / PLAN_INDEX):
        raise StoreError(f"{folder} holds a plan. Choose another folder.")
    try:
        earlier = Manifest.read(folder)
    except NoManifestError:
        return
    refuse_conflicts(folder, earlier, manifest)
    manifest.environments = earlier.environments


def refuse_conflicts(folder: Path, earlier: Manifest, manifest: Manifest) -> None:
    if differences := earlier.conflicts_with(manifest):
        lines = "".join(f"\n  {difference}" for difference in differences)
        raise StoreError(
            f"The spec conflicts with the study in {folder}:{lines}\nChoose another folder."
        )


def unwritable(folder: Path, error: OSError) -> StoreError:
    return StoreError(
        f"Cannot write to {folder}: {error.strerror or error}. Finished work is safe; "
        "once that is mended, the same command resumes it."
    )
