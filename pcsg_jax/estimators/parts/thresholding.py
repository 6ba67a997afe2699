"""What the methods that keep K columns share: H_K, least squares on a support, and their record."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from pcsg_jax.common.errors import InputError
from pcsg_jax.common.ranges import Count
from pcsg_jax.device.arrays import dot, take_each
from pcsg_jax.device.padding import support_capacity
from pcsg_jax.device.sparse import among_largest
from pcsg_jax.estimators.base import Arguments, Estimator, Setting, Tuning, refuse_with_tuning
from pcsg_jax.estimators.parts.checks import (
    Data,
    Matrix,
    Vector,
    check_at_least_zero,
    checked_count,
    checked_data,
)
from pcsg_jax.estimators.parts.iteration import Approximation, iterate
from pcsg_jax.estimators.parts.least_squares import Gathered, by_factor, by_gradients
from pcsg_jax.estimators.parts.problem import Problem
from pcsg_jax.estimators.result import Fit, Status

_PATIENCE = 40
_FACTORED_UP_TO = 1 << 16  # entries in K columns of an operator


class Sparsity(NamedTuple):
    """K, which may be traced, and a static bound on it. With `cg`, no column is ever gathered."""

    k: Int[Array, ""]
    capacity: int
    cg: bool

    def times(self, factor: int) -> "Sparsity":
        return self._replace(k=factor * self.k, capacity=factor * self.capacity)

    def largest(self, values: Float[Array, " m"]) -> Bool[Array, " m"]:
        """The support of H_K(values). Ties go to the lowest index."""
        return among_largest(jnp.abs(values), jnp.minimum(self.k, self.capacity))


class Subproblem(NamedTuple):
    """The problem on a support of up to K columns, which are read from X just once."""

    problem: Problem
    support: Bool[Array, " m"]
    k: Int[Array, ""]
    gathered: Gathered | None

    @classmethod
    def of(cls, problem: Problem, support: Array, sparsity: Sparsity) -> "Subproblem":
        gathered = None if sparsity.cg else Gathered.of(problem, support, sparsity.capacity)
        return cls(problem, support, sparsity.k, gathered)

    def narrowed(self, support: Array, sparsity: Sparsity) -> "Subproblem":
        """On some of its columns."""
        gathered = self.gathered and self.gathered.subset(support, sparsity.capacity)
        return Subproblem(self.problem, support, sparsity.k, gathered)

    def least_squares(self, near: Float[Array, " m"]) -> Approximation:
        """The coefficients `near` are a guess."""
        if self.gathered is None:
            return by_gradients(self.problem, self.support, near)
        return by_factor(self.problem, self.gathered, self.k)

    def residual_of(self, coefficients: Float[Array, " m"]) -> Float[Array, " T"]:
        X, y = self.problem
        if self.gathered is None:
            return y.unit - X.matvec(coefficients)
        return y.unit - dot(take_each(coefficients, self.gathered.indices), self.gathered.columns)


def same_support(first: Approximation, second: Approximation) -> Array:
    return jnp.all((first.coefficients != 0) == (second.coefficients != 0))


Step = Callable[[Problem, Sparsity, Approximation], Approximation]


class Pursuit(NamedTuple):
    """A method's `step`, in which it fits up to `width` · K columns at once."""

    step: Step
    width: int
    init: Callable[[Problem, Sparsity], object] | None = None  # the first step's memory
    steps_per_check: int = 1  # on an accelerator

    def fit(
        self,
        X: Matrix,
        y: Vector,
        k: ArrayLike,
        intercept: bool,
        max_iter: ArrayLike,
        k_max: int | None,
        cg: bool,
    ) -> Fit:
        data = checked_data(X, y)
        check_at_least_zero(k=k, max_iter=max_iter)
        if k_max is None and isinstance(k, jax.core.Tracer):
            raise InputError("k is traced, so give a static k_max as its bound.")
        capacity = checked_count("k", k) if k_max is None else checked_count("k_max", k_max)
        capacity = max(min(capacity, *data[0].shape), 1)
        return _fit(data, k, max_iter, self, capacity, bool(intercept), bool(cg))


@partial(jax.jit, static_argnames=("pursuit", "capacity", "intercept", "cg"))
def _fit(
    data: Data,
    k: Array,
    max_iter: Array,
    pursuit: Pursuit,
    capacity: int,
    intercept: bool,
    cg: bool,
) -> Fit:
    problem = X, y = Problem.pose(*data, intercept)
    sparsity = Sparsity(jnp.minimum(k, X.design.library_size()), capacity, cg)
    fitted_at_once = jnp.minimum(pursuit.width * sparsity.k, X.design.library_size())
    applies = fitted_at_once <= X.episodes
    memory = pursuit.init and pursuit.init(problem, sparsity)
    start = Approximation(jnp.zeros_like(y.correlations), y.unit, memory)
    step = partial(pursuit.step, problem, sparsity)
    coefficients, status, steps = iterate(
        problem, step, start, jnp.where(applies, max_iter, 0), _PATIENCE, pursuit.steps_per_check
    )
    status = jnp.where(sparsity.k > capacity, Status.CAPACITY_REACHED, status)
    status = jnp.where(applies, status, Status.NOT_APPLICABLE)
    return problem.answer(coefficients, status, k >= 0, iterations=steps)


def options(
    setting: Setting,
    *,
    k: Count | None = None,
    max_iter: Count = 1000,
    intercept: bool | None = None,
) -> Arguments:
    """By default it is told K. Tuning tries each K up to half the episodes."""
    refuse_with_tuning(setting, k=k)
    k = min(setting.episodes // 2, setting.coalitions) if setting.tuned else k
    capacity = support_capacity(setting.max_k if k is None else k)
    is_large = setting.operator and capacity * setting.episodes > _FACTORED_UP_TO
    return ({"cg": True} if is_large else {}) | {
        "k": setting.traced_count(k),
        "k_max": capacity,
        "max_iter": setting.traced_count(max_iter),
        "intercept": setting.intercept(intercept),
    }


def path(problem: Problem, arguments: Arguments) -> Array:
    return jnp.minimum(jnp.arange(arguments["k_max"] + 1, dtype=jnp.int32), arguments["k"])


def max_nonzeros(arguments: Arguments) -> int:
    return int(arguments.get("k_max") or arguments["k"])


def scratch(arguments: Arguments, rows: int, coalitions: int) -> int:
    """The columns, their Gram matrix and its factor, for the widest method."""
    if arguments.get("cg"):
        return 8 * coalitions
    columns = 3 * min(max_nonzeros(arguments), rows)
    return columns * (rows + 2 * columns)


def pursuit_record(fit: Callable[..., Fit], colour: str) -> Estimator:
    return Estimator(
        fit,
        takes="standardized",
        options=options,
        max_nonzeros=max_nonzeros,
        tuning=Tuning("k", path),
        scratch=scratch,
        statuses=(Status.DIVERGED,),
        colour=colour,
        virtual=True,
    )
