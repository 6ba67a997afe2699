"""Studies of all coalitions, against brute force on their replays."""

import itertools
from functools import partial

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pcsg_jax as pcsg
from pcsg_jax.device.pool import as_on_accelerator
from pcsg_jax.model.storage.packed import pack
from pcsg_jax.model.unlisted import log_size_prior
from tests.conftest import ROOT

LOG = {"kind": "log", "file": str(ROOT / "examples" / "simulated_shifts.csv"), "members": ["crew"]}


def study(agents=7, episodes=40, **changes):
    spec = {
        "methods": ["bgcp"],
        "replicates": 30,
        "library": {"agents": agents, "max_size": "all"},
        "design": {"kind": "attendance", "episodes": episodes},
        "truth": {"k": 4, "signs": "mixed"},
        "noise": {"sigma": 0.5},
    }
    for key, value in changes.items():
        spec[key] = spec.get(key, {}) | value if isinstance(value, dict) else value
    return pcsg.Study(**spec)


def run(spec, *arguments):
    return pcsg.run_study(spec, *arguments, report=lambda _: None)


def partitions(agents):
    if not agents:
        yield []
        return
    for rest in partitions(agents[1:]):
        yield [{agents[0]}, *rest]
        for i, team in enumerate(rest):
            yield [*rest[:i], team | {agents[0]}, *rest[i + 1 :]]


def welfare(teams, library, values, rule):
    earns = set.__eq__ if rule == "listed" else set.__le__
    pairs = [(set(library[j]), values[j]) for j in np.flatnonzero(values)]
    return [sum(v for members, v in pairs if earns(members, set(team))) for team in teams]


@pytest.mark.parametrize("rule", ["listed", "contained"])
def test_scores_are_those_of_brute_force(rule):
    result = run(study(structure={"rule": rule}))
    assert 0 < result.summary["p_optimal"].item() < 1
    for row in result.replicates[:10].itertuples():
        replay = result.replay(row.replicate)
        library, truth, method = replay.library, replay.theta, replay.methods["bgcp"]

        def best(values, library=library):
            each = (welfare(teams, library, values, rule) for teams in partitions(range(7)))
            return max(np.maximum(earned, 0).sum() for earned in each)

        assert sum(welfare(method.structure, library, method.theta, rule)) == pytest.approx(
            best(method.theta)
        )
        assert row.best_welfare == pytest.approx(best(truth))
        earned = sum(welfare(method.structure, library, truth, rule))
        assert row.gap == pytest.approx(best(truth) - earned, abs=1e-5)
        assert row.error_l1 == pytest.approx(np.abs(method.theta - truth).sum(), rel=1e-5)
        assert row.false_positives == np.count_nonzero(method.theta[truth == 0])
        assert row.false_negatives == np.sum((method.theta == 0) & (truth != 0))
        assert row.null_estimate == pytest.approx(method.theta[truth == 0].sum() / 123, abs=1e-7)


def test_a_replay_has_the_episodes_and_a_least_squares_fit():
    result = run(study())
    for replay in map(result.replay, range(5)):
        X, theta = replay.X, replay.methods["bgcp"].theta
        assert list(replay.library)[:7] == [(agent,) for agent in range(7)]
        for column, members in zip(X.T, replay.library, strict=True):
            assert np.array_equal(column, X[:, members].prod(axis=1))
        assert 0.3 < np.std(replay.Y - X @ replay.theta) < 0.7
        chosen = np.column_stack([X[:, theta != 0], np.ones(len(X))])
        expected = np.linalg.lstsq(chosen, replay.Y, rcond=None)[0][:-1]
        np.testing.assert_allclose(theta[theta != 0], expected, atol=1e-4)


def test_true_coalitions_are_distinct_with_uniform_sizes_and_members():
    def drawn(k, **sizes):
        truth = study(truth={"k": k, **sizes}).cells[0].truth_sampler()
        keys = jax.random.split(jax.random.key(0), 6000)
        return np.asarray(jax.jit(jax.vmap(type(truth).members, (None, 0)))(truth, keys))[:, :k]

    first = drawn(1, min_size=2, max_size=4)[:, 0] @ (1 << np.arange(7))
    sets = [c for size in (2, 3, 4) for c in itertools.combinations(range(7), size)]
    counts = np.bincount(first, minlength=128)[[sum(1 << a for a in each) for each in sets]]
    expected = [2000 / (21 if len(each) == 2 else 35) for each in sets]
    assert stats.chisquare(counts, expected).pvalue > 1e-4
    assert (drawn(7, max_size=1).sum(axis=1) == 1).all()


def squared_error(estimate, truth):
    return ((estimate - truth) ** 2).sum()


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"methods": ["bayes", "fista"]}, "The method fista"),
        ({"design": {"kind": "gaussian"}}, "This design"),
        ({"library": {"size": 20}}, "library.size"),
        ({"agents": 1025}, "1,024 agents"),
        ({"truth": {"max_size": 8}}, "at most the 7 agents"),
        ({"truth": {"min_size": 3, "max_size": 2}}, "above max_size"),
        ({"truth": {"k": 8, "max_size": 1}}, "the 7 coalitions"),
        ({"structure": {"cover": "partition"}}, "left over"),
        ({"options": {"bgcp": {"tune": "validation"}}}, "tune"),
        ({"methods": ["bayes"], "options": {"bayes": {"prior": 0.1}}}, "options.bayes.prior"),
        ({"diagnostics": ["coherence"]}, "coherence"),
        ({"metrics": [squared_error]}, "metric of your own"),
        ({"library": {"max_size": 2}, "truth": {"min_size": 2}}, 'need library.max_size = "all"'),
        ({"library": {"agents": 60, "max_size": 5}}, 'max_size = "all" searches'),
        ({"library": {"max_size": "al"}}, "integer, or 'all'"),
    ],
)
def test_refusals_name_the_cause(changes, cause):
    with pytest.raises(pcsg.InputError, match=cause):
        study(**changes)


@pytest.mark.slow
def test_a_planted_team_in_a_log_with_snr_and_the_test_error(tmp_path):
    plain = pcsg.Study(
        methods=["bgcp"], library={"max_size": 1}, design=LOG | {"episodes": 9}, truth={"k": 1}
    )
    teams = [plain.cells[0].library.agents[:1], plain.cells[0].library.agents[1:3]]
    spec = {
        "methods": ["bayes"],
        "replicates": 20,
        "metrics": ["test_error"],
        "library": {"max_size": "all"},
        "design": LOG | {"episodes": 250},
        "truth": {"kind": "fixed", "coalitions": teams, "values": [1.0, 3.0]},
        "noise": {"snr": 8.0},
    }
    run(pcsg.Study(**spec), tmp_path)
    result = pcsg.load(tmp_path)
    assert result.summary["p_support"].item() >= 0.9
    replay, came = result.replay(0), np.asarray(plain.inputs.presence)
    assert replay.structure == teams

    def values_of(theta):
        return sum(
            theta[j] * came[:, replay.library.numbers(j)].all(axis=1) for j in np.flatnonzero(theta)
        )

    assert replay.sigma**2 == pytest.approx(np.var(values_of(replay.theta)) / 8, rel=1e-4)
    least = 1 + np.var(values_of(replay.theta - replay.methods["bayes"].theta)) / replay.sigma**2
    assert least <= result.replicates["test_error"][0] < least + 0.05


@pytest.mark.slow
def test_snr_under_attendance_and_an_accelerator_and_resuming(tmp_path):
    chances = np.linspace(0.3, 0.9, 7)
    spec = study().spec | {
        "noise": {"snr": 4.0},
        "design": {"kind": "attendance", "episodes": 40, "p_each": chances},
    }
    run(pcsg.Study(**spec | {"replicates": 9}), tmp_path)
    result = run(pcsg.Study(**spec), tmp_path)
    with as_on_accelerator(True):
        masked = run(pcsg.Study(**spec)).replicates
    assert np.isclose(masked["error_l2"], result.replicates["error_l2"], atol=1e-3).mean() > 0.9
    pd.testing.assert_series_equal(masked["best_welfare"], result.replicates["best_welfare"])

    replay, came = result.replay(3), np.array(list(itertools.product([False, True], repeat=7)))
    weights = np.where(came, chances, 1 - chances).prod(axis=1)
    values = np.transpose([came[:, each].all(axis=1) for each in replay.library]) @ replay.theta
    assert replay.sigma**2 == pytest.approx(np.cov(values, aweights=weights, ddof=0) / 4, rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("agents", "episodes", "sizes", "least"),
    [
        (60, 600, (1, 5), 0.90),
        pytest.param(60, 300, (1, 4), 0.90, marks=pytest.mark.long),
        pytest.param(200, 1000, (2, 4), 0.95, marks=pytest.mark.long),
        pytest.param(256, 1000, (1, 4), 0.95, marks=pytest.mark.long),
    ],
)
def test_bayes_is_told_nothing_and_finds_the_support(agents, episodes, sizes, least, optimized):
    truth = {"k": [0, 6], "signs": "positive", "min_size": sizes[0], "max_size": sizes[1]}
    spec = study(agents, episodes, methods=["bayes"], truth=truth, replicates=1000)
    on_noise, on_signal = run(spec).summary["p_support"]
    assert on_noise >= 0.95
    assert on_signal >= least


@pytest.mark.slow
@pytest.mark.long
@pytest.mark.timeout(0)
@pytest.mark.parametrize(("episodes", "least"), [(100, 0.85), (200, 0.95)])
def test_the_search_mostly_ends_where_the_listed_library_does(episodes, least, optimized):
    """The manual's figures for 14 agents are those that this prints.

    Only with σ and τ given do both have the same posterior: the least g depends on the columns.
    """
    count, given = 300, {"told": {"sigma": 0.5, "tau": 1.5}, "bayes": {}}
    options = {"told": {"method": "bayes", **given["told"]}}
    truth = {"k": 6, "signs": "positive"}
    spec = study(14, episodes, methods=list(given), options=options, truth=truth, replicates=count)
    replays = list(map(run(spec).replay, range(count)))
    whole = pcsg.Library.up_to_size(14, 14)
    prior, table = np.exp(log_size_prior(14))[whole.sizes], whole.member_table()

    def named(library, values):
        return set(library.take(np.flatnonzero(values)))

    @partial(jax.jit, compiler_options={"xla_backend_optimization_level": 3})
    def fit_listed(came, y, given):
        X = pcsg.Packed.from_presence(pack(came), table, episodes)
        return pcsg.bayes_pursuit(X, y, 16, intercept=True, prior=prior, **given).support

    shares = {}
    for name, values in given.items():
        outcomes = []
        for replay in replays:
            listed = named(whole, fit_listed(replay.X[:, :14] > 0, replay.Y, values))
            searched = named(replay.library, replay.methods[name].theta)
            true = named(replay.library, replay.theta)
            outcomes.append([searched == listed, searched == true, listed == true])
        shares[name] = np.mean(outcomes, axis=0)
        print(f"T = {episodes}, {name}: same, searched right, listed right", shares[name].round(3))
    assert shares["told"][0] >= least
    assert all(searched > listed - 0.03 for _, searched, listed in shares.values())
