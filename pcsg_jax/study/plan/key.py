"""The key that a plan searches over, and the cell and method that each of its values gives."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from pcsg_jax.common.errors import InputError, listing, suggest
from pcsg_jax.study.analysis.search import Domain
from pcsg_jax.study.spec.cell import Cell
from pcsg_jax.study.spec.feasibility import check_feasible
from pcsg_jax.study.spec.grid import is_axis, spread_over
from pcsg_jax.study.spec.identity import digest
from pcsg_jax.study.spec.kinds import COMMON_KEYS, completed, kind_keys
from pcsg_jax.study.spec.methods import Method, methods_of
from pcsg_jax.study.spec.ratios import with_sizes
from pcsg_jax.study.spec.sections import model_of, validated
from pcsg_jax.study.spec.study import ALTERNATIVES, Study

OPTIONS = "options"

_RISES = {
    **dict.fromkeys(("design.episodes", "design.undersampling", "noise.snr"), True),
    **dict.fromkeys(("truth.k", "truth.sparsity", "noise.sigma", "noise.value_sigma"), False),
    **dict.fromkeys(("design.rho", "library.size", "library.agents"), False),
}
_RANGE = 4096  # the factor, either way from the start, to which a search goes by default
_STAND_INS = 1.0, 0.5, 0.1, 4.0  # where the spec gives no value but 0
_MOST_STARTS = 5


class Pair(NamedTuple):
    cell: Cell
    method: Method


class SearchedKey(NamedTuple):
    """`column` is its name in tables, and `rivals` are the axes that it takes the place of."""

    place: str
    name: str
    column: str
    rivals: tuple[str, ...]

    @classmethod
    def of(cls, study: Study, over: object) -> "SearchedKey":
        """From "sigma", or "noise.sigma"; a method's option is "lam", or "options.lam"."""
        known = {f"library.{name}": None for name in ("agents", "size")}
        for cell in study.cells:
            for place, common in COMMON_KEYS.items():
                names = [*common, *kind_keys(place, cell.sections[place]["kind"])]
                known |= {f"{place}.{name}": None for name in names}
        known |= {f"{OPTIONS}.{n}": None for m in study.methods for n in _option_names(m)}
        matches = [key for key in known if over in (key, key.partition(".")[2])]
        if not matches:
            names = list(dict.fromkeys(key.partition(".")[2] for key in known))
            raise InputError(
                f"The study has no key {over!r} to search over. {suggest(over, names)}"
            )
        if len(matches) > 1 and matches[0] not in _RISES:
            raise InputError(f"{over!r} could mean {listing(matches)}. Give one of these.")
        place, _, name = matches[0].partition(".")
        cell_axes = study.cells[0].axes
        if place == OPTIONS:
            return cls(place, name, matches[0] if name in cell_axes else name, ())
        table = study.spec.get(place, {})
        if name == "value_sigma":
            table = study.spec.get("truth", {}) | table
        varied = [key for key in _with_alternative(place, name) if is_axis(key, table.get(key))]
        rivals = tuple(f"{place}.{k}" if f"{place}.{k}" in cell_axes else k for k in varied)
        taken = {*cell_axes, *(key for m in study.methods for key in m.axes)} - set(rivals)
        return cls(place, name, matches[0] if name in taken else name, rivals)

    @property
    def path(self) -> str:
        return f"{self.place}.{self.name}"

    @property
    def rises(self) -> bool | None:
        """Whether success rises with it; None where only measurements can tell."""
        return _RISES.get(self.path)

    @property
    def counts_episodes(self) -> bool:
        return self.path in ("design.episodes", "design.undersampling")

    def applies_to(self, method: Method) -> bool:
        return self.place != OPTIONS or self.name in _option_names(method)

    def is_parameter(self, key: str) -> bool:
        """Whether this one of a manifest's parameters is, or stands for, the searched key."""
        names = _with_alternative(self.place, self.name)
        return key.partition(".")[0] == self.place and key.rpartition(".")[2] in names

    def settings(self, study: Study) -> Iterator["SearchSetting"]:
        """One for each method, at each setting of the other axes."""
        cells: dict[str, list[Cell]] = {}
        for cell in study.cells:
            sections = {place: self._without(cell, place) for place in cell.sections}
            cells.setdefault(digest([sections, dict(cell.variants)]), []).append(cell)
        methods: dict[str, list[Method]] = {}
        for method in study.methods:
            if self.applies_to(method):
                methods.setdefault(repr([method.name, self.other_options(method)]), []).append(
                    method
                )
        for of_cell in cells.values():
            for of_method in methods.values():
                yield SearchSetting(self, study, [Pair(c, m) for c in of_cell for m in of_method])

    def other_axes(self, cell: Cell) -> dict[str, Any]:
        return {axis: value for axis, value in cell.axes.items() if axis not in self.rivals}

    def other_options(self, method: Method) -> dict[str, Any]:
        return {k: v for k, v in method.axes.items() if (OPTIONS, k) != (self.place, self.name)}

    def value_in(self, pair: Pair) -> Any:
        """None where the spec leaves it open."""
        cell, method = pair
        if self.path == "design.undersampling":
            return cell.episodes / len(cell.library)
        if self.path == "truth.sparsity":
            return cell.setting().k / cell.episodes
        if self.place != OPTIONS:
            return cell.sections[self.place].get(self.name)
        if (value := method.options.get(self.name)) is not None:
            return value
        value = method.plan(cell.setting()).stages[0].arguments.get(self.name)
        return np.asarray(value).item() if getattr(value, "shape", None) == () else value

    def with_value(self, pair: Pair, value: float) -> Pair:
        """The cell has the id, and so the draws, that it would have in a study."""
        cell, method = pair
        if self.place == OPTIONS:
            given = {key: method.options[key] for key in method.settings if key != "method"}
            table = {k: [v] if is_axis(k, v) else v for k, v in given.items()} | {self.name: value}
            (varied,) = methods_of(method.name, {"method": method.kind} | table)
            axes = self.other_options(method) | {self.column: value}
            return Pair(cell, replace(varied, axes=axes))
        section = self._without(cell, self.place) | {self.name: value}
        kind = section.get("kind")
        if not callable(kind) or self.name in COMMON_KEYS[self.place]:
            keys = {self.name: value} | ({} if kind is None else {"kind": kind})
            validated(model_of(self.place), keys, self.place)
        if self.name == "snr":
            section["sigma"] = 1.0  # the default, which `completed` takes out again
        sections = {**cell.sections, self.place: completed(self.place, section, [kind])}
        cell = replace(cell, sections=sections, axes=self.other_axes(cell) | {self.column: value})
        return Pair(with_sizes(cell.settled()), method)

    def _without(self, cell: Cell, place: str) -> dict[str, Any]:
        """A section without this key, and without the sizes that ratios came to."""
        dropped = _with_alternative(place, self.name) if place == self.place else ()
        derived = {"design": "episodes", "truth": "k"}.get(place)
        if place != self.place and derived in cell.derived:
            dropped = (str(derived),)
        return {key: value for key, value in cell.sections[place].items() if key not in dropped}


@dataclass
class SearchSetting:
    """One method at one setting of the other axes. `pairs` differ in the searched key alone.

    The search sees positive numbers: T for an undersampling, K for a sparsity, and otherwise the
    size of the value. `refusals` says why it could not go to some of them.
    """

    key: SearchedKey
    study: Study
    pairs: list[Pair]
    refusals: dict[float, str] = field(default_factory=dict)
    _built: dict[float, Pair] = field(default_factory=dict)

    def __post_init__(self) -> None:
        cell, path = self.pairs[0].cell, self.key.path
        given = [value for value in map(self.key.value_in, self.pairs) if value is not None]
        if any(isinstance(value, bool | str | list) or callable(value) for value in given):
            raise InputError(f"A plan searches over a number, and {path} is {given[0]!r}.")
        self._given = sorted({value for value in given if isinstance(value, int | float) and value})
        self._divisor = -1 if self._given and self._given[-1] < 0 else 1
        self._is_ratio = path in ("design.undersampling", "truth.sparsity")
        if self._is_ratio:
            self._divisor = len(cell.library) if self.key.counts_episodes else cell.episodes
        self._is_whole = self._is_ratio or self._takes_whole_numbers()

    @property
    def labels(self) -> dict[str, Any]:
        cell, method = self.pairs[0]
        options = dict.fromkeys(k for m in self.study.methods for k in self.key.other_options(m))
        axes = self.key.other_axes(cell) | options | self.key.other_options(method)
        return {"method": method.name} | axes

    def value_of(self, number: float) -> float:
        """The key's value, for a number of the search."""
        return number / self._divisor if self._is_ratio else number * self._divisor

    def at(self, number: float) -> Pair:
        """Raises an `InputError` if no study could have this value."""
        if number not in self._built:
            value = self.value_of(int(number) if self._is_whole else float(number))
            pair = self.key.with_value(self.pairs[0], value)
            check_feasible([pair.cell], [pair.method], self.study.recorded)
            self._built[number] = pair
        return self._built[number]

    def domain(
        self, between: tuple[float, float] | None, most_episodes: int
    ) -> tuple[Domain, list[float]]:
        """Where the search may go, and where it starts."""
        if between is not None and not self._is_ratio:
            self._divisor = -1 if between[1] <= 0 else 1
        given = [number for value in self._given if (number := value * self._divisor) > 0]
        starts = spread_over(given, _MOST_STARTS if self.key.rises is None else 1)
        if not starts:
            starts = [next(filter(self._admits, _STAND_INS), _STAND_INS[0])]
        lowest, highest = starts[0] / _RANGE, float(starts[-1] * _RANGE)
        if self.key.counts_episodes:
            lowest, highest = 1, min(most_episodes, self.pairs[0].cell.most_episodes)
        if between is not None:
            low, high = sorted(end * self._divisor for end in between)
            lowest, highest = low if low > 0 else min(lowest, high / _RANGE), high
        if self._is_whole:
            lowest, highest = max(math.ceil(lowest - 1e-9), 1), math.floor(highest + 1e-9)
        if lowest > highest:
            raise InputError(f"No value of {self.key.path} lies between {between}.")
        domain = Domain(float(lowest), float(highest), self._is_whole, self._admits)
        starts = sorted(set(map(domain.rounded, starts)))
        for start in starts:
            self.at(start)
        return domain, starts

    def _admits(self, number: float) -> bool:
        try:
            self.at(number)
        except InputError as error:
            self.refusals[number] = str(error)
            return False
        return True

    def _takes_whole_numbers(self) -> bool:
        """By the key's declared type. Where a user's function declares none, by the spec's."""
        cell, method = self.pairs[0]
        if self.key.place == OPTIONS:
            is_declared = method.is_built_in or bool(method.estimator.options)
        else:
            is_own = callable(cell.sections[self.key.place].get("kind"))
            is_declared = not is_own or self.key.name in COMMON_KEYS[self.key.place]
        if not is_declared:
            return bool(self._given) and all(isinstance(value, int) for value in self._given)
        try:
            self.key.with_value(self.pairs[0], 0.5)
        except InputError as error:
            return "valid integer" in str(error)
        return False


def _with_alternative(place: str, name: str) -> tuple[str, ...]:
    return next((keys[1:] for keys in ALTERNATIVES if place == keys[0] and name in keys), (name,))


def _option_names(method: Method) -> list[str]:
    return list(dict.fromkeys([*method.option_names, *method.options]))
