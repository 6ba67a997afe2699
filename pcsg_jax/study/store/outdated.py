"""Blocks that a study must not be continued from: of corrected faults, or of changed code."""

import json
from collections.abc import Callable
from functools import cache, partial
from itertools import product

from pcsg_jax.common.errors import StoreError, listing
from pcsg_jax.study.store.blocks import STATUS_NAMES, BlockName, Header
from pcsg_jax.study.store.corrections import StoredResults, fault_in
from pcsg_jax.study.store.folder import Store
from pcsg_jax.study.store.manifest import Manifest, code_stamp

Findings = dict[str, dict[BlockName, str]]  # by cause, each block with its method's name


def outdated_blocks(store: Store, manifest: Manifest, refuse: bool = True) -> Findings:
    """With `refuse`, a block from another version of the user's functions is an error."""
    found: Findings = {}
    for cell, method in product(manifest.cells, manifest.methods):
        has_status = partial(_has_status, store, cell["id"], method["id"])
        fault_of = cache(partial(fault_in, StoredResults(manifest, cell, method, has_status)))
        for name, header in store.headers(cell["id"], method["id"]).items():
            cause = fault_of(_release_of(header), header.code)
            if header.dtype not in (None, manifest.dtype):  # from a folder copied into this one
                cause = f"the dtype was {header.dtype}, and not {manifest.dtype}"
            stamps = header.code or "", code_stamp(cell, method)
            if not cause and (changed := _changed_part(*stamps, method["name"])):
                if refuse:
                    raise changed_code(store, changed)
                cause = "your code was different"
            if cause:
                found.setdefault(cause, {})[name] = method["name"]
    return found


def changed_code(store: Store, name: str) -> StoreError:
    return StoreError(
        f"The spec conflicts with the study in {store.folder}: the code of {name} has changed, or "
        "a value, helper, library, sampler or metric that it runs with. Choose another folder."
    )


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


def _release_of(header: Header) -> str | None:
    return None if header.code is None else json.loads(header.environment or "{}").get("pcsg-jax")


def _changed_part(stored: str, current: str, method: str) -> str | None:
    """Stamps of different tracers cannot be compared, and are left to `study.recheck`."""
    if stored == current or stored.split()[:1] != current.split()[:1]:
        return None
    return method if stored.split()[1] == current.split()[1] else "a kind"


def _has_status(store: Store, cell: str, method: str, status: str) -> bool:
    names = store.headers(cell, method)
    return any(STATUS_NAMES.index(status) in store.read(*name[:4])["status"] for name in names)
