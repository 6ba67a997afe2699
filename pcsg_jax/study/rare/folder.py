"""Opening a folder of `rare` for writing, with the estimates that it holds already."""

import contextlib
from collections.abc import Callable, Iterator
from pathlib import Path

from pcsg_jax.common.errors import StoreError
from pcsg_jax.io import outputs
from pcsg_jax.io.writing import OverwriteRule
from pcsg_jax.study.rare.result import FILES, RareResult
from pcsg_jax.study.store.folder import PLAN_INDEX, RARE_INDEX, keep_copies
from pcsg_jax.study.store.manifest import MANIFEST
from pcsg_jax.study.store.opening import sole_writer


@contextlib.contextmanager
def open_rare_folder(
    folder: Path, wanted: list[str], rule: OverwriteRule, report: Callable[[str], None]
) -> Iterator[RareResult | None]:
    """Yields what the folder holds, unless writing there would lose something."""
    if outputs.MANIFEST_FILE.is_ours(folder / MANIFEST):
        raise StoreError(f"{folder} holds a study. Choose another folder.")
    if outputs.PLAN_INDEX.is_ours(folder / PLAN_INDEX):
        raise StoreError(f"{folder} holds a plan. Choose another folder.")
    for name, kind in FILES.items():
        rule.check(folder / name, kind)
    with sole_writer(folder):
        is_ours = outputs.RARE_INDEX.is_ours(folder / RARE_INDEX)
        earlier = RareResult.read(folder) if is_ours else None
        if earlier and not set(earlier.wanted) <= set(wanted):
            raise StoreError(f"{folder} holds results that this spec lacks. Choose another folder.")
        if earlier and any(earlier.faults):
            report(
                "Some of the folder's results predate a correction. They are kept in "
                f"{keep_copies(folder, FILES)}, and are recomputed now."
            )
        yield earlier
