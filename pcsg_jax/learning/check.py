"""Which of the paper's conditions a real log meets."""

import itertools
import math
from typing import Any

import numpy as np

from pcsg_jax.common.errors import InputError
from pcsg_jax.device.pool import limit_native_threads
from pcsg_jax.estimators.bayes import BAYES
from pcsg_jax.io.log import Roles, read_log
from pcsg_jax.io.tables.table import ReadOptions
from pcsg_jax.learning.advice.teams import TeamRules
from pcsg_jax.learning.findings import find
from pcsg_jax.learning.fit.candidates import DEFAULT_MAX_SIZE
from pcsg_jax.learning.fit.data import Data, Floats
from pcsg_jax.learning.fit.posed import by_row
from pcsg_jax.learning.learn import model_of
from pcsg_jax.learning.restating import restated
from pcsg_jax.model.library import Coalition
from pcsg_jax.model.unlisted import ALL
from pcsg_jax.theory.assessment import Assessment, Case, assess

_DEFAULT_K = 5
_RANDOM_SUPPORTS = 40
_MOST_NAMED = 1000


def check_log(
    source: Any,
    payoff: str | None = None,
    *,
    k: int | None = None,
    max_size: int | None = None,
    library: Any = None,
    **reading: Any,
) -> tuple[Assessment, list[str]]:
    """The assessment, and notes on how the log was read.

    The support is the one that `learn` lists for `payoff`, or else random ones of size `k`. The
    other keywords are those of `learn`.
    """
    if max_size == ALL:
        raise InputError(
            "check measures every candidate, so it cannot take --max-size all. Give a size, or "
            "list the candidates with --library."
        )
    columns = {role: reading.pop(role) for role in Roles._fields if role in reading}
    log = read_log(source, payoff, ReadOptions.of(reading), **columns)
    data, notes = Data.of(log, max_size, library), [log.summary, *log.notes]
    membership, candidates, counts = log.membership, data.candidates, data.counts
    varying = np.flatnonzero(
        (counts > 0) & ((counts < len(log)) | (membership.against is not None))
    )
    if not len(varying):
        raise InputError("Every episode has the same members, so no condition can hold.")
    if k is not None and not 1 <= k <= len(varying):
        raise InputError(
            f"k must be from 1 to {len(varying):,}, the number of coalitions that vary."
        )

    cases, weights = [], data.weights
    if log.controls:
        notes.append("The controls shape the support and σ; the other figures leave them out.")
    if payoff is not None and k is None:
        data, theta, sigma, weights = _learned(data, max_size, library)
        candidates, counts = data.candidates, data.counts
    design = candidates.design(counts)
    if np.ptp(weights):
        design = design.scale_rows(by_row(design, np.sqrt(weights)))
    if payoff is not None and k is None and theta.any():
        cases = [Case(design, theta, sigma)]
        count = np.count_nonzero(theta)
        basis = f"the {f'{count} coalitions' if count > 1 else 'one coalition'} that learn lists"
    if not cases:
        random, k = np.random.default_rng(0), k or min(_DEFAULT_K, len(varying))
        supports = (random.choice(varying, k, replace=False) for _ in range(_RANDOM_SUPPORTS))
        cases = [
            Case(design, np.bincount(support, minlength=len(counts)) * 1.0, None)
            for support in supports
        ]
        basis = f"{_RANDOM_SUPPORTS} random sets of {k} coalitions"

    unlisted: tuple[list[Coalition], int] = ([], 0)
    if library is None and membership.coalitions is None:
        size = max_size or max(DEFAULT_MAX_SIZE, int(data.library.sizes.max()))
        unlisted = _never_together(data, membership.agents, size)
    return assess(cases, candidates.library, intercept=True, basis=basis, unlisted=unlisted), notes


def _learned(data: Data, max_size: int | None, library: Any) -> tuple[Data, Floats, float, Floats]:
    """The candidates of `learn`, with their values; and σ, for rows of these weights."""
    rules = TeamRules.of(data.log.membership, None, None, False)
    with limit_native_threads():
        data, choice = model_of(data, rules, BAYES, max_size, library)
        found = restated(find(choice, BAYES, rules, 0, 0), rules)
    weights = data.weights * choice.weighting.uses
    theta = found.shown.over(np.arange(len(data.library))).values
    return data, theta, found.sigma / math.sqrt(weights.mean()), weights / weights.mean()


def _never_together(data: Data, agents: Any, max_size: int) -> tuple[list[Coalition], int]:
    """The first sets of agents that the log never shows, and how many there are."""
    agents = [name for name in agents if data.constant_agents.get(name) != "always"]
    sizes, known = range(1, min(max_size, len(agents)) + 1), set(data.library)
    every = itertools.chain.from_iterable(itertools.combinations(agents, size) for size in sizes)
    unseen = list(itertools.islice((group for group in every if group not in known), _MOST_NAMED))
    return unseen, sum(math.comb(len(agents), size) for size in sizes) - len(known)
