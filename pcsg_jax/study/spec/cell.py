"""One cell of the grid: its parameters, its library, and the data model that draws its data."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from pcsg_jax.common.errors import InputError, listing
from pcsg_jax.csg.game import Rules
from pcsg_jax.device.arrays import aligned_empty, float_type
from pcsg_jax.device.padding import ROW_UNIT, bucket_size, padded_rows
from pcsg_jax.device.sizing import tree_bytes
from pcsg_jax.estimators.base import Setting
from pcsg_jax.fitting.call import Call, FitPlan
from pcsg_jax.fitting.chosen import MOST_CHOSEN_EPISODES
from pcsg_jax.model.data_model import DataModel
from pcsg_jax.model.designs.base import DesignSampler, design_shapes
from pcsg_jax.model.designs.log import LogRows
from pcsg_jax.model.designs.matrix import MatrixRows
from pcsg_jax.model.designs.own import OwnDesign
from pcsg_jax.model.library import MAX_COALITIONS, Library
from pcsg_jax.model.noises import NOISES, OwnNoise
from pcsg_jax.model.own import OwnFunction
from pcsg_jax.model.storage import Dense, Design
from pcsg_jax.model.storage.signs import Signs
from pcsg_jax.model.truths import TRUTHS, OwnTruth, TruthSampler
from pcsg_jax.model.virtual.columns import GaussianColumns
from pcsg_jax.study.spec.identity import digest
from pcsg_jax.study.spec.inputs import Inputs
from pcsg_jax.study.spec.kinds import COMMON_KEYS, FILE_KEYS
from pcsg_jax.study.spec.methods import Method
from pcsg_jax.study.spec.metrics import Recorded
from pcsg_jax.study.spec.sections import MAX_EPISODES, kinds_of

_DRAWN_FROM = ("library", "design", "truth", "noise")


@dataclass(frozen=True, eq=False)
class Cell:
    """`sections` holds every parameter, defaults included; `axes` those that the grid varies.

    Its library is listed, and its design drawn whole. `virtual.py` and `unlisted.py` have the other
    kinds.
    """

    seed: int
    sections: Mapping[str, Mapping[str, Any]]
    axes: dict[str, Any]
    inputs: Inputs
    coupled: bool = False
    # Tells apart functions of one axis that have the same description.
    variants: Mapping[str, int] = field(default_factory=dict)

    def with_episodes(self, episodes: int) -> Cell:
        design = {**self.sections["design"], "episodes": episodes}
        design.pop("undersampling", None)
        return replace(self, sections={**self.sections, "design": design})

    @property
    def episodes(self) -> int:
        return int(self.sections["design"]["episodes"])

    @property
    def derived(self) -> dict[str, int]:
        """The T and K that its ratios came to."""
        design, truth = self.sections["design"], self.sections["truth"]
        episodes = {"episodes": self.episodes} if "undersampling" in design else {}
        return episodes | ({"k": truth["k"]} if "sparsity" in truth else {})

    @property
    def sigma(self) -> float | None:
        """None where it follows each replicate's truth."""
        noise = self.sections["noise"]
        return float(noise["sigma"]) if "sigma" in noise else None

    @property
    def redraw(self) -> bool:
        return bool(self.sections["design"]["redraw"]) and not self._is_whole_matrix

    @property
    def _is_whole_matrix(self) -> bool:
        """The order of the rows then matters only to a coupled cell with fewer."""
        is_matrix = self.sections["design"]["kind"] == "matrix"
        return is_matrix and self.episodes == self.most_episodes and not self.coupled

    @property
    def is_chosen(self) -> bool:
        """Whether its episodes depend on its payoffs."""
        return bool(self.sections["design"]["kind"] == "chosen")

    def settled(self) -> Cell:
        """With the defaults that depend on its kind of library."""
        return self

    def check(self, methods: list[Method], recorded: Recorded) -> None:
        """Refuse what its kind of library cannot do."""

    def require_whole_design(self, wish: str) -> None:
        """Refuse the wish, which is the start of a sentence, if no whole design is ever drawn."""

    @property
    def coalitions(self) -> int:
        """m."""
        return len(self.library)

    @property
    def columns_held(self) -> int:
        """About how many columns a fit has an entry for."""
        return len(self.library)

    @property
    def width(self) -> str:
        return f"{len(self.library):,} coalitions"

    @property
    def most_episodes(self) -> int:
        if self.is_chosen:
            return MOST_CHOSEN_EPISODES
        if self.sections["design"]["kind"] in ("dct", "hadamard"):
            return len(self.library)
        is_matrix = self.sections["design"]["kind"] == "matrix"
        return len(np.asarray(self.inputs.matrix)) if is_matrix else MAX_EPISODES

    @property
    def is_plain(self) -> bool:
        """Whether its columns are just columns, and not coalitions of agents."""
        return not self.sections["structure"]

    @property
    def rules(self) -> Rules | None:
        """None where the study solves no structures."""
        structure = dict(self.sections["structure"])
        return Rules(**structure) if structure.pop("solve", False) else None

    @cached_property
    def data_id(self) -> str:
        """Names the draws: methods, structure rules and the rest of the grid play no part."""
        parts: dict[str, Any] = {"seed": self.seed} | ({"coupled": True} if self.coupled else {})
        for place in _DRAWN_FROM:
            section = self.sections[place]
            parts[place] = {key: section[key] for key in section if key not in FILE_KEYS}
            if "file" in section:
                parts[place]["file"] = self.inputs.digests[place]
        if parts["design"]["kind"] == "gaussian" and not parts["design"].get("virtual"):
            parts["design"].pop("virtual", None)
        return digest(parts | ({"variants": dict(self.variants)} if self.variants else {}))

    @cached_property
    def id(self) -> str:
        return digest([self.data_id, dict(self.sections["structure"])])

    @property
    def library(self) -> Library:
        section = self.sections["library"]
        if self.is_plain:
            return _columns(self.inputs.columns or section["size"])
        agents = section.get("agents")
        agents = tuple(agents) if isinstance(agents, list) else agents
        return _library(self.inputs, agents, self._listed_size, section.get("size"), self.seed)

    @property
    def _listed_size(self) -> int | None:
        return self.sections["library"].get("max_size")

    @property
    def has_own_design(self) -> bool:
        return callable(self.sections["design"]["kind"])

    @property
    def has_own_code(self) -> bool:
        return any(callable(self.sections[place]["kind"]) for place in COMMON_KEYS)

    @property
    def shares_design(self) -> bool:
        """Whether a replicate's design could be the start of another cell's."""
        is_nested = self.coupled and self.redraw and not (self.has_own_code or self.is_chosen)
        return is_nested and not self.is_operator

    @cached_property
    def block_shapes(self) -> Design:
        """Some rows of this cell's design, with shapes in place of arrays."""
        return design_shapes(
            self.design_sampler(), self.episodes if self.has_own_design else ROW_UNIT
        )

    @property
    def is_operator(self) -> bool:
        """Whether its design has fast products, and is never written out."""
        return self.block_shapes.is_operator

    def design_bytes(self, rows: int) -> int:
        if self.is_operator:  # of which only a vector or two grow with the rows
            return tree_bytes(self.block_shapes) + 2 * rows * int(float_type().itemsize)
        return tree_bytes(self.block_shapes) * rows // self.block_shapes.shape[0]

    @property
    def data_bytes(self) -> int:
        """About those of a replicate's payoffs, truth and estimate."""
        return int(float_type().itemsize) * (self.rows + 3 * self.columns_held)

    def working_bytes(
        self, plan: FitPlan, call: Call, rows: int, capacity: int = 0
    ) -> tuple[int, int]:
        """Roughly the memory of one replicate's design, and that of this stage's fit."""
        design = self.design_bytes(rows)
        if call.takes == "matrix":
            design = max(design, self.episodes * self.columns_held * float_type().itemsize)
        return design, plan.scratch_bytes(call, rows, self.columns_held)

    @property
    def rows(self) -> int:
        """The length of its arrays, which it shares with many other numbers of episodes."""
        if self.has_own_design:
            return self.episodes
        if self.is_operator:  # which works on the spare rows too
            return bucket_size(self.episodes, ROW_UNIT)
        return padded_rows(self.episodes, self.design_bytes(ROW_UNIT) / ROW_UNIT)

    @property
    def bucket_rows(self) -> int:
        return self.episodes if self.has_own_design else bucket_size(self.episodes, ROW_UNIT // 2)

    def design_sampler(self) -> DesignSampler:
        kind = self.sections["design"]["kind"]
        if callable(kind):
            return OwnDesign(self._own("design"), self.episodes, len(self.library))
        if kind == "log":
            return _log_rows(self.inputs, self.library)
        if kind == "matrix":
            return MatrixRows(_matrix(self.inputs, float_type()), np.bool(self._is_whole_matrix))
        sampler = self._built("design", kinds_of("design")[kind].build, self.library)
        return sampler.for_episodes(self.episodes) if hasattr(sampler, "for_episodes") else sampler

    def truth_sampler(self) -> TruthSampler:
        kind = self.sections["truth"]["kind"]
        if callable(kind):
            return OwnTruth(self._own("truth"), len(self.library))
        return self._built("truth", TRUTHS[kind].build, self.library)

    def data_model(self) -> DataModel:
        noise, kind = self.sections["noise"], self.sections["noise"]["kind"]
        stream = digest(["coupled", self.seed]) if self.coupled else self.data_id
        key = np.frombuffer(bytes.fromhex(stream), ">u4").astype(np.uint32)
        if callable(kind):
            options: dict[str, Any] = {"function": self._own("noise")}
        else:
            options = {name: np.float32(value) for name, value in self._options("noise").items()}
        return DataModel(
            key_data=key,
            design=self.design_sampler(),
            truth=self.truth_sampler(),
            noise_options=options,
            sigma=np.float32(noise.get("sigma", 1)),
            snr=np.float32(noise["snr"]) if "snr" in noise else None,
            value_sigma=np.float32(noise["value_sigma"]),
            episodes=np.int32(self.episodes),
            rows=self.rows,
            noise=OwnNoise(self.episodes) if callable(kind) else NOISES[kind],
            random_values=bool(noise["value_sigma"]),
            coupled=self.coupled,
        )

    def setting(self) -> Setting:
        """What a method's defaults may depend on."""
        zero_one = not isinstance(self.block_shapes, Dense | Signs | GaussianColumns)
        if self.is_operator:
            zero_one = self.sections["design"].get("signs") == "positive"
        zero_one |= self.sections["design"]["kind"] == "matrix" and self.inputs.is_zero_one
        truth = self.truth_sampler()
        k, max_k = truth.typical_size(), truth.largest_size()
        return Setting(
            self.episodes,
            self.coalitions,
            zero_one,
            sigma=self.sigma,
            k=k,
            k_varies=max_k != k or callable(self.sections["truth"]["kind"]),
            max_k=max_k,
            mean_square=truth.mean_square(),
            operator=self.is_operator,
        )

    def _own(self, place: str) -> OwnFunction:
        return OwnFunction.of(self.sections[place]["kind"], self._options(place))

    def _options(self, place: str) -> dict[str, Any]:
        return {k: v for k, v in self.sections[place].items() if k not in COMMON_KEYS[place]}

    def _built(self, place: str, build: Callable[..., Any], *arguments: Any) -> Any:
        try:
            return build(*arguments, **self._options(place))
        except InputError as error:
            raise InputError(f"In [{place}]: {error}") from None


@lru_cache(maxsize=4)
def _matrix(inputs: Inputs, dtype: Any) -> Any:
    matrix = aligned_empty(np.shape(np.asarray(inputs.matrix)), dtype)
    matrix[:] = inputs.matrix
    return matrix


@lru_cache(maxsize=16)
def _columns(names: tuple[str, ...] | int) -> Library:
    size = names if isinstance(names, int) else len(names)
    if size > MAX_COALITIONS:
        raise InputError(f"library.size = {size:,} is over the limit of {MAX_COALITIONS:,}.")
    labels = range(size) if isinstance(names, int) else names
    return Library(tuple(labels), np.arange(size + 1), np.arange(size))


@lru_cache(maxsize=16)
def _library(
    inputs: Inputs, agents: Any, max_size: int | None, size: int | None, seed: int
) -> Library:
    if inputs.log_agents and agents not in (None, len(inputs.log_agents), inputs.log_agents):
        raise InputError(
            f"library.agents differs from the log's {len(inputs.log_agents)} agents "
            f"({listing(inputs.log_agents)}). Leave it out, or mend design.ignore."
        )
    agents = inputs.log_agents or agents
    listed = inputs.library or inputs.logged
    if listed is None:
        if not (agents and max_size):
            key = "max_size" if agents else "agents"
            raise InputError(
                f"library.{key} is missing. Give agents and max_size, a file, or only a size."
            )
        return Library.up_to_size(agents, max_size, size, seed)
    if size is not None:
        raise InputError(
            "library.size draws from all sets up to max_size; it cannot go with a file."
        )
    if isinstance(agents, tuple):
        listed = Library.of(listed, agents)
    elif agents is not None and agents < len(listed.agents):
        raise InputError(f"library.agents = {agents}, but the file names {len(listed.agents)}.")
    if max_size is not None:
        listed = listed.take(np.flatnonzero(listed.sizes <= max_size))
    if not len(listed):
        raise InputError(f"No coalition in the file is within library.max_size = {max_size}.")
    return listed


@lru_cache(maxsize=4)
def _log_rows(inputs: Inputs, library: Library) -> LogRows:
    presence = np.asarray(inputs.presence)
    if inputs.logged is None:
        return LogRows(presence, library.member_table())
    # Each coalition is its own column; one that the log never lists gets a column of zeros.
    column_of = {frozenset(members): column for column, members in enumerate(inputs.logged)}
    columns = [column_of.get(frozenset(members), len(column_of)) for members in library]
    return LogRows(np.pad(presence, [(0, 0), (0, 1)]), np.array([columns], np.int32))
