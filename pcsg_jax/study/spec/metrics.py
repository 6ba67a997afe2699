"""Further measures of a fit. To add one, list a function of a `Trial` in `METRICS`."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from pcsg_jax.common.errors import InputError, require_choice
from pcsg_jax.common.user_code import UserFunction, function_name
from pcsg_jax.estimators.result import Fit
from pcsg_jax.model.data_model import DataModel, Replicate
from pcsg_jax.study.spec.identity import describable

RECOVERED = "recovered"


class Trial(NamedTuple):
    """A fit, and where its data came from. It lacks what `Recorded` says that no metric reads."""

    model: DataModel | None
    number: Array
    data: Replicate
    fit: Fit
    tolerance: Array | None = None


Metric = Callable[[Trial], Array]
Metrics = tuple[tuple[str, Metric], ...]


def relative_test_error(trial: Trial) -> Array:
    model, number, data, fit, _ = trial
    assert model is not None
    risk = model.risk(number, data, fit.theta, fit.intercept)
    return jnp.where(data.sigma > 0, risk / data.sigma**2, jnp.nan)


def signs_are_right(trial: Trial) -> Array:
    return jnp.all(jnp.sign(trial.fit.theta) == jnp.sign(trial.data.theta))


def false_discovery_share(trial: Trial) -> Array:
    chosen = trial.fit.support
    return jnp.sum(chosen & (trial.data.theta == 0)) / jnp.maximum(jnp.sum(chosen), 1)


def true_positive_rate(trial: Trial) -> Array:
    is_true = trial.data.theta != 0
    return jnp.sum(trial.fit.support & is_true) / jnp.sum(is_true)


def relative_error(trial: Trial) -> Array:
    """‖θ̂ - θ*‖₂ / ‖θ*‖₂. Dividing by the peak first keeps the squares in range."""
    truth = trial.data.theta
    peak = jnp.max(jnp.abs(truth))
    return jnp.linalg.norm((trial.fit.theta - truth) / peak) / jnp.linalg.norm(truth / peak)


def normalized_squared_error(trial: Trial) -> Array:
    return relative_error(trial) ** 2


def mean_squared_error(trial: Trial) -> Array:
    return jnp.mean((trial.fit.theta - trial.data.theta) ** 2)


def f1_score(trial: Trial) -> Array:
    chosen, is_true = trial.fit.support, trial.data.theta != 0
    return 2 * jnp.sum(chosen & is_true) / (jnp.sum(chosen) + jnp.sum(is_true))


def support_size(trial: Trial) -> Array:
    return jnp.sum(trial.fit.support)


def duality_gap(trial: Trial) -> Array:
    return trial.fit.gap


def is_recovered(trial: Trial) -> Array:
    assert trial.tolerance is not None
    return (relative_error(trial) <= trial.tolerance) | jnp.all(trial.fit.theta == trial.data.theta)


YES_OR_NO = signs_are_right, is_recovered
METRICS: dict[str, Metric] = {
    "duality_gap": duality_gap,
    "f1": f1_score,
    "fdp": false_discovery_share,
    "mse": mean_squared_error,
    "nmse": normalized_squared_error,
    "sign": signs_are_right,
    "support_size": support_size,
    "test_error": relative_test_error,
    "tpr": true_positive_rate,
}


@dataclass(frozen=True)
class OwnMetric:
    """A user's `function(θ̂, θ*)`. Parameters with one of the names below get that instead."""

    function: Callable[..., Any]
    description: str  # made once, since a worker may lack the function's source
    episodes: int = 0

    @property
    def named(self) -> set[str]:
        known = {"estimate", "truth", "intercept", "sigma", "X", "y"}
        return known.intersection(inspect.signature(self.function).parameters)

    def __call__(self, trial: Trial) -> Array:
        (design, payoffs, theta, sigma), fit = trial.data, trial.fit
        offered = {
            "estimate": fit.theta,
            "truth": theta,
            "intercept": fit.intercept,
            "sigma": sigma,
        }
        if "y" in self.named:
            offered["y"] = payoffs[: self.episodes]
        if "X" in self.named:
            offered["X"] = design.to_matrix()[: self.episodes]
        unnamed = iter(offered[key] for key in ("estimate", "truth") if key not in self.named)
        in_order: list[Array] = []
        by_name = {}
        for name, parameter in inspect.signature(self.function).parameters.items():
            if name in self.named:
                by_name[name] = offered[name]
            elif parameter.kind is parameter.VAR_POSITIONAL:
                in_order += unnamed
            elif (
                parameter.default is parameter.empty and (value := next(unnamed, None)) is not None
            ):
                if by_name:
                    by_name[name] = value
                else:
                    in_order.append(value)
        result = jnp.asarray(self.function(*in_order, **by_name))
        if result.shape or jnp.iscomplexobj(result):
            raise InputError(
                f"It must return one real number, not an array of shape {result.shape}."
            )
        return result


class Recorded(NamedTuple):
    """The columns that a study records beyond the usual ones."""

    diagnostics: tuple[str, ...] = ()
    metrics: Metrics = ()
    tolerance: float | None = None

    @property
    def has_own_code(self) -> bool:
        return any(isinstance(metric, OwnMetric) for _, metric in self.metrics)

    @property
    def reads_model(self) -> bool:
        return any(metric is relative_test_error for _, metric in self.metrics)

    @property
    def reads_data(self) -> bool:
        return any(isinstance(m, OwnMetric) and m.named & {"X", "y"} for _, m in self.metrics)

    def metrics_at(self, episodes: int) -> Metrics:
        """A metric that reads the data needs their length, and so compiles for each."""

        def sized(metric: Metric) -> Metric:
            if not isinstance(metric, OwnMetric):
                return metric
            length = episodes if metric.named & {"X", "y"} else 0
            return OwnMetric(UserFunction(metric.function), metric.description, length)

        return tuple((name, sized(metric)) for name, metric in self.metrics)

    def described_metrics(self) -> dict[str, Any]:
        described = {name: getattr(m, "description", name) for name, m in self.metrics}
        return described | ({} if self.tolerance is None else {RECOVERED: self.tolerance})


USUAL = Recorded()


def metrics_of(entries: Any, tolerance: float | None) -> Metrics:
    """From a list of names and functions, or a table that gives each a name."""
    entries = [] if entries is None else entries
    values = list(entries.values()) if isinstance(entries, dict) else entries
    if not isinstance(values, list) or not all(isinstance(v, str) or callable(v) for v in values):
        raise InputError(f"metrics must be a list of names or functions, such as {list(METRICS)}.")
    names = [entry if isinstance(entry, str) else function_name(entry) for entry in entries]
    if len(set(names)) < len(names):
        raise InputError('metrics has a name twice. Name them: metrics={"NAME": function, ...}.')
    for value in (value for value in values if isinstance(value, str)):
        require_choice("metric", value, METRICS)
    metrics = [
        METRICS[value] if isinstance(value, str) else OwnMetric(value, describable(value))
        for value in values
    ]
    if tolerance is None:
        return tuple(zip(names, metrics, strict=True))
    if RECOVERED in names:
        raise InputError(f"metrics: tolerance makes a column {RECOVERED!r} already. Rename yours.")
    return (RECOVERED, is_recovered), *zip(names, metrics, strict=True)
