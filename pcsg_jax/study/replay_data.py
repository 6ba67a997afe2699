"""The data of one replicate, written out as a listed library and a whole design."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, NamedTuple, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpy.typing import NDArray

from pcsg_jax.device.programs import program
from pcsg_jax.errors import InputError
from pcsg_jax.host import describe_bytes
from pcsg_jax.model.data_model import DataModel
from pcsg_jax.model.library import Library
from pcsg_jax.model.storage import Dense, Design, Packed
from pcsg_jax.model.storage.signs import Signs
from pcsg_jax.model.unlisted import listed, packed_members
from pcsg_jax.model.virtual.completion import completed
from pcsg_jax.model.virtual.coordinates import Coordinates
from pcsg_jax.model.virtual.design import Virtual
from pcsg_jax.study.engine.scoring import Scores
from pcsg_jax.study.engine.simulator import Simulator
from pcsg_jax.study.engine.unlisted import draw_unlisted

_MOST_COMPLETED_BYTES = 1 << 30

Matrix = NDArray[np.floating]


class ReplayData(NamedTuple):
    """The lists have an entry for each method. `design` is None where it would be too large."""

    library: Library
    design: Design | None
    payoffs: NDArray[np.floating]
    theta: NDArray[np.floating]
    sigma: float
    estimates: list[NDArray[np.floating]]
    matrices: list[Callable[[], Matrix]]


def replay_data(simulator: Simulator, number: int, fits: list[Scores]) -> ReplayData:
    """The payoffs, and a matrix's rows, are float64 if any of the fits is."""
    cell, in_float64 = simulator.cell, any(fit.in_float64[0] for fit in fits)
    if cell.is_unlisted:
        return _unlisted(simulator, number, fits, in_float64)
    design, payoffs, theta, sigma = simulator.replicate(number)
    if isinstance(design, Signs):  # which is not one of the public storages
        design = Dense(design.to_matrix(), design.row_scale)
    if in_float64 and payoffs.dtype == np.float32:
        with jax.enable_x64(True):
            precise, payoffs, *_ = simulator.in_float64.replicate(number)
        if cell.sections["design"]["kind"] == "matrix":  # every other is drawn in float32
            design = jax.device_get(precise)
    data = ReplayData(
        cell.library,
        design,
        np.array(payoffs[: cell.episodes]),
        np.array(theta),
        float(sigma),
        [fit.estimates(len(theta))[0] for fit in fits],
        [partial(_matrix, design, cell.episodes)] * len(fits),
    )
    if not cell.is_virtual:
        return data
    matrices = [completion(simulator, number, fit) for fit in fits]
    try:
        X: Any = matrices[0]()
    except InputError:
        return data._replace(design=None, matrices=matrices)
    return data._replace(design=Dense(X, np.ones_like(X[:, 0])), matrices=matrices)


def _matrix(design: Design, episodes: int) -> Matrix:
    return np.asarray(design.to_matrix())[:episodes]


@program("the draws")
def _coordinates(model: DataModel, number: Array, revealed: Array) -> Coordinates:
    design, payoffs, theta, _ = model.draw(number)
    return Virtual.posed(design, theta, payoffs, model.episodes, revealed)[0].coordinates


class _Completion:
    """Completes X at the first call. It holds only arrays, so that a replay can be pickled."""

    def __init__(self, *arguments: Any) -> None:
        self._arguments = arguments

    @cached_property
    def _matrix(self) -> Matrix:
        return completed(*self._arguments)

    def __call__(self) -> Matrix:
        return self._matrix


def _refuse_completion(needed: int) -> NoReturn:
    raise InputError(
        f"The whole X of this virtual design would need {describe_bytes(needed)}; a replay "
        f"completes up to {describe_bytes(_MOST_COMPLETED_BYTES)}."
    )


def completion(simulator: Simulator, number: int, fit: Scores) -> Callable[[], Matrix]:
    """Gives a whole X that agrees with all that this fit saw of its virtual design."""
    cell, in_float64 = simulator.cell, bool(fit.in_float64[0])
    needed = cell.episodes * cell.coalitions * (8 if in_float64 else 4)
    if needed > _MOST_COMPLETED_BYTES:
        return partial(_refuse_completion, needed)
    with jax.enable_x64(in_float64):
        simulator = simulator.in_float64 if in_float64 else simulator
        model = simulator.model_of(cell.rows)[0]
        known = jax.device_get(_coordinates(model, np.int32(number), fit.revealed[0]))
        design, payoffs, theta, _ = simulator.replicate(number)
        true_columns = np.asarray(design.columns(jnp.flatnonzero(theta)))[:, : cell.episodes]
    seed = [*np.asarray(model.key_data), number]
    return _Completion(known, true_columns, theta, payoffs[: cell.episodes], seed)


@program("the draws")
def _draw_unlisted(model: DataModel, number: Array, shared: Design | None) -> tuple[Any, ...]:
    present, members, data = draw_unlisted(model, number, shared)
    return present.words, packed_members(members), *data[1:]


def _unlisted(
    simulator: Simulator, number: int, fits: list[Scores], in_float64: bool
) -> ReplayData:
    """Its library has each agent alone, the true coalitions, and those that any method found."""
    cell = simulator.cell
    with jax.enable_x64(in_float64):
        model, shared = (simulator.in_float64 if in_float64 else simulator).model_of(cell.rows)
        words, true, payoffs, values, sigma = jax.device_get(
            _draw_unlisted(model, np.int32(number), shared)
        )
    singles = packed_members(jnp.eye(len(cell.library), dtype=bool))
    parts = [singles, true, *(fit.members[0] for fit in fits)]
    library, places = listed(cell.library.agents, np.concatenate(parts))
    order = np.lexsort([*library.member_table()[::-1], library.sizes])
    own_places = np.split(np.argsort(order)[places], np.cumsum([len(part) for part in parts]))
    library = library.take(order)

    def spread(places: Any, values: Any) -> NDArray[np.floating]:
        theta = np.bincount(places, values, len(library)).astype(values.dtype)
        return np.full_like(theta, np.nan) if np.isnan(values).any() else theta

    design = Packed.from_presence(
        jnp.asarray(words), jnp.asarray(library.member_table()), cell.rows
    )
    design = design.keep_rows(jnp.arange(cell.rows) < cell.episodes)
    return ReplayData(
        library,
        design,
        np.array(payoffs[: cell.episodes]),
        spread(own_places[1], values),
        float(sigma),
        [spread(own, fit.estimates(0)[0]) for own, fit in zip(own_places[2:], fits, strict=False)],
        [partial(_matrix, design, cell.episodes)] * len(fits),
    )
