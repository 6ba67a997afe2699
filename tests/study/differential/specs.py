"""Random specs for one method: small and hostile, large, tuned, virtual, or wrapped by a user."""

from dataclasses import replace

import numpy as np

from pcsg_jax.fitting.registry import ESTIMATORS
from tests.conftest import ROOT

AGENTS, M, REPLICATES = 6, 21, 4
SMALL_SPECS, FAMILIES = 440, 44
METHODS = sorted(ESTIMATORS)
LOG = {"kind": "log", "file": ROOT / "examples" / "simulated_shifts.csv", "members": ["crew"]}


def random_design(random, number):
    def pick(*choices):
        return choices[random.integers(len(choices))]

    matrix = np.random.default_rng(0).normal(size=(120, M)) * np.geomspace(1e-2, 1e2, M)
    designs = [
        {"kind": "attendance", "p": pick(0.3, 0.5, 0.8)},
        {"kind": "gaussian", "rho": pick(0.5, 0.9, 0.99)},
        {"kind": "gaussian"},
        {"kind": "matrix", "file": matrix},
        {"kind": "rademacher"},
        {"kind": "bernoulli", "p": 0.3, "q": 3},
        {"kind": "gaussian", "rho": pick(0.5, 0.9, 0.99), "correlation": "equal"},
        {"kind": "allocation", "q": 2},
        {"kind": "bernoulli", "p": pick(0.1, 0.5)},
        LOG,
        {"kind": "chosen", "first": 10, "batch": 40},
    ]
    return designs[number % len(designs)]


def small_spec(method, seed):
    """What selects a program follows from the seed's family, so that specs share programs."""
    random, family = np.random.default_rng(seed), seed % FAMILIES
    by_family = np.random.default_rng([family, 1])
    episodes, design = (
        int(random.choice([6, 12, 18, 21, 24, 40, 100])),
        random_design(random, family),
    )
    k = int(
        random.integers(0, min(episodes, M) + 1) if random.random() < 0.4 else random.integers(1, 5)
    )
    scale, orders = 10.0 ** random.integers(-3, 4), random.choice([0, 1, 3, 6])
    values = scale * 10 ** (-orders * random.random(k)) * random.choice([-1, 1], k, p=[0.3, 0.7])
    truth = [
        {"kind": "fixed", "values": random.permutation(np.pad(values, (0, M - k))).tolist()},
        {"k": k, "low": scale * 10.0**-orders, "high": scale, "signs": "mixed"},
        {"kind": "spike_slab", "k": k, "tau": scale},
    ][by_family.choice(3, p=[0.5, 0.4, 0.1])]
    lasso = {"keep": "k", "refit": bool(by_family.integers(2))} if by_family.random() < 0.5 else {}
    options = {"fista": lasso, "ista": {}, "ridge": {"alpha": 10 ** random.uniform(-3, 2)}}
    return {
        "seed": seed,
        "replicates": REPLICATES,
        "methods": [method],
        "options": {method: options.get(method, {})},
        "coupled": bool(by_family.random() < 0.3),
        "library": {"max_size": 2, "size": M}
        if design is LOG
        else {"agents": AGENTS, "max_size": 2},
        "design": design | {"episodes": [episodes, episodes + 7]},
        "truth": truth,
        "noise": {"sigma": float(random.choice([0, 0, 1e-6, 1e-4, 1e-2, 0.1, 1, 100]))},
    }


def plain_spec(method, seed, size, design, k, sigma):
    options = {"ridge": {"alpha": 0.3}}.get(method, {})
    return {
        "seed": seed,
        "replicates": REPLICATES,
        "methods": [method],
        "options": {method: options},
        "library": {"size": size},
        "design": design,
        "truth": {"k": k, "signs": "mixed"},
        "noise": {"sigma": sigma},
    }


def large_spec(method, seed):
    """Up to m = 500 and K = 60, which is past the first stage of every method that has stages."""
    design = {"kind": "bernoulli", "p": 0.3} if METHODS.index(method) % 2 else {"kind": "gaussian"}
    k, sigma = [(60, 0.1), (60, 0.0), (30, 0.5), (3, 0.01)][seed % 4]
    episodes = 560 if method == "ols" else 320
    return plain_spec(method, seed, 500, design | {"episodes": episodes}, k, sigma)


def virtual_spec(method, seed):
    random = np.random.default_rng(seed)
    design = {"kind": "gaussian", "virtual": True, "episodes": int(random.choice([12, 30, 60]))}
    sigma = float(random.choice([0, 0.01, 0.3]))
    return plain_spec(method, seed, 100, design, int(random.integers(1, 8)), sigma)


def operator_spec(method, seed):
    random = np.random.default_rng(seed)
    design = {"kind": ["dct", "hadamard", "expander"][seed % 3]}
    size, design["episodes"] = (32, int(random.choice([16, 24, 32]))) if seed < 6 else (128, 64)
    return plain_spec(method, seed, size, design, int(random.integers(1, 5)), [0, 0.1][seed % 2])


def tuned_spec(method, seed):
    random = np.random.default_rng(seed)
    design = {"kind": "gaussian", "episodes": int(random.choice([44, 48]))}
    spec = plain_spec(method, seed, M, design, int(random.integers(1, 5)), random.uniform(0.1, 1))
    return spec | {"options": {method: {"tune": "validation"}}}


def wrapped_spec(method, seed):
    """On a packed design in a coupled grid, with the built-in record around a user's function."""
    record = ESTIMATORS[method]
    wrapper = replace(record, fit=lambda X, y, **arguments: record.fit(X, y, **arguments))
    design = {"kind": "attendance", "episodes": [40, 100]}
    spec = plain_spec(method, seed, M, design, 3, 0.01)
    library = {"agents": AGENTS, "max_size": 2}
    return spec | {"methods": [wrapper], "library": library, "coupled": True, "replicates": 12}


def quick_specs(method):
    """Specs of one shape, which share a program."""
    design = {"kind": "gaussian", "episodes": [24, 40]}
    library = {"library": {"agents": AGENTS, "max_size": 2}}
    for seed, (k, sigma) in enumerate([(1, 0.01), (2, 0.003), (3, 0.3), (3, 0.0), (4, 1.0)]):
        yield plain_spec(method, seed, M, design, k, sigma) | library


def all_specs(method):
    """By kind. Each method has its turn in three of every 16 families of small specs."""
    record, turn = ESTIMATORS[method], METHODS.index(method)
    seeds = [s for s in range(SMALL_SPECS) if (turn - 3 * (s % FAMILIES)) % len(METHODS) < 3]
    return {
        "small": [small_spec(method, seed) for seed in seeds],
        "large": [large_spec(method, seed) for seed in range(4)],
        "tuned": [tuned_spec(method, seed) for seed in range(6 * bool(record.tuning))],
        "virtual": [virtual_spec(method, seed) for seed in range(10 * record.virtual)],
        "operators": [operator_spec(method, seed) for seed in range(12)],
        "wrapped": [wrapped_spec(method, 0)],
    }
