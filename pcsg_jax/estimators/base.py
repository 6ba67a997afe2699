"""The contract between an estimator and everything that runs one.

Studies, `fit_many`, `learn`, `rare` and the plots know an estimator only by its `Estimator` record.
They infer nothing from its name, or from the names of its options.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from pcsg_jax.common.errors import InputError, require_choice
from pcsg_jax.common.markup import printable
from pcsg_jax.common.user_code import function_name
from pcsg_jax.device.arrays import pytree, static
from pcsg_jax.estimators.parts.problem import LARGEST_TABLE, Problem
from pcsg_jax.estimators.result import Fit, Status

Arguments = Mapping[str, Any]  # the keyword arguments of an estimator's `fit`

# `margin(fit, arguments, problem, is_true)` is at most 0 exactly where the support is missed.
# `fit(**changes)` runs the estimator on the problem.
Margin = Callable[[Callable[..., Fit], Arguments, Problem, Bool[Array, " m"]], Float[Array, ""]]

TOLD = ("k", "sigma", "key")


@pytree
class Told:
    """An argument that a study fills in for each replicate: `factor` times a quantity to a power.

    With `as_int`, K arrives as a Python int, and each of its values compiles anew.
    """

    quantity: str = static()  # one of TOLD
    power: int = static(default=1)
    as_int: bool = static(default=False)
    factor: ArrayLike | None = None
    least: ArrayLike | None = None

    def value(self, quantity: Any) -> Any:
        """The argument, for a replicate with this K, σ or key."""
        value = quantity if self.power == 1 else quantity**self.power
        value = value if self.factor is None else self.factor * value
        if isinstance(value, jax.Array):
            return value if self.least is None else jnp.maximum(value, self.least)
        least: Any = self.least
        value = value if least is None else max(value, least)
        return round(value) if self.as_int else value


class Setting(NamedTuple):
    """What is known of a problem before its data: the basis of an estimator's defaults.

    Attributes:
        episodes: T.
        coalitions: m.
        zero_one: Whether the design holds only 0 and 1. Its columns then need centring.
        tuned: Whether the tuned option will be chosen along its path.
        sigma: The noise's standard deviation, or None where it differs between replicates.
        k: The number of true values, or its mean where that varies.
        k_varies: Whether it differs between replicates.
        max_k: A bound on K. Cells that share a program have the same bound.
        mean_square: The mean of θ*_j² over the support.
        least_capacity: The smallest capacity worth trying, for a method that can grow its own.
        virtual: Whether the design is virtual.
        operator: Whether a product with it costs far less than T·m.
        criterion: If it is tuned, by which of "validation", "cv", "bic" and "ebic".
        tune_up_to: The most columns in a fit that BIC or EBIC may choose. It is 0 for the others.
    """

    episodes: int
    coalitions: int
    zero_one: bool = False
    tuned: bool = False
    sigma: float | None = None
    k: int = 0
    k_varies: bool = False
    max_k: int = 0
    mean_square: float = 0.0
    least_capacity: int = 16
    virtual: bool = False
    operator: bool = False
    criterion: str = "validation"
    tune_up_to: int = 0

    @property
    def counts_columns(self) -> bool:
        """Whether it is tuned by BIC or EBIC, which try every fit of up to `tune_up_to` columns."""
        return self.tuned and self.criterion in ("bic", "ebic")

    @property
    def affordable_columns(self) -> int:
        """How many columns a fit can keep the Gram rows of; of a virtual design it keeps none."""
        return self.coalitions if self.virtual else LARGEST_TABLE // self.coalitions

    def traced_count(self, given: int | None) -> ArrayLike | Told:
        """`given`, or else the true K, as a traced argument: a sweep over it compiles once."""
        if given is None and self.k_varies:
            return Told("k")
        return np.array(self.k if given is None else given, np.int32)

    def intercept(self, given: bool | None) -> bool:
        """`given`, or else whether the design calls for one."""
        return self.zero_one if given is None else given


class Stage(NamedTuple):
    """One attempt at a fit. Replicates that end at `CAPACITY_REACHED` go on to the next stage.

    Attributes:
        arguments: The keyword arguments of `fit`.
        max_support: A larger support than this also counts as `CAPACITY_REACHED`.
        pads_rows: Whether spare rows of zeros cost the fit nothing. If they do cost, it gets few,
            and compiles for more values of T.
        float64_on: The statuses on which a study fits the replicate again in float64.
    """

    arguments: Arguments
    max_support: int | None = None
    pads_rows: bool = True
    float64_on: tuple[Status, ...] = (Status.PRECISION_LIMIT,)


class Tuning(NamedTuple):
    """How to choose one argument from the data, by a spec's `tune`.

    Attributes:
        argument: Its name.
        path: Its values, from the simplest model to the richest, all of which are tried. A list
            of Python ints stays static. Or a function `(problem, arguments)` that returns them,
            whose path is given up after 12 that do worse than the best, or by BIC and EBIC past
            `up_to` columns. That problem is centred if the fit's argument `intercept` is true.
        warm_start: The argument, if any, that takes θ̂ from the value before.
        validation: The argument, if any, that takes the held-out (X, y), for a fit that can
            score its whole path in one run. Only `tune = "validation"` uses it.
        reported_in: The field of the `Fit`, if any, in which that run gives the value it chose.
        up_to: From the `Setting`, the default of the spec's `tune_up_to`. Without it, that is T/2.

    >>> Tuning("floor", [0.8, 0.4, 0.2]).argument
    'floor'
    """

    argument: str
    path: Sequence[float] | Callable[[Problem, Arguments], Array]
    warm_start: str | None = None
    validation: str | None = None
    reported_in: str | None = None
    up_to: Callable[[Setting], int] | None = None


@dataclass(frozen=True, eq=False)
class Estimator:
    """Declares what a method is. Give it to `Study(methods=[...])` or to `fit_many`.

    Attributes:
        fit: A pure function `(X, y, **arguments)` of one problem, which returns θ̂ or a `Fit`.
            Floats and arrays among the arguments are traced, and all others are static.
        name: Its name in a spec and in the results. By default, that of `fit`.
        told: Which of "k", "sigma" and "key" a study passes to `fit`, under those names, unless
            the spec sets them. K is a Python int, unless `traces_k`.
        takes: The form of X in a study. A "matrix" is a (T, m) array. A "design" has the
            operations of `toolkit.Design`, and may end in rows of zeros. "standardized" also allows
            X and y with the centring and scaling done once for many fits: pass them to
            `toolkit.pose`, which centres them if it is asked to. That is fastest if a parameter
            `intercept` of `fit` says whether it will be.
        options: A function `(setting, *, key=default, ...)` that returns the arguments. Its keyword
            parameters are the keys of `[options.NAME]`, and are checked against their annotations.
            By default a spec sets the parameters of `fit` directly.
        max_nonzeros: From the arguments, a bound on the non-zeros of θ̂, or None if there is none.
            Only those then leave the device. Leave it out for a dense method.
        stages: From the arguments and the `Setting`, a list of `Stage`, cheapest first.
        tuning: A `Tuning`, which gives the spec the key `tune`.
        scratch: From the arguments, T and m, about how many numbers one fit holds at once.
            By default, T + m for each non-zero.
        factors_gram: From the arguments, whether the fit factors all of XᵀX.
        margin: From the spec's options, the function by which `rare` measures how near a fit
            comes to missing the support.
        lasso_penalty: The argument, if any, that is a Lasso's λ, for the diagnostic `lasso_bounds`.
        statuses: The uncommon statuses that it can return, which get columns in the summary.
        colour: Its colour in plots.
        virtual: Whether it may run on a virtual Gaussian design. It must take "standardized" data,
            and use the episodes only through X, y and inner products, so that no rotation of them
            would change its fit. It must read T from `X.episodes`, and not from a shape.
        column_prior: The argument, if any, that takes each column's prior probability. With it and
            `max_nonzeros`, the method can search all coalitions.
        traces_k: Whether the K that it is told may be a traced number, as `toolkit.keep_largest`
            allows. One program then serves every K.

    >>> def top_k(X, y, k):
    ...     scores = jnp.abs(y @ X)
    ...     return jnp.where(scores >= jnp.sort(scores)[-k], y @ X / len(y), 0)
    >>> Estimator(top_k, told=("k",))
    Estimator(top_k)
    """

    fit: Callable[..., Any]
    name: str = ""
    told: tuple[str, ...] = ()
    takes: Literal["matrix", "design", "standardized"] = "matrix"
    options: Callable[..., Arguments] | None = None
    max_nonzeros: Callable[[Arguments], int | None] | None = None
    stages: Callable[[Arguments, Setting], list[Stage]] | None = None
    tuning: Tuning | None = None
    scratch: Callable[[Arguments, int, int], int] | None = None
    factors_gram: Callable[[Arguments], bool] | None = None
    margin: Callable[[Arguments], Margin] | None = None
    lasso_penalty: str | None = None
    statuses: tuple[Status, ...] = ()
    colour: str | None = None
    virtual: bool = False
    column_prior: str | None = None
    traces_k: bool = False

    def __post_init__(self) -> None:
        if not callable(self.fit):
            raise InputError("An Estimator's fit must be a function (X, y, ...) -> theta.")
        require_choice("value of takes", self.takes, ("matrix", "design", "standardized"))
        told = (self.told,) if isinstance(self.told, str) else tuple(self.told)
        for quantity in told:
            require_choice("quantity in told", quantity, TOLD)
        for field in ("options", "max_nonzeros", "stages", "scratch", "factors_gram", "margin"):
            if not (getattr(self, field) is None or callable(getattr(self, field))):
                raise InputError(f"An Estimator's {field} must be a function. See its docstring.")
        if not isinstance(self.tuning, Tuning | None):
            raise InputError("An Estimator's tuning must be a pcsg.Tuning(argument, values).")
        if self.tuning and self.tuning.reported_in:
            require_choice("value of reported_in", self.tuning.reported_in, Fit._fields[2:])
        if (self.virtual or self.column_prior) and self.takes != "standardized":
            raise InputError(
                'An Estimator with virtual or column_prior needs takes="standardized".'
            )
        object.__setattr__(self, "told", told)
        object.__setattr__(self, "name", self.name or function_name(self.fit))

    def __repr__(self) -> str:
        return f"Estimator({printable(self.name)})"

    def __call__(self, X: Any, y: Any, *values: Any, **arguments: Any) -> Any:
        """`fit` itself, so that a record can stand wherever its function does."""
        return self.fit(X, y, *values, **arguments)

    @property
    def fingerprint(self) -> Any:
        """What a result folder's id for it is made from."""
        return self.fit

    @property
    def __name__(self) -> str:
        return self.name


def growing_capacity(arguments: Arguments, setting: Setting, name: str, most: int) -> list[Stage]:
    """Stages in which the argument `name` doubles up to `most`, while the support fills half."""
    stages, capacity = [], setting.least_capacity
    while capacity < most:
        stages.append(Stage({**arguments, name: capacity}, max_support=capacity // 2))
        capacity *= 2
    return [*stages, Stage({**arguments, name: most})]


def refuse_with_tuning(setting: Setting, **options: object) -> None:
    """Refuse any of these options that has a value: it would settle what tuning is to find."""
    given = [name for name, value in options.items() if value is not None]
    if setting.tuned and given:
        raise InputError(f'Give {given[0]} or tune = "{setting.criterion}", not both.')
