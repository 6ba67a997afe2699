"""A Markov chain over the replicates of one cell whose margin is under a level."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from pcsg_jax.device.arrays import choose, float_type, put, pytree, static, take
from pcsg_jax.device.loops import rarely, when
from pcsg_jax.device.programs import program
from pcsg_jax.estimators.base import Margin
from pcsg_jax.estimators.parts.checks import Matrix, pose
from pcsg_jax.estimators.result import Fit, Status
from pcsg_jax.fitting.call import Call
from pcsg_jax.model.data_model import Replicate
from pcsg_jax.model.sampling import Key, random_normals, subkey, subkeys
from pcsg_jax.model.storage import Design
from pcsg_jax.study.engine.steps import DrawStep, Quantities
from pcsg_jax.study.rare.moves import FROM_NORMALS, crank_nicolson, move_design, move_truth

NOISE, DESIGN, TRUTH, ALL_ANEW = range(4)  # the kinds of move
STEPS = 15  # at each level

_OWN_NUMBER: Any = np.int32(2**31 - 2)  # above every replicate's, and below the shared design's


class Particle(NamedTuple):
    design: Design | None  # unless the cell has only one
    theta: Float[Array, " m"]
    normals: Float[Array, "3 T"]  # two for the noise, and one for random values
    margin: Float[Array, ""]


@pytree
class Chain:
    source: DrawStep
    shared: Matrix | None  # the cell's one design, as the method takes it
    stages: list[Call]
    margin: Margin = static()

    def data(self, particle: Particle) -> Replicate:
        model, design = self.source.model, particle.design or self.source.design
        assert design is not None
        first, second, third = particle.normals
        sigma = model.sigma_for(_OWN_NUMBER, particle.theta)
        noise = sigma * FROM_NORMALS[model.noise](first, second, **model.noise_options)
        payoffs = model.payoffs(design, particle.theta, noise, lambda: third)
        return Replicate(design, payoffs, particle.theta, sigma)

    def told(self, data: Replicate) -> list[Call]:
        return list(map(Quantities.of(self.source.model, _OWN_NUMBER, data).told_to, self.stages))

    def measured(self, particle: Particle) -> Particle:
        data = self.data(particle)
        first, *later = self.told(data)
        problem = pose(self.shared or data.design, data.payoffs, first.intercept)

        def fit(**changes: Any) -> Fit:
            found = first(*problem, **changes)
            for stage in later:
                is_full = found.status == Status.CAPACITY_REACHED
                found = rarely(is_full, lambda _, stage=stage: stage(*problem, **changes), found)  # type: ignore[misc]
            return found

        margin = self.margin(fit, first.arguments, problem, data.theta != 0)
        return particle._replace(margin=margin.astype(particle.margin.dtype))

    def blank(self) -> Particle:
        """The shapes of a particle."""
        model, zeros = self.source.model, jnp.zeros
        design = None if self.source.design else model.draw_design(0)
        theta = model.truth.draw(model.key(0)).astype(float_type())
        return Particle(design, theta, zeros((3, model.rows), jnp.float32), zeros((), theta.dtype))

    def proposal(self, key: Key, particle: Particle, kind: Array, strength: Array) -> Particle:
        model, (design, theta, normals, margin) = self.source.model, particle
        noise_key, design_key, truth_key = subkeys(key, 3)

        def move_noise(old: Array) -> Array:
            return crank_nicolson(old, random_normals(noise_key, old.shape), strength)

        def new_truth(_: Array) -> Array:
            return model.truth.draw(truth_key).astype(theta.dtype)

        is_anew = kind == ALL_ANEW
        normals = when(is_anew | (kind == NOISE), move_noise, normals)
        if design is not None:
            is_moved = is_anew | (kind == DESIGN)
            design = when(
                is_moved, lambda old: move_design(model, design_key, old, strength), design
            )
        theta = when(kind == TRUTH, lambda old: move_truth(model, truth_key, old, strength), theta)
        return Particle(design, when(is_anew, new_truth, theta), normals, margin)


class Leg(NamedTuple):
    """The first `steps` of these moves, under a level. `run` and `number` pick the keys."""

    level: Float[Any, ""]
    steps: Int[Any, ""]
    kinds: Int[Any, " steps"]
    strengths: Float[Any, " steps"]
    run: Int[Any, ""]
    number: Int[Any, ""]


def walk(
    shared: tuple[Chain, Leg], item: tuple[Particle, Array]
) -> tuple[Particle, Bool[Array, " steps"]]:
    """The particle after a leg, and which of its moves were accepted."""
    (chain, leg), (start, slot) = shared, item
    key = chain.source.model.key(_OWN_NUMBER)
    for number in leg.run, leg.number, slot:
        key = subkey(key, number)

    def step(turn: Array, state: tuple[Particle, Array]) -> tuple[Particle, Array]:
        particle, accepted = state
        move = take(leg.kinds, turn), take(leg.strengths, turn)
        offer = chain.measured(chain.proposal(subkey(key, turn), particle, *move))
        stays_under = offer.margin <= leg.level
        return choose(stays_under, offer, particle), put(accepted, turn, stays_under)

    return lax.fori_loop(0, leg.steps, step, (start, jnp.zeros(STEPS, bool)))


@program("a failing case")
def refit(chain: Chain, particle: Particle) -> tuple[Replicate, Fit]:
    """A particle's data, with a dense design, and the fit of the estimator itself."""
    data = chain.data(particle)
    fit = chain.told(data)[-1](data.design, data.payoffs)
    return data._replace(design=data.design.to_matrix()), fit  # type: ignore[arg-type]
