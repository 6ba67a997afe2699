"""A method's record, set up for a log."""

import inspect
from typing import Any, NamedTuple

import jax

from pcsg_jax.common.errors import InputError, listing, require_choice
from pcsg_jax.device.padding import bucket_size
from pcsg_jax.estimators.base import Estimator, Setting
from pcsg_jax.estimators.bayes import BAYES
from pcsg_jax.fitting.call import FitPlan
from pcsg_jax.fitting.on_host import OnHost
from pcsg_jax.fitting.registry import ALIASES, ESTIMATORS, record_of
from pcsg_jax.learning.fit.candidates import FEWEST_COLUMNS
from pcsg_jax.learning.fit.data import Data

MAX_SELECTED = 512
MOST_IN_POOL = 1023
LEAST_CAPACITY = 32
MOST_BY_SIZE = 128

_MOST_FOR_DENSE_EQUATIONS = 4096
_MOST_MATRIX_ENTRIES = 50_000_000


class Selector(NamedTuple):
    """A sparse method selects among a pool of candidates, and gets least-squares values.

    The others fit all candidates: from their equations, or with `on_design` from the design itself.
    A method that could misread the equations gets the same problem `as_matrix`, a row per episode.
    """

    plan: FitPlan
    on_design: bool = False
    as_matrix: bool = False

    @property
    def is_sparse(self) -> bool:
        return self.plan.estimator.max_nonzeros is not None

    @property
    def is_least_squares(self) -> bool:
        """Whether the values are those of least squares on the support: no penalty is tuned."""
        first = self.plan.stages[0]
        return self.is_sparse or (first.factors_gram and first.tuning is None)


def estimator_of(method: Any) -> Estimator:
    """From a name, a record or a plain function."""
    if isinstance(method, str):
        require_choice("method", method, [*ESTIMATORS, *ALIASES])
        return ESTIMATORS[ALIASES.get(method, method)]
    if not callable(method) or isinstance(record_of(method).fit, OnHost):
        raise InputError(
            "method must be a name, a pcsg.Estimator or a JAX function (X, y) -> theta. "
            "learn cannot run a method on the host."
        )
    return record_of(method)


def most_selected(data: Data) -> int:
    return min(bucket_size(min(len(data.library), len(data) // 2), LEAST_CAPACITY), MAX_SELECTED)


def selector_for(estimator: Estimator, data: Data) -> Selector:
    coalitions = len(data.library)
    # The sizes are rounded up, so that logs of many sizes share a program. A generous first
    # capacity finds more, and one that is outgrown costs a compilation.
    setting = Setting(
        episodes=2 * most_selected(data),
        coalitions=bucket_size(min(coalitions, MOST_IN_POOL) + 1, FEWEST_COLUMNS),
        tuned=estimator.tuning is not None,
        least_capacity=4 * LEAST_CAPACITY,
    )
    arguments = dict(estimator.options(setting)) if estimator.options else {}
    arguments |= _what_is_missing(estimator, arguments)
    # The equations hold the intercept already, so a method must be one that we can tell so.
    on_equations = estimator.takes == "standardized" and arguments.get("intercept") is False
    as_matrix = not on_equations and estimator.takes != "design"
    is_sparse, most = estimator.max_nonzeros is not None, _MOST_FOR_DENSE_EQUATIONS
    if as_matrix:
        most = min(most, _MOST_MATRIX_ENTRIES // len(data))
    is_large = (
        estimator.takes != "design"
        and min(coalitions, MOST_IN_POOL if is_sparse else coalitions) > most
    )
    if is_large and (as_matrix or estimator.tuning is None):
        raise InputError(
            f"{estimator.name.upper()} takes up to {most:,} coalitions, not {coalitions:,}. "
            "Use 'bayes'."
        )
    arguments |= {"intercept": True} if is_large else {}
    plan = FitPlan.of(estimator, arguments, setting)
    return Selector(plan, is_large or estimator.takes == "design", as_matrix)


def plan_by_size(data: Data) -> FitPlan:
    """For Bayesian pursuit with its prior by size, whose steps cost more with each slot."""
    first, last = (
        FitPlan.of(BAYES, {"k_max": capacity}, Setting(len(data), len(data.library)))
        for capacity in (LEAST_CAPACITY, MOST_BY_SIZE)
    )
    may_grow = most_selected(data) > LEAST_CAPACITY
    return first._replace(stages=first.stages + last.stages * may_grow)


def _what_is_missing(estimator: Estimator, arguments: dict[str, Any]) -> dict[str, Any]:
    """A key, if it wants one. A study would also tell it K or σ, which a log cannot."""
    _, _, *others = inspect.signature(estimator.fit).parameters.values()
    named = (p for p in others if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD))
    missing = {p.name for p in named if p.default is p.empty} - {*arguments}
    missing -= {estimator.tuning.argument} if estimator.tuning else set()
    if missing - {"key"} and not estimator.stages:
        raise InputError(
            f"{estimator.name} needs {listing(sorted(missing - {'key'}))}, which a log does not "
            "tell. Give a default, or a Tuning in its Estimator for cross-validation to choose."
        )
    return {"key": jax.random.key(0)} if "key" in missing else {}
