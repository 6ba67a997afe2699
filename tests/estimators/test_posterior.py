import itertools
from functools import partial

import jax
import numpy as np
import pytest
from scipy import stats
from scipy.special import gammaln, logsumexp

import pcsg_jax as pcsg
from pcsg_jax.model.sampling import random_chi_square, weighted_choice

pytestmark = pytest.mark.slow

ROWS, SIZE, SLOTS, BATCH = 30, 10, 5, 8
FACTORS = 2.0 ** np.arange(32)
G, G_PRIOR = (ROWS - 1) * FACTORS, FACTORS**-0.5 / np.sum(FACTORS**-0.5)
SUPPORTS = [list(s) for k in range(SLOTS + 1) for s in itertools.combinations(range(SIZE), k)]
LOG_PRIOR = np.array([gammaln(len(s) + 1) - len(s) * np.log(2 * SIZE) for s in SUPPORTS])


def nested_design(random):
    """Singles and pairs of four agents who mostly come, and so are strongly correlated."""
    while True:
        present = random.random((ROWS, 4)) < 0.7
        X = np.column_stack(
            [present[:, list(c)].all(axis=1) for c in pcsg.Library.up_to_size(4, 2)]
        )
        if np.linalg.matrix_rank(X - X.mean(axis=0)) == SIZE:
            return X


def enumerated(X, y, log_prior=LOG_PRIOR):
    """Inclusion probabilities, the posterior mean, and the best support, in float64."""
    X, y = X - X.mean(axis=0), y - y.mean()
    scores, means = [], np.zeros((len(SUPPORTS), SIZE))
    for mean, support, prior in zip(means, SUPPORTS, log_prior, strict=True):
        theta = np.linalg.lstsq(X[:, support], y)[0]
        r2 = 1 - np.sum((y - X[:, support] @ theta) ** 2) / (y @ y)
        by_g = (
            np.log(G_PRIOR)
            - len(support) / 2 * np.log1p(G)
            - (ROWS - 1) / 2 * np.log1p(-r2 * G / (1 + G))
        )
        scores.append(prior + logsumexp(by_g))
        mean[support] = theta * (np.exp(by_g - logsumexp(by_g)) @ (G / (1 + G)))
    chances = np.exp(scores - logsumexp(scores))
    return chances @ (means != 0), chances @ means, SUPPORTS[np.argmax(scores)]


@partial(jax.jit, compiler_options={"xla_backend_optimization_level": 1})
def sample_batch(keys, X, y):
    return jax.lax.map(lambda each: pcsg.sample_posterior(*each, SLOTS, sweeps=4), (keys, X, y))


def sample(X, y, seed=0):
    """In batches of one shape, which is compiled once."""
    keys = jax.random.split(jax.random.key(seed), len(X))
    parts = [
        sample_batch(*(a[i : i + BATCH] for a in (keys, np.float32(X), np.float32(y))))
        for i in range(0, len(X), BATCH)
    ]
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)


@pytest.mark.parametrize("seed", range(3))
def test_it_matches_exact_enumeration(seed):
    random = np.random.default_rng(seed)
    X = nested_design(random)
    y = 5 + 1.2 * X[:, 4] + X[:, 2] + 0.6 * random.normal(size=ROWS)
    inclusion, mean, best = enumerated(X, y)
    found = sample([X] * 16, [y] * 16)
    assert ((inclusion > 0.1) & (inclusion < 0.9)).any()
    assert found.inclusion.mean(axis=0) == pytest.approx(inclusion, abs=0.02)
    assert found.mean.mean(axis=0) == pytest.approx(mean, abs=0.025)
    assert found.draws.mean(axis=(0, 1)) == pytest.approx(mean, abs=0.05)
    assert all(list(np.flatnonzero(support)) == best for support in found.support)


def test_simulation_based_calibration():
    """Under the prior, the truth ranks uniformly among the draws (Talts et al. 2018)."""
    random, count = np.random.default_rng(0), 200
    X, theta = np.array([nested_design(random) for _ in range(count)]), np.zeros((count, SIZE))
    for design, values in zip(X - X.mean(axis=1, keepdims=True), theta, strict=True):
        support = SUPPORTS[random.choice(len(SUPPORTS), p=np.exp(LOG_PRIOR - logsumexp(LOG_PRIOR)))]
        scatter = np.linalg.pinv(design[:, support]) @ random.normal(size=ROWS)
        values[support] = np.sqrt(random.choice(G, p=G_PRIOR)) * scatter
    found = sample(X, np.einsum("rtj,rj->rt", X, theta) + random.normal(size=(count, ROWS)))
    summaries = [(found.sigma, np.ones(count))]
    for summary in (
        partial(np.sum, axis=-1),
        partial(np.count_nonzero, axis=-1),
        partial(np.linalg.norm, axis=-1),
    ):
        summaries.append((summary(found.draws), summary(theta)))
    for drawn, true in summaries:
        below, tied = (np.sum(test(drawn, true[:, None]), axis=1) for test in (np.less, np.equal))
        assert (
            stats.kstest((below + random.random(count) * (tied + 1)) / 201, "uniform").pvalue
            > 0.005
        )
    surprise = np.sum((theta != 0) - found.inclusion) / np.sqrt(
        np.sum(found.inclusion * (1 - found.inclusion))
    )
    assert abs(surprise) < 3


def test_statuses_tell_of_trouble_and_spoil_no_neighbour():
    random = np.random.default_rng(0)
    X = random.normal(size=(BATCH, ROWS, SIZE))
    y = 2 * X[:, :, 0] + 0.1 * random.normal(size=(BATCH, ROWS))
    y[1] += X[1] @ 3.0 ** np.arange(SIZE)
    y[2, 0], y[3] = np.nan, 7
    found = sample(X, y)
    status = pcsg.Status
    assert list(found.status[:4]) == [
        status.OK,
        status.CAPACITY_REACHED,
        status.NON_FINITE,
        status.OK,
    ]
    assert np.isnan(found.inclusion[2]).all()
    assert not found.support[2:4].any()


def test_chains_that_cannot_meet_say_so():
    random = np.random.default_rng(0)
    noise = random.normal(size=(ROWS, SIZE))
    X = np.linalg.qr(noise - noise.mean(axis=0))[0]
    # Each of three pairs of columns adds up to the payoffs, and no swap leads to another.
    X[:, 4:] = X[:, :1] + np.hstack([X[:, 1:4], -X[:, 1:4]])
    X[:, :4] = noise[:, :4] ** 2
    found = sample(
        [X] * BATCH, [10 * (X[:, 4] + X[:, 7]) + 0.01 * random.normal(size=ROWS)] * BATCH
    )
    assert np.mean(found.status == pcsg.Status.CHAINS_DISAGREE) >= 0.5
    assert np.isfinite(found.mean).all()


@pytest.mark.parametrize("storage", [pcsg.Packed, pcsg.RowSparse])
def test_every_storage_works_under_vmap(storage):
    random = np.random.default_rng(0)
    X = nested_design(random)
    Y = np.array([3 * X[:, column] for column in (4, 7)]) + 0.2 * random.normal(size=(2, ROWS))
    design = storage.from_matrix(X)
    one = partial(pcsg.sample_posterior, jax.random.PRNGKey(0), design, k_max=4, draws=32)
    found = jax.jit(jax.vmap(one))(Y)
    assert np.argwhere(found.inclusion > 0.9).tolist() == [[0, 4], [1, 7]]


def test_its_random_numbers():
    keys = jax.random.split(jax.random.key(0), 4000)
    draw = jax.jit(jax.vmap(random_chi_square, (0, None)))
    for degrees in (1.0, 7.0, 5000.0):
        assert stats.kstest(np.asarray(draw(keys, degrees)), stats.chi2(degrees).cdf).pvalue > 0.005
    weights, targets = np.arange(70) % 3 * 1.0, np.arange(0.5, 69)
    chosen = jax.jit(jax.vmap(weighted_choice, (None, 0)))(weights, targets)
    assert np.array_equal(chosen, np.searchsorted(np.cumsum(weights), targets))


def test_a_prior_for_each_coalition_matches_enumeration():
    random, prior = np.random.default_rng(0), np.geomspace(0.5, 1e-3, SIZE)
    X = nested_design(random)
    y = X[:, [1, 7]] @ [1.0, 1.5] + 0.6 * random.normal(size=ROWS)
    log_odds = np.log(prior / (1 - prior))
    inclusion, mean, _ = enumerated(X, y, [log_odds[support].sum() for support in SUPPORTS])
    samples = pcsg.sample_posterior(jax.random.key(0), X * 1.0, y, SLOTS, draws=8000, prior=prior)
    assert np.abs(inclusion - enumerated(X, y)[0]).max() > 0.2  # so the prior matters here
    np.testing.assert_allclose(samples.inclusion, inclusion, atol=0.03)
    np.testing.assert_allclose(samples.mean, mean, atol=0.05)


def test_a_sure_column_keeps_all_of_its_value_where_the_episodes_leave_slots_unused():
    X = np.random.default_rng(0).normal(size=(25, 21))
    samples = pcsg.sample_posterior(jax.random.key(0), X, 100 * X[:, 3] - 50 * X[:, 9])
    np.testing.assert_allclose(samples.inclusion[np.array([3, 9])], 1, atol=1e-5)
    np.testing.assert_allclose(samples.mean[np.array([3, 9])], [100, -50], rtol=1e-4)
