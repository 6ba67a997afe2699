"""A validated study: its cells and its methods."""

from __future__ import annotations

import itertools
import math
import tomllib
from collections.abc import Callable
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pcsg_jax.common.errors import InputError
from pcsg_jax.common.markup import printable
from pcsg_jax.common.user_code import forget_traces, function_name
from pcsg_jax.io.tables.text import decode, read_bytes
from pcsg_jax.model.library import checked_count
from pcsg_jax.study.spec.code_file import Functions, run_code_file, with_functions
from pcsg_jax.study.spec.grid import MAX_CELLS, axes_of, column_names, expand, numbered, plain
from pcsg_jax.study.spec.identity import describable
from pcsg_jax.study.spec.inputs import Inputs
from pcsg_jax.study.spec.kinds import completed, own_keys
from pcsg_jax.study.spec.sections import SECTIONS, Top, model_of, validated

if TYPE_CHECKING:
    from pcsg_jax.study.spec.cell import Cell
    from pcsg_jax.study.spec.methods import Method
    from pcsg_jax.study.spec.metrics import Recorded

DEFAULT_REPLICATES = 1000
_LARGEST_FAMILY = 256
ALTERNATIVES = (
    ("noise", "sigma", "snr"),
    ("design", "episodes", "undersampling"),
    ("truth", "k", "sparsity"),
)


class Study:
    """A Monte Carlo study. The keyword arguments are the keys of a TOML spec.

    In Python, a method may also be a function `(X, y) -> θ̂`, an `Estimator`, or come from
    `on_host`. A metric may be a function `(θ̂, θ*) -> number`. A `kind` may be a function too:
    `(key, episodes, coalitions) -> X` for the design, `(key, coalitions) -> θ*` for the truth, and
    `(key, episodes) -> ε / σ` for the noise. Its further parameters are keys of its section.

    >>> Study(
    ...     methods=["bgcp", "epc"],
    ...     library={"agents": 6, "max_size": 2},
    ...     design={"kind": "attendance", "episodes": [32, 64]},
    ...     truth={"k": 2},
    ... )
    Study(2 cells, methods bgcp, epc)
    """

    def __init__(self, **spec: Any) -> None:
        self._build(spec, Path(), None, None)

    @classmethod
    def from_toml(
        cls, path: str | PathLike[str], *, code: str | PathLike[str] | None = None, **overrides: Any
    ) -> Study:
        """Read a spec.

        Args:
            path: The TOML file. Paths in it are relative to it.
            code: A Python file, which is run. The spec may then name its functions.
            **overrides: Values that replace the spec's top-level keys.
        """
        path = Path(path)
        text = decode(read_bytes(path), str(path))[0]
        try:
            spec = tomllib.loads(text)
        except (ValueError, RecursionError) as error:
            raise InputError(f"{path} is not valid TOML: {error}.") from None
        return cls.from_dict(spec | overrides, path.parent, code=code)

    @classmethod
    def from_dict(
        cls,
        spec: dict[str, Any],
        folder: str | PathLike[str] = ".",
        inputs: Inputs | None = None,
        *,
        code: str | PathLike[str] | None = None,
    ) -> Study:
        """Files are read from `folder`, unless `inputs` holds their contents already.

        `code` is as for `from_toml`.
        """
        study = cls.__new__(cls)
        study._build(spec, Path(folder), inputs, code)
        return study

    def __repr__(self) -> str:
        names = ", ".join(dict.fromkeys(method.name for method in self.methods))
        return f"Study({len(self.cells):,} cells, methods {printable(names)})"

    @cached_property
    def families(self) -> list[tuple[int, ...]]:
        """The numbers of the cells, in groups that one design per replicate can serve."""
        groups: dict[object, list[int]] = {}
        for number, cell in sorted(enumerate(self.cells), key=lambda pair: pair[1].episodes):
            sections = cell.with_episodes(1).sections
            key = repr([sections["library"], sections["design"]]) if cell.shares_design else number
            groups.setdefault(key, []).append(number)
        return sorted(
            tuple(group[first : first + _LARGEST_FAMILY])
            for group in groups.values()
            for first in range(0, len(group), _LARGEST_FAMILY)
        )

    def methods_in(self, group: int) -> list[Method]:
        """Those that may run in one of the `families`."""
        return self.methods

    def _build(
        self,
        spec: dict[str, Any],
        folder: Path,
        inputs: Inputs | None,
        code: str | PathLike[str] | None,
    ) -> None:
        forget_traces()
        spec, array = _without_array(spec)
        self.spec: dict[str, Any] = plain(spec)
        functions = {} if code is None else run_code_file(code)
        spec = self.spec if code is None else with_functions(self.spec, functions)
        nested = ("methods", "options", *SECTIONS)
        top = validated(Top, {k: v for k, v in spec.items() if k not in nested}, "")
        self.seed, self.dtype, self.diagnostics = top.seed, top.dtype, top.diagnostics
        self.precision, self.max_replicates = top.precision, top.max_replicates
        self.replicates, self.coupled = _replicates(top), top.coupled
        tables = {place: _table(spec, place) for place in (*SECTIONS, "options")}
        options = tables.pop("options")
        _move_value_sigma(tables)
        for place, first, second in ALTERNATIVES:
            if {first, second} <= tables[place].keys():
                raise InputError(f"Give {place}.{first} or {place}.{second}, not both.")
        _check_grid_size(tables, options)
        for library in _points(SECTIONS["library"], tables, "library"):
            agents = len(library.agents) if isinstance(library.agents, list) else library.agents
            if agents and isinstance(library.max_size, int) and library.file is None:
                checked_count(agents, library.max_size, library.size)

        # Only a spec that has come this far pays for importing JAX.
        from pcsg_jax.study.spec.feasibility import check_feasible
        from pcsg_jax.study.spec.methods import method_tables, methods_of
        from pcsg_jax.study.spec.metrics import metrics_of
        from pcsg_jax.study.spec.own_code import yes_or_no_metrics

        points = {place: _points(model_of(place), tables, place) for place in SECTIONS}
        by_name = method_tables(spec.get("methods", []), options)
        self.methods: list[Method] = [m for item in by_name.items() for m in methods_of(*item)]
        sections = {place: _completed(place, points[place]) for place in SECTIONS}
        self.tolerance, self.metrics = top.tolerance, metrics_of(top.metrics, top.tolerance)
        reader = _reader_of_files(points["design"])
        self.inputs = inputs or Inputs.read(points["library"][0], reader, folder, array)
        _fill_from_matrix(sections, self.inputs)
        if _is_plain(tables, sections["design"]):
            sections["structure"] = [{}]
        self.cells: list[Cell] = self._cells(tables, sections, functions)
        check_feasible(self.cells, self.methods, self.recorded)
        self.shares = yes_or_no_metrics(self.cells[0], self.recorded)

    @property
    def shared_max_k(self) -> int:
        """The K for which its programs have room, at the least."""
        return 0

    @property
    def most_replicates(self) -> int:
        """How many a cell gets; with a precision, about how many it may need."""
        needed = self.replicates or math.ceil((self.precision or 1) ** -2)
        return min(needed, self.max_replicates or needed)

    @property
    def recorded(self) -> Recorded:
        """Its diagnostics and metrics."""
        from pcsg_jax.study.spec.metrics import Recorded

        return Recorded(tuple(self.diagnostics), self.metrics, self.tolerance)

    def _cells(
        self, tables: dict[str, Any], sections: dict[str, list[Any]], functions: Functions
    ) -> list[Cell]:
        from pcsg_jax.study.spec.ratios import with_sizes

        axes = [(place, key) for place, table in tables.items() for key in axes_of(table, place)]
        option_axes = dict.fromkeys(("options", key) for m in self.methods for key in m.axes)
        names = column_names([*axes, *option_axes])
        kinds = {place: _own_kinds(table) for place, table in tables.items()}
        label_of = {k: v for own in kinds.values() for k, v in _labels(own, functions).items()}
        variant_of = {k: v for own in kinds.values() for k, v in _variants(own).items()}
        cells: dict[str, Cell] = {}
        for combination in itertools.product(*sections.values()):
            point = dict(zip(sections, combination, strict=True))
            values = {names[place, key]: point[place].get(key) for place, key in axes}
            labels = {key: label_of.get(id(value), value) for key, value in values.items()}
            numbers = {place: variant_of.get(id(point[place].get("kind"))) for place in point}
            variants = {place: number for place, number in numbers.items() if number}
            cell = _cell_type(point)(self.seed, point, labels, self.inputs, self.coupled, variants)
            cell = with_sizes(cell.settled())
            cells.setdefault(cell.id, cell)  # an axis that one kind ignores repeats its cell
        return list(cells.values())


def _cell_type(sections: dict[str, Any]) -> type[Cell]:
    """By its kind of library."""
    from pcsg_jax.model.unlisted import ALL
    from pcsg_jax.study.spec.cell import Cell
    from pcsg_jax.study.spec.unlisted import UnlistedCell
    from pcsg_jax.study.spec.virtual import VirtualCell

    if sections["library"].get("max_size") == ALL:
        return UnlistedCell
    is_virtual = sections["design"]["kind"] == "gaussian" and sections["design"].get("virtual")
    return VirtualCell if is_virtual else Cell


def _points(model: Any, tables: dict[str, Any], place: str) -> list[Any]:
    """The parameters of a user's function are its own affair, and are not validated."""
    table, points = tables[place], []
    own = {key for kind in _own_kinds(table) for key in own_keys(place, kind)}
    for point in expand(table, place):
        unchecked = own if callable(point.get("kind")) else own - model.model_fields.keys()
        checked = validated(model, {k: v for k, v in point.items() if k not in unchecked}, place)
        points.append(checked.model_copy(update={k: v for k, v in point.items() if k in unchecked}))
    return points


def _own_kinds(table: dict[str, Any]) -> list[Callable[..., Any]]:
    kinds = table.get("kind")
    return list(filter(callable, kinds if isinstance(kinds, list) else [kinds]))


def _labels(kinds: list[Callable[..., Any]], functions: Functions) -> dict[int, str]:
    """By the functions' ids. Those of one name, as from one factory, are numbered."""
    in_file = {id(function): name for name, function in reversed(functions.items())}
    names = [in_file.get(id(kind)) or function_name(kind) for kind in kinds]
    return dict(zip(map(id, kinds), numbered(names), strict=True))


def _variants(kinds: list[Callable[..., Any]]) -> dict[int, int]:
    """By the functions' ids: how many before each share its description, and so its cell ids."""
    texts = list(map(describable, kinds))
    return {id(kind): texts[:i].count(texts[i]) for i, kind in enumerate(kinds)}


def _without_array(spec: dict[str, Any]) -> tuple[dict[str, Any], Any]:
    """In Python, a matrix may stand in place of its file. The spec keeps only a mark."""
    design = spec.get("design")
    if not isinstance(design, dict) or design.get("kind") != "matrix":
        return spec, None
    if isinstance(design.get("file"), str | PathLike | None):
        return spec, None
    return spec | {"design": design | {"file": "<array>"}}, design["file"]


def _reader_of_files(designs: list[Any]) -> Any:
    """The design whose kind says how to read design.file."""
    readers = {each.kind: each for each in designs if each.kind in ("log", "matrix")}
    if len(readers) > 1:
        raise InputError("design.file is a log or a matrix; design.kind cannot list both.")
    return next(iter(readers.values()), designs[0])


def _fill_from_matrix(sections: dict[str, list[Any]], inputs: Inputs) -> None:
    for design in (each for each in sections["design"] if "undersampling" not in each):
        if design["kind"] == "matrix" and inputs.matrix is not None:
            design.setdefault("episodes", len(inputs.matrix))
        if "episodes" not in design:
            raise InputError("design.episodes is missing.")
    if inputs.matrix is not None and sections["library"] == [{}]:
        sections["library"] = [{"size": inputs.matrix.shape[1]}]


def _is_plain(tables: dict[str, dict[str, Any]], designs: list[dict[str, Any]]) -> bool:
    """Whether the library is only a number of columns. Then nothing may ask for agents."""
    kinds, keys = [design["kind"] for design in designs], tables["library"].keys()
    if "log" in kinds or keys - {"size"} or not (keys or "matrix" in kinds):
        return False
    wishes = [f"design.kind = {kind!r}" for kind in kinds if kind in ("attendance", "allocation")]
    wishes += [
        f"structure.{k}" for k, v in tables["structure"].items() if (k, v) != ("solve", False)
    ]
    if wishes:
        raise InputError(f"{wishes[0]} needs agents. Give library.agents and library.max_size.")
    return True


def _replicates(top: Top) -> int | None:
    if top.precision is not None and top.replicates is not None:
        raise InputError("Give replicates or precision, not both. max_replicates caps a precision.")
    if top.precision is None and top.max_replicates is not None:
        raise InputError("max_replicates only caps a precision. For a fixed count, use replicates.")
    return None if top.precision else top.replicates or DEFAULT_REPLICATES


def _table(spec: dict[str, Any], place: str) -> dict[str, Any]:
    table = spec.get(place, {})
    if not isinstance(table, dict):
        raise InputError(f"{place} must be a section, [{place}], not {table!r}.")
    return dict(table)


def _move_value_sigma(tables: dict[str, dict[str, Any]]) -> None:
    """It is as much a trait of the truth as of the noise, so either section may hold it."""
    if "value_sigma" in tables["truth"]:
        if "value_sigma" in tables["noise"]:
            raise InputError("Give value_sigma in [noise] or in [truth], not in both.")
        tables["noise"]["value_sigma"] = tables["truth"].pop("value_sigma")


def _check_grid_size(tables: dict[str, dict[str, Any]], options: dict[str, Any]) -> None:
    def points(table: dict[str, Any], place: str) -> int:
        return math.prod(map(len, axes_of(table, place).values()))

    variants = [points(t, f"options.{n}") for n, t in options.items() if isinstance(t, dict)]
    cells = math.prod(points(t, place) for place, t in tables.items()) * max(variants, default=1)
    if cells > MAX_CELLS:
        raise InputError(
            f"The grid has {cells:,} cells; the limit is {MAX_CELLS:,}. Thin an axis, or split "
            "the study."
        )


def _completed(place: str, points: list[Any]) -> list[dict[str, Any]]:
    kinds = [getattr(point, "kind", None) for point in points]
    distinct = [kind for position, kind in enumerate(kinds) if kind not in kinds[:position]]
    return [completed(place, point.given(), distinct) for point in points]
