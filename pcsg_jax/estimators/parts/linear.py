"""Solvers for symmetric positive definite systems that are given by their products."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, ArrayLike, Bool, Float

from pcsg_jax.device.arrays import divide_or_zero, dot
from pcsg_jax.device.loops import to_the_end, when
from pcsg_jax.estimators.parts.problem import Problem

Operator = Callable[[Array], Array]

_REFINEMENTS = 3
_WORST_CONTRACTION = 0.25


def generic_vector(size: int, dtype: jnp.dtype) -> Float[Array, " size"]:
    """A fixed unit vector in no special position, to start power iterations from."""
    vector = np.random.default_rng(0).standard_normal(size)
    return jnp.asarray(vector / np.linalg.norm(vector), dtype)


def cholesky_solve(
    matrix: Float[Array, "n n"], right: Array, residual_at: Operator, curvature: Operator
) -> tuple[Float[Array, " n"], Bool[Array, ""]]:
    """Solve A x = b, and say whether A is far enough from singular for x to mean anything.

    `matrix` is A with rounding errors, on and above its diagonal, and `right` is b.
    `residual_at(x)` = b - A x and `curvature(v)` = vᵀA v
    come from the data themselves, and so refinement can undo those errors.
    """
    factor = lax.linalg.cholesky(matrix.T, symmetrize_input=False)

    def solve(right: Array) -> Array:
        half = solve_triangular(factor, right, lower=True)
        return solve_triangular(factor, half, lower=True, trans="T")

    # Rounding can give a singular matrix a factor. But along its weakest direction, found by
    # inverse iteration, that factor then disagrees with the data. Both share each solve.
    def refine(state: tuple[Array, Array], turn: Array) -> tuple[tuple[Array, Array], Array]:
        solution, probe = state
        residual = when(turn > 0, lambda _: residual_at(solution), right)
        correction, weaker = solve(jnp.stack([residual, probe], axis=1)).T
        return (solution + correction, weaker / jnp.linalg.norm(weaker)), weaker

    start = jnp.zeros_like(right), generic_vector(len(matrix), matrix.dtype)
    (solution, _), probes = lax.scan(refine, start, jnp.arange(_REFINEMENTS))
    probe, weakest = probes[0] / jnp.linalg.norm(probes[0]), probes[1]
    return solution, jnp.abs(curvature(weakest) / dot(weakest, probe) - 1) < _WORST_CONTRACTION


def penalized_least_squares(
    problem: Problem, penalties: Float[Array, " m"]
) -> tuple[Float[Array, " m"], Bool[Array, ""]]:
    """Minimise ‖y - Xβ‖² + Σ penalty_j β_j², by `cholesky_solve`."""
    X, y = problem
    return cholesky_solve(
        X.gram(upper_only=True) + jnp.diag(penalties),
        y.correlations,
        residual_at=lambda solution: X.rmatvec(y.unit - X.matvec(solution)) - penalties * solution,
        curvature=lambda vector: jnp.sum(X.matvec(vector) ** 2) + dot(penalties, vector**2),
    )


class Descent(NamedTuple):
    solution: Array
    residual: Array
    direction: Array
    iterations: Array


def conjugate_gradients(
    multiply: Operator, right: Array, tol: ArrayLike, max_iter: ArrayLike
) -> tuple[Array, Array, Bool[Array, ""]]:
    """The solution, the iterations used, and whether ‖b - A x‖ ≤ tol ‖b‖ was reached.

    JAX's own `cg` reports neither of the last two.
    """
    target = jnp.square(tol) * dot(right, right)

    def unconverged(state: Descent) -> Array:
        return dot(state.residual, state.residual) > target

    def step(state: Descent) -> Descent:
        squared = dot(state.residual, state.residual)
        product = multiply(state.direction)
        length = divide_or_zero(squared, dot(state.direction, product))
        residual = state.residual - length * product
        direction = residual + dot(residual, residual) / squared * state.direction
        solution = state.solution + length * state.direction
        return Descent(solution, residual, direction, state.iterations + 1)

    start = Descent(jnp.zeros_like(right), right, right, jnp.int32(0))
    end = to_the_end(lambda s: unconverged(s) & (s.iterations < max_iter), step, start)
    return end.solution, end.iterations, ~unconverged(end)
