"""Whether a Bayesian fit had too few slots, though it did not fill them.

With many true values, too few slots leave so much unexplained that no column seems worth keeping.
The fit is then small, or empty. So this asks whether greedy steps from the fit would still gain
more than they do on noise.
"""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from pcsg_jax.device.arrays import divide_or_zero, first_largest, take
from pcsg_jax.device.loops import repeat
from pcsg_jax.estimators.parts.evidence import Posterior, resolution
from pcsg_jax.estimators.parts.problem import Problem
from pcsg_jax.estimators.parts.sweep import Additions, Sweep

_STEPS_AHEAD = 16
_STEP_DEVIATION = 2.8  # of one step's likelihood-ratio statistic, on noise
_SUSPECT, _SIGNIFICANT = 1.0, 3.5  # in standard deviations


def needs_more_slots(
    problem: Problem, posterior: Posterior, greedy: Sweep, fit: Sweep
) -> Bool[Array, ""]:
    """`greedy` is the support before any pruning.

    Where the fit pruned many of its columns, and they gained only what noise does, that settles it.
    """
    capacity, size = len(greedy.indices), jnp.sum(fit.filled)

    def excess(steps: Array, rss: Array) -> Float[Array, ""]:
        """By how many standard deviations so many steps from the fit down to `rss` beat noise."""
        steps = jnp.maximum(steps, 1).astype(rss.dtype)
        degrees, m = posterior.degrees - size - steps / 2, posterior.coalitions
        statistic = degrees * jnp.log(fit.rss / jnp.maximum(rss, resolution())) / steps
        # On noise, the k largest of m such statistics average 2 log(m/k). Each step also turns
        # the residual, which gives the other columns a new chance.
        on_noise = 2 * jnp.log(m / steps) + steps * jnp.log(m) / degrees
        if posterior.log_odds is not None:  # the columns may have been screened from far more
            on_noise = jnp.maximum(on_noise, -2 * jnp.mean(posterior.log_odds[greedy.indices]))
        return (statistic - jnp.maximum(on_noise, 1)) * jnp.sqrt(steps) / _STEP_DEVIATION

    pruned, room = capacity - size, (posterior.degrees // 2).astype(size.dtype)
    is_suspect = (2 * pruned < _STEPS_AHEAD) | (excess(pruned, greedy.rss) > _SUSPECT)
    is_suspect &= greedy.filled.all() & greedy.outside.any() & (capacity < room)
    is_suspect &= fit.rss > resolution()
    steps = jnp.minimum(jnp.minimum(room - size, jnp.sum(fit.outside)), _STEPS_AHEAD) * is_suspect
    return is_suspect & (excess(steps, _rss_ahead(problem, posterior, fit, steps)) > _SIGNIFICANT)


def _rss_ahead(
    problem: Problem, posterior: Posterior, fit: Sweep, steps: Array
) -> Float[Array, ""]:
    """After so many steps of matching pursuit on the residual, which need no slot."""

    def step(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        correlations, rss = state
        gains = jnp.maximum(Additions(fit.outside, correlations, fit.squared_distance).gains(), 0)
        best = first_largest(gains)
        gain, correlation = take(gains, best), take(correlations, best)
        coefficient = jnp.sign(correlation) * divide_or_zero(gain, jnp.abs(correlation))
        row = fit.partial_gram_row(problem, best, posterior.ridge)
        return correlations - coefficient * row, rss - gain

    return repeat(steps, _STEPS_AHEAD, step, (fit.correlations, fit.rss))[1]
