"""Problems and estimators that the estimator tests share. One shape keeps compilation short."""

from functools import partial

import numpy as np

import pcsg_jax as pcsg

T, M = 60, 12
TRUE = np.array([0, 2, 0, 0, -3, 0, 0, 1.5, 0, 0, 0, 0])

ESTIMATORS = {
    "bgcp": partial(pcsg.bgcp, k_max=3),
    "bayes": partial(pcsg.bayes_pursuit, k_max=8),
    "ista": partial(pcsg.ista, lam=0.02, tol=1e-6, standardize=True),
    "fista": partial(pcsg.fista, lam=0.02, tol=1e-6, standardize=True),
    "working_set": partial(pcsg.fista, lam=0.02, tol=1e-6, standardize=True, working_set=12),
    "ols": partial(pcsg.ols),
    "ridge": partial(pcsg.ridge, alpha=0.5),
    "ridge_cg": partial(pcsg.ridge, alpha=0.5, solver="cg"),
    "epc": partial(pcsg.epc),
    "stepwise": partial(pcsg.stepwise, k_max=3),
    "lars": partial(pcsg.lars, lam=0.02, standardize=True),
    "basis_pursuit": partial(pcsg.basis_pursuit, standardize=True),
    "niht": partial(pcsg.niht, k=3),
    "htp": partial(pcsg.htp, k=3),
    "subspace_pursuit": partial(pcsg.subspace_pursuit, k=3),
    "cosamp": partial(pcsg.cosamp, k=3),
    "mcp": partial(pcsg.mcp, lam=0.02),
    "scad": partial(pcsg.scad, lam=0.02),
    "amp": partial(pcsg.amp, alpha=1.0),
}
WITH_INTERCEPT = {
    name: partial(f, intercept=True) for name, f in ESTIMATORS.items() if name != "epc"
}


def zero_one(seed=0, sigma=0.1):
    random = np.random.default_rng(seed)
    X = (random.random((T, M)) < 0.4) * 1.0
    return X, X @ TRUE + sigma * random.normal(size=T)


def wide(seed, rows=40, columns=100, k=5, sigma=0.3):
    random = np.random.default_rng(seed)
    X, theta = random.normal(size=(rows, columns)), np.zeros(columns)
    theta[random.choice(columns, k, replace=False)] = random.uniform(1, 2, k) * random.choice(
        [-1, 1], k
    )
    return X, X @ theta + sigma * random.normal(size=rows)
