"""The designs that are never written out, against SciPy's matrices."""

import jax
import numpy as np
import pytest
from scipy import fft, linalg, stats

import pcsg_jax as pcsg
from pcsg_jax.fitting.registry import ESTIMATORS
from pcsg_jax.model.designs import DESIGNS
from pcsg_jax.model.storage.transforms import PartialDct


def study(kind, size=64, episodes=24, methods=("epc",), k=3, design=None, **changes):
    spec = {
        "methods": list(methods),
        "replicates": 8,
        "library": {"size": size},
        "design": {"kind": kind, "episodes": episodes} | (design or {}),
        "truth": {"k": k, "signs": "mixed"},
        "noise": {"sigma": 0},
    }
    return pcsg.Study(**spec | changes)


def drawn(kind, size, episodes, key, **options):
    sampler = DESIGNS[kind].build(range(size), **options).for_episodes(episodes)
    return sampler.draw_whole(key, np.int32(episodes), 64)


@pytest.mark.parametrize(
    ("kind", "size"), [("dct", 45), ("dct", 30), ("hadamard", 32), ("expander", 40)]
)
def test_products_are_those_of_the_matrix(kind, size):
    random = np.random.default_rng(size)
    theta, residual, scale = (random.normal(size=n).astype("f") for n in (size, 64, 64))

    @jax.jit
    def products():
        plain = drawn(kind, size, 20, jax.random.key(0))
        X, squared = plain.scale_rows(scale), plain.map_nonzero(jax.numpy.square)
        found = X.matvec(theta), X.sparse_matvec(theta), X.rmatvec(residual), X.squared_norms()
        return plain, plain.to_matrix(), (*found, squared.rmatvec(residual))

    design, matrix, found = jax.device_get(products())
    assert not matrix[20:].any()
    if kind == "expander":
        assert set(np.unique(matrix)) == {-1, 0, 1} and (np.abs(matrix).sum(axis=0) == 7).all()
    else:
        cosines = size**0.5 * fft.dct(np.eye(size), norm="ortho", axis=0)
        whole = cosines if kind == "dct" else linalg.hadamard(size)
        assert len(set(design.picks[:20])) == 20
        np.testing.assert_allclose(matrix[:20], whole[design.picks[:20]], atol=1e-6)
    X = matrix * scale[:, None]
    expected = X @ theta, X @ theta, residual @ X, (X**2).sum(axis=0), residual @ matrix**2
    for ours, theirs in zip(found, expected, strict=True):
        np.testing.assert_allclose(ours, theirs, atol=2e-5)


@pytest.mark.parametrize("size", [1, 2, 37, 74, 469, 4096])
def test_the_two_stages_of_the_fft_serve_any_size(size):
    theta, X = np.random.default_rng(size).normal(size=size).astype("f"), PartialDct.whole(size)
    found = jax.jit(lambda: (X.matvec(theta), X.rmatvec(theta)))()
    for ours, transform in zip(found, (fft.dct, fft.idct), strict=True):
        np.testing.assert_allclose(ours / size**0.5, transform(theta, norm="ortho"), atol=2e-6)


def test_a_large_cosine_keeps_its_phase():
    size, picks = 1_999_993, np.array([1, 1_234_567, 1_999_992], np.int32)
    column = PartialDct(picks, np.ones(3, "f"), size).column(1_888_888)
    expected = 2**0.5 * np.cos(np.pi * picks.astype(float) * (2 * 1_888_888 + 1) / (2 * size))
    np.testing.assert_allclose(column, expected, atol=1e-6)


@pytest.mark.parametrize("kind", ["dct", "expander"])
def test_rows_are_uniform_and_the_moments_are_those_of_a_sample(kind):
    options = {"signs": "positive", "degree": 3} if kind == "expander" else {}
    keys, theta = jax.random.split(jax.random.key(1), 4000), np.linspace(-1, 2, 12, dtype="f")
    X = jax.jit(jax.vmap(lambda key: drawn(kind, 12, 8, key, **options)))(keys)
    counts = np.bincount(np.ravel(X.picks[:, 7] if kind == "dct" else X.places[:, :3, 0]))
    assert stats.chisquare(counts).pvalue > 1e-3
    values = jax.vmap(lambda each: each.matvec(theta)[0])(X)
    moments = DESIGNS[kind].build(range(12), **options).for_episodes(8).moments(theta)
    np.testing.assert_allclose(moments, (values.mean(), values.var()), rtol=0.15, atol=0.15)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (("hadamard", 48), "power of 2, not 48"),
        (("dct", 64, [24, 65]), "cannot have 65 episodes"),
        (("expander", 64, [6, 24]), "degree = 7"),
        (("dct", 2**20, 2**18, [lambda X, y: y @ X]), 'takes="design"'),
        (("dct", 2**20, 2**18, ["ols"]), "drop ols"),
    ],
)
def test_what_cannot_be_drawn_is_refused_by_name(arguments, cause):
    with pytest.raises(pcsg.InputError, match=cause):
        study(*arguments)


@pytest.mark.parametrize("method", ["niht", "htp", "cosamp", "subspace_pursuit"])
@pytest.mark.slow
def test_products_alone_give_the_fit_of_the_factor(method):
    random = np.random.default_rng(0)
    X = random.normal(size=(40, 100))
    y = X[:, :4] @ [3, -2, 1.5, 1] + 0.2 * random.normal(size=40)
    usual, free = (getattr(pcsg, method)(X, y, 4, cg=cg) for cg in (False, True))
    np.testing.assert_allclose(free.theta, usual.theta, atol=1e-4)


@pytest.mark.long
@pytest.mark.parametrize("kind", ["dct", "hadamard", "expander"])
def test_every_method_runs_and_its_audit_agrees(kind):
    def correlate(X, y, k):
        return pcsg.toolkit.keep_largest(y @ X / (X**2).sum(axis=0), k)

    methods = [*ESTIMATORS, correlate]
    result = pcsg.run_study(study(kind, 32, 32, methods, noise={"sigma": 0.1}), report=print)
    assert result.audit(replicates=3).agrees
    assert all(each.as_recorded for each in result.replay(1).methods.values())


@pytest.mark.long
def test_supports_too_large_to_factor_are_recovered():
    methods = ["niht", "htp", "amp", "fista"]
    spec = study("dct", 2**17, 2**16, methods, k=5000, tolerance=1e-3, replicates=1)
    rows = pcsg.run_study(spec).replicates
    assert (rows["status"] == "ok").all() and rows["recovered"].all()
