"""One suite that every estimator passes."""

from functools import partial

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import pcsg_jax as pcsg
from pcsg_jax import Status
from pcsg_jax.device.pool import as_on_accelerator
from tests.estimators.problems import ESTIMATORS, TRUE, WITH_INTERCEPT, M, T, wide, zero_one

every = pytest.mark.parametrize("name", ESTIMATORS)
with_intercept = pytest.mark.parametrize("name", WITH_INTERCEPT)
# These tests compile each estimator several times more. Basis pursuit is only `lars` at 0.
_TIERS = {"bgcp": [], "basis_pursuit": [pytest.mark.long]}
every_slowly = pytest.mark.parametrize(
    "name", [pytest.param(name, marks=_TIERS.get(name, [pytest.mark.slow])) for name in ESTIMATORS]
)


def assert_same(fit, other, tolerance=2e-3):
    assert np.array_equal(fit.status, other.status)
    np.testing.assert_allclose(fit.theta, other.theta, atol=tolerance)
    np.testing.assert_allclose(fit.intercept, other.intercept, atol=tolerance)


@every_slowly
def test_storages_and_input_types_give_the_same_fit(name):
    estimator, (X, y) = (ESTIMATORS | WITH_INTERCEPT)[name], zero_one()
    dense = estimator(X, y)
    assert dense.status == Status.OK
    for same in (
        X.astype(bool),
        X.astype(int),
        X.tolist(),
        pcsg.Packed.from_matrix(X),
        pcsg.RowSparse.from_matrix(X),
    ):
        assert_same(estimator(same, y), dense)
    assert_same(estimator(X, y.round().astype(int)), estimator(X, y.round()))


@every_slowly
def test_a_bad_replicate_spoils_no_other_in_any_kind_of_batch(name):
    estimator = (ESTIMATORS | WITH_INTERCEPT)[name]
    X, Y = map(np.array, zip(*map(zero_one, range(5)), strict=True))
    X[1, 3, 2], Y[2, 5], Y[3] = np.nan, np.inf, 0
    one_by_one = jax.tree.map(lambda *leaves: np.stack(leaves), *map(estimator, X, Y))
    assert one_by_one.status.tolist() == [0, Status.NON_FINITE, Status.NON_FINITE, 0, 0]
    assert not one_by_one.support[1:4].any()
    assert_same(jax.jit(jax.vmap(estimator))(X, Y), one_by_one)
    assert_same(pcsg.fit_many(estimator, X, Y, block_size=2), one_by_one)
    shared = jax.tree.map(lambda *leaves: np.stack(leaves), *map(partial(estimator, X[0]), Y))
    assert_same(pcsg.fit_many(estimator, X[0], Y), shared)


@every
@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_payoffs_may_have_any_scale(name, scale):
    estimator, (X, y) = (ESTIMATORS | WITH_INTERCEPT)[name], zero_one()
    penalty = {"lam": 0.02 * scale} if "lam" in estimator.keywords else {}
    np.testing.assert_allclose(
        estimator(X, y * scale, **penalty).theta / scale, estimator(X, y).theta, atol=2e-3
    )


@with_intercept
def test_an_offset_goes_to_the_intercept(name):
    X, y = zero_one()
    fit = WITH_INTERCEPT[name](X, y + 1e4)
    assert_same(fit._replace(intercept=fit.intercept - 1e4), WITH_INTERCEPT[name](X, y), 5e-3)


@with_intercept
def test_columns_may_have_any_scale(name):
    (X, y), scales = zero_one(), np.geomspace(1e-3, 1e3, M)
    theta = WITH_INTERCEPT[name](X * scales, y).theta
    if "ridge" in name:
        centred = (X - X.mean(axis=0)) * scales
        expected = np.linalg.solve(centred.T @ centred + 0.5 * np.eye(M), centred.T @ y) * scales
    else:
        expected = WITH_INTERCEPT[name](X, y).theta
    np.testing.assert_allclose(theta * scales, expected, atol=2e-3)


@with_intercept
def test_zero_constant_and_duplicate_columns(name):
    X, y = zero_one()
    X[:, 0], X[:, 2], X[:, 9] = 0, 0.1, X[:, 1]
    fit = WITH_INTERCEPT[name](X, y)
    if name == "ols":
        assert fit.status == Status.NOT_APPLICABLE
        return
    assert fit.status == Status.OK
    assert fit.theta[0] == fit.theta[2] == 0
    assert fit.theta[1] + fit.theta[9] == pytest.approx(2, abs=0.15)
    assert name not in ("bgcp", "bayes") or np.array_equal(fit.support, TRUE != 0)


@with_intercept
def test_constant_payoffs_are_all_intercept(name):
    fit = WITH_INTERCEPT[name](zero_one()[0], np.full(T, 0.7))
    assert (fit.status, fit.support.any(), float(fit.intercept)) == (0, False, pytest.approx(0.7))


@every_slowly
def test_one_coalition(name):
    fit = ESTIMATORS[name](np.ones((50, 1)), np.full(50, 2.0))
    assert float(fit.theta[0]) == pytest.approx(2, abs=0.03)


@every_slowly
def test_lowers_for_accelerators_with_no_host_call(name):
    X, y = zero_one()
    designs = pcsg.Dense.from_matrix(X), pcsg.Packed.from_matrix(X), pcsg.RowSparse.from_matrix(X)

    def fit_all(Y):
        return [jax.vmap(partial((ESTIMATORS | WITH_INTERCEPT)[name], d))(Y).theta for d in designs]

    with as_on_accelerator(True):
        exported = jax.export.export(jax.jit(fit_all), platforms=["cuda", "tpu"])(jnp.stack([y, y]))
    text = exported.mlir_module()
    assert "callback" not in text
    assert all("HIGHEST" in line for line in text.splitlines() if "stablehlo.dot_general" in line)


@pytest.mark.parametrize("estimator", [pcsg.bgcp, pcsg.bayes_pursuit])
@pytest.mark.parametrize("k_max", [8, 1000])
def test_a_perfect_fit_ends_the_selection(estimator, k_max):
    for seed in range(10):
        X, y = zero_one(seed, sigma=0)
        fit = estimator(X, y + 100, k_max, intercept=True)
        assert np.array_equal(fit.support, TRUE != 0)
        np.testing.assert_allclose(fit.theta, TRUE, atol=1e-4)


def test_k_max_of_one_and_above_the_episodes():
    X, y = wide(0)
    assert np.flatnonzero(pcsg.bgcp(X, y, 1).support) == np.argmax(
        np.abs(y @ X) / np.linalg.norm(X, axis=0)
    )
    assert not pcsg.bgcp(X, y, 0).support.any()
    fit = pcsg.bgcp(X, y, 500)
    assert fit.support.sum() <= 40
    np.testing.assert_allclose(X @ fit.theta, y, atol=1e-3)
    assert pcsg.bayes_pursuit(*zero_one(), 1).status == Status.CAPACITY_REACHED


@pytest.mark.slow
@pytest.mark.parametrize("name", ["ista", "fista", "working_set"])
def test_extreme_penalties_and_the_iteration_limit(name):
    lasso, (X, y) = ESTIMATORS[name], zero_one()
    unpenalised = lasso(X, y, lam=0.0)
    assert unpenalised.status == Status.OK
    np.testing.assert_allclose(unpenalised.theta, np.linalg.lstsq(X, y)[0], atol=5e-3)
    for lam in (1e3, np.inf):
        assert (lasso(X, y, lam=lam).status, lasso(X, y, lam=lam).support.any()) == (
            Status.OK,
            False,
        )
    stopped = lasso(X, y, max_iter=2)
    assert (stopped.status, stopped.iterations) == (Status.ITERATION_LIMIT, 2)
    assert jax.jit(lambda lam: lasso(X, y, lam=lam).status)(-1.0) == Status.INVALID_OPTION


def test_a_sweep_over_a_number_traces_once():
    chex.clear_trace_counter()
    sweep = jax.jit(chex.assert_max_traces(lambda X, y, lam: pcsg.fista(X, y, lam), n=1))
    sizes = [int(sweep(*zero_one(), lam).support.sum()) for lam in (1e-4, 0.3, 30.0)]
    assert sizes[0] > sizes[1] > sizes[2] == 0


@pytest.mark.slow
def test_fit_many_regroups_the_replicates_that_need_more_room():
    X, _ = wide(0, rows=128, columns=200)
    Y = np.random.default_rng(0).normal(size=(9, 128)) * np.geomspace(0.1, 30, 9)[:, None]
    fits = pcsg.fit_many(pcsg.fista, X, Y, lam=0.05)
    assert fits.support.sum(axis=1).min() < 32 < 96 < fits.support.sum(axis=1).max()
    assert not fits.status.any()
    for y, theta in zip(Y, fits.theta, strict=True):
        best = pcsg.fista(X, y, 0.05, tol=1e-5).theta
        ours, theirs = (np.mean((y - X @ t) ** 2) + 0.1 * np.abs(t).sum() for t in (theta, best))
        assert ours - theirs <= 1e-4 * np.mean(y**2)


def test_fit_many_takes_own_estimators_and_works_under_jit():
    X, y = zero_one()
    np.testing.assert_allclose(
        pcsg.fit_many(lambda X, y, c: c * y @ X, X, [y], c=2.0).theta[0], 2 * y @ X, rtol=1e-5
    )
    inside = jax.jit(lambda Y: pcsg.fit_many(pcsg.bgcp, X, Y, k_max=3))(y[None])
    assert np.array_equal(inside.support[0], TRUE != 0)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda X, y: pcsg.bgcp(X, y[1:], 2), r"y must have shape \(60,\)"),
        (lambda X, y: pcsg.bgcp(X[0], y, 2), "X must be a matrix"),
        (lambda X, y: pcsg.bgcp(X, y, 2.5), "k_max must be a whole number"),
        (lambda X, y: jax.jit(pcsg.bgcp)(X, y, 2), "static_argnames"),
        (lambda X, y: pcsg.fista(X, y, -1), "lam must be"),
        (lambda X, y: pcsg.ridge(X, y, 1, solver="cq"), "Choose from|Did you mean"),
        (lambda X, y: pcsg.bayes_pursuit(X, y, 2, prior=[0.5]), "one per coalition"),
        (lambda X, y: pcsg.epc([["word"]], y), "array of numbers"),
        (lambda X, y: pcsg.fit_many(pcsg.ols, X, np.ones((60, 3))), r"Y is \(R, T\)"),
        (lambda X, y: pcsg.fit_many(pcsg.fista, X, [y], lam=-1.0), "lam must be"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(pcsg.InputError, match=message):
        call(*zero_one())
