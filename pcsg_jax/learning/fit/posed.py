"""Hand a log to the estimators, through the pipeline that studies use."""

from collections.abc import Sequence
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np

from pcsg_jax.device.arrays import float_type, pytree
from pcsg_jax.device.mapping import map_batch
from pcsg_jax.device.sizing import tree_bytes
from pcsg_jax.estimators.parts.problem import Standardized
from pcsg_jax.estimators.posterior import Samples, sample_posterior
from pcsg_jax.estimators.result import Fit
from pcsg_jax.fitting.call import Call
from pcsg_jax.fitting.pipeline import Pipeline
from pcsg_jax.learning.fit.candidates import FEWEST_COLUMNS
from pcsg_jax.learning.fit.data import Floats
from pcsg_jax.learning.fit.equations import Reduced, square_root
from pcsg_jax.model.storage import Dense, Design, Padded
from pcsg_jax.model.storage.padded import bucket_size

_SAME_COLUMN = 1 - 1e-9
_ONE = np.zeros(1, np.int32)


@pytree
class Posed:
    """The source of `learn`. An item is a fit's own options."""

    X: Any
    payoffs: Any
    weights: Any = None

    @classmethod
    def of(cls, reduced: Reduced, candidates: int, keeps_twins: bool) -> "Posed":
        """A regression with these equations, among so many `candidates` in all.

        Of identical columns only the first is left, unless `keeps_twins`.
        """
        count, size = len(reduced.pool), bucket_size(len(reduced.pool) + 1, FEWEST_COLUMNS)
        correlations, root = reduced.correlations[:-1, :-1], square_root(reduced.gram)
        usable = reduced.norms[:-1] > 0
        if not keeps_twins:
            usable &= ~np.triu(np.abs(correlations) > _SAME_COLUMN, 1).any(axis=0)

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
        return cls(X, padded(root[:, -1] / scale))

    @classmethod
    def whole(cls, design: Design, payoffs: Floats, weights: Floats) -> "Posed":
        """For the dense methods, where the equations would be too large."""
        return cls(design, by_row(design, payoffs), by_row(design, weights))

    @property
    def shared(self) -> None:
        return None

    def fit(self, call: Call, item: tuple[Any, dict[str, Any]]) -> Fit:
        X = self.X if self.weights is None else self.X.scale_rows(jnp.sqrt(self.weights))
        return call(X, self.payoffs, **item[1])

    def run(self, stages: Sequence[Call], options: dict[str, Any]) -> Fit:
        item = _ONE, {key: np.array([value]) for key, value in options.items()}
        fits = Pipeline(stages, self, self.X.shape, tree_bytes(self.X))(item, 1)
        return jax.tree.map(lambda leaf: leaf[0], fits)

    def sample(self, call: Call, seed: Sequence[int]) -> Samples:
        """`call` has the options of `sample_posterior`."""
        keys = np.random.SeedSequence(seed).generate_state(2)[None]
        found = map_batch("posterior", _sample, (self, call), keys, _ONE, tree_bytes(self.X))
        return jax.tree.map(lambda leaf: leaf[0], found)


def _sample(shared: tuple[Posed, Call], key: Any) -> Samples:
    posed, call = shared
    return sample_posterior(key, posed.X, posed.payoffs, **call.options)


def by_row(design: Design, values: Floats) -> Any:
    """A number for each episode, as the device takes it: with zeros for the spare rows."""
    return np.pad(values, (0, design.shape[0] - len(values))).astype(float_type())
