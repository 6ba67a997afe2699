"""One cell of the grid: its parameters, its library, and the world that draws its data."""

from __future__ import annotations

import inspect
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from pcsg_jax.csg.game import Rules
from pcsg_jax.device.sizing import tree_bytes
from pcsg_jax.errors import InputError, listing, suggest
from pcsg_jax.model.designs import DESIGNS
from pcsg_jax.model.designs.base import DesignSampler
from pcsg_jax.model.designs.log import LogRows
from pcsg_jax.model.designs.own import OwnDesign
from pcsg_jax.model.library import Library
from pcsg_jax.model.noises import NOISES
from pcsg_jax.model.storage import Design
from pcsg_jax.model.storage.padded import ROW_UNIT, padded_rows, snug_size
from pcsg_jax.model.truths import TRUTHS, TruthSampler
from pcsg_jax.model.world import World, design_shapes
from pcsg_jax.study.spec.identity import digest
from pcsg_jax.study.spec.inputs import READING_KEYS, Inputs
from pcsg_jax.study.spec.sections import keywords_of, kinds_of

_DRAWN_FROM = ("library", "design", "truth", "noise")
_LOG_KEYS = ("file", "ignore", "members", *READING_KEYS)
_COMMON_KEYS = {
    "design": ("kind", "episodes", "redraw"),
    "truth": ("kind",),
    "noise": ("kind", "sigma", "value_sigma"),
}
_REQUIRED = inspect.Parameter.empty


def kind_keys(place: str, kind: Any) -> dict[str, Any]:
    """The keys that a kind of design, truth or noise takes, with their defaults."""
    if place == "design" and callable(kind):
        return {}
    if place == "design" and kind == "log":
        return dict.fromkeys(_LOG_KEYS) | {"file": _REQUIRED}
    registry = kinds_of(place)
    if not isinstance(kind, str) or kind not in registry:
        choices = [*registry, "log"] if place == "design" else registry
        raise InputError(f"Unknown {place}.kind {kind!r}. {suggest(kind, choices)}")
    return {each.name: each.default for each in keywords_of(registry[kind])}


def completed(place: str, given: dict[str, Any], kinds: list[Any]) -> dict[str, Any]:
    """A section with its kind's defaults, and without keys meant for the other `kinds`."""
    if place not in _COMMON_KEYS:
        return given
    if "p_each" in given:
        if "p" in given:
            raise InputError(f"Give {place}.p or {place}.p_each, not both.")
        given = given | {"p": given["p_each"]}
        del given["p_each"]
    own = kind_keys(place, given["kind"])
    known = {*_COMMON_KEYS[place], *(key for kind in kinds for key in kind_keys(place, kind))}
    for key in sorted(given.keys() - known):
        raise InputError(
            f"{place}.{key} does not apply to kind = {given['kind']!r}, which takes "
            f"{listing([*_COMMON_KEYS[place][1:], *own], most=20) or 'no key'}."
        )
    section = own | {k: v for k, v in given.items() if k in own or k in _COMMON_KEYS[place]}
    for key in (key for key, value in section.items() if value is _REQUIRED):
        raise InputError(f"{place}.{key} is missing: kind = {given['kind']!r} needs it.")
    return {key: value for key, value in section.items() if value is not None}


@dataclass(frozen=True, eq=False)
class Cell:
    """`sections` holds every parameter, defaults included; `axes` those that the grid varies."""

    seed: int
    sections: Mapping[str, Mapping[str, Any]]
    axes: dict[str, Any]
    inputs: Inputs
    coupled: bool = False

    def with_episodes(self, episodes: int) -> Cell:
        design = {**self.sections["design"], "episodes": episodes}
        return replace(self, sections={**self.sections, "design": design})

    @property
    def episodes(self) -> int:
        return int(self.sections["design"]["episodes"])

    @property
    def sigma(self) -> float:
        return float(self.sections["noise"]["sigma"])

    @property
    def redraw(self) -> bool:
        return bool(self.sections["design"]["redraw"])

    @property
    def rules(self) -> Rules | None:
        """None where the study solves no structures."""
        structure = dict(self.sections["structure"])
        return Rules(**structure) if structure.pop("solve") else None

    @cached_property
    def data_id(self) -> str:
        """Names the draws: methods, structure rules and the rest of the grid play no part."""
        parts: dict[str, Any] = {"seed": self.seed} | ({"coupled": True} if self.coupled else {})
        for place in _DRAWN_FROM:
            section = self.sections[place]
            parts[place] = {key: section[key] for key in section if key not in _LOG_KEYS}
            if "file" in section:
                parts[place]["file"] = self.inputs.digests[place]
        return digest(parts)

    @cached_property
    def id(self) -> str:
        return digest([self.data_id, dict(self.sections["structure"])])

    @property
    def library(self) -> Library:
        section = self.sections["library"]
        agents = section.get("agents")
        agents = tuple(agents) if isinstance(agents, list) else agents
        return _library(
            self.inputs, agents, section.get("max_size"), section.get("size"), self.seed
        )

    @property
    def has_own_design(self) -> bool:
        return callable(self.sections["design"]["kind"])

    @cached_property
    def block_shapes(self) -> Design:
        """Some rows of this cell's design, with shapes in place of arrays."""
        return design_shapes(
            self.design_sampler(), self.episodes if self.has_own_design else ROW_UNIT
        )

    def design_bytes(self, rows: int) -> int:
        return tree_bytes(self.block_shapes) * rows // self.block_shapes.shape[0]

    @property
    def rows(self) -> int:
        """The length of its arrays, which it shares with many other numbers of episodes."""
        if self.has_own_design:
            return self.episodes
        return padded_rows(self.episodes, self.design_bytes(ROW_UNIT) / ROW_UNIT)

    @property
    def snug_rows(self) -> int:
        return self.episodes if self.has_own_design else snug_size(self.episodes, ROW_UNIT // 2)

    def design_sampler(self) -> DesignSampler:
        kind = self.sections["design"]["kind"]
        if callable(kind):
            return OwnDesign(kind, len(self.library))
        if kind == "log":
            return _log_rows(self.inputs, self.library)
        return self._built("design", DESIGNS[kind])

    def truth_sampler(self) -> TruthSampler:
        return self._built("truth", TRUTHS[self.sections["truth"]["kind"]])

    def world(self) -> World:
        noise = self.sections["noise"]
        stream = digest(["coupled", self.seed]) if self.coupled else self.data_id
        key = np.frombuffer(bytes.fromhex(stream), ">u4").astype(np.uint32)
        return World(
            key_data=key,
            design=self.design_sampler(),
            truth=self.truth_sampler(),
            noise_options={key: np.float32(value) for key, value in self._options("noise").items()},
            sigma=np.float32(noise["sigma"]),
            value_sigma=np.float32(noise["value_sigma"]),
            episodes=np.int32(self.episodes),
            rows=self.rows,
            noise=NOISES[noise["kind"]],
            random_values=bool(noise["value_sigma"]),
            coupled=self.coupled,
        )

    def _options(self, place: str) -> dict[str, Any]:
        return {k: v for k, v in self.sections[place].items() if k not in _COMMON_KEYS[place]}

    def _built(self, place: str, kind: Any) -> Any:
        library = self.library
        try:
            return kind.build(library, **self._options(place))
        except InputError as error:
            raise InputError(f"In [{place}]: {error}") from None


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
        for key in [
            key for key, value in (("agents", agents), ("max_size", max_size)) if not value
        ]:
            raise InputError(f"library.{key} is missing. Give agents and max_size, or a file.")
        return Library.up_to_size(agents, max_size or 1, size, seed)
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
