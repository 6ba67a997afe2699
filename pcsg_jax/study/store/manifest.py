"""`study.json`: what a result folder holds, and whether another spec may add to it."""

from __future__ import annotations

import json
from collections.abc import Iterable
from dataclasses import asdict, dataclass, field, fields
from functools import cache, cached_property
from importlib.metadata import version
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pyarrow as pa

import pcsg_jax
from pcsg_jax.common.errors import StoreError
from pcsg_jax.common.user_code import forget_traces
from pcsg_jax.io.retrying import retrying
from pcsg_jax.study.spec.grid import is_axis, numbered
from pcsg_jax.study.spec.identity import describable
from pcsg_jax.study.spec.sections import SECTIONS
from pcsg_jax.study.store.columns import label_type

if TYPE_CHECKING:
    from pcsg_jax.study.spec.study import Study

FORMAT = 2
MANIFEST = "study.json"
BLOCKS = "replicates"

_ABSENT = "nothing"


class UnreadableManifestError(StoreError):
    """The file is damaged, or is another program's."""


class NoManifestError(StoreError):
    """The folder holds no study."""


@dataclass
class Manifest:
    """It lists cells and methods by id, so a folder opens without the code or files of its spec.

    `parameters` maps each key to all its values. `environments` has an entry for each distinct
    set of versions, device and cores that has added blocks. `shards` is the size of the job array,
    if the latest run was part of one. `audits` has the warnings of that run's own audit.
    """

    format: int
    spec: dict[str, Any]
    dtype: str
    parameters: dict[str, list[Any]]
    cells: list[dict[str, Any]]
    methods: list[dict[str, Any]]
    environments: list[dict[str, Any]]
    finished: bool
    yes_or_no: list[str] = field(default_factory=list)  # among the metrics
    shards: int | None = None
    audits: list[str] = field(default_factory=list)

    @classmethod
    def of(cls, study: Study, dtype: str, stamped: list[dict[str, str]] | None = None) -> Manifest:
        """`stamped` has each cell's stamps, where they are known or not needed."""
        cells = [
            {"id": cell.id, "axes": cell.axes, "replicates": 0, "coalitions": cell.coalitions}
            | ({"derived": cell.derived} if cell.derived else {})
            | ({"stamps": stamps} if stamps else {})
            for cell, stamps in zip(study.cells, stamped or _stamps(study, dtype), strict=True)
        ]
        methods = [
            {
                "id": method.id(study.recorded),
                "name": method.name,
                "kind": method.kind if isinstance(method.kind, str) else None,
                "axes": method.axes,
                "colour": method.estimator.colour,
                "options": method.option_names,
                "statuses": [status.name.lower() for status in method.estimator.statuses]
                + (["raised"] if method.is_on_host else []),
            }
            | ({"on_host": True} if method.is_on_host else {})
            for method in study.methods
        ]
        return cls(
            FORMAT,
            describable(study.spec),
            dtype,
            _parameters(study, dtype),
            cells,
            methods,
            [],
            False,
            study.shares,
        )

    @classmethod
    def read(cls, folder: Path) -> Manifest:
        path = folder / MANIFEST
        try:
            text = retrying(path.read_bytes, lambda: any((folder / BLOCKS).glob("*")))
        except (FileNotFoundError, NotADirectoryError):
            raise NoManifestError(
                f"{folder} is not a result folder: it has no {MANIFEST}."
            ) from None
        except OSError as error:
            raise unreadable(path, error) from None
        try:
            content = json.loads(text)
            if content["format"] <= FORMAT:
                manifest = cls(
                    **{
                        each.name: content[each.name]
                        for each in fields(cls)
                        if each.name in content
                    }
                )
                if manifest.format == 1:
                    manifest._complete_format_1()
                return manifest
        except (ValueError, KeyError, TypeError, RecursionError) as error:
            raise UnreadableManifestError(
                f"{path} is damaged ({error!r}). Delete it and run the same study again: "
                "the finished blocks will be kept."
            ) from None
        raise StoreError(
            f"{folder} has format {content['format']}, and this version reads up to {FORMAT}. "
            "Upgrade pcsg-jax."
        )

    def _complete_format_1(self) -> None:
        """Add what that format left to the estimators' names, and part cells that share a label."""
        from pcsg_jax.fitting.registry import ESTIMATORS

        for method in self.methods:
            record = ESTIMATORS.get(method["kind"])
            statuses = [status.name.lower() for status in record.statuses] if record else []
            method["statuses"] = statuses + (["raised"] if "on_host" in method else [])
            method["colour"] = record and record.colour
        self.yes_or_no = [name for name in self.metrics if name == "sign"]
        alike: dict[str, list[dict[str, Any]]] = {}
        for cell in self.cells:
            alike.setdefault(repr(cell["axes"]), []).append(cell["axes"])
        own = [key for key in self.axis_columns if "<function " in str(self.parameters.get(key))]
        for group in (group for group in alike.values() if len(group) > 1 and own):
            axis = self.axis_columns[min(own)]
            for axes, label in zip(group, numbered([each[axis] for each in group]), strict=True):
                axes[axis] = label

    def labels(self, cell: dict[str, Any], method: dict[str, Any]) -> dict[str, Any]:
        """The columns that say which method and cell a row is about."""
        options = {key: method["axes"].get(key) for key in self._option_axes}
        return {"method": method["name"], **cell["axes"], **options}

    def label_types(self) -> dict[str, pa.DataType]:
        rows = [self.labels(cell, self.methods[0]) for cell in self.cells]
        rows += [self.labels(self.cells[0], method) for method in self.methods]
        return {key: label_type(row[key] for row in rows) for key in rows[0]}

    @cached_property
    def _option_axes(self) -> list[str]:
        return list(dict.fromkeys(key for method in self.methods for key in method["axes"]))

    def value_of(self, key: str, entry: dict[str, Any]) -> Any:
        """That of a key such as "noise.sigma", for the cell or method with this entry; or None."""
        if key in self.axis_columns:
            return entry["axes"].get(self.axis_columns[key])
        return next((value for value in self.parameters.get(key, []) if value != _ABSENT), None)

    def to_bytes(self) -> bytes:
        return json.dumps(asdict(self), indent=1, ensure_ascii=False).encode() + b"\n"

    def record_environments(self, texts: Iterable[str]) -> bool:
        """Whether any is a new one."""
        new = [entry for entry in map(json.loads, texts) if entry not in self.environments]
        self.environments += new
        return bool(new)

    def divide(self, shards: int, groups: list[tuple[int, ...]]) -> None:
        """Among a job array. The cells of a group share their draws, and so their shards' spans."""
        self.shards = shards
        for number, group in enumerate(groups):
            for cell in group:
                self.cells[cell]["group"] = number

    def conflicts_with(self, newer: Manifest) -> list[str]:
        """The keys that were changed. Extending an axis, or adding a method, is no change."""
        methods = {m["name"] for m in self.methods} & {m["name"] for m in newer.methods}
        differences = []
        for key in sorted(self.parameters.keys() | newer.parameters.keys()):
            place = key.rpartition(".")[0]
            if place.startswith("options.") and place.removeprefix("options.") not in methods:
                continue
            old, new = (each.parameters.get(key, [_ABSENT]) for each in (self, newer))
            overlap = any(value in new for value in old)
            if not (overlap or (key in self.axis_columns and key in newer.axis_columns)):
                differences.append(
                    f"{key}: the folder has {_shown(old)}, the spec has {_shown(new)}"
                )
        return differences

    @property
    def has_welfare(self) -> bool:
        return "structure.solve" in self.parameters

    @property
    def metrics(self) -> list[str]:
        return list(self.parameters.get("metrics", [[]])[0])

    @property
    def shares(self) -> list[str]:
        """The yes-or-no columns of its records."""
        return ["support", *(["optimal"] if self.has_welfare else []), *self.yes_or_no]

    @cached_property
    def axis_columns(self) -> dict[str, str]:
        """The column of each key that varies: "design.kind" may go by "kind", or by all of that."""
        columns = {
            f"options.{method['name']}.{key}": key
            for method in self.methods
            for key in method["axes"]
        }
        for place in SECTIONS:
            for key in (k for k, value in self.spec.get(place, {}).items() if is_axis(k, value)):
                whole = "noise.value_sigma" if key == "value_sigma" else f"{place}.{key}"
                columns[whole] = whole if whole in self.cells[0]["axes"] else key
        return columns


def unreadable(path: Path, error: OSError) -> StoreError:
    return StoreError(
        f"Cannot read {path}: {error.strerror or error}. Nothing was changed; try again once "
        "the disk answers."
    )


def environment_of(device: str, cores: int) -> str:
    """This process's entry for a manifest's `environments`, as JSON."""
    versions = {"pcsg-jax": pcsg_jax.__version__, "jax": _jax_version()}
    return json.dumps(versions | {"device": device, "cores": cores})


def code_stamp(cell: dict[str, Any], method: dict[str, Any]) -> str:
    """What identifies the user's code in this cell and method; empty if there is none."""
    return str(cell.get("stamps", {}).get(method["id"], ""))


def _stamps(study: Study, dtype: str) -> list[dict[str, str]]:
    import jax

    from pcsg_jax.study.spec.stamps import Stamper

    forget_traces()
    stamper = Stamper(study.recorded)
    with jax.enable_x64(dtype == "float64"):
        return [stamper.stamps(cell, study.methods) for cell in study.cells]


@cache
def _jax_version() -> str:
    return version("jax")


def _shown(values: list[Any]) -> str:
    return str(values[0] if len(values) == 1 else values)


def _parameters(study: Study, dtype: str) -> dict[str, list[Any]]:
    groups: dict[str, dict[int, Any]] = {}
    for cell in study.cells:
        for place, section in cell.sections.items():
            groups.setdefault(place, {})[id(section)] = section
    for method in study.methods:
        options = {key: value for key, value in method.options.items() if value is not None}
        groups.setdefault(f"options.{method.name}", {})[id(method)] = {
            "method": method.kind,
            **options,
        }

    parameters: dict[str, list[Any]] = {
        "seed": [study.seed],
        "dtype": [dtype],
        "diagnostics": [sorted(study.diagnostics)],
    }
    if study.coupled:
        parameters["coupled"] = [True]
    if study.metrics:
        parameters["metrics"] = [study.recorded.described_metrics()]
    for place, sections in groups.items():
        for key in {key for section in sections.values() for key in section}:
            values = (describable(section.get(key, _ABSENT)) for section in sections.values())
            parameters[f"{place}.{key}"] = list({repr(value): value for value in values}.values())
    for ratio, size in (("design.undersampling", "design.episodes"), ("truth.sparsity", "truth.k")):
        if ratio in parameters:
            del parameters[size]
    if parameters["design.kind"] == ["gaussian"] and parameters.get("design.virtual") == [False]:
        del parameters["design.virtual"]  # it only hides a hint, so a folder may gain or lose it
    for place, content in study.inputs.digests.items():
        parameters[f"{place}.file"] = [f"contents with the digest {content}"]
    return dict(sorted(parameters.items()))
