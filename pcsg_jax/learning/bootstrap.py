"""How far to trust a result: repeat the selection and the decision on resampled logs."""

import math
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pcsg_jax.csg.api import solve
from pcsg_jax.csg.game import Rules, Solution
from pcsg_jax.csg.teams import containment
from pcsg_jax.host import core_count
from pcsg_jax.learning.reweighted import Estimate, Job, Weights, fit_jobs
from pcsg_jax.learning.selectors import Selector
from pcsg_jax.learning.validation import Data
from pcsg_jax.model.library import Library

_SECONDS_PER_SOLVE = 0.25


class Stability(NamedTuple):
    """Shares of the `resamples` that gave an estimate. `undecided` ones ran out of solving time."""

    resamples: int
    selected: NDArray[np.float64]
    spread: NDArray[np.float64]
    stays_best: float
    undecided: int

    def caveats(self, asked: int) -> list[str]:
        counts = {
            "were not solved in time, and count against the structure": self.undecided,
            "gave no estimate, and are left out": asked - self.resamples,
        }
        return [f"{count} resamples {fate}." for fate, count in counts.items() if count]


def bootstrap(
    data: Data,
    selector: Selector,
    options: dict[str, Any],
    best: Solution,
    rules: Rules,
    count: int,
    seed: int,
) -> Stability:
    library = data.candidates.library
    jobs = [
        Job(partial(_resampled, data.weights, seed, number), options) for number in range(count)
    ]
    fits = [
        fit
        for fit in fit_jobs(selector.stages, data.design, data.payoffs, jobs)
        if fit.status.has_estimate
    ]
    if not fits:
        return Stability(
            0, np.full(len(library), np.nan), np.full(len(library), np.nan), math.nan, 0
        )

    supports, values = (
        np.concatenate(parts) for parts in zip(*(fit[:2] for fit in fits), strict=True)
    )
    share, mean, square = (
        np.bincount(supports, values**power, len(library)) / len(fits) for power in range(3)
    )
    with ThreadPoolExecutor(core_count()) as pool:
        verdicts = list(
            pool.map(partial(_stays_best, library, _earned(best, library, rules), rules), fits)
        )
    spread = np.sqrt(np.maximum(square - mean**2, 0))
    return Stability(
        len(fits), share, spread, verdicts.count(True) / len(fits), verdicts.count(None)
    )


def _resampled(weights: Weights, seed: int, number: int) -> Weights:
    drawn = np.random.default_rng([seed, number]).integers(len(weights), size=len(weights))
    return weights * np.bincount(drawn, minlength=len(weights))


def _earned(best: Solution, library: Library, rules: Rules) -> NDArray[np.bool_]:
    """The coalitions whose values the structure collects."""
    teams = Library.of(best.structure, library.agents)
    team, coalition = containment(teams, library).nonzero()
    if rules.rule == "listed":
        coalition = coalition[teams.sizes[team] == library.sizes[coalition]]
    return np.isin(np.arange(len(library)), coalition)


def _stays_best(
    library: Library, earned: NDArray[np.bool_], rules: Rules, fit: Estimate
) -> bool | None:
    enough = fit.values[earned[fit.support]].sum() + 1e-9 * np.abs(fit.values).sum()
    if fit.values.clip(0).sum() <= enough:  # it collects every gain, and no loss
        return True
    rival = solve(
        library.take(fit.support), fit.values, time_limit=_SECONDS_PER_SOLVE, **vars(rules)
    )
    return False if rival.welfare > enough else True if rival.bound <= enough else None
