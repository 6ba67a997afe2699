"""Trace a user's functions on shapes alone, so that a fault is named before any work starts."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array

from pcsg_jax.common.errors import InputError
from pcsg_jax.device.arrays import float_type
from pcsg_jax.device.traces import afresh
from pcsg_jax.estimators.parts.validation import HeldOut
from pcsg_jax.estimators.result import Fit, make_fit
from pcsg_jax.fitting.call import Call
from pcsg_jax.fitting.tuning import tuned_fit
from pcsg_jax.model.data_model import DataModel
from pcsg_jax.model.sampling import plain_key
from pcsg_jax.model.storage import Dense, Design
from pcsg_jax.model.virtual.design import Virtual
from pcsg_jax.study.spec.cell import Cell
from pcsg_jax.study.spec.methods import Method
from pcsg_jax.study.spec.metrics import YES_OR_NO, Metric, OwnMetric, Recorded, Trial

_WITH_JAX = "Write it with jax.numpy and jax.random, and with jnp.where in place of if."
_ON_VIRTUAL = "To read a column changes a virtual design, so use X.columns in place of vmap."
_ON_HOST = "For NumPy or scikit-learn code, put pcsg.on_host(it) into methods."


Traceable = tuple[Any, ...]  # a function, and then its arguments


def check_own_code(cell: Cell, methods: list[Method], recorded: Recorded) -> None:
    if cell.has_own_design:
        _try("design.kind", lambda: cell.block_shapes, _WITH_JAX)
    if cell.has_own_code:
        model = cell.data_model()
        _try(
            "truth.kind",
            lambda: _shapes_of(type(model.truth).draw, model.truth, _key()),
            _WITH_JAX,
        )
        noise = partial(model.noise, rows=1)
        _try("noise.kind", lambda: _shapes_of(noise, _key(), **model.noise_options), _WITH_JAX)
    for method in (each for each in methods if not (each.is_built_in or each.is_on_host)):
        function, call, *data = fit_traced(cell, method)
        _try(f"methods: {method.name}", partial(_shapes_of, function, call, *data), _ON_HOST)
        if cell.setting().virtual:
            fit = partial(_shapes_of, _fit_virtual, call, cell.data_model())
            _try(f"methods: {method.name}", fit, _ON_VIRTUAL)
    for name, metric in recorded.metrics_at(cell.episodes):
        if isinstance(metric, OwnMetric):
            measure = partial(_shapes_of, *measure_traced(cell, metric))
            _try(f"metrics: {name}", measure, _WITH_JAX)


def draw_traced(cell: Cell) -> Traceable:
    return DataModel.draw, cell.data_model(), np.int32(0)


def fit_traced(cell: Cell, method: Method) -> Traceable:
    """The first stage, on a dense design of as many rows as the method gets."""

    def array(*shape: int) -> Any:
        return jax.ShapeDtypeStruct(shape, float_type())

    setting = cell.setting()
    call = method.plan(setting).stages[0]
    call = call.told(k=setting.k) if call.needs_k_as_int else call
    y = array(cell.episodes if call.takes == "matrix" else cell.bucket_rows)
    return _fit, call, Dense(array(*y.shape, len(cell.library)), y), y, array(), _key()


def measure_traced(cell: Cell, metric: OwnMetric) -> Traceable:
    return _measure, Partial(metric), cell.data_model()


def yes_or_no_metrics(cell: Cell, recorded: Recorded) -> list[str]:
    """The names of those whose means are shares."""

    def is_yes_or_no(metric: Metric) -> bool:
        if not isinstance(metric, OwnMetric):
            return metric in YES_OR_NO
        return bool(_shapes_of(*measure_traced(cell, metric)).dtype == bool)

    return [name for name, metric in recorded.metrics_at(cell.episodes) if is_yes_or_no(metric)]


def repeats_in_float64(cell: Cell, method: Method, recorded: Recorded) -> bool:
    """Whether a replicate drawn with float64 on has the same data, and can be fitted.

    A user's sampler may then draw other numbers, and a design that is chosen other episodes.
    """
    if cell.has_own_code or cell.is_chosen:
        return False
    try:
        check_own_code(cell, [method], recorded)
    except InputError:
        return False
    return True


def _shapes_of(function: Callable[..., Any], /, *arguments: Any, **options: Any) -> Any:
    return jax.eval_shape(afresh(function), *arguments, **options)


def _key() -> Any:
    return jax.ShapeDtypeStruct((), jax.random.key_dtype("threefry2x32"))


def _fit(call: Call, design: Design, y: Array, sigma: Array, key: Array) -> Fit:
    call = call.told(k=np.int32(1), sigma=sigma, key=key)
    X = design.to_matrix() if call.takes == "matrix" else design
    return tuned_fit(call, X, y, HeldOut(design, y)).fit


def _fit_virtual(call: Call, model: DataModel) -> Fit:
    number: Any = np.int32(0)
    design, payoffs, theta, sigma = model.draw(number)
    X, y = Virtual.posed(design, theta, payoffs, model.episodes, jnp.zeros(model.rows, jnp.int32))
    return _fit(call, X, y, sigma, plain_key(model.method_key(number)))


def _measure(metric: Metric, model: DataModel) -> Any:
    number: Any = np.int32(0)
    data = model.draw(number)
    return metric(Trial(model, number, data, make_fit(data.theta)))


def _try(key: str, trace: Callable[[], Any], cure: str) -> None:
    try:
        trace()
    except InputError as error:
        raise InputError(f"{key}: {error}") from None
    except Exception as error:
        cause = f"{type(error).__name__}: {str(error).strip().partition(chr(10))[0].rstrip('.')}"
        raise InputError(f"{key} cannot be traced by JAX ({cause}). {cure}") from error
