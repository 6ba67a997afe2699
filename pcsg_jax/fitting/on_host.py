"""Estimators that JAX cannot trace. They run in processes of their own, which import no JAX."""

import contextlib
import dataclasses
import traceback
import warnings
from collections.abc import Sequence
from copy import deepcopy
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pcsg_jax.errors import InputError
from pcsg_jax.fitting.patience import LEVEL, PATIENCE
from pcsg_jax.markup import printable
from pcsg_jax.processes import run_in_process
from pcsg_jax.user_code import AsItIs, function_name, user_modules

Floats = NDArray[np.floating]

_warned: set[tuple[str, int]] = set()
_imported: dict[str, tuple[int, int] | None] = {}  # the user's files, with their sizes and times


class HostPath(NamedTuple):
    """The values to try for one argument. `warm_start` is the one that takes the θ̂ before."""

    argument: str
    values: Sequence[float]
    warm_start: str | None
    held_out: tuple[Floats, Floats]


class HostProblem(NamedTuple):
    """A fit with more than `max_support` non-zeros has reached its capacity."""

    X: Floats
    y: Floats
    arguments: dict[str, Any]
    max_support: int
    path: HostPath | None = None


class HostFit(NamedTuple):
    """`status` is the name of a `Status`, and `error` the traceback if that is "RAISED"."""

    theta: Floats
    intercept: float = 0.0
    status: str = "OK"
    error: str | None = None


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
        while True:
            with contextlib.suppress(_OutdatedProcessError):  # which has ended that process
                return run_in_process(self.__name__, _fit_each, AsItIs(self), problems)


class _OutdatedProcessError(Exception):
    """A file has changed since the process imported it."""


def _fit_each(method: OnHost, problems: list[HostProblem]) -> list[HostFit]:
    if any(_file_state(path) != state for path, state in _imported.items()):
        raise _OutdatedProcessError
    fits = [_best_fit(method, problem) for problem in problems]
    for path in (str(module.__file__) for module in user_modules().values()):
        _imported.setdefault(path, _file_state(path))
    return fits


def _file_state(path: str) -> tuple[int, int] | None:
    try:
        status = Path(path).stat()
    except OSError:
        return None
    return status.st_size, status.st_mtime_ns


def _best_fit(method: OnHost, problem: HostProblem) -> HostFit:
    """By the rule of `tuning.tuned_fit`, where there is a path."""
    if problem.path is None:
        return _fit(method, problem, {})
    argument, values, warm_start, (X, y) = problem.path
    fits: list[HostFit] = []
    errors = []
    for value in values:
        start = fits[-1].theta.copy() if fits else np.zeros(X.shape[1])
        fit = _fit(method, problem, {argument: value} | ({warm_start: start} if warm_start else {}))
        if fit.error:
            return fit
        fits.append(fit)
        errors.append(np.sum((y - X @ fit.theta - fit.intercept) ** 2))
        if fit.status == "CAPACITY_REACHED":
            break
    scores = np.nan_to_num(errors, nan=np.inf, posinf=np.inf)
    best = int(np.argmin(scores))
    last_usable = max(np.flatnonzero(scores < np.inf).tolist(), default=0)
    worse_since = np.count_nonzero(scores[best:] > (1 + LEVEL) * scores[best])
    if fits[-1].status == "CAPACITY_REACHED" and worse_since <= PATIENCE:
        return fits[best]._replace(status="CAPACITY_REACHED")
    on_edge = values[best] == values[last_usable] != 0 and fits[best].status == "OK"
    return fits[best]._replace(status="PATH_EDGE") if on_edge else fits[best]


def _fit(method: OnHost, problem: HostProblem, changes: dict[str, Any]) -> HostFit:
    X, y, status = problem.X.astype(float), problem.y.astype(float), "OK"
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            theta, intercept = method(X, y, **problem.arguments | changes)
        if hasattr(theta, "status"):  # a `Fit`, so its code has imported JAX already
            from pcsg_jax.estimators.result import Status

            theta, intercept, status = theta.theta, theta.intercept, Status(int(theta.status)).name
        theta = np.array(np.squeeze(theta), float, ndmin=1)
        if theta.shape != X.shape[1:]:
            raise ValueError(f"θ̂ must have the shape {X.shape[1:]}, not {theta.shape}.")
        intercept = np.asarray(intercept, float).item()
    except (Exception, SystemExit):
        return HostFit(np.full(X.shape[1], np.nan), status="RAISED", error=traceback.format_exc())
    for each in caught:
        if each.category.__name__ == "ConvergenceWarning":
            status = "ITERATION_LIMIT"
        elif (place := (each.filename, each.lineno)) not in _warned:
            _warned.add(place)
            warnings.warn_explicit(each.message, each.category, *place)
    is_full = np.isfinite(theta).all() and np.count_nonzero(theta) > problem.max_support
    return HostFit(theta, intercept, "CAPACITY_REACHED" if is_full else status)
