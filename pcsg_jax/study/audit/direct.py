"""The plainest fit of a replicate: a direct call on the whole matrix, in float64, on the CPU.

It shares the samplers and the estimator with the engine. It has no packed storage, spare row,
shared table, batch or coupled grid, and is scored in NumPy.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import jax
import numpy as np
from jaxtyping import Array
from numpy.typing import NDArray

from pcsg_jax.common.errors import InputError
from pcsg_jax.device.arrays import float_type
from pcsg_jax.device.choice import on_plain_cpu
from pcsg_jax.device.programs import program
from pcsg_jax.estimators.parts.validation import HeldOut
from pcsg_jax.estimators.result import Fit, Status, has_estimate
from pcsg_jax.fitting.call import Call
from pcsg_jax.fitting.on_host import OnHost
from pcsg_jax.fitting.tuning import tuned_fit
from pcsg_jax.model.data_model import DataModel
from pcsg_jax.model.sampling import plain_key
from pcsg_jax.model.storage import Design, as_design
from pcsg_jax.study.engine.group import SIMULATORS
from pcsg_jax.study.engine.host import host_problem
from pcsg_jax.study.engine.scoring import Scorer, Scores
from pcsg_jax.study.engine.simulator import Simulator
from pcsg_jax.study.spec.cell import Cell
from pcsg_jax.study.spec.methods import Method
from pcsg_jax.study.spec.metrics import USUAL
from pcsg_jax.study.spec.own_code import check_own_code
from pcsg_jax.study.spec.unlisted import UnlistedCell
from pcsg_jax.study.spec.virtual import VirtualCell

Floats = NDArray[np.floating]

_NEGLIGIBLE = 1e-5  # of the largest estimate: rounding decides whether such an entry is 0


class Measures(NamedTuple):
    """What is compared. All are NaN for a fit that has no estimate."""

    false_positives: float
    false_negatives: float
    error_l1: float
    error_l2: float
    gap: float

    @classmethod
    def of(cls, records: dict[str, NDArray[Any]], row: int) -> "Measures":
        return cls(*(float(records[key][row]) if key in records else np.nan for key in cls._fields))


class Refit(NamedTuple):
    """`truth_norm` is ‖θ*‖₂, and `negligible` counts the estimates that are 0 but for rounding."""

    measures: Measures
    truth_norm: float
    negligible: int = 0


# (precision, nudge, seed): the fit once each entry of the data has moved by about that share.
Refitter = Callable[[str, float, int], Refit]


class WholeData(NamedTuple):
    X: Floats
    y: Floats
    theta: Floats
    sigma: Floats
    key: NDArray[np.uint32]
    held_out: tuple[Floats, Floats] | None

    def nudged(self, share: float, seed: int) -> "WholeData":
        """Zeros stay zero, and payoffs without noise stay so. A method that samples draws anew."""
        random = np.random.default_rng(seed)

        def moved(X: Floats, y: Floats) -> tuple[Floats, Floats]:
            shift = share * X * random.standard_normal(X.shape)
            noise = y - X @ self.theta
            return X + shift, y + shift @ self.theta + share * noise * random.normal(size=len(y))

        held_out = self.held_out and moved(*self.held_out)
        key = random.integers(2**32, size=2, dtype=np.uint32)
        return WholeData(*moved(self.X, self.y), self.theta, self.sigma, key, held_out)


class DirectFits:
    """One method in one cell of a study whose own precision is `dtype`."""

    is_direct: ClassVar[bool] = True

    def __init__(self, cell: Cell, method: Method, dtype: str) -> None:
        self._cell, self._method, self._dtype = cell, method, dtype
        self._simulators: dict[str, Simulator] = {}

    @cached_property
    def best_precision(self) -> str:
        """float64, unless a function of the user's cannot be traced in it."""
        try:
            with jax.enable_x64(True):
                check_own_code(self._cell, [self._method], USUAL)
        except InputError:
            return self._dtype
        return "float64"

    def refitter(self, number: int, engine: Callable[[], Scores]) -> Refitter:
        """`engine` gives the study's own fit of that replicate."""
        return self._refitter_of(self.data(number, None))

    def _refitter_of(self, data: WholeData) -> Refitter:
        def refit(precision: str, nudge: float, seed: int) -> Refit:
            with on_plain_cpu(), jax.enable_x64(precision == "float64"):
                estimate, support = self._fit(data.nudged(nudge, seed) if nudge else data)
            return self._scored(estimate, support, data.theta)

        return refit

    def _simulator(self) -> Simulator:
        """In the current precision."""
        if float_type().name not in self._simulators:
            self._simulators[float_type().name] = SIMULATORS[type(self._cell)](self._cell)
        return self._simulators[float_type().name]

    def data(self, number: int, engine: Scores | None) -> WholeData:
        cell = self._cell
        # In float64, a user's sampler may draw other numbers, and a chosen design other episodes.
        is_double = self._dtype == "float64" or not (cell.has_own_code or cell.is_chosen)
        is_double = is_double if engine is None else bool(engine.in_float64[0])
        with on_plain_cpu(), jax.enable_x64(is_double):
            model, design = self._simulator().model_for(number)
            drawn = _draws(model, np.int32(number), design, tuned=self._method.holds_out)
            key, theta, sigma, *pairs = jax.device_get(drawn)
            if engine is not None:
                simulator: Any = self._simulator()
                pairs[0] = simulator.completion(number, engine)(), pairs[0][1]
        theta, is_exact = theta.astype(float), not (sigma or cell.sections["noise"]["value_sigma"])

        def whole(X: Floats, y: Floats) -> tuple[Floats, Floats]:
            X = X[: cell.episodes].astype(float)
            return X, X @ theta if is_exact else y[: cell.episodes].astype(float)

        held_out = whole(*pairs[1]) if self._method.holds_out else None
        return WholeData(*whole(*pairs[0]), theta, sigma.astype(float), key, held_out)

    def _fit(self, data: WholeData) -> tuple[Floats, NDArray[np.bool_]] | tuple[None, None]:
        """θ̂ and its support, from the first stage that has room for it."""
        k = np.count_nonzero(data.theta)
        X, y, sigma, held_out = jax.tree.map(
            lambda leaf: leaf.astype(float_type()), (data.X, data.y, data.sigma, data.held_out)
        )
        quantities = {"k": np.array(k, np.int32), "sigma": sigma, "key": data.key}
        function = self._method.estimator.fit
        for call in self._method.plan(self._cell.setting()).stages:
            if isinstance(function, OnHost):
                (found,) = function.fit_each([host_problem(call, X, y, quantities, held_out)])
                theta, support, status = found.theta, found.theta != 0, Status[found.status]
            else:
                call = call.told(k=int(k)) if call.needs_k_as_int else call
                fit = jax.device_get(_direct_call(call, X, y, quantities, held_out))
                theta, support, status = fit.theta, fit.support, fit.status
            if status != Status.CAPACITY_REACHED:
                break
        is_scored = has_estimate(np.asarray(status)) and np.isfinite(theta).all()
        return (theta.astype(float), support) if is_scored else (None, None)

    def _scored(self, estimate: Floats | None, support: Any, theta: Floats) -> Refit:
        truth_norm = float(np.linalg.norm(theta))
        if estimate is None:
            return Refit(Measures(*[np.nan] * len(Measures._fields)), truth_norm)
        measures = Measures(
            false_positives=float(np.sum(support & (theta == 0))),
            false_negatives=float(np.sum(~support & (theta != 0))),
            error_l1=float(np.linalg.norm(estimate - theta, 1)),
            error_l2=float(np.linalg.norm(estimate - theta)),
            gap=self._gap(estimate, theta),
        )
        is_negligible = support & (np.abs(estimate) <= _NEGLIGIBLE * np.abs(estimate).max())
        return Refit(measures, truth_norm, int(is_negligible.sum()))

    def _gap(self, estimate: Floats, theta: Floats) -> float:
        from pcsg_jax.csg.batch.solve import solve_rows

        if self._cell.rules is None:
            return np.nan
        values = np.array([theta, estimate], self._dtype)  # for which the solver is compiled
        structures = solve_rows(self._cell.library, values, self._cell.rules)
        best, earned = structures.welfare_under(values[[0, 0]])
        return float(best - earned)


class CompletedFits(DirectFits):
    """A virtual design is completed from what the study's own fit revealed of it."""

    def refitter(self, number: int, engine: Callable[[], Scores]) -> Refitter:
        return self._refitter_of(self.data(number, engine()))


class SearchedFits(DirectFits):
    """All coalitions make no matrix, so the search itself runs, on one replicate."""

    is_direct = False

    def refitter(self, number: int, engine: Callable[[], Scores]) -> Refitter:
        def search(precision: str, nudge: float, seed: int) -> Refit:
            factor = np.float32(1 + nudge * np.random.default_rng(seed).normal())
            with on_plain_cpu(), jax.enable_x64(precision == "float64"):
                simulator, numbers = self._simulator(), np.array([number], np.int32)
                found = simulator.with_noise_times(factor).fit(
                    [self._method], numbers, np.arange(1)
                )
            scores = found[self._method]
            return Refit(Measures.of(Scorer(self._cell)(scores), 0), float(scores.largest_true[0]))

        return search


AUDITORS: dict[type[Cell], type[DirectFits]] = {
    Cell: DirectFits,
    VirtualCell: CompletedFits,
    UnlistedCell: SearchedFits,
}


@program("the audit's draws")
def _draws(model: DataModel, number: Array, shared: Design | None, *, tuned: bool) -> Any:
    data = model.draw(number, shared)
    sets = [data, model.draw_fresh(number, data)] if tuned else [data]
    key = jax.random.key_data(plain_key(model.method_key(number)))
    return key, data.theta, data.sigma, *((each.design.to_matrix(), each.payoffs) for each in sets)


@program("the audit")
def _direct_call(call: Call, X: Array, y: Array, quantities: dict[str, Any], held_out: Any) -> Fit:
    key = jax.random.wrap_key_data(quantities["key"], impl="threefry2x32")
    call, design = (
        call.told(**quantities | {"key": key}),
        X if call.takes == "matrix" else as_design(X),
    )
    return tuned_fit(call, design, y, held_out and HeldOut(as_design(held_out[0]), held_out[1])).fit
