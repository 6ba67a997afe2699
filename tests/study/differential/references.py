"""Each method from its definition, in float64 NumPy, SciPy or scikit-learn.

A reference takes a `Case` and returns an `Expected`. It also says where it is itself undecided,
which alone excuses a difference.
"""

import warnings
from dataclasses import dataclass, replace
from functools import cached_property, partial
from math import lgamma, log
from typing import NamedTuple

import numpy as np
from scipy.linalg import orth
from scipy.optimize import linprog
from scipy.stats import norm
from sklearn.linear_model import lars_path

from tests.study.differential.nonconvex import solutions

TIE = 2e-4  # as a share of the larger of two rivals
FAR_BEHIND = 20  # in the logarithm of a posterior


@dataclass(frozen=True)
class Case:
    """Centred already, if the method fits an intercept. `rounding` is that of y, as a norm."""

    X: np.ndarray
    y: np.ndarray
    k: int
    sigma: float
    options: dict
    rounding: float
    ours: np.ndarray

    @cached_property
    def norms(self):
        return np.linalg.norm(self.X, axis=0)

    @cached_property
    def unit(self):
        return self.X / np.where(self.norms > 0, self.norms, 1)

    def in_units(self, coefficients):
        return coefficients / np.where(self.norms > 0, self.norms, 1)


class Expected(NamedTuple):
    """`theta` is None where the method does not apply. `is_tied` leaves the whole fit open."""

    theta: np.ndarray | None
    is_tied: bool = False
    undecided: np.ndarray | bool = False  # columns that may be in the support or not
    condition: float = 1.0  # by which errors in the data grow
    is_behind: bool = False  # whether a search has missed a far better optimum
    diverges: bool = False


def least_squares(X, y, support):
    theta = np.zeros(X.shape[1])
    theta[support] = np.linalg.lstsq(X[:, support], y)[0]
    return theta


def condition_of(X):
    return np.linalg.cond(X) if X.size else 1.0


def on_support(case, support, is_tied):
    beta = least_squares(case.unit, case.y, support)
    condition = condition_of(case.unit[:, support])
    undecided = (beta != 0) & (np.abs(beta) < condition * case.rounding)
    return Expected(case.in_units(beta), is_tied, undecided, condition)


def greedy(case, by_distance=False):
    X, y, support, is_tied = case.unit, case.y, [], False
    for _ in range(case.options.get("k_max", case.k)):
        Q = orth(X[:, support]) if support else np.zeros((len(X), 0))
        residual, distances = y - Q @ (Q.T @ y), np.linalg.norm(X - Q @ (Q.T @ X), axis=0)
        scores = np.abs(residual @ X) * (distances > 1e-6)
        scores = scores / np.maximum(distances, 1e-6) if by_distance else scores
        if np.linalg.norm(residual) <= case.rounding or scores.max() <= case.rounding / 100:
            break
        best = int(np.argmax(scores >= scores.max() * (1 - 1e-12)))
        rivals = scores >= scores[best] * (1 - TIE) - case.rounding
        is_tied |= bool(np.any(X[:, rivals] != X[:, [best]]))
        support.append(best)
    return on_support(case, support, is_tied)


def lasso(case):
    (T, m), options = case.X.shape, case.options
    scales = case.norms / np.sqrt(T) if options.get("standardize", True) else np.ones(m)
    scales = np.where(scales > 0, scales, 1)
    X, y = case.X / scales, case.y
    lam = options.get("lam", case.sigma * np.sqrt(2 * np.log(m) / T))
    beta, dual = lasso_and_dual(X, y, lam, options.get("positive", False))
    correlations = X.T @ dual
    pull = correlations if options.get("positive") else np.abs(correlations)
    condition = condition_of(case.unit[:, beta != 0])
    blur = condition * case.rounding / np.where(case.norms > 0, case.norms, 1) * scales
    slack = TIE + (case.rounding / (lam * np.sqrt(T)) if lam else 0)
    on_boundary = pull >= 1 - slack
    # A further column on the boundary lets the solution slide, unless it is independent.
    is_tied = (
        pull.max() > 1 + 1e-6
        or np.abs(correlations - np.sign(beta))[beta != 0].max(initial=0) > 1e-6
    )
    if lam or np.count_nonzero(beta) == np.linalg.matrix_rank(X):
        is_tied |= np.linalg.matrix_rank(case.unit[:, on_boundary], 1e-3) < on_boundary.sum()
    else:
        is_tied |= lasso_and_dual(X, y, 0, options.get("positive", False), 1 + TIE * (beta != 0))[
            0
        ][beta == 0].any()
    small = TIE * condition**2 * lam + blur
    undecided = np.where(beta != 0, np.abs(beta) < small, on_boundary & (lam > 0))
    undecided |= not lam and undecided.any()  # another column could take the place of such a one
    theta = beta / scales
    if options.get("keep") == "k":
        order = np.argsort(-np.abs(theta), kind="stable")
        last, after = np.append(np.abs(theta)[order], 0)[[case.k - 1, case.k]]
        is_tied |= bool(case.k and after and last - after < TIE * last + (small / scales).max())
        theta[order[case.k :]] = 0
    if options.get("refit"):
        return on_support(case, theta != 0, is_tied or undecided.any())
    return Expected(
        theta,
        is_tied,
        undecided,
        condition + TIE * condition**2 * lam * T**0.5 / max(case.rounding, 1e-300),
    )


def lasso_and_dual(X, y, lam, positive, weights=1.0):
    """The solution, and the residual over Tλ, or at λ = 0 its limit."""
    (T, m), size = X.shape, np.linalg.norm(y) or 1
    if lam:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # a degenerate path fails the check of its conditions
            path = lars_path(
                X, y / lam, alpha_min=1, method="lasso", positive=positive, max_iter=5000
            )
        beta = lam * path[2][:, -1]
        beta[np.abs(beta) < 1e-13 * np.abs(beta).max()] = 0
        return beta, (y - X @ beta) / (T * lam)
    Q = orth(X) if X.any() else np.zeros((T, 1))
    signed = X if positive else np.hstack([X, -X])
    costs = np.resize(weights * np.ones(m), signed.shape[1])
    found = linprog(costs, A_eq=Q.T @ signed, b_eq=Q.T @ y / size * 1e4)
    if found.status:  # no fit with θ ≥ 0 is exact
        return np.zeros(m), np.full(T, 1e9) * X.sum(axis=1)
    beta = (found.x if positive else found.x[:m] - found.x[m:]) * size / 1e4
    return beta * (np.abs(beta) > 1e-13 * np.abs(beta).max()), Q @ found.eqlin.marginals


def ols(case):
    if np.linalg.matrix_rank(case.unit, 1e-7) < case.X.shape[1]:
        return Expected(None)
    return on_support(case, case.norms > 0, False)._replace(undecided=True)


def ridge(case):
    alpha = case.options["alpha"]
    left, values, right = np.linalg.svd(case.X, full_matrices=False)
    theta = right.T @ (values / (values**2 + alpha) * (left.T @ case.y))
    return Expected(theta, False, True, (values[0] ** 2 / alpha + 1) ** 0.5)


def epc(case):
    ratios = [case.y[x != 0] / x[x != 0] for x in case.X.T]
    theta = np.array([each.mean() if len(each) else 0 for each in ratios])
    spread = max((np.abs(each).mean() for each in ratios if len(each)), default=0)
    return Expected(
        theta, False, True, 1 + spread * case.norms.max() / (np.linalg.norm(case.y) or 1)
    )


def log_posterior(case, support):
    """Against the empty support, at the likeliest g."""
    X, y, k = case.unit[:, sorted(support)], case.y, len(support)
    if not k or not y.any():
        return 0.0 if not k else -np.inf
    n, m = len(y) - case.options["intercept"], case.X.shape[1]
    beta, _, rank, _ = np.linalg.lstsq(X, y, rcond=1e-2 if k > n / 3 else 1e-7)
    if rank < k or k > n / 2:
        return -np.inf
    rss = max(np.sum((y - X @ beta) ** 2), 10 * case.rounding**2) / (y @ y)
    g = max((1 - rss) / k * (n - k) / rss - 1, 4 * m, n)
    fit = -n / 2 * log(rss + max(1 - rss, 0) / (1 + g))
    return lgamma(k + 1) - k * log(2 * m) - k / 2 * log(1 + g) + fit


def best_addition(case, support):
    """The support with the column that lowers its residual most, or as it is if none does."""
    X = case.unit
    Q = orth(X[:, sorted(support)]) if support else np.zeros((len(X), 0))
    rests = X - Q @ (Q.T @ X)
    distances = np.linalg.norm(rests, axis=0)
    gains = np.abs(case.y @ rests) / np.maximum(distances, 1e-6) * (distances > 1e-6)
    return support | {int(np.argmax(gains))} if gains.any() else support


def bayes(case):
    """The search may end at any local optimum, so ours is moved for as long as that gains.

    A support far below one on the path of forward selection is no optimum to stop at.
    """
    support, score = set(np.flatnonzero(case.ours).tolist()), partial(log_posterior, case)
    smaller = [support - {each} for each in support]
    moves = smaller + [best_addition(case, base) for base in (support, *smaller)]
    own, best = score(support), max(moves, key=score)
    gains = np.isfinite(own) and score(best) > own + 0.1
    path = [set()]
    for _ in range(min(case.k, len(case.y) // 3)):
        path.append(best_addition(case, path[-1]))
    is_behind = bool(np.isfinite(own) and max(map(score, path)) > own + FAR_BEHIND)
    return on_support(case, sorted(best if gains else support), False)._replace(is_behind=is_behind)


def posterior(case):
    """With the sampler's error, and no structure, only a clear single support can be compared."""
    found = Expected(case.ours, is_tied=True)
    if len(case.y) < max(18, 4 * case.k) or case.k > 8 or not case.y.any():
        return found
    support, columns = set(), set(np.flatnonzero(case.norms))
    for _ in range(case.k):
        support = best_addition(case, support)
    expected = on_support(case, sorted(support), False)
    residual = np.linalg.norm(case.y - case.X @ expected.theta)
    smaller = [support - {each} for each in support]
    rivals = smaller + [base | {new} for base in smaller for new in columns - support]
    lead = log_posterior(case, support) - max((log_posterior(case, s) for s in rivals), default=0)
    # Among dependent columns, a larger support may fit as well without a true one.
    is_generic = np.linalg.matrix_rank(case.unit, 1e-6) >= min(len(columns), len(case.y) - 1)
    is_clear = is_generic and lead > 15 and residual < 0.01 * np.linalg.norm(case.y)
    allowed = (residual + 1e-5 * np.linalg.norm(case.y)) / case.rounding
    return Expected(expected.theta, not is_clear, True, expected.condition * allowed)


class Thresholding:
    """H_K and least squares, which note a near tie. With `random`, chance decides each one."""

    def __init__(self, case, random=None):
        self.case, self.X, self.y, self.is_tied, self.condition = case, case.unit, case.y, False, 1
        self.random = random

    def largest(self, values, count):
        sizes, blur = np.append(np.abs(values), 0), 10 * self.condition * self.case.rounding
        if self.random:
            sizes += (sizes > 0) * (TIE * sizes + blur) * self.random.random(len(sizes))
        order = np.argsort(-sizes, kind="stable")
        if 0 < count < len(values):
            last, after = sizes[order[count - 1 : count + 1]]
            self.is_tied |= bool(after and last - after < TIE * last + blur)
        return {column for column in order[:count] if sizes[column]}

    def keep(self, values, count):
        return values * np.isin(np.arange(len(values)), list(self.largest(values, count)))

    def fit(self, support):
        self.condition = max(self.condition, condition_of(self.X[:, sorted(support)]))
        return least_squares(self.X, self.y, sorted(support))

    def niht(self, beta, gradient, k):
        support = sorted(np.flatnonzero(beta) if beta.any() else self.largest(gradient, k))
        moved = np.sum((self.X[:, support] @ gradient[support]) ** 2)
        return self.keep(beta + gradient[support] @ gradient[support] / (moved or 1) * gradient, k)

    def htp(self, beta, gradient, k):
        return self.fit(self.largest(beta + gradient, k))

    def cosamp(self, beta, gradient, k):
        return self.keep(self.fit({*np.flatnonzero(beta), *self.largest(gradient, 2 * k)}), k)

    def subspace_pursuit(self, beta, gradient, k):
        merged = self.fit({*np.flatnonzero(beta), *self.largest(gradient, k)})
        new = self.fit(self.largest(merged, k))
        before, after = (np.linalg.norm(self.y - self.X @ each) for each in (beta, new))
        return new if after < before else beta


def thresholding_end(name, method, blur=lambda: 0):
    """The last iterate and its steps, which are None where the iterates cycle or wander."""
    case, lows, latest_low = method.case, np.full(2, np.inf), 0
    beta, residual = np.zeros(case.X.shape[1]), case.y
    for steps in range(1, 1000):
        new = getattr(method, name)(beta, residual @ method.X + blur(), case.k)
        beta, length, residual = new, np.linalg.norm(new - beta), case.y - method.X @ new
        if min(length * 4, np.linalg.norm(residual)) <= case.rounding:
            return beta, steps
        sizes = np.array([np.linalg.norm(residual), length])
        if (is_low := sizes < 0.999 * lows).any():
            lows, latest_low = np.where(is_low, sizes, lows), steps
        elif steps - latest_low >= 40:  # the manual's rule
            break
    return beta, None


def thresholding(name, width):
    """A near tie on the way counts only if deciding it otherwise leads to another end."""

    def reference(case):
        if min(width * case.k, case.X.shape[1]) > len(case.y):
            return Expected(None)
        method, random = Thresholding(case), np.random.default_rng(0)
        beta, steps = thresholding_end(name, method)
        if not steps or method.condition > 100:  # the least-norm fit jumps where columns depend
            return Expected(case.in_units(beta), is_tied=True)
        condition = max(condition_of(method.X[:, beta != 0]) ** 2, method.condition)
        blur = 4 * condition * case.rounding
        ends = (thresholding_end(name, Thresholding(case, random)) for _ in range(24))
        is_tied = method.is_tied and any(
            not n or np.abs(end - beta).max() > blur for end, n in ends
        )
        return Expected(case.in_units(beta), is_tied, np.abs(beta) < blur, condition + steps / 4)

    return reference


def niht(case):
    """Its step size is a ratio of vanishing terms, so it is also run with a blurred gradient."""
    expected, random = thresholding("niht", 1)(case), np.random.default_rng(0)
    if expected.theta is None or expected.is_tied:
        return expected
    blur = partial(random.normal, 0, case.rounding / 4, case.X.shape[1])
    ends = (thresholding_end("niht", Thresholding(case), blur)[0] for _ in range(16))
    beta, allowed = expected.theta * case.norms, 4 * expected.condition * case.rounding
    return expected._replace(is_tied=any(np.abs(end - beta).max() > allowed for end in ends))


def amp_end(X, y, tolerance):
    """The fixed point and its steps. Without one, None and whether the iterates blew up."""
    (T, m), alphas = X.shape, np.linspace(0.005, 5, 1000)
    risks = (1 + alphas**2) * norm.sf(alphas) - alphas * norm.pdf(alphas)
    recoverable = (1 - 2 * risks / min(T / m, 1)) / (1 + alphas**2 - 2 * risks)
    alpha, beta, z = alphas[np.argmax(recoverable)], np.zeros(m), y
    for steps in range(1, 3000):
        threshold, moved = alpha * np.linalg.norm(z) / np.sqrt(T), beta + z @ X
        new = np.sign(moved) * np.maximum(np.abs(moved) - threshold, 0)
        z = y - X @ new + z * np.count_nonzero(new) / T
        beta, length = new, np.linalg.norm(new - beta)
        if length <= tolerance:
            return beta, steps
        if not np.linalg.norm(z) < 1e6 * np.linalg.norm(y):
            return None, True
    return None, False


def amp(case):
    """Which fixed point it reaches can hang on one count, so it is also run on blurred columns."""
    random, size = np.random.default_rng(0), np.linalg.norm(case.y)
    tolerance, blur = max(case.rounding / 100, 1e-15 * size), case.rounding / (size or 1)
    beta, steps = amp_end(case.unit, case.y, tolerance)
    blurred = (case.unit * (1 + blur * random.normal(size=case.X.shape)) for _ in range(8))
    ends = [amp_end(X, case.y, tolerance) for X in blurred]
    if beta is None:
        diverges = steps and all(end is None and blew_up for end, blew_up in ends)
        return Expected(case.ours, is_tied=not diverges, diverges=diverges)
    allowed = (5 + steps) * case.rounding
    is_tied = any(end is None or np.abs(end - beta).max() > allowed for end, _ in ends)
    # A way so long and chaotic can look like a cycle, which the manual says is stopped.
    is_tied |= steps > 400 and any(abs(other - steps) > steps / 10 for _, other in ends)
    return Expected(case.in_units(beta), is_tied, np.abs(beta) < 20 * case.rounding, 5 + steps)


def nonconvex(case, is_scad):
    """It is tied where the order of the columns decides which local minimum is found."""
    (T, m), X, gamma = case.X.shape, case.unit, case.options["gamma"]
    lam = case.options.get("lam", case.sigma * np.sqrt(2 * np.log(m) / T)) * np.sqrt(T)
    found = solutions(X, case.y, lam, gamma, is_scad)
    beta = found[0][0] * (np.abs(found[0][0]) > case.rounding / 100)
    sizes, active = np.abs(beta), beta != 0
    curvature = ((sizes > is_scad * lam) & (sizes < gamma * lam)) / (gamma - is_scad)
    hessian = (X.T @ X - np.diag(curvature))[active][:, active]
    condition = 1 / max(np.linalg.eigvalsh(hessian).min(initial=1), 1e-12)
    blur = condition * case.rounding
    is_tied = any(not done or np.abs(each - beta).max() > 4 * case.rounding for each, done in found)
    undecided = np.where(active, sizes, lam - np.abs((case.y - X @ beta) @ X)) < 4 * blur
    return Expected(case.in_units(beta), is_tied, undecided, condition)


REFERENCES = {
    "amp": amp,
    "basis_pursuit": lambda case: lasso(replace(case, sigma=0)),
    "cosamp": thresholding("cosamp", 3),
    "htp": thresholding("htp", 1),
    "lars": lasso,
    "mcp": partial(nonconvex, is_scad=False),
    "scad": partial(nonconvex, is_scad=True),
    "niht": niht,
    "stepwise": lambda case: greedy(case, by_distance=True),
    "subspace_pursuit": thresholding("subspace_pursuit", 2),
    "bayes": bayes,
    "bgcp": greedy,
    "epc": epc,
    "fista": lasso,
    "ista": lasso,
    "ols": ols,
    "posterior": posterior,
    "ridge": ridge,
}
