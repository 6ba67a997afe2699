"""Ridge with a variance for each agent and each size: for logs with many small interactions.

Coalition C's term is N(0, σ² v[|C|] Π λ[i]), over its members i. So agents who matter are expected
to interact, and the others not. v and λ are the likeliest, under wide log-normal priors.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from pcsg_jax.csg.game import incidence
from pcsg_jax.learning.fit.data import Floats
from pcsg_jax.learning.fit.equations import Reduced
from pcsg_jax.model.library import Library

_AGENT_SPREAD, _SIZE_SPREAD = 2.0, 4.0  # of log λ and log v
_MOST_STEPS, _LONGEST_STEP = 15, 1.5
_CONVERGED = 0.3  # the gain in log likelihood that a further step promises
_LARGEST_SIGNAL_TO_NOISE = 1e8


class Hierarchy(NamedTuple):
    """Each term's ridge penalty, the log evidence against no terms, and the effective number."""

    penalties: Floats
    evidence: float
    parameters: float


def likeliest_hierarchy(reduced: Reduced, library: Library) -> Hierarchy:
    """By Fisher scoring. The evidence integrates over v and λ, by Laplace's method."""
    terms, root = library.take(reduced.pool), _low_rank_root(reduced)
    X, y, n = root[:, :-1], root[:, -1], reduced.degrees
    sizes = np.eye(terms.sizes.max())[terms.sizes - 1]
    factors = np.hstack([incidence(terms).toarray(), sizes])
    precision = np.repeat([_AGENT_SPREAD, _SIZE_SPREAD], [len(terms.agents), sizes.shape[1]]) ** -2
    # At first the singles share as much variance as the noise has, and each larger size half.
    start = np.log(4 / (sizes @ sizes.sum(axis=0)) / 2.0 ** (terms.sizes - 1))
    ceiling = np.log(_LARGEST_SIGNAL_TO_NOISE / n)
    logs, tried = np.zeros(len(precision)), []
    for _ in range(_MOST_STEPS):
        variances = np.exp(np.minimum(start + factors @ logs, ceiling))
        scaled = X * np.sqrt(variances)
        lower = np.linalg.cholesky(np.eye(len(y)) + scaled @ scaled.T)
        whitened = lapack.dtrtrs(lower, np.column_stack([scaled, y]), lower=True)[0]
        products = whitened.T @ whitened
        hat, means, squares = products[:-1, :-1], products[:-1, -1], products[-1, -1]
        gradient = factors.T @ (n * means**2 / squares - np.diag(hat)) / 2 - precision * logs
        information = factors.T @ hat**2 @ factors / 2 + np.diag(precision)
        evidence = -n / 2 * np.log(squares / (y @ y)) - np.log(np.diag(lower)).sum()
        evidence -= (precision @ logs**2 + np.linalg.slogdet(information / precision)[1]) / 2
        tried.append(Hierarchy(1 / variances, float(evidence), float(np.trace(hat))))
        step = np.linalg.solve(information, gradient)
        if step @ gradient < 2 * _CONVERGED:
            break
        logs += step / max(np.abs(step).max() / _LONGEST_STEP, 1)
    return max(tried, key=lambda each: each.evidence)


def _low_rank_root(reduced: Reduced) -> Floats:
    """R, with RᵀR the Gram matrix, and no more rows than its rank: a short log is then quick."""
    factor, pivots, rank, _ = lapack.dpstrf(reduced.correlations, tol=1e-10)
    return np.triu(factor[:rank])[:, np.argsort(pivots)] * reduced.norms
