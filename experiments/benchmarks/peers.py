"""What a careful user would write without this package. It imports no JAX."""

import atexit
import itertools
import multiprocessing
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, milp
from scipy.sparse import csc_array
from threadpoolctl import threadpool_limits

from pcsg_jax.common.host import core_count

AGENTS, MAX_SIZE, EPISODES, K, SIGMA = 14, 3, 256, 6, 0.5
# Left to their defaults, these sometimes make SPAMS return no coefficient at all.
SPAMS_STOPS = {"eps": 0.0, "lambda1": 0.0}


@cache
def _pool() -> Any:
    pool = multiprocessing.get_context("spawn").Pool(core_count())
    atexit.register(pool.terminate)
    return pool


def _on_one_thread(function: Callable[..., Any], items: Sequence[Any]) -> list[Any]:
    _load(function)
    return [function(item) for item in items]


@cache
def _load(function: Callable[..., Any]) -> None:
    import sklearn.linear_model  # noqa: F401  (so that its BLAS and OpenMP are there to limit)

    threadpool_limits(1)


def on_every_core(function: Callable[..., Any], items: Sequence[Any]) -> Any:
    """A process per core, kept between calls."""
    size = -(-len(items) // (2 * core_count()))
    parts = [(function, items[first : first + size]) for first in range(0, len(items), size)]
    return np.array(list(itertools.chain(*_pool().starmap(_on_one_thread, parts))))


@cache
def library(agents: int) -> tuple[Any, Any]:
    """Each coalition's members as a bit mask, and the agents × coalitions matrix."""
    sets = [c for k in range(MAX_SIZE) for c in itertools.combinations(range(agents), k + 1)]
    masks = np.array([sum(1 << agent for agent in members) for members in sets], np.int32)
    return masks, csc_array(masks >> np.arange(agents)[:, None] & 1, dtype=float)


def milp_choice(matrix: Any, values: Any, partition: bool = False, presolve: bool = True) -> Any:
    rows = LinearConstraint(matrix, int(partition), 1)
    options = {"mip_rel_gap": 0, "presolve": presolve}
    return (
        milp(-values, constraints=rows, integrality=1, bounds=Bounds(0, 1), options=options).x > 0.5
    )


def best_packing(values: Any, agents: int = AGENTS) -> Any:
    """Only profitable coalitions go to the solver; presolve pays only on few of them."""
    useful = np.flatnonzero(values > 0)
    if not len(useful):
        return useful
    return useful[
        milp_choice(library(agents)[1][:, useful], values[useful], presolve=len(useful) < 50)
    ]


def packing_welfare(problem: tuple[int, Any]) -> float:
    agents, values = problem
    return float(values[best_packing(values.astype(float), agents)].sum(dtype=float))


def _replicate(seed: int) -> tuple[Any, Any, Any, Any]:
    """Centred unit columns in Fortran order, their norms, centred payoffs, and the truth."""
    random, masks = np.random.default_rng(seed), library(AGENTS)[0].astype(np.int16)[:, None]
    columns = (random.integers(1 << AGENTS, size=EPISODES, dtype=np.int16) & masks == masks).astype(
        np.float32
    )
    theta, support = np.zeros(len(masks), np.float32), random.choice(len(masks), K, replace=False)
    theta[support] = random.uniform(1, 2, K)
    y = theta[support] @ columns[support] + SIGMA * random.standard_normal(EPISODES, np.float32)
    means = columns @ np.full(EPISODES, 1 / EPISODES, np.float32)
    norms = np.sqrt(EPISODES * means * (1 - means))
    columns -= means[:, None]
    columns *= 1 / norms[:, None]
    return columns.T, norms, y - y.mean(), theta


def whole_replicate(seed: int) -> tuple[bool, bool]:
    """Whether the support is exact, and whether the structure is optimal."""
    import sklearn
    from sklearn.linear_model import orthogonal_mp

    X, norms, y, theta = _replicate(seed)
    with sklearn.config_context(assume_finite=True, skip_parameter_validation=True):
        estimate = orthogonal_mp(X, y, n_nonzero_coefs=K, copy_X=False) / norms
    gap = theta[best_packing(theta)].sum() - theta[best_packing(estimate)].sum()
    return np.array_equal(estimate != 0, theta != 0), gap < 1e-6


def spams_replicate(seed: int) -> tuple[bool]:
    import spams

    X, _, y, theta = _replicate(seed)
    found = spams.omp(y[:, None], X, L=K, numThreads=1, **SPAMS_STOPS).indices
    return (len(found) == K and bool(theta[found].all()),)


def abess_replicate(seed: int) -> tuple[bool]:
    from abess import LinearRegression

    X, _, y, theta = _replicate(seed)
    return (np.array_equal(LinearRegression(support_size=K).fit(X, y).coef_ != 0, theta != 0),)


def lasso_solutions(problem: tuple[str, Any, Any, float]) -> Any:
    """Both measure the gap against ‖y‖², twice our unit, so their tolerance is half of ours."""
    name, X, Y, lam = problem
    if name == "celer":
        from celer import Lasso

        return np.array([Lasso(lam, tol=5e-5, fit_intercept=False).fit(X, y).coef_ for y in Y])
    from sklearn.linear_model import Lasso

    return Lasso(lam, tol=5e-5, fit_intercept=False).fit(X, Y.T).coef_
