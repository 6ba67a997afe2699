"""The library: which coalitions of which agents are candidates. Plain NumPy."""

from __future__ import annotations

import itertools
import math
import random
from collections.abc import Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pcsg_jax.common.errors import InputError

MAX_COALITIONS = 2_000_000
MAX_AGENTS = 1_000_000
_COUNTED_EXACTLY = 10**30

Coalition = tuple[Any, ...]


def coalition_text(members: Iterable[Any]) -> str:
    return "+".join(map(str, members))


@dataclass(frozen=True, eq=False)
class Library:
    """Coalition `j` holds the agents numbered `members[starts[j]:starts[j + 1]]`, ascending.

    >>> library = Library.up_to_size(["a", "b", "c"], 2)
    >>> len(library), library[3]
    (6, ('a', 'b'))
    """

    agents: tuple[Hashable, ...]
    starts: NDArray[np.int64]
    members: NDArray[np.int64]

    @classmethod
    def of(
        cls, coalitions: Iterable[Iterable[Any]], agents: int | Iterable[Any] | None = None
    ) -> Library:
        """The given coalitions of names or numbers. `agents` defaults to those they mention."""
        groups = [_as_group(group, position) for position, group in enumerate(coalitions)]
        mentioned = list(itertools.chain.from_iterable(groups))
        names = _in_natural_order(mentioned) if agents is None else agent_names(agents)
        number = {name: index for index, name in enumerate(names)}
        try:
            members = np.array([number[name] for name in mentioned], np.int64)
        except KeyError as error:
            raise InputError(f"Agent {error} is in a coalition but not among the agents.") from None
        return cls.from_sizes(names, [len(group) for group in groups], members)

    @classmethod
    def from_sizes(cls, agents: Sequence[Hashable], sizes: Any, members: Any) -> Library:
        """From each coalition's size, and all their agent numbers end to end."""
        starts = np.concatenate([[0], np.cumsum(sizes)]).astype(np.int64)
        owners = np.repeat(np.arange(len(starts) - 1), np.diff(starts))
        keys = np.sort(owners * len(agents) + np.asarray(members, np.int64))
        repeated = keys[1:][keys[1:] == keys[:-1]]
        if len(repeated):
            owner, agent = divmod(int(repeated[0]), len(agents))
            raise InputError(f"Coalition {owner} names agent {agents[agent]!r} twice.")
        return cls(tuple(agents), starts, keys - owners * len(agents))

    @classmethod
    def up_to_size(
        cls, agents: int | Iterable[Any], max_size: int, size: int | None = None, seed: int = 0
    ) -> Library:
        """All sets of 1 to `max_size` agents, smallest first; or `size` of them at random."""
        names = agent_names(agents)
        total = checked_count(len(names), max_size, size)
        max_size = min(max_size, len(names))
        groups: Iterable[tuple[int, ...]]
        if size is None or 2 * size > total:
            groups = itertools.chain.from_iterable(
                itertools.combinations(range(len(names)), k) for k in range(1, max_size + 1)
            )
            if size is not None:
                groups = random.Random(seed).sample(list(groups), size)
        else:
            groups = _distinct_random_sets(len(names), max_size, size, random.Random(seed))
        ordered = sorted(groups, key=lambda group: (len(group), group))
        members = np.fromiter(itertools.chain.from_iterable(ordered), np.int64)
        return cls.from_sizes(names, [len(group) for group in ordered], members)

    def __len__(self) -> int:
        return len(self.starts) - 1

    def __getitem__(self, index: int) -> Coalition:
        return tuple(self.agents[agent] for agent in self.numbers(index))

    def __iter__(self) -> Iterator[Coalition]:
        return (self[index] for index in range(len(self)))

    def __repr__(self) -> str:
        return f"Library({len(self.agents):,} agents, {len(self):,} coalitions)"

    def numbers(self, index: int) -> NDArray[np.int64]:
        """The agent numbers of one coalition."""
        index = range(len(self))[index]
        return self.members[self.starts[index] : self.starts[index + 1]]

    def as_lists(self) -> list[list[int]]:
        """The agent numbers of every coalition, for a loop in Python."""
        members = self.members.tolist()
        return [members[start:stop] for start, stop in itertools.pairwise(self.starts.tolist())]

    @cached_property
    def sizes(self) -> NDArray[np.int64]:
        """The number of members of each coalition."""
        return np.diff(self.starts)

    @cached_property
    def owners(self) -> NDArray[np.int64]:
        """For each entry of `members`, its coalition."""
        return np.repeat(np.arange(len(self)), self.sizes)

    def totals(self, per_agent: NDArray[Any]) -> NDArray[np.float64]:
        """For each coalition, the sum of a quantity over its members."""
        return np.bincount(self.owners, per_agent[self.members], len(self)).astype(np.float64)

    def take(self, indices: Any) -> Library:
        """These coalitions, in this order, over the same agents."""
        indices = np.asarray(indices, np.int64)
        sizes = self.sizes[indices]
        starts = np.concatenate([[0], np.cumsum(sizes)]).astype(np.int64)
        positions = np.repeat(self.starts[indices] - starts[:-1], sizes) + np.arange(starts[-1])
        return Library(self.agents, starts, self.members[positions])

    def without_unused_agents(self) -> Library:
        """The same coalitions, over only the agents that they mention."""
        used, members = np.unique(self.members, return_inverse=True)
        return Library(tuple(self.agents[agent] for agent in used), self.starts, members)

    def member_table(self) -> NDArray[np.int32]:
        """Agent numbers as a (largest size, m) table; a small coalition repeats its last."""
        slots = np.arange(self.sizes.max(initial=1))[:, None]
        return self.members[self.starts[:-1] + np.minimum(slots, self.sizes - 1)].astype(np.int32)

    def labels(self) -> NDArray[np.int64]:
        """A number for each coalition, equal exactly where the members are."""
        labels = np.zeros(len(self), np.int64)
        for size in np.unique(self.sizes):
            chosen = np.flatnonzero(self.sizes == size)
            rows = self.members[self.starts[chosen, None] + np.arange(size)]
            order = np.lexsort(rows.T) if size else np.arange(len(chosen))
            changes = np.append(True, (np.diff(rows[order], axis=0) != 0).any(axis=1))
            labels[chosen[order]] = labels.max() + np.cumsum(changes)
        return labels


def checked_count(agents: int, max_size: int, size: int | None = None) -> int:
    """How many sets of up to `max_size` agents exist; refuses a library that cannot be built."""
    if agents < 1 or max_size < 1:
        raise InputError("A library needs at least one agent, and a max_size of at least 1.")
    total = 0
    for k in range(1, min(max_size, agents) + 1):
        total += math.comb(agents, k)
        if total > _COUNTED_EXACTLY:
            break
    if size is not None and not 1 <= size <= total:
        raise InputError(
            f"A library of size {size:,} cannot be drawn: {agents:,} agents form only {total:,} "
            f"coalitions of up to {max_size}."
        )
    wanted = size or total
    if wanted > MAX_COALITIONS:
        count = f"{wanted:,}" if wanted <= _COUNTED_EXACTLY else "over 10^30"
        raise InputError(
            f"The library would hold {count} coalitions ({agents:,} agents, sizes up to "
            f"{max_size}); the limit is {MAX_COALITIONS:,}. Lower max_size, or set a size within "
            'the limit to draw a random subset. In a study, max_size = "all" searches every '
            "coalition and lists none."
        )
    return total


def _distinct_random_sets(
    agents: int, max_size: int, size: int, generator: random.Random
) -> set[tuple[int, ...]]:
    sizes = np.arange(1, max_size + 1)
    log_counts = np.cumsum(np.log((agents - sizes + 1) / sizes))
    weights = np.cumsum(np.exp(log_counts - log_counts.max())).tolist()
    found: set[tuple[int, ...]] = set()
    while len(found) < size:
        (k,) = generator.choices(range(1, max_size + 1), cum_weights=weights)
        found.add(tuple(sorted(generator.sample(range(agents), k))))
    return found


def _as_group(group: Iterable[Any], position: int) -> Coalition:
    if isinstance(group, str | bytes) or not isinstance(group, Iterable):
        raise InputError(
            f"Coalition {position} is {group!r}; give a tuple of agents, such as ({group!r},)."
        )
    members = tuple(group.tolist() if isinstance(group, np.ndarray) else group)
    if not members:
        raise InputError(f"Coalition {position} is empty; every coalition needs a member.")
    return members


def _in_natural_order(mentioned: list[Any]) -> tuple[Hashable, ...]:
    names = [name.item() if isinstance(name, np.generic) else name for name in set(mentioned)]
    if all(isinstance(name, int) for name in names):
        return tuple(sorted(names))
    return tuple(dict.fromkeys(mentioned))


def agent_names(agents: int | Iterable[Any]) -> tuple[Hashable, ...]:
    if isinstance(agents, int | np.integer):
        if agents > MAX_AGENTS:
            raise InputError(f"{agents:,} agents are too many; the limit is {MAX_AGENTS:,}.")
        return tuple(range(agents))
    names = tuple(agents)
    if len(set(names)) < len(names):
        raise InputError("The list of agents names one of them twice.")
    return names
