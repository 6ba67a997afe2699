"""Estimators that JAX cannot trace. They run in processes of their own, which import no JAX."""

import dataclasses
import traceback
import warnings
from copy import deepcopy
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pcsg_jax.errors import InputError
from pcsg_jax.markup import printable
from pcsg_jax.processes import run_in_process
from pcsg_jax.user_code import function_name

Floats = NDArray[np.floating]

_warned: set[tuple[str, int]] = set()


class HostProblem(NamedTuple):
    """With `held_out`, the `arguments` are the points of a tuning path; otherwise there is one."""

    X: Floats
    y: Floats
    arguments: list[dict[str, Any]]
    held_out: tuple[Floats, Floats] | None = None


class HostFit(NamedTuple):
    """`error` is the traceback, if the estimator raised an exception."""

    theta: Floats
    intercept: float = 0.0
    converged: bool = True
    error: str | None = None
    on_edge: bool = False


def on_host(estimator: Any, name: str | None = None) -> Any:
    """Make a study's method of code that JAX cannot trace.

    It sees the same replicates as the other methods, as float64 arrays, and runs on every core with
    one BLAS thread each. A replicate on which it raises an exception gets the status `raised`.

    Args:
        estimator: A NumPy function `(X, y, ...) -> θ̂`, a scikit-learn estimator, or an `Estimator`
            whose `fit` is either. A parameter `k`, `sigma` or `key` with no default is told that
            of each replicate. The key is two uint32 words, as `np.random.default_rng` takes them.
        name: Its name in the results. By default, that of the function or class.

    Returns:
        An entry for `Study(methods=[...])`.

    >>> on_host(lambda X, y: np.linalg.lstsq(X, y)[0], name="least_squares")
    on_host(least_squares)
    """
    from pcsg_jax.estimators.base import Estimator

    if isinstance(estimator, Estimator):
        name = name or estimator.name
        return dataclasses.replace(estimator, fit=on_host(estimator.fit, name), name=name)
    if isinstance(estimator, OnHost):
        return OnHost(estimator.estimator, name or estimator.__name__)
    if isinstance(estimator, type):
        raise InputError(
            f"on_host takes an estimator, not its class: write {estimator.__name__}()."
        )
    if not (callable(estimator) or hasattr(estimator, "fit")):
        raise InputError(
            "on_host takes a function (X, y) -> theta, or an estimator with fit(X, y)."
        )
    return OnHost(estimator, name or function_name(estimator))


@dataclass(frozen=True, eq=False)
class OnHost:
    estimator: Any
    __name__: str

    def __repr__(self) -> str:
        return f"on_host({printable(self.__name__)})"

    @property
    def is_function(self) -> bool:
        return not hasattr(self.estimator, "fit")

    @property
    def fingerprint(self) -> Any:
        """What its id is made from."""
        if self.is_function:
            return self.estimator
        own = getattr(self.estimator, "get_params", lambda: vars(self.estimator))()
        return [type(self.estimator).__qualname__, own]

    def __call__(self, X: Floats, y: Floats, **arguments: Any) -> tuple[Any, Any]:
        """θ̂ and the intercept."""
        if self.is_function:
            return self.estimator(X, y, **arguments), 0.0
        model = deepcopy(self.estimator)
        if arguments:
            model.set_params(**arguments)
        model.fit(X, y)
        if hasattr(model, "coef_"):
            return model.coef_, getattr(model, "intercept_", 0.0)
        # A pipeline or a search shows its coefficients only in its predictions.
        intercept, *predictions = model.predict(np.eye(X.shape[1] + 1, X.shape[1], k=-1))
        return np.subtract(predictions, intercept), intercept

    def fit_each(self, problems: list[HostProblem]) -> list[HostFit]:
        """In a process that does nothing else meanwhile: Python's warning filters are global."""
        return run_in_process(self.__name__, _fit_each, self, problems)


def _fit_each(method: OnHost, problems: list[HostProblem]) -> list[HostFit]:
    return [_best_fit(method, problem) for problem in problems]


def _best_fit(method: OnHost, problem: HostProblem) -> HostFit:
    fits = [_fit(method, problem.X, problem.y, arguments) for arguments in problem.arguments]
    failures = [fit for fit in fits if fit.error]
    if failures or problem.held_out is None:
        return (failures or fits)[0]
    X, y = problem.held_out
    errors = [np.sum((y - X @ fit.theta - fit.intercept) ** 2) for fit in fits]
    best = int(np.argmin(np.nan_to_num(errors, nan=np.inf)))
    return fits[best]._replace(on_edge=best == len(fits) - 1)


def _fit(method: OnHost, X: Floats, y: Floats, arguments: dict[str, Any]) -> HostFit:
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            theta, intercept = method(X.astype(float), y.astype(float), **arguments)
        theta = np.array(np.squeeze(theta), float, ndmin=1)
        if theta.shape != X.shape[1:]:
            raise ValueError(f"θ̂ must have the shape {X.shape[1:]}, not {theta.shape}.")
        intercept = np.asarray(intercept, float).item()
    except (Exception, SystemExit):
        return HostFit(np.full(X.shape[1], np.nan), error=traceback.format_exc())
    others = [each for each in caught if each.category.__name__ != "ConvergenceWarning"]
    for each in others:
        if (place := (each.filename, each.lineno)) not in _warned:
            _warned.add(place)
            warnings.warn_explicit(each.message, each.category, *place)
    return HostFit(theta, intercept, converged=len(others) == len(caught))
