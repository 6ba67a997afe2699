"""Solvers for symmetric positive definite systems that are given by their products."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, ArrayLike, Bool, Float

from pcsg_jax.device.arrays import divide_or_zero, dot, epsilon
from pcsg_jax.device.loops import block_size, when, while_loop

Operator = Callable[[Array], Array]

LANCZOS_STEPS = 96

_POWER_ITERATIONS = 6
_MOST_SOLVES = 3
_BLOCKS = 4
_BLOCKS_FROM = 256
_WORST_CONTRACTION = 0.25


def generic_vector(size: int, dtype: jnp.dtype) -> Float[Array, " size"]:
    """A fixed unit vector in no special position, to start power iterations from."""
    vector = np.random.default_rng(0).standard_normal(size)
    return jnp.asarray(vector / np.linalg.norm(vector), dtype)


def largest_eigenvalue(gram_times: Operator, like: Array) -> Float[Array, ""]:
    """Of a Gram matrix of unit columns, from below, by a few power iterations."""

    def iterate(_: Array, vector: Array) -> Array:
        return gram_times(divide_or_zero(vector, jnp.linalg.norm(vector)))

    vector = lax.fori_loop(0, _POWER_ITERATIONS, iterate, generic_vector(len(like), like.dtype))
    return jnp.maximum(jnp.linalg.norm(vector), 1)


def lanczos_eigenvalue(multiply: Operator, like: Array) -> Float[Array, ""]:
    """The largest eigenvalue, to about rounding. Power iterations would take thousands of steps."""

    def step(state: tuple[Array, Array, Array], _: None) -> tuple[tuple, tuple[Array, Array]]:
        before, vector, off_diagonal = state
        product = multiply(vector) - off_diagonal * before
        diagonal = dot(product, vector)
        product -= diagonal * vector
        peak = jnp.max(jnp.abs(product))  # dividing by it keeps the squares in range
        length = peak * jnp.linalg.norm(divide_or_zero(product, peak))
        return (vector, divide_or_zero(product, length), length), (diagonal, length)

    start = generic_vector(len(like), like.dtype)
    diagonal, lengths = lax.scan(step, (0 * start, start, 0 * start[0]), length=LANCZOS_STEPS)[1]
    lower = jnp.diag(diagonal) + jnp.diag(lengths[:-1], -1)
    return jnp.linalg.eigvalsh(lower, UPLO="L", symmetrize_input=False)[-1]


class Refinement(NamedTuple):
    solution: Array
    correction: Array
    probe: Array
    eigenvector: Array  # A⁻¹ probe


def cholesky_solve(
    matrix: Float[Array, "n n"], right: Array, residual_at: Operator, quadratic_form: Operator
) -> tuple[Float[Array, " n"], Bool[Array, ""]]:
    """Solve A x = b, and say whether A is far enough from singular for x to mean anything.

    `matrix` is A with rounding errors, on and above its diagonal, and `right` is b.
    `residual_at(x)` = b - A x and `quadratic_form(v)` = vᵀA v come from the data themselves, and so
    refinement can undo those errors.
    """
    solve = _substitution(lax.linalg.cholesky(matrix.T, symmetrize_input=False))

    # Rounding can give a singular matrix a factor. But along its smallest eigenvector, found by
    # inverse iteration, that factor then disagrees with the data. Both share each solve.
    def refine(i: Array, state: Refinement) -> Refinement:
        residual = when(i > 0, lambda _: residual_at(state.solution), right)
        probe = state.eigenvector / jnp.linalg.norm(state.eigenvector)
        correction, eigenvector = solve(jnp.stack([residual, probe]))
        return Refinement(state.solution + correction, correction, probe, eigenvector)

    def unfinished(i: Array, state: Refinement) -> Array:
        # Each correction is to the one before about as the first is to the solution.
        share = jnp.linalg.norm(state.correction) / jnp.linalg.norm(state.solution)
        return (i < 2) | (share**2 > epsilon())

    def step(i: Array, state: Refinement) -> Refinement:
        return when(unfinished(i, state), partial(refine, i), state)

    zeros, start = jnp.zeros_like(right), generic_vector(len(matrix), matrix.dtype)
    end = lax.fori_loop(0, _MOST_SOLVES, step, Refinement(zeros, zeros, zeros, start))
    contraction = jnp.abs(quadratic_form(end.eigenvector) / dot(end.eigenvector, end.probe) - 1)
    return end.solution, contraction < _WORST_CONTRACTION


def _substitution(factor: Float[Array, "n n"]) -> Operator:
    """Solves LLᵀx = b for each row b. LAPACK would repack all of L for each, so it gets blocks."""
    size = len(factor)
    width = size if size <= _BLOCKS_FROM else block_size(-(-size // _BLOCKS), size)
    spans = [slice(first, first + width) for first in range(0, size, width)]
    corners = [factor[span, span] for span in spans]
    panels = [factor[span.stop :, span].T for span in spans]

    def solve(right: Array) -> Array:
        halves = []
        for corner, panel in zip(corners, panels, strict=True):
            halves.append(solve_triangular(corner, right[:, :width].T, lower=True).T)
            right = right[:, width:] - jnp.stack([dot(row, panel) for row in halves[-1]])
        solution = right
        for corner, panel, half in reversed(list(zip(corners, panels, halves, strict=True))):
            half -= jnp.stack([dot(panel, row) for row in solution])
            part = solve_triangular(corner, half.T, lower=True, trans="T").T
            solution = jnp.concatenate([part, solution], axis=1)
        return solution

    return solve


class CgState(NamedTuple):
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

    def unconverged(state: CgState) -> Array:
        return dot(state.residual, state.residual) > target

    def step(state: CgState) -> CgState:
        squared = dot(state.residual, state.residual)
        product = multiply(state.direction)
        length = divide_or_zero(squared, dot(state.direction, product))
        residual = state.residual - length * product
        direction = residual + dot(residual, residual) / squared * state.direction
        solution = state.solution + length * state.direction
        return CgState(solution, residual, direction, state.iterations + 1)

    start = CgState(jnp.zeros_like(right), right, right, jnp.int32(0))
    end = while_loop(lambda s: unconverged(s) & (s.iterations < max_iter), step, start)
    return end.solution, end.iterations, ~unconverged(end)
