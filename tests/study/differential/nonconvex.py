"""MCP and SCAD by plain cycles over all columns, as Breheny and Huang (2011) give them."""

import numba
import numpy as np

SHARES = 10 ** (-np.arange(200) / 25)


@numba.njit
def soft(z, lam):
    return np.sign(z) * max(abs(z) - lam, 0.0)


@numba.njit
def update(z, lam, gamma, is_scad):
    if abs(z) > gamma * lam:
        return z
    if not is_scad:
        return soft(z, lam) / (1 - 1 / gamma)
    if abs(z) <= 2 * lam:
        return soft(z, lam)
    return soft(z, gamma * lam / (gamma - 1)) / (1 - 1 / (gamma - 1))


@numba.njit
def descend(gram, Xty, lams, gamma, is_scad, order, tolerance):
    """β at the last λ, for unit columns, and whether the cycles converged at each."""
    beta, pull = np.zeros(len(Xty)), Xty.copy()
    for lam in lams:
        for _ in range(5000):
            moved = 0.0
            for j in order:
                change = update(beta[j] + pull[j], lam, gamma, is_scad) - beta[j]
                if change != 0:
                    beta[j] += change
                    pull[:] = pull - change * gram[j]
                    moved = max(moved, abs(change))
            if moved <= tolerance:
                break
        else:
            return beta, False
    return beta, True


def solutions(X, y, lam, gamma, is_scad):
    """With the columns in several orders, which can lead to different local minima."""
    Xty, gram, columns = y @ X, X.T @ X, np.arange(X.shape[1])
    lams = np.abs(Xty).max() * SHARES
    lams, random = np.append(lams[lams > lam], lam), np.random.default_rng(0)
    orders = [columns, columns[::-1].copy(), *(random.permutation(columns) for _ in range(4))]
    tolerance = 1e-11 * np.linalg.norm(y)
    return [descend(gram, Xty, lams, gamma, is_scad, order, tolerance) for order in orders]
