"""What the methods that keep K columns share: H_K, least squares on a support, and their record."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import cho_solve
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from pcsg_jax.device.arrays import dot, epsilon, take_each
from pcsg_jax.device.loops import bounded_while_loop
from pcsg_jax.device.padding import support_capacity
from pcsg_jax.errors import InputError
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
from pcsg_jax.estimators.parts.problem import Problem
from pcsg_jax.estimators.result import Fit, Status
from pcsg_jax.ranges import Count

_MOST_SOLVES = 8  # on an accelerator
_PANEL = 64


class Sparsity(NamedTuple):
    """K, which may be traced, and a static bound on it."""

    k: Int[Array, ""]
    capacity: int

    def times(self, factor: int) -> "Sparsity":
        return Sparsity(factor * self.k, factor * self.capacity)


class Support(NamedTuple):
    """Some columns, in slots. The spare slots hold other columns, and are masked."""

    indices: Int[Array, " k"]
    filled: Bool[Array, " k"]

    @classmethod
    def of_largest(cls, values: Float[Array, " m"], sparsity: Sparsity) -> "Support":
        """That of H_K(values). Ties go to the lowest index."""
        sizes, indices = lax.top_k(jnp.abs(values), min(sparsity.capacity, len(values)))
        return cls(indices, (jnp.arange(len(sizes)) < sparsity.k) & (sizes > 0))

    def restrict(self, values: Float[Array, " m"]) -> Float[Array, " m"]:
        """The values on these columns, and zero elsewhere."""
        return self.scatter(take_each(values, self.indices), len(values))

    def scatter(self, values: Float[Array, " k"], size: int) -> Float[Array, " m"]:
        return jnp.zeros(size, values.dtype).at[self.indices].add(jnp.where(self.filled, values, 0))

    def mask(self, size: int) -> Bool[Array, " m"]:
        return self.scatter(jnp.ones(len(self.indices)), size) > 0

    def union(self, other: "Support") -> "Support":
        is_new = ~jnp.any((other.indices[:, None] == self.indices) & self.filled, axis=1)
        filled = jnp.concatenate([self.filled, other.filled & is_new])
        return Support(jnp.concatenate([self.indices, other.indices]), filled)

    def columns(self, problem: Problem) -> Float[Array, "k T"]:
        return problem.X.columns(self.indices) * self.filled[:, None]


class Refined(NamedTuple):
    values: Float[Array, " k"]
    residual: Float[Array, " T"]
    length: Float[Array, ""]  # of the latest change in the residual
    goes_on: Bool[Array, ""]


def same_support(first: Approximation, second: Approximation) -> Array:
    return jnp.all((first.coefficients != 0) == (second.coefficients != 0))


def least_squares(problem: Problem, support: Support) -> Approximation:
    """The fit on these columns. Of copies only the first counts; other ties go to the least norm.

    A slight ridge keeps the factor regular, and refinement against the residual undoes it.
    """
    columns, size = support.columns(problem), len(support.indices)
    # The factorisation reads only the lower triangle, so only panels that hold some are computed.
    tops = range(0, size, _PANEL)
    panels = (dot(columns[top : top + _PANEL], columns[: top + _PANEL].T) for top in tops)
    gram = jnp.concatenate([jnp.pad(each, ((0, 0), (0, size - each.shape[1]))) for each in panels])
    # Copies of a column would share its value, and H_K might then keep only a part of it.
    is_first = ~jnp.any(jnp.tril(jnp.abs(gram) > 1 - 16 * epsilon(), -1), axis=1)
    columns, gram = columns * is_first[:, None], gram * (is_first[:, None] & is_first)
    ridge = jnp.where(support.filled & is_first, 32 * epsilon(), 1)
    factor = lax.linalg.cholesky(gram + jnp.diag(ridge), symmetrize_input=False)

    def refine(state: Refined) -> Refined:
        correction = cho_solve((factor, True), dot(columns, state.residual))
        change = dot(correction, columns)
        length = jnp.linalg.norm(change)
        # Each correction is to the one before as the next will be to it.
        goes_on = (length**2 > epsilon() * state.length) & (length < 0.9 * state.length)
        return Refined(state.values + correction, state.residual - change, length, goes_on)

    start = Refined(0 * ridge, problem.y.unit, 2 + 0 * ridge[0], jnp.bool(True))
    end = bounded_while_loop(lambda state: state.goes_on, refine, start, _MOST_SOLVES)
    return Approximation(support.scatter(end.values, problem.X.shape[1]), end.residual)


Step = Callable[[Problem, Sparsity, Approximation], Approximation]


class Pursuit(NamedTuple):
    """A method's `step`, in which it fits up to `width` · K columns at once."""

    step: Step
    width: int
    init: Callable[[Problem, Sparsity], object] | None = None  # the first step's memory

    def fit(
        self,
        X: Matrix,
        y: Vector,
        k: ArrayLike,
        intercept: bool,
        max_iter: ArrayLike,
        k_max: int | None,
    ) -> Fit:
        data = checked_data(X, y)
        check_at_least_zero(k=k, max_iter=max_iter)
        if k_max is None and isinstance(k, jax.core.Tracer):
            raise InputError("k is traced, so give a static k_max as its bound.")
        capacity = checked_count("k", k) if k_max is None else checked_count("k_max", k_max)
        capacity = max(min(capacity, *data[0].shape), 1)
        return _fit(data, k, max_iter, self, capacity, bool(intercept))


@partial(jax.jit, static_argnames=("pursuit", "capacity", "intercept"))
def _fit(
    data: Data, k: Array, max_iter: Array, pursuit: Pursuit, capacity: int, intercept: bool
) -> Fit:
    problem = X, y = Problem.pose(*data, intercept)
    sparsity = Sparsity(jnp.minimum(k, X.design.library_size()), capacity)
    fitted_at_once = jnp.minimum(pursuit.width * sparsity.k, X.design.library_size())
    applies = fitted_at_once <= X.episodes
    memory = pursuit.init and pursuit.init(problem, sparsity)
    start = Approximation(jnp.zeros_like(y.correlations), y.unit, memory)
    step = partial(pursuit.step, problem, sparsity)
    coefficients, status, steps = iterate(problem, step, start, jnp.where(applies, max_iter, 0))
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
    return {
        "k": setting.traced_count(k),
        "k_max": support_capacity(setting.max_k if k is None else k),
        "max_iter": setting.traced_count(max_iter),
        "intercept": setting.intercept(intercept),
    }


def path(problem: Problem, arguments: Arguments) -> Array:
    return jnp.minimum(jnp.arange(arguments["k_max"] + 1, dtype=jnp.int32), arguments["k"])


def max_nonzeros(arguments: Arguments) -> int:
    return int(arguments.get("k_max") or arguments["k"])


def scratch(arguments: Arguments, rows: int, coalitions: int) -> int:
    """The columns, their Gram matrix and its factor, for the widest method."""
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
    )
