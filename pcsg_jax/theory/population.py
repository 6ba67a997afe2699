"""The population Gram matrix Σ = E[X_t X_tᵀ] of a design."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from pcsg_jax.device.arrays import float_type
from pcsg_jax.device.traces import default_generator
from pcsg_jax.model.designs.attendance import Attendance
from pcsg_jax.model.designs.base import DesignSampler
from pcsg_jax.model.designs.bernoulli import Bernoulli
from pcsg_jax.model.designs.expander import Expander
from pcsg_jax.model.designs.gaussian import Equicorrelated, Gaussian, Toeplitz
from pcsg_jax.model.designs.log import LogRows
from pcsg_jax.model.designs.matrix import MatrixRows
from pcsg_jax.model.designs.rademacher import Rademacher
from pcsg_jax.model.designs.transforms import Dct
from pcsg_jax.model.sampling import fixed_key
from pcsg_jax.model.storage import Dense
from pcsg_jax.model.storage.packed import Packed, pack

_SAMPLED_ROWS = 4096
_SAMPLES = 256


def population_gram(sampler: DesignSampler) -> Float[Array, "m m"]:
    """Σ = E[x xᵀ] for an episode x of a study's design, as an (m, m) array.

    Exact where a closed form exists; else the mean over a million simulated episodes.

    Args:
        sampler: A cell's `design_sampler()`.

    Returns:
        Σ, (m, m).

    >>> from pcsg_jax import Study
    >>> library, design = {"agents": 6, "max_size": 2}, {"kind": "attendance", "episodes": 48}
    >>> study = Study(methods=["bgcp"], library=library, design=design, truth={"k": 3})
    >>> population_gram(study.cells[0].design_sampler())[0, :2].tolist()
    [0.5, 0.25]
    """
    match sampler:
        case Toeplitz() | Equicorrelated():
            apart = np.abs(np.subtract.outer(*2 * [np.arange(sampler.coalitions)]))
            powers = apart if isinstance(sampler, Toeplitz) else apart > 0
            return jnp.asarray(float(sampler.rho) ** powers, float_type())
        case MatrixRows():
            return Dense.from_matrix(sampler.matrix).gram() / len(sampler.matrix)
        case Gaussian() | Rademacher() | Dct():
            return jnp.eye(sampler.coalitions)
        case Expander():
            mean = sampler.is_zero_one * sampler.entry_power
            return mean**2 + (sampler.entry_power - mean**2) * jnp.eye(sampler.coalitions)
        case Bernoulli():
            p = np.broadcast_to(sampler.chance.p, sampler.coalitions)
            return jnp.asarray(np.outer(p, p) + np.diag(p - p**2), float_type())
        case Attendance():
            return _attendance_gram(sampler)
        case LogRows():
            rows = len(sampler.presence)
            return (
                Packed.from_presence(pack(sampler.presence), sampler.member_table, rows).gram()
                / rows
            )

    def add_sample(total: Array, key: Array) -> tuple[Array, None]:
        return total + sampler.draw(key, _SAMPLED_ROWS).gram() / _SAMPLED_ROWS / _SAMPLES, None

    with default_generator():
        keys = jax.random.split(fixed_key(), _SAMPLES)
        size = jax.eval_shape(lambda key: sampler.draw(key, _SAMPLED_ROWS), keys[0]).shape[1]
        return jax.lax.scan(add_sample, jnp.zeros((size, size)), keys)[0]


def _attendance_gram(sampler: Attendance) -> Array:
    """Two coalitions are both active when every agent in their union is present."""
    table = np.asarray(sampler.member_table)
    member = np.zeros((table.shape[1], sampler.agents))
    member[np.arange(table.shape[1]), table] = 1
    log_p = np.log(np.maximum(np.broadcast_to(sampler.chance.p, sampler.agents), 1e-300))
    own = member @ log_p
    return jnp.asarray(np.exp(own + own[:, None] - (member * log_p) @ member.T), float_type())
