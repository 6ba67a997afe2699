"""Thin scikit-learn regressors. They need the extra `sklearn`, and compute in float64."""

import warnings
from functools import partial
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from pcsg_jax.common.errors import InputError
from pcsg_jax.estimators.bayes import bayes_pursuit
from pcsg_jax.estimators.bgcp import bgcp
from pcsg_jax.estimators.lasso import fista
from pcsg_jax.estimators.result import Fit, Status

try:
    from sklearn.base import BaseEstimator, RegressorMixin
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise ImportError(
        "pcsg_jax.sklearn needs the extra `sklearn`: pip install '.[sklearn]'."
    ) from error

__all__ = ["BGCPRegressor", "BayesPursuitRegressor", "LassoRegressor"]

_FIRST_CAPACITY = 32
_CHANCE_OF_A_FALSE_ALARM = 0.001


class _Regressor(RegressorMixin, BaseEstimator):
    """After `fit`: `coef_`, `intercept_`, `support_`, `status_` and `n_iter_`."""

    def _estimate(self, X: Any, y: Any) -> Fit:
        raise NotImplementedError

    def fit(self, X: Any, y: Any) -> Self:
        """`X` is (T, m), dense or sparse, and `y` (T,)."""
        X, y = validate_data(self, X, y, accept_sparse="csr", dtype=np.float64, y_numeric=True)
        with jax.enable_x64(True):
            fit = jax.device_get(self._estimate(X, np.asarray(y, np.float64)))
        status = Status(int(fit.status))
        if not status.has_estimate:
            raise InputError(status.advice)
        if status != Status.OK:
            warnings.warn(status.advice, ConvergenceWarning, stacklevel=2)
        self.coef_, self.support_ = np.array(fit.theta), np.array(fit.support)
        self.intercept_, self.status_ = float(fit.intercept), status
        self.n_iter_ = max(int(fit.iterations), 1)  # scikit-learn counts the first check as one
        return self

    def predict(self, X: Any) -> Any:
        """X θ̂, plus the intercept."""
        check_is_fitted(self)
        return (
            validate_data(self, X, accept_sparse="csr", reset=False) @ self.coef_ + self.intercept_
        )

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags


class BGCPRegressor(_Regressor):
    """`pcsg.bgcp`. By default `k_max` is a tenth of the features, as in scikit-learn's OMP.

    It warns where that default stops while a further column is clearly significant.

    >>> BGCPRegressor(1).fit([[1, 0], [0, 1], [1, 1]], [3, 1, 3]).coef_.round(2).tolist()
    [2.0, 0.0]
    """

    def __init__(
        self, k_max: int | None = None, eta: float = 0.0, fit_intercept: bool = True
    ) -> None:
        self.k_max = k_max
        self.eta = eta
        self.fit_intercept = fit_intercept

    def _estimate(self, X: Any, y: Any) -> Fit:
        if self.k_max is not None:
            return bgcp(X, y, self.k_max, self.eta, self.fit_intercept)
        steps = max(X.shape[1] // 10, 1)
        fit, further = (
            bgcp(X, y, steps + 1, self.eta, self.fit_intercept, steps=count)
            for count in (steps, steps + 1)
        )
        before, after = (
            np.sum((y - X @ np.asarray(each.theta) - float(each.intercept)) ** 2)
            for each in (fit, further)
        )
        # A likelihood-ratio test of the next step, which is the best of m.
        degrees = max(len(y) - steps - 1 - self.fit_intercept, 1)
        critical = 2 * np.log(X.shape[1] / _CHANCE_OF_A_FALSE_ALARM)
        if fit.status == Status.OK and after < before * np.exp(-critical / degrees):
            return fit._replace(status=jnp.int32(Status.CAPACITY_REACHED))
        return fit


class BayesPursuitRegressor(_Regressor):
    """`pcsg.bayes_pursuit`. By default `k_max` is 32, doubled while the fit needs room."""

    def __init__(
        self,
        k_max: int | None = None,
        sigma: float | None = None,
        tau: float | None = None,
        prior: Any = None,
        fit_intercept: bool = True,
    ) -> None:
        self.k_max = k_max
        self.sigma = sigma
        self.tau = tau
        self.prior = prior
        self.fit_intercept = fit_intercept

    def _estimate(self, X: Any, y: Any) -> Fit:
        fit_with = partial(
            bayes_pursuit,
            X,
            y,
            intercept=self.fit_intercept,
            sigma=self.sigma,
            tau=self.tau,
            prior=self.prior,
        )
        capacity = _FIRST_CAPACITY if self.k_max is None else self.k_max
        fit = fit_with(capacity)
        while self.k_max is None and capacity < min(X.shape):
            if fit.status != Status.CAPACITY_REACHED and fit.support.sum() <= capacity // 2:
                break
            capacity *= 2
            fit = fit_with(capacity)
        return fit


class LassoRegressor(_Regressor):
    """`pcsg.fista`. `alpha` is its λ, and means what it does in scikit-learn's `Lasso`."""

    def __init__(
        self,
        alpha: float = 1.0,
        tol: float = 1e-4,
        max_iter: int = 10_000,
        standardize: bool = False,
        refit: bool = False,
        fit_intercept: bool = True,
    ) -> None:
        self.alpha = alpha
        self.tol = tol
        self.max_iter = max_iter
        self.standardize = standardize
        self.refit = refit
        self.fit_intercept = fit_intercept

    def _estimate(self, X: Any, y: Any) -> Fit:
        options: dict[str, Any] = {"max_iter": self.max_iter, "refit": self.refit}
        return fista(X, y, self.alpha, self.tol, self.fit_intercept, self.standardize, **options)
