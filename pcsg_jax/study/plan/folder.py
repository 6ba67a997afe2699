"""A plan's folder: a study's blocks, and `plan.json` in place of its manifest."""

import contextlib
import json
from collections.abc import Iterator
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from pcsg_jax.common.errors import StoreError
from pcsg_jax.io import outputs
from pcsg_jax.io.writing import OverwriteRule
from pcsg_jax.study.plan.key import SearchedKey
from pcsg_jax.study.store.folder import (
    PLAN_INDEX,
    PLAN_TABLE,
    Store,
    read_file,
    refuse_conflicts,
    unwritable,
)
from pcsg_jax.study.store.manifest import BLOCKS, MANIFEST, Manifest
from pcsg_jax.study.store.opening import sole_writer

FORMAT = 1

Index = dict[str, Any]


def index_bytes(index: Index, manifest: Manifest) -> bytes:
    content = {"format": FORMAT} | index | {"study": asdict(manifest)}
    return json.dumps(content, ensure_ascii=False).encode() + b"\n"


def read_index(folder: Path) -> tuple[Index, Manifest]:
    content = read_file(folder / PLAN_INDEX)
    try:
        index = json.loads(content)
        if index["format"] <= FORMAT:
            return index, Manifest(**index.pop("study"))
    except (ValueError, KeyError, TypeError, RecursionError) as error:
        raise StoreError(
            f"{folder / PLAN_INDEX} is damaged ({error!r}). Delete it and run the same plan again: "
            "the finished blocks will be kept."
        ) from None
    raise StoreError(f"{folder} was written by a later release. Upgrade pcsg-jax.")


@contextlib.contextmanager
def open_plan_folder(
    folder: Path, manifest: Manifest, key: SearchedKey, rule: OverwriteRule, is_shard: bool
) -> Iterator[Store]:
    """Check that the plan fits the folder, and lock it unless this is a shard."""

    def others(each: Manifest) -> Manifest:
        kept = {k: v for k, v in each.parameters.items() if not key.is_parameter(k)}
        return replace(each, parameters=kept)

    if outputs.MANIFEST_FILE.is_ours(folder / MANIFEST):
        raise StoreError(f"{folder} holds a study. Choose another folder.")
    rule.check(folder / PLAN_INDEX, outputs.PLAN_INDEX)
    rule.check(folder / PLAN_TABLE, outputs.PLAN_TABLE)
    if outputs.PLAN_INDEX.is_ours(folder / PLAN_INDEX):
        refuse_conflicts(folder, others(read_index(folder)[1]), others(manifest))
    with contextlib.nullcontext() if is_shard else sole_writer(folder):
        try:
            (folder / BLOCKS).mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise unwritable(folder, error) from None
        yield Store(folder)
