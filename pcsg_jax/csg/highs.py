"""A careful door to HiGHS, for programmes over variables from 0 to 1.

- Its default gap is not exact, so the gap is zero.
- Its tolerances are absolute, so the objective is rescaled. Callers round and verify what returns.
- Its presolve has been wrong or very slow on set partitioning, so that is off.
- Its time limit counts all runs of a solver, and some of its phases overrun it: see `Clock.race`.
- It starts a pool of workers for each thread that calls it, unless told to use one.
- Its integer solver cannot be interrupted inside a linear programme: see `solve_integral`.
"""

import math
import time
from collections.abc import Callable
from concurrent.futures import CancelledError
from typing import Any, NamedTuple

import highspy
import numpy as np
from scipy.sparse import csr_array, vstack

from pcsg_jax.common.processes import run_in_process, tell_parent
from pcsg_jax.csg.clock import Clock
from pcsg_jax.csg.game import Values

_LARGEST_COST_BITS = 20
# In rows² × entries, as the simplex method's time grows. This much may take seconds.
_MOST_WORK_IN_PROCESS = 2e9
_GRACE_SECONDS = 1.0
_STATUS = highspy.HighsModelStatus
_STOPPED_SOUNDLY = _STATUS.kOptimal, _STATUS.kTimeLimit, _STATUS.kInterrupt
_OPTIONS: dict[str, Any] = {
    "output_flag": False,
    "threads": 1,
    "presolve": "off",
    "mip_rel_gap": 0.0,
    "mip_abs_gap": 0.0,
    # On small programmes these three take longer than the proof.
    "mip_detect_symmetry": False,
    "mip_heuristic_run_feasibility_jump": False,
    "mip_heuristic_run_root_reduced_cost": False,
}


class Programme(NamedTuple):
    """Maximise `values`·x, with `lower` ≤ `matrix` x ≤ `upper` and x from 0 to 1."""

    values: Values
    matrix: Any  # a SciPy sparse array
    lower: Values
    upper: Values


class Outcome(NamedTuple):
    """`proved` with no `point` means infeasible. A relaxation also has a price per row."""

    point: Values | None
    prices: Values | None
    bound: float
    proved: bool


class Solver:
    """`ceiling` bounds the variables."""

    def __init__(self, programme: Programme, integral: bool, ceiling: float = 1.0) -> None:
        # A power of two rounds nothing.
        self._shift = _LARGEST_COST_BITS - math.frexp(np.abs(programme.values).max())[1]
        self._integral, self.highs = integral, highspy.Highs()
        for name, value in _OPTIONS.items():
            self.highs.setOptionValue(name, value)
        matrix, (rows, count) = programme.matrix.tocsc(), programme.matrix.shape
        bounds = np.zeros(count), np.full(count, ceiling), programme.lower, programme.upper
        status = self.highs.passModel(
            *(count, rows, matrix.nnz, int(highspy.MatrixFormat.kColwise), 1, 0.0),
            -np.ldexp(programme.values, self._shift),
            *bounds,
            matrix.indptr.astype(np.int32),
            matrix.indices.astype(np.int32),
            matrix.data.astype(float),
            np.full(count, integral, np.int32),
        )
        if status == highspy.HighsStatus.kError:
            raise RuntimeError("HiGHS refused the programme.")

    def run(
        self,
        clock: Clock,
        start: Values | None = None,
        on_bound: Callable[[float], None] | None = None,
    ) -> Outcome:
        highs: Any = self.highs
        if clock.expired:
            return Outcome(None, None, math.inf, False)
        if start is not None:
            highs.setSolution(len(start), np.arange(len(start), dtype=np.int32), start)

        def watch(event: Any) -> None:
            if on_bound:
                on_bound(self._unscaled(event.data_out.mip_dual_bound))
            event.interrupt(bool(clock.stop[0]))

        interrupts = highs.cbMipInterrupt if self._integral else highs.cbSimplexInterrupt
        interrupts.clear()  # of an earlier run's clock
        interrupts.subscribe(watch)
        highs.setOptionValue("time_limit", highs.getRunTime() + clock.remaining)
        clock.run(highs.run)

        status, info, solution = highs.getModelStatus(), highs.getInfo(), highs.getSolution()
        if status == _STATUS.kInfeasible:
            return Outcome(None, None, -math.inf, True)
        is_feasible = info.primal_solution_status == highspy.SolutionStatus.kSolutionStatusFeasible
        has_bound = self._integral and info.valid and status in _STOPPED_SOUNDLY
        return Outcome(
            point=np.array(solution.col_value) if is_feasible else None,
            prices=-np.ldexp(solution.row_dual, -self._shift) if solution.dual_valid else None,
            bound=self._unscaled(info.mip_dual_bound) if has_bound else math.inf,
            proved=status == _STATUS.kOptimal and is_feasible,
        )

    def _unscaled(self, bound: float) -> float:
        return -math.ldexp(bound, -self._shift) if math.isfinite(bound) else math.inf


def solve_integral(
    programme: Programme,
    clock: Clock,
    start: Values | None = None,
    on_bound: Callable[[float], None] | None = None,
) -> Outcome:
    """With each x 0 or 1. A large programme gets a process of its own, which can be killed."""
    is_small = programme.matrix.shape[0] ** 2 * programme.matrix.nnz <= _MOST_WORK_IN_PROCESS
    if is_small or clock.expired:
        return Solver(programme, True).run(clock, start, on_bound)
    bound, given_up_at = math.inf, time.monotonic() + _GRACE_SECONDS

    def watch(bounds: list[float]) -> None:
        nonlocal bound, given_up_at
        for bound in bounds:
            if on_bound:
                on_bound(bound)
        if not clock.expired:
            given_up_at = time.monotonic() + _GRACE_SECONDS
        if time.monotonic() > given_up_at:
            raise CancelledError

    deadline = time.time() + clock.remaining
    try:
        return run_in_process("HiGHS", _solve_here, programme, deadline, start, watch=watch)
    except CancelledError:
        return Outcome(None, None, bound, False)


def _solve_here(programme: Programme, deadline: float, start: Values | None) -> Outcome:
    told = math.inf

    def on_bound(bound: float) -> None:
        nonlocal told
        if bound != told:
            tell_parent(told := bound)

    return Solver(programme, True).run(Clock().part(deadline - time.time()), start, on_bound)


class Relaxation:
    """A linear programme with rows `matrix` x ≤ `upper`, which come and go between warm starts."""

    def __init__(self, values: Values) -> None:
        self._values, self._upper = values, np.zeros(0)
        self._matrix = csr_array((0, len(values)))
        self._solver = Solver(Programme(values, self._matrix, self._upper, self._upper), False)
        self._low, self._high = np.zeros(len(values)), np.ones(len(values))
        self._highs: Any = self._solver.highs
        self._idle_for = np.zeros(0)

    def add(self, matrix: Any, upper: Values, lasting: bool = False) -> None:
        parts = matrix.indptr.astype(np.int32), matrix.indices.astype(np.int32), matrix.data * 1.0
        self._highs.addRows(len(upper), np.full(len(upper), -np.inf), upper, matrix.nnz, *parts)
        self._matrix, self._upper = (
            vstack([self._matrix, matrix], "csr"),
            np.append(self._upper, upper),
        )
        self._idle_for = np.append(self._idle_for, np.full(len(upper), -np.inf if lasting else 0))

    def drop_idle_rows(self, point: Values, patience: int) -> None:
        """Those that have been slack for so many calls in a row."""
        is_slack = self._matrix @ point < self._upper - 1e-6
        self._idle_for = np.where(is_slack, self._idle_for + 1, np.minimum(self._idle_for, 0))
        kept = self._idle_for < patience
        if 10 * np.sum(~kept) > len(kept):
            self._highs.deleteRows(np.sum(~kept), np.flatnonzero(~kept).astype(np.int32))
            self._matrix, self._upper = self._matrix[kept], self._upper[kept]
            self._idle_for = self._idle_for[kept]

    def confine(self, low: Values, high: Values) -> None:
        changed = np.flatnonzero((low != self._low) | (high != self._high)).astype(np.int32)
        self._highs.changeColsBounds(len(changed), changed, low[changed], high[changed])
        self._low, self._high = low.copy(), high.copy()

    def solve(self, clock: Clock) -> tuple[Values | None, float, Values]:
        """The best point, if it was reached; a bound; and each variable's reduced value.

        The bound is our own, from HiGHS's prices, so its tolerances can only loosen it.
        """
        outcome = self._solver.run(clock)
        if outcome.proved and outcome.point is None:
            return None, -math.inf, self._values
        prices = 0 * self._upper if outcome.prices is None else outcome.prices.clip(0)
        reduced = self._values - prices @ self._matrix
        bound = prices @ self._upper + np.maximum(reduced * self._low, reduced * self._high).sum()
        return outcome.point if outcome.proved else None, float(bound), reduced
