"""Which of the paper's conditions a real log meets."""

import itertools
import math
from typing import Any

import numpy as np

from pcsg_jax.errors import InputError
from pcsg_jax.io.log import Roles, read_log
from pcsg_jax.io.tables.table import ReadOptions
from pcsg_jax.learning.fit.candidates import DEFAULT_MAX_SIZE
from pcsg_jax.learning.fit.data import Data
from pcsg_jax.learning.fit.fitter import Model
from pcsg_jax.learning.fit.posed import by_row
from pcsg_jax.learning.fit.screening import fitter_for
from pcsg_jax.learning.fit.selectors import selector_for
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

    The support is the one learned from `payoff`, or else random ones of size `k`. The other
    keywords are those of `learn`.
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

    cases, design = [], candidates.design(counts)
    if np.ptp(data.weights):
        design = design.scale_rows(by_row(design, np.sqrt(data.weights)))
    if log.controls:
        notes.append("The controls shape the support and σ; the other figures leave them out.")
    if payoff is not None and k is None:
        theta, sigma = _learned(data)
        cases = [Case(design, theta, sigma)] if theta.any() else []
        basis = f"the {np.count_nonzero(theta)} coalitions that Bayesian pursuit learns"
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
        unlisted = _never_together(data, membership.agents, max_size or DEFAULT_MAX_SIZE)
    return assess(cases, candidates.library, intercept=True, basis=basis, unlisted=unlisted), notes


def _learned(data: Data) -> tuple[Any, float]:
    selector = selector_for("bayes", data)
    fitter = fitter_for(data, selector, np.ones(len(data)), math.inf)
    effects, support, _ = fitter.fit(Model(selector, {}))
    variance = fitter.reduced(math.inf).variance(effects.over(fitter.pool).values, len(support))
    return effects.over(np.arange(len(data.library))).values, math.sqrt(variance)


def _never_together(data: Data, agents: Any, max_size: int) -> tuple[list[Coalition], int]:
    """The first sets of agents that the log never shows, and how many there are."""
    agents = [name for name in agents if data.constant_agents.get(name) != "always"]
    sizes, known = range(1, min(max_size, len(agents)) + 1), set(data.library)
    every = itertools.chain.from_iterable(itertools.combinations(agents, size) for size in sizes)
    unseen = list(itertools.islice((group for group in every if group not in known), _MOST_NAMED))
    return unseen, sum(math.comb(len(agents), size) for size in sizes) - len(known)
