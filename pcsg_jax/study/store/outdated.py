"""Blocks that a study must not be continued from: of corrected faults, or of changed code."""

from collections.abc import Callable
from functools import partial
from itertools import product

from pcsg_jax.errors import StoreError, listing
from pcsg_jax.study.store.blocks import STATUS_NAMES, BlockName
from pcsg_jax.study.store.corrections import fault_in
from pcsg_jax.study.store.folder import Store
from pcsg_jax.study.store.manifest import Manifest, code_stamp

Findings = dict[str, dict[BlockName, str]]  # by cause, each block with its method's name

_CHANGED = "your code was different"


def outdated_blocks(store: Store, manifest: Manifest, refuse: bool = True) -> Findings:
    """With `refuse`, a block from another version of the user's functions is an error."""
    found: Findings = {}
    for cell, method in product(manifest.cells, manifest.methods):
        headers, code = store.headers(cell["id"], method["id"]), code_stamp(cell, method)
        fault = None
        if any(header.code is None for header in headers.values()):
            is_singular = partial(_has_singular_fits, store, cell["id"], method["id"])
            fault = fault_in(manifest, cell, method, is_singular)
        for name, (stamp, dtype, *_) in headers.items():
            cause = fault if stamp is None else _change_between(stamp, code)
            if dtype not in (None, manifest.dtype):  # from a folder that was copied into this one
                cause = f"the dtype was {dtype}, and not {manifest.dtype}"
            if refuse and stamp is not None and cause == _CHANGED:
                changed = "a kind" if cell.get("code", "") not in stamp else method["name"]
                raise StoreError(
                    f"The spec conflicts with the study in {store.folder}: the code of {changed} "
                    "has changed, or a default, global, attribute, helper or metric that it uses. "
                    "Choose another folder."
                )
            if cause:
                found.setdefault(cause, {})[name] = method["name"]
    return found


def describe(findings: Findings) -> list[str]:
    """A sentence for each cause."""
    return [
        f"The stored results of {listing(dict.fromkeys(blocks.values()))} in "
        f"{len({name.cell for name in blocks}):,} cell(s) may be wrong: "
        f"when they were made, {cause}."
        for cause, blocks in findings.items()
    ]


def set_aside_outdated(store: Store, manifest: Manifest, report: Callable[[str], None]) -> None:
    if findings := outdated_blocks(store, manifest):
        place = store.set_aside([name for blocks in findings.values() for name in blocks])
        for sentence in describe(findings):
            report(f"{sentence} They are kept in {place}, and are recomputed now.")


def _change_between(stamp: str, code: str) -> str | None:
    if stamp == code:
        return None
    is_comparable = stamp.split()[:1] == code.split()[:1]
    return (
        _CHANGED if is_comparable else "Python was of another version, so your code may have been"
    )


def _has_singular_fits(store: Store, cell: str, method: str) -> bool:
    singular = STATUS_NAMES.index("not_applicable")
    names = store.headers(cell, method)
    return any(singular in store.read(*name[:4])["status"] for name in names)
