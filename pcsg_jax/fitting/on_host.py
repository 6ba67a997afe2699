"""Estimators that JAX cannot trace. They run in processes of their own, which import no JAX."""

import inspect
import multiprocessing
import os
import traceback
import warnings
from copy import deepcopy
from dataclasses import dataclass
from pickle import PicklingError
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pcsg_jax.errors import InputError, suggest
from pcsg_jax.host import core_count

_ONE_THREAD = dict.fromkeys(
    (f"{name}_NUM_THREADS" for name in ("OMP", "OPENBLAS", "MKL", "BLIS", "NUMBA")), "1"
) | {"VECLIB_MAXIMUM_THREADS": "1"}
_MOST_ON_WINDOWS = 60
_IDLE_SECONDS = 60

_warned: set[tuple[str, int]] = set()


class HostFit(NamedTuple):
    """`error` is the traceback, if the estimator raised an exception."""

    theta: NDArray[np.float64]
    intercept: float = 0.0
    converged: bool = True
    error: str | None = None


def on_host(estimator: Any, name: str | None = None) -> "OnHost":
    """Make a study's method of a NumPy function `(X, y) -> θ̂`, or of a scikit-learn estimator.

    It sees the same replicates as the other methods, as float64 arrays, and runs on every core with
    one BLAS thread each. A replicate on which it raises an exception gets the status `raised`.

    >>> on_host(lambda X, y: np.linalg.lstsq(X, y)[0], name="least_squares")
    on_host(least_squares)
    """
    if isinstance(estimator, type):
        raise InputError(
            f"on_host takes an estimator, not its class: write {estimator.__name__}()."
        )
    if not (callable(estimator) or hasattr(estimator, "fit")):
        raise InputError(
            "on_host takes a function (X, y) -> theta, or an estimator with fit(X, y)."
        )
    inner = getattr(estimator, "func", estimator)
    return OnHost(estimator, name or str(getattr(inner, "__name__", type(inner).__name__)))


@dataclass(frozen=True, eq=False)
class OnHost:
    estimator: Any
    __name__: str

    def __repr__(self) -> str:
        return f"on_host({self.__name__})"

    @property
    def fingerprint(self) -> Any:
        """What a result folder knows it by."""
        if not hasattr(self.estimator, "fit"):
            return self.estimator
        own = getattr(self.estimator, "get_params", lambda: vars(self.estimator))()
        return [type(self.estimator).__qualname__, own]

    def check_options(self, options: dict[str, Any], place: str) -> None:
        if hasattr(self.estimator, "fit"):
            known = list(getattr(self.estimator, "get_params", dict)())
        else:
            parameters = inspect.signature(self.estimator).parameters.values() if options else []
            is_open = any(each.kind is each.VAR_KEYWORD for each in parameters)
            known = list(options) if is_open else [each.name for each in parameters][2:]
        for key in options.keys() - known:
            raise InputError(f"Unknown key '{place}.{key}'. {suggest(key, known)}")

    def __call__(self, X: Any, y: Any, **options: Any) -> tuple[Any, Any]:
        """θ̂ and the intercept."""
        if not hasattr(self.estimator, "fit"):
            return self.estimator(X, y, **options), 0.0
        model = deepcopy(self.estimator)
        if options:
            model.set_params(**options)
        model.fit(X, y)
        if hasattr(model, "coef_"):
            return model.coef_, getattr(model, "intercept_", 0.0)
        # A pipeline or a search shows its coefficients only in its predictions.
        intercept, *predictions = model.predict(np.eye(X.shape[1] + 1, X.shape[1], k=-1))
        return np.subtract(predictions, intercept), intercept

    def fit_each(self, designs: Any, payoffs: Any, options: dict[str, Any]) -> list[HostFit]:
        """In another process, unless this one is a cluster's worker, which may start none."""
        if multiprocessing.current_process().daemon:
            return _fit_each(self, designs, payoffs, options)
        import loky

        workers = min(core_count(), _MOST_ON_WINDOWS) if os.name == "nt" else core_count()
        pool = loky.get_reusable_executor(workers, timeout=_IDLE_SECONDS, env=_ONE_THREAD)
        try:
            return pool.submit(_fit_each, self, designs, payoffs, options).result()
        except (loky.BrokenProcessPool, PicklingError) as error:
            raise InputError(
                f"{self.__name__} could not be sent to its process, or ended it "
                f"({type(error).__name__}). Finished blocks are safe."
            ) from error


def _fit_each(method: OnHost, designs: Any, payoffs: Any, options: dict[str, Any]) -> list[HostFit]:
    return [_fit_one(method, X, y, options) for X, y in zip(designs, payoffs, strict=True)]


def _fit_one(method: OnHost, X: Any, y: Any, options: dict[str, Any]) -> HostFit:
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            theta, intercept = method(X.astype(float), y.astype(float), **options)
        theta = np.array(np.squeeze(theta), float, ndmin=1)
        if theta.shape != X.shape[1:]:
            raise ValueError(f"θ̂ must have the shape {X.shape[1:]}, not {theta.shape}.")
        intercept = np.asarray(intercept, float).item()
    except Exception:
        return HostFit(np.full(X.shape[1], np.nan), error=traceback.format_exc())
    others = [each for each in caught if each.category.__name__ != "ConvergenceWarning"]
    for each in others:
        if (place := (each.filename, each.lineno)) not in _warned:
            _warned.add(place)
            warnings.warn_explicit(each.message, each.category, *place)
    return HostFit(theta, intercept, converged=len(others) == len(caught))
