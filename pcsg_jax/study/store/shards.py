"""How a job array divides a study: each shard takes one run of every cell's replicates."""

from collections.abc import Iterator
from numbers import Integral
from typing import Any, NamedTuple

from pcsg_jax.common.errors import InputError
from pcsg_jax.study.store.folder import Store
from pcsg_jax.study.store.manifest import Manifest

MAX_SHARDS = 100_000


class Shard(NamedTuple):
    """The `number` counts from 1."""

    number: int
    total: int

    @classmethod
    def of(cls, pair: Any) -> "Shard":
        is_pair = isinstance(pair, tuple | list) and len(pair) == 2
        if not (is_pair and all(isinstance(each, Integral) for each in pair)):
            raise InputError(f"A shard is two whole numbers (I, N), such as (1, 8), not {pair!r}.")
        number, total = map(int, pair)
        if not 1 <= total <= MAX_SHARDS:
            raise InputError(f"A study takes from 1 to {MAX_SHARDS:,} shards, not {total:,}.")
        if not 1 <= number <= total:
            raise InputError(f"There is no shard {number} of {total}: they run from 1 to {total}.")
        return cls(number, total)

    def span(self, cell: dict[str, Any]) -> tuple[int, int]:
        """Its first replicate in a manifest's cell, and the one after its last.

        The order shifts from one group of cells to the next, which spreads the remainders.
        """
        place, count = (self.number - 1 + cell.get("group", 0)) % self.total, cell["replicates"]
        return place * count // self.total, (place + 1) * count // self.total


WHOLE = Shard(1, 1)


def shard_for(given: object, out: object) -> Shard:
    """From the `shard` and `out` of a study or a plan."""
    if given is None:
        return WHOLE
    shard = Shard.of(given)
    if out is None:
        raise InputError("Shards need a result folder to share: give out.")
    return shard


def is_complete(store: Store, manifest: Manifest) -> bool:
    return next(_gaps(store, manifest), None) is None


def missing_shards(store: Store, manifest: Manifest) -> list[int]:
    """Those of the latest job array that have work left."""
    if not manifest.shards:
        return []
    gaps = _gaps(store, manifest)
    return sorted({number for gap in gaps for number in _shards_holding(*gap, manifest.shards)})


def _gaps(store: Store, manifest: Manifest) -> Iterator[tuple[dict[str, Any], int, int]]:
    for cell in manifest.cells:
        runs = (store.missing(cell["id"], m["id"], 0, cell["replicates"]) for m in manifest.methods)
        yield from ((cell, *run) for run in set().union(*runs))


def _shards_holding(cell: dict[str, Any], start: int, stop: int, total: int) -> set[int]:
    """The numbers of the shards that have any of these replicates to do."""
    count = cell["replicates"]

    def place_of(replicate: int) -> int:
        return ((replicate + 1) * total - 1) // count

    if count < total:  # then some places between the first and the last are empty
        places = list(map(place_of, range(start, stop)))
    else:
        places = list(range(place_of(start), place_of(stop - 1) + 1))
    return {(place - cell.get("group", 0)) % total + 1 for place in places}


def describe_missing(numbers: list[int], total: int, work: str = "study") -> str:
    return (
        f"Missing or unfinished shards, of {total}: {_as_ranges(numbers)}. Run those again, or run "
        f"the {work} without a shard to finish the rest."
    )


def _as_ranges(numbers: list[int]) -> str:
    """Sorted numbers, as `sbatch --array` takes them.

    >>> _as_ranges([1, 2, 3, 7, 9, 10])
    '1-3,7,9-10'
    """
    present = set(numbers)
    firsts = (number for number in numbers if number - 1 not in present)
    lasts = (number for number in numbers if number + 1 not in present)
    return ",".join(f"{a}-{b}" if a < b else str(a) for a, b in zip(firsts, lasts, strict=True))
