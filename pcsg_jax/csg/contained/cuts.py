"""Inequalities that every structure of a pair game meets, and that a given point breaks.

x_ab, or `together[a, b]`, is 1 where a and b share a team; z_a, or `placed[a]`, where a is in one.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from pcsg_jax.csg.game import Indices, Values

_BROKEN_BY = 1e-4


class Cut(NamedTuple):
    """Σ plus - Σ minus ≤ `upper`, over the variables with these numbers."""

    plus: Any
    minus: Any
    upper: float


def as_rows(cuts: list[Cut], variables: int) -> tuple[Any, Values]:
    columns = np.concatenate([part for cut in cuts for part in cut[:2]])
    sizes = np.array([(len(cut.plus), len(cut.minus)) for cut in cuts])
    signs = np.repeat(np.tile([1.0, -1.0], len(cuts)), sizes.ravel())
    parts = signs, columns.astype(np.int32), np.append(0, np.cumsum(sizes.sum(axis=1)))
    return csr_array(parts, (len(cuts), variables)), np.array([cut.upper for cut in cuts], float)


def triangles(
    together: Values,
    placed: Values,
    pairs: Values,
    number: Indices,
    most: int,
    random: np.random.Generator,
) -> list[Cut]:
    """x_ab + x_ac - x_bc ≤ z_a. The worst come first, and a variable is in few of them.

    Many cuts on one variable would all be met by changing just that one.
    """
    found, size = [], np.abs(pairs) / (np.abs(pairs).max() or 1)
    for apex, row in enumerate(together):
        near = np.flatnonzero(row > _BROKEN_BY)
        excess = row[near, None] + row[near] - together[np.ix_(near, near)] - placed[apex]
        left, right = np.nonzero(np.triu(excess > _BROKEN_BY, 1))
        b, c = near[left], near[right]
        weight = np.minimum(np.minimum(size[apex, b], size[apex, c]), size[b, c])
        merit = excess[left, right] + 0.2 * weight + 0.05 * random.random(len(b))
        best = np.argsort(-merit)[: 8 * most // len(row) + 1]
        found.append(
            (
                merit[best],
                np.column_stack(
                    [number[apex, b], number[apex, c], number[b, c], number[apex, apex + 0 * b]]
                )[best],
            )
        )
    merits, triples = (np.concatenate(part) for part in zip(*found, strict=True))
    uses, cuts = [0] * (number.max() + 1), []
    for first, second, third, own in triples[np.argsort(-merits)].tolist():
        if max(uses[first], uses[second], uses[third]) < 2:
            cuts.append(Cut((first, second), (third, own), 0))
            for variable in (first, second, third):
                uses[variable] += 1
            if len(cuts) == most:
                break
    return cuts


def stars(
    together: Values, placed: Values, number: Indices, random: np.random.Generator
) -> list[Cut]:
    """Σ_b x_ab - Σ_bc x_bc ≤ z_a, over b and c in any set (Grötschel and Wakabayashi 1990)."""
    cuts = []
    for apex, row in enumerate(together):
        for excess, group in _greedy_sets(np.where(row < 1 - _BROKEN_BY, row, 0), together, random):
            if excess > placed[apex] + 0.05 and len(group) > 2:
                cuts.append(
                    Cut(
                        number[apex, group],
                        np.append(_within(number, group), number[apex, apex]),
                        0,
                    )
                )
    return cuts


def crowds(
    together: Values, placed: Values, number: Indices, teams: int, random: np.random.Generator
) -> list[Cut]:
    """Σ z_a - Σ x_ab ≤ teams, over any set: of more agents than teams, some are together."""
    if teams == 1:
        apart = np.argwhere(np.triu(placed[:, None] + placed - together > 1 + _BROKEN_BY, 1))
        return [Cut((number[a, a], number[b, b]), (number[a, b],), 1) for a, b in apart]
    return [
        Cut(number[group, group], _within(number, group), teams)
        for excess, group in _greedy_sets(placed, together, random, 4 * len(placed))
        if excess > teams + _BROKEN_BY
    ]


def overfull(together: Values, number: Indices, team_size: int) -> list[Cut]:
    """A set holds the most pairs when all its teams but one are full (Faigle et al. 1987)."""
    full, rest = np.divmod(np.arange(1, len(together) + 1), team_size)
    most, cuts = full * team_size * (team_size - 1) // 2 + rest * (rest - 1) // 2, {}
    for seed in range(len(together)):
        group, pull, gains = [seed], together[seed].copy(), [0.0]
        pull[seed] = -np.inf
        while pull.max() > _BROKEN_BY:
            group.append(int(pull.argmax()))
            gains.append(pull[group[-1]])
            pull += together[group[-1]]
            pull[group[-1]] = -np.inf
        excess = np.cumsum(gains) - most[: len(group)]
        if excess[size := int(np.argmax(excess / np.arange(1, len(group) + 1)))] > 0.05:
            cuts[frozenset(group[: size + 1])] = Cut(
                _within(number, group[: size + 1]), (), most[size]
            )
    return list(cuts.values())


def _greedy_sets(
    worth: Values, costs: Values, random: np.random.Generator, tries: int = 4
) -> Iterator[tuple[float, list[int]]]:
    """Different sets with a large Σ worth - Σ costs over their pairs."""
    options, seen = np.flatnonzero(worth > _BROKEN_BY), set()
    for first in random.permutation(options)[:tries]:
        gains, group, total = worth + 1e-6 * random.random(len(worth)), list[int](), 0.0
        while gains[first] > 10 * _BROKEN_BY:
            total += worth[first] - costs[first][group].sum()
            group.append(int(first))
            gains = gains - costs[first]
            gains[first] = -np.inf
            first = gains.argmax()
        if frozenset(group) not in seen:
            seen.add(frozenset(group))
            yield total, group


def _within(number: Indices, group: list[int]) -> Indices:
    return number[np.ix_(group, group)][np.triu_indices(len(group), 1)]
