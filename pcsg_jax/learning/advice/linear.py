"""The linear rules that a log's groups obey: the null space of their matrix, beside a constant.

A rule is a whole-number vector, with a weight for each agent and then minus the total.
"""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.sparse import csr_array, hstack

from pcsg_jax.learning.fit.data import Floats, Indices

MOST_AGENTS = 2000
FALSE_ALARM = 0.02  # for a log in which agents come independently

_ROUNDING = 1e-6
_DENOMINATORS = 1, 2, 3, 4


class NullSpace:
    """`rows` is episodes × agents, and `distinct` has each group once.

    A rule must be less likely by chance than the `level`.
    """

    def __init__(self, rows: Any, distinct: Any, level: float = FALSE_ALARM) -> None:
        self._rows, self._distinct = (
            hstack([each, csr_array(np.ones((each.shape[0], 1)))], format="csc")
            for each in (rows, distinct)
        )
        self._shares, self._level = distinct.mean(axis=0), level

    def size_rule(self) -> Indices | None:
        """That all have as many members. It is the only such rule, so chance needs no allowance."""
        sizes = (self._rows.sum(axis=1) - 1).astype(np.int64)
        rule = np.append(self._shares > 0, -np.bincount(sizes).argmax())
        is_rule = not np.ptp(sizes) or (self._holds(rule) and self._is_evident(rule))
        # An ablation leaves out one agent at a time, and has the whole on purpose.
        return rule if is_rule and rule[-1] and sizes.max() < rule[:-1].sum() else None

    def rules(self, given: list[Indices], guesses: list[Indices], size: Any) -> list[Indices]:
        """A basis of the simplest rules beyond those `given`, and other than that of the `size`."""
        known, found = [] if size is None else [size], list(given)
        exact = _simplified(list(self._dependences(0)))
        for rule in [*guesses, *exact, *self._dependences(few_of(self._rows.shape[0]))]:
            # A true rule plus an accident would look as evident as the true one alone.
            new = _reduced(rule, found + known)
            if all(self._is_evident(each, bool(known)) for each in (rule, new) if each.any()):
                found.append(rule)
        simplest = sorted([*known, *found, *filter(self._holds, _simplified(found))], key=_weight)
        basis = _independent(given + simplest)[len(given) :]
        return [rule for rule in basis if not np.array_equal(rule, size)]

    def _dependences(self, most_strays: int) -> Iterator[Indices]:
        """Gram-Schmidt on the columns: each that the earlier ones explain gives a rule."""
        varying = np.flatnonzero((self._shares > 0) & (self._shares < 1))
        spreads = self._shares[varying] * (1 - self._shares[varying])
        order = np.append(-1, varying[np.argsort(-spreads.round(9), kind="stable")[:MOST_AGENTS]])
        gram = meetings(self._distinct[:, order]).toarray()
        basis, rank = np.zeros(gram.shape), 0
        for column in range(len(order)):
            done = slice(column + 1)
            vector = -(basis[:rank, done] @ gram[column, done]) @ basis[:rank, done]
            vector[column] = 1
            squares = vector @ gram[column, done]
            # A stray row is off by 1 or 2.
            if column and squares < 4 * most_strays + _ROUNDING:
                rule = np.zeros(self._rows.shape[1], np.int64)
                rule[order[done]] = _whole(vector, is_exact=not most_strays)
                if rule.any() and self._holds(rule):
                    yield rule
                    continue
            if squares >= _ROUNDING:
                basis[rank, done], rank = vector / math.sqrt(squares), rank + 1

    def _holds(self, rule: Indices) -> bool:
        """In all but a few of the episodes that it bears on."""
        used = np.flatnonzero(rule)
        columns = self._rows[:, used]
        strays = np.count_nonzero(columns @ rule[used])
        return bool(strays <= few_of(len(np.unique(columns.indices))))

    def _is_evident(self, rule: Indices, has_size: bool = False) -> bool:
        """Whether agents who come independently would hardly ever keep a rule as simple as this."""
        agents, groups = np.flatnonzero(rule[:-1]), self._distinct.shape[0]
        weights, shares = rule[agents], self._shares[agents]
        # The chance that one group keeps it, from the characteristic function.
        angles = np.linspace(0, 2 * np.pi, np.abs(rule).sum() + 1, endpoint=False)
        terms = 1 - shares + shares * np.exp(1j * np.outer(angles, weights))
        chance = max(np.mean(terms.prod(axis=1) * np.exp(1j * angles * rule[-1])).real, 1e-12)
        if has_size:  # which leaves the sum less room to vary
            spreads, every = shares * (1 - shares), self._shares @ (1 - self._shares)
            settled = (weights @ spreads) ** 2 / (weights**2 @ spreads * every or 1)
            chance /= math.sqrt(max(1 - settled, 1e-12))
        strays = np.count_nonzero(self._distinct @ rule)
        ways = math.comb(int(np.count_nonzero(self._shares)), len(agents)) * len(agents) ** 2
        ways *= math.comb(groups, strays) * (2 ** len(agents) if np.ptp(weights) else 1)
        log_ways = math.log(ways) + 3 * np.log(np.abs(weights)).sum()
        return bool((groups - strays) * math.log(chance) + log_ways < math.log(self._level))


def _weight(rules: Any) -> Any:
    return np.abs(rules[..., :-1]).sum(axis=-1)


def few_of(episodes: int) -> int:
    """How many may stray from a rule."""
    return int(min(episodes / 10, math.sqrt(episodes) / 2))


def _whole(vector: Floats, is_exact: bool) -> Floats:
    """The nearest whole numbers; or the least whole multiple, and zeros if that is not small."""
    multiples = (vector * each for each in _DENOMINATORS)
    whole = (each for each in multiples if np.abs(each - each.round()).max() < 1e-4)
    return (next(whole, 0 * vector) if is_exact else vector).round()


def _reduced(rule: Indices, others: list[Indices]) -> Indices:
    """With others added or taken away, for as long as that leaves it less weight."""
    moves = np.reshape([sign * other for other in others for sign in (1, -1)], (-1, len(rule)))
    while True:
        sums = np.vstack([rule, rule + moves[moves[:, np.flatnonzero(rule[:-1])].any(axis=1)]])
        if not (best := _weight(sums).argmin()):
            return rule.astype(np.int64)
        rule = sums[best]


def _simplified(rules: list[Indices]) -> list[Indices]:
    """Rules that say the same together, each reduced by the simpler ones."""
    simpler: list[Indices] = []
    for rule in sorted(rules, key=_weight):
        if (rule := _reduced(rule, simpler)).any():
            simpler = [_reduced(each, [rule]) for each in simpler] + [rule]
    return sorted(simpler, key=_weight)


def follows_from(rule: Indices, others: list[Indices]) -> bool:
    return len(_independent([*others, rule])) == len(_independent(others))


def _independent(rules: list[Indices]) -> list[Indices]:
    """Those that do not follow from earlier ones, each with a total of at least 0."""
    kept, basis = [], np.zeros((0, len(rules[0]) if rules else 0))
    for rule in rules:
        if (norm := np.linalg.norm(rest := rule - basis @ rule @ basis)) > _ROUNDING:
            kept.append(rule * np.sign(-rule[-1] or rule[np.flatnonzero(rule)[0]]))
            basis = np.vstack([basis, rest / norm])
    return kept


def meetings(rows: Any) -> csr_array:
    """For each two columns, the rows that have both."""
    rows = csr_array(rows, dtype=np.float32)
    if rows.nnz < 0.04 * rows.shape[0] * rows.shape[1]:
        return csr_array(rows.T @ rows, dtype=float)
    blocks = (rows[first : first + 4096].toarray() for first in range(0, rows.shape[0], 4096))
    return csr_array(sum(block.T @ block for block in blocks), dtype=float)
