"""The problem as estimators see it: columns and payoffs centred if asked, and of norm 1.

On that scale every tolerance is a plain number, whatever the caller's units. A packed or
row-sparse design is never copied: its centring and scaling are applied to each product.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from pcsg_jax.device.arrays import (
    Index,
    divide_or_zero,
    dot,
    epsilon,
    pytree,
    static,
    take,
    take_each,
    take_rows,
)
from pcsg_jax.estimators.result import Fit, Status, make_fit
from pcsg_jax.model.storage import Design

LARGEST_TABLE = 1 << 26  # entries in a table of Gram rows or columns

_RESIDUAL_BLOCK = 64
_CLEAR = 64  # a squared norm so many times its rounding error is known well enough


@pytree
class Standardized:
    """The matrix (X - 1 meansᵀ) diag(inverse_norms). A zero or constant column becomes zero.

    `pending_means` is the centring that `design` does not hold already. The two tables are
    optional caches, worth their cost where many fits share one design. `is_blurred` says that
    centring cancelled most digits of some column.

    `original` is the design as it was given, where it was standardised ahead of an estimator that
    may want otherwise.
    """

    design: Design
    means: Float[Array, " m"]
    pending_means: Float[Array, " m"] | None
    inverse_norms: Float[Array, " m"]
    episodes: Float[Array, ""]
    finite: Bool[Array, ""]
    centred: bool = static()
    gram_table: Float[Array, "m m"] | None = None
    column_table: Float[Array, "m T"] | None = None
    is_blurred: Bool[Array, ""] | None = None
    original: Design | None = None

    @property
    def shape(self) -> tuple[int, int]:
        """(T, m), spare rows included."""
        return self.design.shape

    @property
    def usable(self) -> Bool[Array, " m"]:
        """False for the columns that became zero."""
        return self.inverse_norms > 0

    @property
    def max_rank(self) -> Float[Array, ""]:
        """T, less the dimension that centring removes."""
        return self.episodes - self.centred

    @property
    def has_cheap_gram_rows(self) -> bool:
        """Whether a row of XᵀX costs far less than a product with X."""
        return self.gram_table is not None or self.design.storage.has_cheap_gram_rows

    def matvec(self, coefficients: Array) -> Array:
        """X times the coefficients."""
        theta = coefficients * self.inverse_norms
        product = self.design.matvec(theta)
        if self.pending_means is None:
            return product
        return product - dot(self.pending_means, theta) * self.design.row_scale

    def rmatvec(self, residual: Array) -> Array:
        """Xᵀ times the residual."""
        product = self.design.rmatvec(residual)
        if self.pending_means is not None:
            product -= self.pending_means * dot(self.design.row_scale, residual)
        return product * self.inverse_norms

    def columns(
        self, indices: Int[Array, " k"], block: Design | None = None, first: Index = 0
    ) -> Float[Array, "k T"]:
        """Whole, or within one of the design's blocks of rows."""
        block = block or self.design
        if self.column_table is not None:
            return take_each(take_rows(self.column_table, first, block.shape[0], 1), indices)
        columns = block.columns(indices)
        if self.pending_means is not None:
            columns -= take_each(self.pending_means, indices)[:, None] * block.row_scale
        return columns * take_each(self.inverse_norms, indices)[:, None]

    def gram_row(self, index: Index, ridge: Array | None = None) -> Float[Array, " m"]:
        """`ridge` is added to the diagonal."""
        if ridge is not None:
            return self.gram_row(index) + jnp.where(jnp.arange(len(ridge)) == index, ridge, 0)
        if self.gram_table is not None:
            return take(self.gram_table, index)
        row = self.design.gram_row(index)
        if self.pending_means is not None:
            row -= self.pending_means * (take(self.pending_means, index) * self.episodes)
        return row * self.inverse_norms * take(self.inverse_norms, index)

    def gram(self, upper_only: bool = False) -> Float[Array, "m m"]:
        """With `upper_only`, what lies below the diagonal means nothing."""
        if self.gram_table is not None:
            return self.gram_table
        return self.scaled_gram(self.design.upper_gram() if upper_only else self.design.gram())

    def scaled_gram(self, gram: Float[Array, "m m"]) -> Float[Array, "m m"]:
        """From that of `design`."""
        if self.pending_means is not None:
            gram -= self.pending_means * (self.pending_means[:, None] * self.episodes)
        return gram * self.inverse_norms * self.inverse_norms[:, None]

    def tabulated(self) -> "Standardized":
        """With the Gram matrix and the columns worked out once."""
        columns = self.columns(jnp.arange(self.shape[1]))
        return replace(self, gram_table=self.gram(), column_table=columns)


def standardize(design: Design, intercept: bool) -> Standardized:
    episodes = design.episodes()
    raw = squared_norms = design.squared_norms()
    means, pending, rounding = jnp.zeros_like(raw), None, 0 * raw
    if intercept:
        centred, means, is_complete = design.centred()
        if centred is not design:
            design, squared_norms = centred, centred.squared_norms()
            rounding = (2 * epsilon()) ** 2 * raw
        if not is_complete:
            sums = design.column_sums()
            pending, rounding = sums / episodes, rounding + 8 * epsilon() * squared_norms
            means, squared_norms = means + pending, squared_norms - sums * pending
    usable = squared_norms > rounding
    is_blurred = jnp.any(usable & (squared_norms < _CLEAR * rounding))
    return Standardized(
        design,
        means,
        pending,
        inverse_norms=jnp.where(usable, jax.lax.rsqrt(jnp.where(usable, squared_norms, 1)), 0),
        episodes=episodes,
        finite=jnp.isfinite(jnp.sum(0 * raw)),
        centred=intercept,
        is_blurred=None if pending is None else is_blurred,
    )


class Payoffs(NamedTuple):
    """The payoffs are `mean + norm * unit`. A residual below `rounding` is a perfect fit."""

    unit: Float[Array, " T"]
    correlations: Float[Array, " m"]
    mean: Float[Array, ""]
    norm: Float[Array, ""]
    rounding: Float[Array, ""]


class PayoffsAhead(NamedTuple):
    """Payoffs that were standardised ahead of an estimator, beside those that were given."""

    standardized: Payoffs
    original: Float[Array, " T"]


def standardize_payoffs(X: Standardized, y: Float[Array, " T"]) -> Payoffs:
    ones, y = X.design.row_scale, X.design.scaled_payoffs(y)
    # Dividing by the peak first keeps the squares in range; a power of two rounds nothing.
    peak = jnp.ldexp(jnp.ones((), y.dtype), jnp.frexp(jnp.max(jnp.abs(y)))[1] - 1)
    y = y / peak
    raw_norm, mean = jnp.linalg.norm(y), jnp.zeros((), y.dtype)
    for _ in range(2 if X.centred else 0):
        shift = dot(ones, y) / X.episodes
        y, mean = y - shift * ones, mean + shift
    norm = jnp.linalg.norm(y)
    unit = divide_or_zero(y, norm)
    rounding = epsilon() * (8 + divide_or_zero(raw_norm, norm))
    return Payoffs(unit, X.rmatvec(unit), mean * peak, norm * peak, rounding)


class Problem(NamedTuple):
    """A regression on the standardised scale. `answer` takes a fit back to the caller's units."""

    X: Standardized
    y: Payoffs

    @classmethod
    def pose(
        cls, X: Design | Standardized, y: Array | Payoffs | PayoffsAhead, intercept: bool
    ) -> "Problem":
        """Standardise whichever of the two is not yet, or was so ahead with the other centring."""
        if isinstance(X, Standardized) and X.original is not None and X.centred != intercept:
            X = X.original
        if isinstance(y, PayoffsAhead):
            y = y.standardized if isinstance(X, Standardized) else y.original
        X = replace(X, original=None) if isinstance(X, Standardized) else standardize(X, intercept)
        return cls(X, y if isinstance(y, Payoffs) else standardize_payoffs(X, y))

    def residual_of(
        self, indices: Int[Array, " k"], coefficients: Float[Array, " k"]
    ) -> tuple[Float[Array, " k"], Float[Array, ""]]:
        """X_Sᵀr and ‖r‖² for a fit on some columns, from the data and not from Gram rows."""

        def add(totals: tuple[Array, Array], block: Design, first: Index) -> Any:
            columns = self.X.columns(indices, block, first)
            residual = take_rows(self.y.unit, first, block.shape[0]) - dot(coefficients, columns)
            return totals[0] + dot(columns, residual), totals[1] + dot(residual, residual)

        zeros = jnp.zeros_like(coefficients)
        return self.X.design.fold(add, (zeros, zeros[0]), _RESIDUAL_BLOCK)

    def answer(
        self,
        coefficients: Float[Array, " m"],
        status: ArrayLike = Status.OK,
        valid_options: ArrayLike = True,
        **diagnostics: Any,
    ) -> Fit:
        """The fit for these standardised coefficients, in the caller's units."""
        theta = coefficients * self.X.inverse_norms * self.y.norm
        if self.X.is_blurred is not None:
            is_doubtful = self.X.is_blurred & (status == Status.OK)
            status = jnp.where(is_doubtful, Status.PRECISION_LIMIT, status)
        status = jnp.where(valid_options, status, Status.INVALID_OPTION)
        status = jnp.where(self.X.finite & jnp.isfinite(self.y.norm), status, Status.NON_FINITE)
        return make_fit(theta, self.y.mean - dot(self.X.means, theta), status, **diagnostics)


def standardized_ahead(design: Design, intercept: bool) -> Standardized:
    """For many fits to share. Each of them still gets the centring that it asks `pose` for."""
    return replace(standardize(design, intercept), original=design)


def span_tolerance() -> float:
    """A column whose squared distance from the chosen ones is below this lies in their span."""
    return 100 * epsilon() ** 0.95
