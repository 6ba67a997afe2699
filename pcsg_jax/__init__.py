"""Learn which groups of agents create value, and form the best teams from them.

Names load on first use, so importing the package imports no JAX and changes no setting.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

if TYPE_CHECKING:
    from pcsg_jax import sklearn as sklearn
    from pcsg_jax import theory as theory
    from pcsg_jax.csg.api import solve as solve
    from pcsg_jax.csg.api import solve_complete as solve_complete
    from pcsg_jax.csg.batch.solve import solve_many as solve_many
    from pcsg_jax.csg.complete.distributions import random_game as random_game
    from pcsg_jax.csg.game import Solution as Solution
    from pcsg_jax.errors import InputError as InputError
    from pcsg_jax.errors import NoPartitionError as NoPartitionError
    from pcsg_jax.errors import StoreError as StoreError
    from pcsg_jax.errors import TimeLimitError as TimeLimitError
    from pcsg_jax.estimators.bayes import bayes_pursuit as bayes_pursuit
    from pcsg_jax.estimators.bgcp import bgcp as bgcp
    from pcsg_jax.estimators.epc import epc as epc
    from pcsg_jax.estimators.lasso import fista as fista
    from pcsg_jax.estimators.lasso import ista as ista
    from pcsg_jax.estimators.ols import ols as ols
    from pcsg_jax.estimators.posterior import Samples as Samples
    from pcsg_jax.estimators.posterior import sample_posterior as sample_posterior
    from pcsg_jax.estimators.result import Fit as Fit
    from pcsg_jax.estimators.result import Status as Status
    from pcsg_jax.estimators.ridge import ridge as ridge
    from pcsg_jax.fitting.many import fit_many as fit_many
    from pcsg_jax.fitting.on_host import on_host as on_host
    from pcsg_jax.learning.advice.proposals import first_episodes as first_episodes
    from pcsg_jax.learning.learn import learn as learn
    from pcsg_jax.learning.result import Learned as Learned
    from pcsg_jax.model.library import Library as Library
    from pcsg_jax.model.storage import Dense as Dense
    from pcsg_jax.model.storage import Packed as Packed
    from pcsg_jax.model.storage import RowSparse as RowSparse
    from pcsg_jax.study.analysis.plan import plan as plan
    from pcsg_jax.study.rare.result import RareResult as RareResult
    from pcsg_jax.study.rare.run import rare as rare
    from pcsg_jax.study.result import StudyResult as StudyResult
    from pcsg_jax.study.result import load as load
    from pcsg_jax.study.run import run_study as run_study
    from pcsg_jax.study.spec.study import Study as Study

_HOMES = {
    "errors": ["InputError", "NoPartitionError", "StoreError", "TimeLimitError"],
    "model.library": ["Library"],
    "model.storage": ["Dense", "Packed", "RowSparse"],
    "estimators.result": ["Fit", "Status"],
    "estimators.bgcp": ["bgcp"],
    "estimators.bayes": ["bayes_pursuit"],
    "estimators.lasso": ["fista", "ista"],
    "estimators.posterior": ["Samples", "sample_posterior"],
    "estimators.ols": ["ols"],
    "estimators.ridge": ["ridge"],
    "estimators.epc": ["epc"],
    "fitting.many": ["fit_many"],
    "fitting.on_host": ["on_host"],
    "csg.api": ["solve", "solve_complete"],
    "csg.game": ["Solution"],
    "csg.batch.solve": ["solve_many"],
    "csg.complete.distributions": ["random_game"],
    "study.spec.study": ["Study"],
    "study.run": ["run_study"],
    "study.result": ["StudyResult", "load"],
    "study.analysis.plan": ["plan"],
    "study.rare.run": ["rare"],
    "study.rare.result": ["RareResult"],
    "learning.advice.proposals": ["first_episodes"],
    "learning.learn": ["learn"],
    "learning.result": ["Learned"],
}
_HOME_OF = {name: home for home, names in _HOMES.items() for name in names}
_SUBMODULES = ("sklearn", "theory")

__all__ = sorted(_HOME_OF)


def __getattr__(name: str) -> Any:
    if name in _SUBMODULES:
        return import_module(f"{__name__}.{name}")
    if name not in _HOME_OF:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOME_OF[name]}"), name)


def __dir__() -> list[str]:
    return sorted([*__all__, *_SUBMODULES, "__version__"])
