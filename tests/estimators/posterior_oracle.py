"""The log posterior of a support, straight from its definition, in float64."""

import math

import numpy as np
from scipy.optimize import minimize_scalar


def log_posterior(X, y, support, sigma=None, tau=None, prior=None, sizes=None):
    """Against the empty support, with an intercept."""
    (rows, size), k = X.shape, len(support)
    if not k:
        return 0.0
    chosen, y = (X - X.mean(axis=0))[:, list(support)], y - y.mean()
    if sizes is not None:
        counts = np.bincount(sizes[list(support)])
        ways = math.prod(map(math.comb, np.bincount(sizes), counts))
        log_prior = -math.log(ways) - max(k - 2, 0) * math.log(2)
    elif prior is None:
        log_prior = math.lgamma(k + 1) - k * math.log(2 * size)
    else:
        log_prior = np.log(prior / (1 - prior))[list(support)].sum()

    def evidence(covariance):
        """y is N(0, σ² covariance); an unknown σ has the prior 1/σ."""
        spread = y @ np.linalg.solve(covariance, y)
        fit = (
            (y @ y - spread) / (2 * sigma**2) if sigma else (rows - 1) / 2 * np.log(y @ y / spread)
        )
        return fit - np.linalg.slogdet(covariance)[1] / 2

    if tau:
        return log_prior + evidence(np.eye(rows) + (tau / sigma) ** 2 * chosen @ chosen.T)
    if np.linalg.matrix_rank(chosen) < k:
        return -np.inf
    projection = chosen @ np.linalg.pinv(chosen)
    least = math.log(max(4 * size if sizes is None else 0, rows - 1))
    search = minimize_scalar(
        lambda g: -evidence(np.eye(rows) + math.exp(g) * projection), bounds=(least, 16)
    )
    return log_prior - search.fun


def neighbours(support, size):
    support = set(support)
    outside = set(range(size)) - support
    yield from (support | {j} for j in outside)
    yield from (support - {i} for i in support)
    yield from (support - {i} | {j} for i in support for j in outside)


def small_problem(seed):
    """Pairs and singles of four agents: ten nested, correlated columns."""
    random = np.random.default_rng(seed)
    present = random.random((30, 4)) < 0.55
    pairs = [present[:, a] & present[:, b] for a in range(4) for b in range(a)]
    X = np.column_stack([present, *pairs]) * 1.0
    theta = random.permutation(np.append(random.uniform(0.5, 2, 3), np.zeros(7)))
    return X, X @ theta + 0.5 * random.normal(size=30)
