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

from pcsg_jax.common.errors import InputError
from pcsg_jax.common.markup import printable
from pcsg_jax.common.processes import run_in_process
from pcsg_jax.common.user_code import AsItIs, function_name, user_modules
from pcsg_jax.fitting.criteria import FOLDS, PathChoice, fold_of, information

Floats = NDArray[np.floating]

_warned: set[tuple[str, int]] = set()
_imported: dict[str, tuple[int, int] | None] = {}  # the user's files, with their sizes and times


class HostPath(NamedTuple):
    """The values to try for one argument. `warm_start` is the one that takes the θ̂ before."""

    argument: str
    values: Sequence[float]
    warm_start: str | None
    criterion: str
    up_to: int | None
    held_out: tuple[Floats, Floats] | None


class HostProblem(NamedTuple):
    """A fit with more than `max_support` non-zeros has reached its capacity.

    `reported_in` is as in a `Tuning`, for a fit that scores its own path.
    """

    X: Floats
    y: Floats
    arguments: dict[str, Any]
    max_support: int
    path: HostPath | None = None
    reported_in: str | None = None


class HostFit(NamedTuple):
    """`status` is the name of a `Status`, and `error` the traceback if that is "RAISED".

    `value` is the one that tuning chose.
    """

    theta: Floats
    intercept: float = 0.0
    status: str = "OK"
    error: str | None = None
    value: float = np.nan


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
    """As `tuning.tuned_fit` finds it on the device, where there is a path."""
    if problem.path is None:
        return _fit(method, problem, {})
    argument, values, warm_start, criterion, up_to, held_out = problem.path
    (episodes, columns), X, y = problem.X.shape, problem.X, problem.y
    folds = [fold_of(number, episodes) for number in range(FOLDS * (criterion == "cv"))]
    held = [slice(first, first + size) for first, size in folds]
    parts = [problem._replace(X=np.delete(X, rows, 0), y=np.delete(y, rows)) for rows in held]
    fits = [HostFit(np.zeros(columns))] * (1 + len(parts))
    choice, best = PathChoice(), fits[0]
    for position, value in enumerate(values):
        starts = [{warm_start: fit.theta.copy()} if warm_start else {} for fit in fits]
        pairs = zip([problem, *parts], starts, strict=True)
        fit, *of_folds = fits = [_fit(method, p, {argument: value} | start) for p, start in pairs]
        if raised := next((each for each in fits if each.error), None):
            return raised
        k = np.count_nonzero(fit.theta) if np.isfinite(fit.theta).all() else 0
        if criterion == "cv":
            residuals = map(_residual, of_folds, (X[r] for r in held), (y[r] for r in held))
            score = np.mean([np.mean(each**2) for each in residuals]) + 0 * fit.theta.sum()
            fit = _with_trouble_of(of_folds, fit)
        elif held_out is not None:
            score = np.sum(_residual(fit, *held_out) ** 2)
        elif k > (up_to or 0):
            score = np.inf
        else:
            score = information(criterion, _residual(fit, X, y), y, k, episodes, columns)
        choice = choice.after(score, criterion)
        best = fit._replace(value=value) if choice.best_at == position else best
        if fit.status == "CAPACITY_REACHED":
            if choice.is_cut_short(k, up_to):
                return best._replace(status="CAPACITY_REACHED")
            break
    if np.isinf(choice.least) and np.isfinite(best.theta).all():
        return HostFit(np.full(columns, np.nan), status="NOT_APPLICABLE")
    on_edge = choice.is_on_edge(values, np.count_nonzero(best.theta), columns)
    return best._replace(status="PATH_EDGE") if on_edge and best.status == "OK" else best


def _residual(fit: HostFit, X: Floats, y: Floats) -> Floats:
    return y - X @ fit.theta - fit.intercept


def _with_trouble_of(folds: list[HostFit], fit: HostFit) -> HostFit:
    """A fold that failed or diverged shows that in its error."""
    statuses = [each.status for each in (fit, *folds) if np.isfinite(each.theta).all()]
    if "CAPACITY_REACHED" in statuses:
        return fit._replace(status="CAPACITY_REACHED")
    doubts = (status for status in statuses if status not in ("OK", "DIVERGED"))
    return fit._replace(status=next(doubts, "OK")) if fit.status == "OK" else fit


def _fit(method: OnHost, problem: HostProblem, changes: dict[str, Any]) -> HostFit:
    X, y, status = problem.X.astype(float), problem.y.astype(float), "OK"
    value = np.nan
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            theta, intercept = method(X, y, **problem.arguments | changes)
        if hasattr(theta, "status"):  # a `Fit`, so its code has imported JAX already
            from pcsg_jax.estimators.result import Status

            value = float(getattr(theta, problem.reported_in)) if problem.reported_in else value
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
    return HostFit(theta, intercept, "CAPACITY_REACHED" if is_full else status, value=value)
