"""Try a user's functions on shapes alone, so that a fault is named before any work starts."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np

from pcsg_jax.device.arrays import float_type
from pcsg_jax.errors import InputError
from pcsg_jax.estimators.result import make_fit
from pcsg_jax.model.data_model import DataModel
from pcsg_jax.model.storage import Dense
from pcsg_jax.study.spec.cell import Cell
from pcsg_jax.study.spec.methods import Method
from pcsg_jax.study.spec.metrics import OwnMetric, Recorded, Trial

_WITH_JAX = "Write it with jax.numpy and jax.random, and with jnp.where in place of if."
_ON_HOST = "For NumPy or scikit-learn code, put pcsg.on_host(it) into methods."


def check_own_code(cell: Cell, methods: list[Method], recorded: Recorded) -> None:
    def array(*shape: int) -> Any:
        return jax.ShapeDtypeStruct(shape, float_type())

    if cell.has_own_design:
        _try("design.kind", lambda: cell.block_shapes, _WITH_JAX)
    if cell.has_own_code:
        model, key = (
            cell.data_model(),
            jax.ShapeDtypeStruct((), jax.random.key_dtype("threefry2x32")),
        )
        _try("truth.kind", lambda: jax.eval_shape(model.truth.draw, key), _WITH_JAX)
        _try("noise.kind", lambda: jax.eval_shape(partial(model.noise, rows=1), key), _WITH_JAX)
    payoffs = array(cell.episodes)
    for method in (method for method in methods if method.is_own_jax):
        call = method.own_call(cell.episodes)
        X = Dense(array(cell.episodes, len(cell.library)), payoffs)
        _try(
            f"methods: {method.name}", partial(jax.eval_shape, call.__call__, X, payoffs), _ON_HOST
        )
    for name, metric in recorded.metrics_at(cell.episodes):
        if isinstance(metric, OwnMetric):
            measure = partial(_measure, metric)
            _try(f"metrics: {name}", partial(jax.eval_shape, measure, cell.data_model()), _WITH_JAX)


def _measure(metric: OwnMetric, model: DataModel) -> Any:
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
