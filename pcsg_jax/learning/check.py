"""Which of the paper's conditions a real log meets."""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from pcsg_jax.errors import InputError
from pcsg_jax.io.log import read_log
from pcsg_jax.io.table import ReadOptions
from pcsg_jax.learning.candidates import DEFAULT_MAX_SIZE, Candidates
from pcsg_jax.learning.inference import least_squares
from pcsg_jax.learning.learn import candidate_library, data_of, fit_whole_log
from pcsg_jax.learning.selectors import selector_for
from pcsg_jax.model.library import Coalition, Library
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
    members: Sequence[str] = (),
    ignore: Sequence[str] = (),
    **reading: str | None,
) -> tuple[Assessment, list[str]]:
    """The assessment, and notes on how the log was read.

    The support is the one learned from `payoff`, or else random ones of size `k`.
    """
    log = read_log(source, payoff, members=members, ignore=ignore, options=ReadOptions.of(reading))
    membership = log.membership
    notes = [
        f"Read {len(log):,} episodes of {len(membership.agents):,} agents, as {membership.layout}.",
        *log.notes,
    ]
    candidates = Candidates.of(membership, max_size, candidate_library(library))
    counts, _ = candidates.census()
    varying = np.flatnonzero((counts > 0) & (counts < len(log)))
    if not len(varying):
        raise InputError("Every episode has the same members, so no condition can hold.")
    if k is not None and not 1 <= k <= len(varying):
        raise InputError(
            f"k must be from 1 to {len(varying):,}, the number of coalitions that vary."
        )

    cases, theta, design = [], np.zeros(len(counts)), candidates.design(counts)
    if payoff is not None and k is None:
        data = data_of(log, candidates, counts)
        fit = fit_whole_log(
            data, selector_for("bayes", len(log), data.design, 1), {}, "bayes", notes
        )
        refit = least_squares(data, fit.support)
        theta[fit.support] = refit.values
        cases = [Case(design, theta, refit.sigma)] if len(fit.support) else []
        basis = f"the {len(fit.support)} coalitions that Bayesian pursuit learns"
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
        unlisted = _never_together(candidates.library, max_size or DEFAULT_MAX_SIZE)
    return assess(cases, candidates.library, intercept=True, basis=basis, unlisted=unlisted), notes


def _never_together(seen: Library, max_size: int) -> tuple[list[Coalition], int]:
    """The first sets of agents that the log never shows, and how many there are."""
    sizes, known = range(1, min(max_size, len(seen.agents)) + 1), set(seen)
    every = itertools.chain.from_iterable(
        itertools.combinations(seen.agents, size) for size in sizes
    )
    unseen = list(itertools.islice((group for group in every if group not in known), _MOST_NAMED))
    return unseen, sum(math.comb(len(seen.agents), size) for size in sizes) - len(seen)
