"""What identifies the user's code in each cell and method, so that a folder can notice an edit.

JAX code is known by its trace at the cell's own sizes. Code on the host has none, and is known by
the plain values that it names. `study.recheck` looks for what either of these misses.
"""

import dis
import inspect
from collections.abc import Callable, Hashable
from functools import partial
from typing import Any

import jax
import numpy as np

from pcsg_jax.device.traces import afresh, trace_digest, tracer_version, tracing
from pcsg_jax.fitting.on_host import OnHost
from pcsg_jax.study.spec.cell import Cell
from pcsg_jax.study.spec.methods import Method
from pcsg_jax.study.spec.metrics import OwnMetric, Recorded
from pcsg_jax.study.spec.own_code import draw_traced, fit_traced, measure_traced

_PLAIN = str | bytes | int | float | complex | np.generic | np.ndarray


class Stamper:
    """Cells that differ only in values share a trace."""

    def __init__(self, recorded: Recorded) -> None:
        self._recorded = recorded
        self._digests: dict[Hashable, str] = {}
        self._version: str | None = None

    def stamps(self, cell: Cell, methods: list[Method]) -> dict[str, str]:
        """By the id of each method that runs any such code in this cell.

        A stamp has three words: the tracer's version, a digest of the design, truth and noise, and
        one of the method and the metrics.
        """
        if not (cell.has_own_code or self._recorded.has_own_code):
            methods = [method for method in methods if not method.is_built_in]
        if not methods:
            return {}
        self._version = self._version or tracer_version()
        kinds = self._digest(*draw_traced(cell)) if cell.has_own_code else "-"
        metrics = [
            self._digest(*measure_traced(cell, metric))
            for _, metric in self._recorded.metrics_at(cell.episodes)
            if isinstance(metric, OwnMetric)
        ]
        return {
            method.id(self._recorded): " ".join(
                [self._version, kinds, trace_digest([self._fit(cell, method), metrics]).text]
            )
            for method in methods
        }

    def _fit(self, cell: Cell, method: Method) -> Any:
        if method.is_built_in:
            return None
        # The record's own functions have made these.
        stages = method.plan(cell.setting()).stages
        declared = [
            (call.fixed, call.max_nonzeros, call.tuning, jax.tree.leaves(call)) for call in stages
        ]
        if isinstance(method.estimator.fit, OnHost):
            return declared, _named_values(method.estimator.fit.estimator)
        return declared, self._digest(*fit_traced(cell, method))

    def _digest(self, function: Callable[..., Any], *arguments: Any) -> str:
        leaves, structure = jax.tree.flatten(arguments)
        key = function, structure, tuple(map(jax.typeof, leaves))
        if key not in self._digests:
            with tracing():
                trace = jax.make_jaxpr(afresh(function))(*arguments)
            self._digests[key] = trace_digest(trace).text
        return self._digests[key]


def _named_values(code: Any) -> Any:
    """A function's defaults and globals, or an object's attributes, where they are plain data."""
    function = code.func if isinstance(code, partial) else code
    if not inspect.isfunction(function):
        is_fitted_anew = hasattr(function, "fit")  # its id has its parameters
        values = {} if is_fitted_anew else getattr(function, "__dict__", {})
    else:
        loads = (each for each in dis.get_instructions(function) if each.opname == "LOAD_GLOBAL")
        values = {each.argval: function.__globals__.get(each.argval) for each in loads}
        parameters = inspect.signature(function).parameters.values()
        values |= {f"default {each.name}": each.default for each in parameters}
    return {name: value for name, value in values.items() if isinstance(value, _PLAIN)}
