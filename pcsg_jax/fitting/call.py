"""An estimator with its options, and the stages in which a batch runs it.

A stage with a small capacity settles most replicates cheaply. Only those that it leaves at
`CAPACITY_REACHED` go on to the next, so a hard replicate holds up no other.
"""

import inspect
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from pcsg_jax.device.arrays import float_type, pytree, static
from pcsg_jax.device.loops import bound_for
from pcsg_jax.errors import InputError
from pcsg_jax.estimators.result import Fit, Status, make_fit
from pcsg_jax.fitting.registry import name_of

LARGEST_TABLE = 1 << 26  # entries in a table of Gram rows or columns

_NEVER_CROWDED = np.int32(2**31 - 1)
_WORKING_SETS = (32, 96, 192, 384)


@pytree
class Call:
    """Floats and arrays among the options are traced; the rest select what is compiled.

    A support of more than `crowded_above` coalitions counts as `CAPACITY_REACHED`.
    """

    estimator: Callable[..., Any] = static()
    fixed: tuple[tuple[str, Any], ...] = static()
    traced: dict[str, Any]
    crowded_above: Any = _NEVER_CROWDED

    @classmethod
    def of(cls, estimator: Callable[..., Any], **options: Any) -> "Call":
        def is_traced(value: Any) -> bool:
            return isinstance(value, float | np.floating | np.ndarray | jax.Array)

        options = {
            name: np.asarray(value) if isinstance(value, list) else value
            for name, value in options.items()
        }
        traced = {name: value for name, value in options.items() if is_traced(value)}
        fixed = tuple(sorted(item for item in options.items() if item[0] not in traced))
        return cls(estimator, fixed, traced)

    @property
    def options(self) -> dict[str, Any]:
        return dict(self.fixed) | self.traced

    @property
    def is_built_in(self) -> bool:
        return name_of(self.estimator) is not None

    @property
    def name(self) -> str:
        return name_of(self.estimator) or getattr(self.estimator, "__name__", "your estimator")

    def takes(self, option: str) -> bool:
        return self.is_built_in and option in inspect.signature(self.estimator).parameters

    @property
    def standardizes(self) -> bool:
        """Whether the estimator works on centred unit columns, and so accepts them ready made."""
        return self.takes("intercept")

    @property
    def capacity(self) -> int:
        """How many Gram rows it holds; 0 if it works on the whole library."""
        return int(self.options.get("k_max") or self.options.get("working_set", 0))

    @property
    def most_nonzeros(self) -> int:
        """In θ̂; 0 if it is dense, as a posterior mean is."""
        return 0 if self.takes("draws") else self.capacity

    @property
    def factors_gram(self) -> bool:
        return self.name in ("ols", "ridge") and self.options.get("solver") != "cg"

    def with_options(self, **options: Any) -> "Call":
        return Call.of(self.estimator, **(self.options | options))

    def __call__(self, X: Any, y: Any, **options: Any) -> Fit:
        fit = _as_fit(self.estimator(X, y, **self.options | options), X.shape[1])
        crowded = (fit.status == Status.OK) & (jnp.sum(fit.support) > self.crowded_above)
        return fit._replace(status=jnp.where(crowded, Status.CAPACITY_REACHED, fit.status))

    def scratch_bytes(self, rows: int, coalitions: int) -> int:
        """Roughly what one fit holds while it runs."""
        vectors = 2 * min(rows, coalitions) if self.factors_gram else min(self.capacity, rows)
        vectors *= 2 * self.options.get("chains", 4) if self.takes("chains") else 1
        return (vectors + 8) * (coalitions + rows) * float_type().itemsize


def _as_fit(result: Any, coalitions: int) -> Fit:
    """An estimator from outside the package may return θ̂ alone."""
    theta = result.theta if isinstance(result, Fit) else result
    if getattr(theta, "shape", None) != (coalitions,):
        raise InputError(
            f"An estimator must return a Fit or an array of shape ({coalitions},), "
            f"not {getattr(theta, 'shape', type(theta).__name__)}."
        )
    return result if isinstance(result, Fit) else make_fit(theta.astype(float_type()))


def stages_for(call: Call, coalitions: int, least: int = 0) -> list[Call]:
    """The Lasso gets growing working sets, from `least` on, and the whole library last."""
    if not call.takes("working_set") or "working_set" in call.options:
        return [call]
    least = min(least, _WORKING_SETS[-1])
    sizes = sorted({min(size, coalitions) for size in _WORKING_SETS if size >= least})
    affordable = [size for size in sizes if size * coalitions <= LARGEST_TABLE]
    return [*(call.with_options(working_set=size) for size in affordable), call]


def bgcp_capacity(steps: int) -> int:
    """One of few sizes that hold so many steps, so that a sweep over them compiles little.

    >>> [bgcp_capacity(steps) for steps in (1, 8, 9, 64, 65, 300)]
    [8, 8, 64, 64, 128, 512]
    """
    return bound_for(steps) or (8 if steps <= 8 else max(64, 1 << (steps - 1).bit_length()))


def growing_capacity(call: Call, first: int, most: int, share: float) -> list[Call]:
    """The capacity doubles from `first` to `most`, while the support fills over `share` of it."""
    stages, capacity = [], first
    while capacity < most:
        crowded_above = np.int32(share * capacity)
        stages.append(replace(call.with_options(k_max=capacity), crowded_above=crowded_above))
        capacity *= 2
    return [*stages, call.with_options(k_max=most)]
