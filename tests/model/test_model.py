import itertools
from collections import Counter
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import pcsg_jax as pcsg
from pcsg_jax import theory
from pcsg_jax.model import designs, truths
from pcsg_jax.model.data_model import DataModel
from pcsg_jax.model.designs.log import LogRows
from pcsg_jax.model.noises import NOISES
from pcsg_jax.model.normal import normal_quantile
from pcsg_jax.model.sampling import Chance, QuickKey, random_words
from pcsg_jax.model.storage import Padded
from pcsg_jax.model.storage.attended import Attended
from pcsg_jax.model.storage.signs import Signs
from tests.conftest import small_study

KEY = jax.random.key(0)
LIBRARY = pcsg.Library.up_to_size(5, 3)
MEMBERS = np.array([[agent in coalition for agent in range(5)] for coalition in LIBRARY])
ROWS = 20_001


def matrix(sampler, rows=ROWS):
    return np.asarray(jax.jit(lambda s: s.draw(KEY, rows).to_matrix())(sampler), float)


def assert_shares(observed, expected, trials=ROWS):
    assert np.all(np.abs(observed - expected) <= 4.5 * np.sqrt(expected * (1 - expected) / trials))


def test_library_lists_all_sets_smallest_first():
    assert list(LIBRARY) == [c for k in (1, 2, 3) for c in itertools.combinations(range(5), k)]


@pytest.mark.parametrize("size", [3, 20])
def test_random_library_is_a_uniform_subset(size):
    drawn = [list(pcsg.Library.up_to_size(5, 3, size, seed)) for seed in range(1000)]
    assert all(len(set(each)) == size for each in drawn)
    counts = Counter(itertools.chain(*drawn))
    assert_shares(np.array([counts[c] for c in LIBRARY]) / 1000, size / 25, 1000)


def test_a_subset_can_be_drawn_from_a_library_too_large_to_list():
    assert len(pcsg.Library.up_to_size(200, 10, size=50)) == 50
    with pytest.raises(pcsg.InputError, match=r"23,683,917,463,480,695 .* 2,000,000"):
        pcsg.Library.up_to_size(200, 10)


def test_random_words_are_those_of_jax():
    for key in jax.random.split(KEY, 3):
        assert np.array_equal(random_words(key, (5, 70)), jax.random.bits(key, (5, 70)))


def test_quick_words_are_random123s_at_13_rounds():
    zeros = QuickKey(jax.random.wrap_key_data(np.zeros(2, np.uint32)))
    assert random_words(zeros, (1,))[0] == np.uint32(0x8BD50731)


def test_counting_sets_gives_the_gram_matrix():
    study = small_study(library={"agents": 12, "max_size": 3}, design={"episodes": 90, "p": 0.7})
    design = jax.jit(DataModel.draw_design)(study.cells[0].data_model(), 0)
    assert isinstance(design, Attended)
    X = np.asarray(design.to_matrix())
    np.testing.assert_array_equal(jax.jit(Attended.gram)(design), X.T @ X)


def test_the_normal_quantile_is_scipys_for_every_word():
    x = np.arange(1, 2**24, 2, dtype=np.float32) / 2**24
    expected = stats.norm.isf((1 - x.astype(float)) / 2)
    np.testing.assert_allclose(jax.jit(normal_quantile)(-x), -expected, rtol=1e-5)


def test_bits_have_their_probability_and_are_independent():
    p = np.array([0, 1e-4, 0.003, 0.05, 0.25, 1 / 3, 0.5, 0.999, 1])
    for chance in (Chance.of(p), *map(Chance.of, p)):
        words = np.asarray(jax.jit(Chance.words, static_argnums=2)(chance, KEY, (20_000, len(p))))
        assert_shares(np.bitwise_count(words).mean(axis=0) / 32, chance.p, 640_000)
        assert_shares(
            np.bitwise_count(words & words >> 1 & 0x55555555).mean(0) / 16, chance.p**2, 320_000
        )
    assert Chance.of(p).p == pytest.approx(p, abs=1e-12)


def test_attendance_activates_a_coalition_when_all_members_come():
    X = matrix(designs.attendance.Attendance.build(LIBRARY, p=[0.2, 0.4, 0.5, 0.7, 1.0]))
    assert np.array_equal(X, X[:, :5] @ MEMBERS.T == MEMBERS.sum(axis=1))
    assert_shares(X[:, :5].mean(axis=0), np.array([0.2, 0.4, 0.5, 0.7, 1.0]))


@pytest.mark.parametrize("p", [0.15, [0.15] * 25])
def test_a_row_cap_favours_no_index(p):
    sampler = designs.bernoulli.Bernoulli.build(LIBRARY, p=p, q=3)
    X, counts = matrix(sampler), stats.binom(25, 0.15)
    shares = np.append(counts.pmf([0, 1, 2]), counts.sf(2))
    assert isinstance(sampler.draw(KEY, 4), pcsg.RowSparse)
    assert X.max() == 1
    assert_shares(np.bincount(X.sum(axis=1).astype(int)) / ROWS, shares)
    assert_shares(X.mean(axis=0), shares @ np.arange(4) / 25)


def test_a_row_cap_thins_unequal_chances_fairly():
    X = matrix(designs.bernoulli.Bernoulli.build(pcsg.Library.up_to_size(2, 1), p=[0.2, 0.9], q=1))
    assert_shares(X.mean(axis=0), np.array([0.2, 0.9]) - 0.2 * 0.9 / 2)


def test_allocations_are_disjoint_and_nearly_always_full():
    X = matrix(designs.allocation.Allocation.build(LIBRARY, q=2))
    assert (X @ MEMBERS).max() == 1
    assert X.sum(axis=1).max() == 2
    assert X.sum(axis=1).mean() > 1.98
    assert_shares(X[:, 5:15].mean(axis=0), X[:, 5:15].mean())


def test_allocations_do_not_depend_on_how_agents_are_tracked():
    sampler = designs.allocation.Allocation.build(LIBRARY, q=3)
    assert np.array_equal(matrix(sampler, 500), matrix(replace(sampler, few_agents=False), 500))


def test_log_rows_are_drawn_with_replacement():
    log = np.array([[1, 1, 0, 0, 0], [0, 1, 1, 1, 0], [0, 0, 0, 0, 1]], bool)
    X = matrix(LogRows(jnp.asarray(log), jnp.asarray(LIBRARY.member_table())))
    rows, counts = np.unique(X, axis=0, return_counts=True)
    assert np.array_equal(rows, np.unique(log * 1 @ MEMBERS.T == MEMBERS.sum(axis=1), axis=0))
    assert_shares(counts / ROWS, 1 / 3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "options"),
    [
        ("gaussian", {}),
        ("rademacher", {}),
        ("bernoulli", {"p": 0.3}),
        ("attendance", {"p": 0.6}),
        ("allocation", {"q": 2}),
    ],
)
def test_sampled_gram_approaches_the_population(kind, options):
    sampler = designs.DESIGNS[kind].build(LIBRARY, **options)
    X = matrix(sampler)
    assert pytest.approx(np.asarray(theory.population_gram(sampler)), abs=0.04) == X.T @ X / ROWS


@pytest.mark.parametrize(
    ("kind", "law"),
    [
        ("gaussian", stats.norm()),
        ("uniform", stats.uniform(-(3**0.5), 12**0.5)),
        ("student_t", stats.t(3, scale=3**-0.5)),
    ],
)
def test_noise_has_its_law_and_unit_variance(kind, law):
    assert law.var() == pytest.approx(1)
    assert stats.kstest(np.asarray(NOISES[kind](KEY, 50_000)), law.cdf).pvalue > 1e-3


def test_rademacher_noise_is_a_fair_sign():
    noise = np.asarray(NOISES["rademacher"](KEY, ROWS))
    assert set(noise) == {-1, 1}
    assert_shares(np.mean(noise > 0), 0.5)


def thetas(sampler):
    return np.asarray(jax.vmap(sampler.draw)(jax.random.split(KEY, ROWS)))


@pytest.mark.parametrize("k", [0, 4, 25])
def test_uniform_truth(k):
    theta = thetas(truths.Uniform.build(LIBRARY, k=k, low=1, high=3, signs="mixed"))
    assert np.all(np.count_nonzero(theta, axis=1) == k)
    assert_shares((theta > 0).mean(axis=0), k / 50)
    assert k == 0 or stats.kstest(np.abs(theta[theta != 0]), stats.uniform(1, 2).cdf).pvalue > 1e-3


def test_spike_slab_and_fixed_truths():
    theta = thetas(truths.SpikeSlab.build(LIBRARY, p=0.2, tau=3))
    assert_shares((theta != 0).mean(axis=0), 0.2)
    assert stats.kstest(theta[theta != 0], stats.norm(0, 3).cdf).pvalue > 1e-3
    fixed = truths.Fixed.build(LIBRARY, coalitions=[[1, 0], [4]], values=[2, -1]).draw(KEY)
    assert {LIBRARY[j]: fixed[j] for j in np.flatnonzero(fixed)} == {(0, 1): 2, (4,): -1}


def test_payoffs_follow_the_model_with_random_values():
    study = small_study(design={"episodes": 50}, noise={"sigma": 0.5, "value_sigma": 2})
    batch = jax.jit(jax.vmap(study.cells[0].data_model().draw))(jnp.arange(512))
    X = np.asarray(jax.vmap(lambda design: design.to_matrix())(batch.design))
    noise = np.asarray(batch.payoffs) - np.einsum("rtm,rm->rt", X, batch.theta)
    variance = 0.25 + 4 * np.einsum("rtm,rm->rt", X, np.asarray(batch.theta) != 0)
    assert not X[:, 50:].any()
    assert not noise[:, 50:].any()
    assert stats.kstest((noise / np.sqrt(variance))[:, :50].ravel(), stats.norm.cdf).pvalue > 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("storage", [pcsg.Dense, pcsg.Packed, pcsg.RowSparse, Signs])
@pytest.mark.parametrize("change", ["none", "keep", "scale"])
@pytest.mark.parametrize("padded", [False, True])
def test_storages_match_numpy(storage, change, padded):
    random = np.random.default_rng(0)
    rows, used = (512, 150) if padded else (37, 37)
    X, v, r = random.random((rows, 11)) < 0.3, random.normal(size=11), random.normal(size=rows)
    design, scale = storage.from_matrix(X * 1.0), np.arange(rows) < used
    X = 2.0 * X - 1 if storage is Signs else X
    if padded:
        design = Padded(design.keep_rows(jnp.asarray(scale)), used)
    if change == "keep":
        design, scale = design.keep_rows(jnp.asarray(r > 0)), scale * (r > 0)
    elif change == "scale":
        design, scale = design.scale_rows(jnp.abs(r)), scale * np.abs(r)
    X, v, r = X * 1.0 * scale[:, None], jnp.asarray(v * (v > 0)), jnp.asarray(r)
    for actual, expected in [
        (design.to_matrix(), X),
        (design.matvec(v), X @ v),
        (design.sparse_matvec(v), X @ v),
        (design.rmatvec(r), r @ X),
        (design.columns(jnp.array([7, 2])), X.T[[7, 2]]),
        (design.map_nonzero(jnp.square).to_matrix(), np.abs(X)),
        (design.gram(), X.T @ X),
        (design.gram_row(3), X[:, 3] @ X),
        (design.column_sums(), scale @ X),
        (design.squared_norms(), (X**2).sum(axis=0)),
    ]:
        np.testing.assert_allclose(actual, expected, rtol=1e-6, atol=1e-5)
