"""A cell in which every coalition is a candidate: its three steps, and its replay.

Each replicate is scored on a library of its own: the true coalitions, and then those found.
"""

from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from pcsg_jax.device.arrays import pytree, static
from pcsg_jax.device.programs import program
from pcsg_jax.fitting.search.rounds import search
from pcsg_jax.model.data_model import DataModel, Replicate
from pcsg_jax.model.designs.among import Among
from pcsg_jax.model.storage import Design, Packed
from pcsg_jax.model.unlisted import Members, design_of, listed, packed_members
from pcsg_jax.study.engine.program import DRAWS
from pcsg_jax.study.engine.scoring import Scores
from pcsg_jax.study.engine.simulator import Floats, ReplayData, Simulator, matrix_of
from pcsg_jax.study.engine.steps import (
    DrawStep,
    FitOutput,
    FitStep,
    GroundTruth,
    Observed,
    ScoreStep,
    Steps,
)
from pcsg_jax.study.spec.methods import Method


@pytree
class UnlistedDraw(DrawStep):
    """The data model's design has a column for each agent, and its truth has `members`."""

    def __call__(self, number: Int[Array, ""]) -> tuple[Observed, GroundTruth]:
        present, members, data = _drawn(self.model, number, self.design)
        step = replace(self, model=_on(self.model, members))
        observed, truth = step.parts_of(number, data)
        own = present if self.design is None else None
        return observed._replace(design=own), truth._replace(members=members)


@pytree
class UnlistedFit(FitStep):
    column_prior: str = static()

    def __call__(self, observed: Observed) -> FitOutput:
        drawn: Any = self.shared or observed.design
        present, call = self.design_of(drawn.storage), observed.quantities.told_to(self.call)
        found, fit = search(call, self.column_prior, present, observed.payoffs[: self.rows])
        return FitOutput(fit, members=found)


@pytree
class UnlistedScore(ScoreStep):
    def __call__(self, item: tuple[FitOutput, GroundTruth]) -> Scores:
        (fit, _, found, _), truth = item
        # A true coalition that was found takes its estimate, and leaves the other slot empty.
        is_same = jnp.all(packed_members(truth.members)[:, None] == packed_members(found), axis=2)
        is_same &= fit.support
        is_true = is_same.any(axis=0)
        theta = jnp.append(jnp.sum(is_same * fit.theta, axis=1), ~is_true * fit.theta)
        fit = fit._replace(
            theta=theta, support=jnp.append(is_same.any(axis=1), fit.support & ~is_true)
        )
        members = jnp.concatenate([truth.members, found & ~is_true[:, None]])
        data = truth.data._replace(theta=jnp.pad(truth.data.theta, (0, len(found))))
        model, slots = self.model and _on(self.model, members), self.slots and (None, None)
        listed_step = ScoreStep(model, None, self.tolerance, self.metrics, slots)
        scores = listed_step((FitOutput(fit), truth._replace(data=data)))

        share = 2.0 ** -members.shape[1]  # of one coalition: m itself may overflow
        is_null = data.theta == 0
        null_share = jnp.maximum(1 - (jnp.sum(~is_null) + 1) * share, share)
        return scores._replace(
            null_estimate=(jnp.sum(is_null * theta) * share / null_share).astype(theta.dtype),
            members=slots and packed_members(members),
        )


class UnlistedSimulator(Simulator):
    draw_step = UnlistedDraw

    def adapted(self, steps: Steps, method: Method) -> Steps:
        fit = UnlistedFit(**vars(steps.fit), column_prior=method.estimator.column_prior or "")
        return Steps(steps.draw, fit, UnlistedScore(**vars(steps.score)))

    def replay_data(self, number: int, fits: list[Scores]) -> ReplayData:
        """Its library has each agent alone, the true coalitions, and those that any fit found."""
        cell, in_float64 = self.cell, any(fit.in_float64[0] for fit in fits)
        with jax.enable_x64(in_float64):
            model, shared = (self.in_float64 if in_float64 else self).model_of(cell.rows)
            words, true, payoffs, values, sigma = jax.device_get(
                _draw_for_replay(model, np.int32(number), shared)
            )
        singles = packed_members(jnp.eye(len(cell.library), dtype=bool))
        parts = [singles, true, *(fit.members[0] for fit in fits)]
        library, places = listed(cell.library.agents, np.concatenate(parts))
        order = np.lexsort([*library.member_table()[::-1], library.sizes])
        own_places = np.split(np.argsort(order)[places], np.cumsum([len(part) for part in parts]))
        library = library.take(order)

        def spread(places: Any, values: Any) -> Floats:
            theta = np.bincount(places, values, len(library)).astype(values.dtype)
            return np.full_like(theta, np.nan) if np.isnan(values).any() else theta

        table = jnp.asarray(library.member_table())
        design = Packed.from_presence(jnp.asarray(words), table, cell.rows)
        design = design.keep_rows(jnp.arange(cell.rows) < cell.episodes)
        estimates = (fit.estimates(0)[0] for fit in fits)
        return ReplayData(
            library,
            design,
            np.array(payoffs[: cell.episodes]),
            spread(own_places[1], values),
            float(sigma),
            list(map(spread, own_places[2:], estimates)),
            [partial(matrix_of, design, cell.episodes)] * len(fits),
        )


def _drawn(
    model: DataModel, number: Array, shared: Design | None
) -> tuple[Packed, Members, Replicate]:
    """Who came, the true coalitions, and the data with only those for a library."""
    present, truth = (shared or model.draw_design(number)).storage, model.truth
    assert isinstance(present, Packed) and hasattr(truth, "members")
    members = truth.members(model.truth_key(number))
    return present, members, _on(model, members).draw(number, design_of(members, present))


@program(DRAWS)
def _draw_for_replay(model: DataModel, number: Array, shared: Design | None) -> tuple[Any, ...]:
    present, members, data = _drawn(model, number, shared)
    return present.words, packed_members(members), *data[1:]


def _on(model: DataModel, members: Members) -> DataModel:
    presence: Any = model.design
    return replace(model, design=Among(presence, members))
