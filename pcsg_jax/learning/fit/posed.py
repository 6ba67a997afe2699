"""A log as the one regression problem that the estimators take."""

from collections.abc import Sequence
from typing import Any, NamedTuple, cast

import jax
import numpy as np

from pcsg_jax.device.arrays import float_type, pytree, static
from pcsg_jax.device.mapping import map_batch
from pcsg_jax.device.padding import bucket_size
from pcsg_jax.device.programs import program
from pcsg_jax.device.sizing import tree_bytes
from pcsg_jax.estimators.parts.problem import Standardized
from pcsg_jax.estimators.posterior import Samples, sample_posterior
from pcsg_jax.estimators.result import Fit
from pcsg_jax.fitting.call import FitPlan
from pcsg_jax.fitting.stages import fit_one
from pcsg_jax.fitting.tuning import path_of
from pcsg_jax.learning.fit.candidates import FEWEST_COLUMNS
from pcsg_jax.learning.fit.data import Data, Floats, Indices
from pcsg_jax.learning.fit.equations import Reduced, square_root
from pcsg_jax.model.storage import Dense, Design, Padded

_SAME_COLUMN = 1 - 1e-9
_ROUNDING = 1e-9
_ONE = np.zeros(1, np.int32)


class Posed(NamedTuple):
    """`prior` has each column's probability, where they are not all alike."""

    X: Design | Standardized | Floats
    payoffs: Any
    prior: Any = None

    @classmethod
    def of(
        cls,
        reduced: Reduced,
        candidates: int,
        keeps_twins: bool,
        prior: Floats | None = None,
        among: Any = True,
        size: int = 0,
    ) -> "Posed":
        """A regression with these equations, among so many `candidates` in all.

        It has the columns flagged in `among`, padded to at least this `size`. Of identical ones
        only the first is left, unless `keeps_twins`.
        """
        count, size = (
            len(reduced.pool),
            max(bucket_size(len(reduced.pool) + 1, FEWEST_COLUMNS), size),
        )
        correlations, root = reduced.correlations[:-1, :-1], square_root(reduced.gram)
        usable = (reduced.norms[:-1] > 0) & among
        if not keeps_twins:
            usable &= ~np.triu(np.abs(correlations) > _SAME_COLUMN, 1)[usable].any(axis=0)

        def padded(array: Any) -> Any:
            return np.pad(array, [(0, size - each) for each in array.shape]).astype(float_type())

        # The rows' scale tells the estimators the degrees of freedom.
        scale = np.sqrt(reduced.degrees / (count + 1))
        dense = Dense(padded(root[:, :-1] * usable), padded(np.full(count + 1, scale)))
        X = Standardized(
            Padded(dense, np.int32(count + 1), np.int32(candidates)),
            means=padded(np.zeros(0)),
            pending_means=None,
            inverse_norms=padded(usable / np.where(usable, reduced.norms[:-1], 1)),
            episodes=float_type().type(reduced.degrees),
            finite=cast(Any, np.array(True)),
            centred=False,
            gram_table=padded(correlations * np.outer(usable, usable)),
        )
        return cls(X, padded(root[:, -1] / scale), None if prior is None else padded(prior))

    @classmethod
    def whole(cls, design: Design, payoffs: Floats, weights: Floats) -> "Posed":
        """For the dense methods, where the equations would be too large."""
        return cls(design.scale_rows(by_row(design, np.sqrt(weights))), by_row(design, payoffs))

    @classmethod
    def by_episode(cls, data: Data, pool: Indices, uses: Floats) -> "Posed":
        """The weighted rows, less what the fixed terms explain. Rows not in use are zeros."""
        weights = uses * data.weights
        roots = np.sqrt(weights / weights.mean())[:, None]
        columns = data.candidates.take(pool).sparse_matrix().toarray()
        both, fixed = np.column_stack([columns, data.payoffs]) * roots, data.fixed.toarray() * roots
        left = both - fixed @ np.linalg.lstsq(fixed, both)[0]
        left *= np.linalg.norm(left, axis=0) > _ROUNDING * np.linalg.norm(both, axis=0)
        return cls(left[:, :-1].astype(float_type()), left[:, -1].astype(float_type()))

    def fit(self, plan: FitPlan, options: dict[str, Any]) -> Fit:
        if self.prior is not None:
            options = options | {str(plan.estimator.column_prior): self.prior}
        calls = [call.with_arguments(**options) for call in plan.stages]
        return fit_one(calls, self.X, self.payoffs)

    def path(self, plan: FitPlan) -> list[dict[str, Any]]:
        """The options to try, from the simplest model to the richest."""
        call = plan.stages[0]
        if call.tuning is None:
            return [{}]
        if not callable(call.tuning.path):
            return [{call.tuning.argument: value} for value in call.tuning.path]
        values = np.asarray(program("the path")(path_of)(call, self.X, self.payoffs))
        return [{call.tuning.argument: np.array(value)} for value in dict.fromkeys(values)]

    def sample(self, seed: Sequence[int], **options: int) -> Samples:
        """`options` are those of `sample_posterior`."""
        keys = np.random.SeedSequence(seed).generate_state(2)[None]
        shared = self, Sampling(**options)
        found = map_batch("posterior", _sample, shared, keys, _ONE, tree_bytes(self.X))
        return jax.tree.map(lambda leaf: leaf[0], found)


@pytree
class Sampling:
    k_max: int = static()
    sweeps: int = static()


def _sample(shared: tuple[Posed, Sampling], key: Any) -> Samples:
    (X, payoffs, prior), sampling = shared
    return sample_posterior(
        key, X, payoffs, sampling.k_max, intercept=False, sweeps=sampling.sweeps, prior=prior
    )


def by_row(design: Design, values: Floats) -> Any:
    """A number for each episode, as the device takes it: with zeros for the spare rows."""
    return np.pad(values, (0, design.shape[0] - len(values))).astype(float_type())
