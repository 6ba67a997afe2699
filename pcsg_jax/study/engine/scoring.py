"""Score estimates against the truth: errors on the device, and welfare on the host in float64."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from pcsg_jax.csg.game import Rules
from pcsg_jax.device.arrays import divide_or_zero, dot
from pcsg_jax.device.vectors import Vectors
from pcsg_jax.estimators.result import Fit, has_estimate
from pcsg_jax.model.library import Library
from pcsg_jax.model.unlisted import listed
from pcsg_jax.study.spec.cell import Cell
from pcsg_jax.study.store.blocks import TUNED_VALUE, WELFARE_COLUMNS, Records

_TIE = 2.0**-22  # true values are drawn in float32, so sums that should tie differ by this much
_MEASURES = ("error_l1", "error_l2", "null_estimate", "false_positives", "false_negatives")

Column = Any  # one number on the device, and on the host an array with a row for each replicate


class Scores(NamedTuple):
    """A fit beside its truth. `theta` and `truth` are `Vectors` if asked for, and else None.

    Where all coalitions are searched, `members` says which one each of their entries is for.
    `revealed` has the columns that the fit revealed of a virtual design.
    """

    status: Column
    iterations: Column
    error_l1: Column
    error_l2: Column
    null_estimate: Column
    false_positives: Column
    false_negatives: Column
    largest_true: Column
    in_float64: Column
    theta: Vectors | None
    truth: Vectors | None
    metrics: list[Column]
    members: Column = None
    revealed: Column = None
    tuned_value: Column = None

    def estimates(self, size: int) -> Any:
        """θ̂ whole, and NaN where the fit failed."""
        assert self.theta is not None
        scored = has_estimate(self.status)
        return np.where(scored[:, None], self.theta.dense(size), np.nan)


def compare(
    fit: Fit,
    truth: Float[Array, " m"],
    slots: tuple[int | None, int | None] | None,
    metrics: list[Array],
) -> Scores:
    """`slots` asks for θ̂ and θ* as well, and says for each how many non-zeros it may have."""

    def count(flags: Array) -> Array:
        return jnp.sum(flags, dtype=jnp.int32)

    theta, is_null = fit.theta, truth == 0
    errors = jnp.abs(theta - truth)
    error_l1 = jnp.sum(errors)
    shares = errors * divide_or_zero(1, error_l1)  # whose squares stay in range
    return Scores(
        status=fit.status,
        iterations=fit.iterations,
        error_l1=error_l1,
        error_l2=error_l1 * jnp.sqrt(dot(shares, shares)),
        null_estimate=jnp.sum(jnp.where(is_null, theta, 0)) / jnp.maximum(count(is_null), 1),
        false_positives=count(is_null & fit.support),
        false_negatives=count(~is_null & ~fit.support),
        largest_true=jnp.max(jnp.abs(truth)),
        in_float64=jnp.bool(theta.dtype == np.float64),
        theta=slots and Vectors.of(theta, slots[0]),
        truth=slots and Vectors.of(truth, slots[1]),
        metrics=metrics,
    )


def load_solver(rules: Rules, dense: bool, dtype: Any) -> None:
    """Compile or load the solver's kernels, on a toy game with many valued coalitions or none."""
    from pcsg_jax.csg.batch.solve import packings_under, solve_rows

    toy = Library.up_to_size(8, 2)
    values = np.full((1, len(toy)), dense, dtype)
    solve_rows(toy, values, Rules(rules.cover, rules.rule, teams=rules.teams and 4))
    packings_under(toy, *2 * (values[:, :1], np.zeros((1, 1), np.uint16)))


class Scorer:
    """For one batch, whose best true structures all methods share."""

    def __init__(self, cell: Cell, metrics: Sequence[str] = ()) -> None:
        self._library, self._rules, self._metrics = cell.library, cell.rules, metrics
        self._left_out = WELFARE_COLUMNS if cell.is_plain else ()
        self._best_welfare: Any = None

    def __call__(self, fits: Scores) -> Records:
        """NaN marks what is not defined: all of a failed fit, and welfare where none is solved."""
        scored = has_estimate(fits.status)
        scores = {name: getattr(fits, name).astype(float) for name in _MEASURES}
        scores["support"] = fits.false_positives + fits.false_negatives == 0
        best_welfare, gap = self._welfare(fits, scored)
        scores |= {"gap": gap, "optimal": np.where(np.isnan(gap), np.nan, gap == 0)}
        scores |= {
            name: each.astype(float) for name, each in zip(self._metrics, fits.metrics, strict=True)
        }
        if fits.tuned_value is not None:
            scores[TUNED_VALUE] = fits.tuned_value.astype(float)
        records = {
            "status": fits.status.astype(np.int8),
            **{name: np.where(scored, column, np.nan) for name, column in scores.items()},
            "best_welfare": best_welfare,
            "iterations": np.array(fits.iterations),
        }
        return {name: column for name, column in records.items() if name not in self._left_out}

    def _welfare(self, fits: Scores, scored: Any) -> tuple[Any, Any]:
        """The best, and how far the estimate's structure falls short of it."""
        if self._rules is None:
            return (np.full(len(scored), np.nan),) * 2
        assert fits.theta is not None and fits.truth is not None
        library, theta, truth = self._library, fits.theta, fits.truth
        if fits.members is not None:
            library, places = listed(library.agents, fits.members)
            theta, truth = theta._replace(indices=places), truth._replace(indices=places)
        if self._best_welfare is None:
            self._best_welfare = self._earned(library, truth, truth)
        values = theta.values if scored.all() else np.where(scored[:, None], theta.values, 0)
        earned = self._earned(library, theta._replace(values=values), truth)
        gap = self._best_welfare - earned
        gap[gap <= _TIE * np.maximum(np.abs(self._best_welfare), fits.largest_true)] = 0
        return self._best_welfare, gap

    def _earned(self, library: Library, estimates: Vectors, truth: Vectors) -> Any:
        """What the best structures under the estimates earn under the truth."""
        from pcsg_jax.csg.batch import solve as batch  # numba takes long to import

        assert self._rules is not None
        size = len(library)
        if estimates.indices is None or truth.indices is None or self._rules != Rules():
            structures = batch.solve_rows(library, estimates.dense(size), self._rules)
            return structures.welfare_under(truth.dense(size))
        return batch.packings_under(library, *estimates, *truth)
