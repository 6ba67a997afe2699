"""A new estimator or design is one file and one line: here, a definition and a `setitem`."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import pcsg_jax as pcsg
from pcsg_jax.common.ranges import PositiveSize, Probability
from pcsg_jax.device.arrays import pytree, static
from pcsg_jax.estimators.parts.checks import checked_data
from pcsg_jax.estimators.parts.problem import Problem
from pcsg_jax.fitting.registry import ESTIMATORS
from pcsg_jax.model.designs import DESIGNS
from tests.conftest import small_study


def screening(X, y, intercept: bool = False, *, least: Probability = 0.3):
    problem = Problem.pose(*checked_data(X, y), intercept)
    correlations = problem.y.correlations
    return problem.answer(jnp.where(jnp.abs(correlations) > least, correlations, 0))


@pytree
class OneAtATime:
    height: float
    coalitions: int = static()

    @classmethod
    def build(cls, library, *, height: PositiveSize = 1.0):
        return cls(np.float32(height), len(library))

    def draw(self, key, rows, first=0):
        turn = (first + jnp.arange(rows)[:, None]) % self.coalitions
        return pcsg.Dense.from_matrix(self.height * (turn == jnp.arange(self.coalitions)))


@pytest.fixture(autouse=True)
def registered(monkeypatch):
    monkeypatch.setitem(
        ESTIMATORS,
        "screening",
        pcsg.Estimator(screening, takes="standardized", max_nonzeros=lambda _: None),
    )
    monkeypatch.setitem(DESIGNS, "one_at_a_time", OneAtATime)


def test_both_join_a_study_with_their_keys_as_axes():
    study = small_study(
        replicates=20,
        methods=["screening"],
        design={"kind": "one_at_a_time", "episodes": 42, "height": [1, 5]},
        noise={"sigma": 0},
        options={"screening": {"least": [0.1, 1]}},
    )
    result = pcsg.run_study(study)
    assert result.summary["p_support"].tolist() == [1, 0, 1, 0]
    assert np.array_equal(result.replay(0, height=5).X, 5 * np.tile(np.eye(21), (2, 1)))


def test_their_annotations_are_checked():
    with pytest.raises(pcsg.InputError, match=r"design\.height = -1 is not possible"):
        small_study(design={"kind": "one_at_a_time", "height": -1})
    with pytest.raises(pcsg.InputError, match=r"options\.screening\.least = 2 is not possible"):
        small_study(methods=["screening"], options={"screening": {"least": 2}})


def test_the_estimator_joins_learn():
    log = pd.DataFrame(np.random.default_rng(0).integers(2, size=(200, 3)), columns=list("abc"))
    learned = pcsg.learn(log.assign(y=2.0 * log.b), "y", method="screening", max_size=1)
    assert learned.coalitions[["members", "value"]].values.tolist() == [[("b",), pytest.approx(2)]]
