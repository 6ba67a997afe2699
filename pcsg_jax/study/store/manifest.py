"""`study.json`: what a result folder holds, and whether another spec may add to it."""

from __future__ import annotations

import json
from dataclasses import asdict, dataclass, fields
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pcsg_jax
from pcsg_jax.errors import StoreError
from pcsg_jax.fitting.on_host import OnHost
from pcsg_jax.study.spec.identity import describable

if TYPE_CHECKING:
    from pcsg_jax.study.spec.study import Study

FORMAT = 1
MANIFEST = "study.json"

_ABSENT = "nothing"


@dataclass
class Manifest:
    """It lists cells and methods by id, so a folder opens without the code or files of its spec.

    `parameters` maps each key to all its values. `environments` has an entry for each distinct
    set of versions, device and cores that has added blocks.
    """

    format: int
    spec: dict[str, Any]
    dtype: str
    parameters: dict[str, list[Any]]
    cells: list[dict[str, Any]]
    methods: list[dict[str, Any]]
    environments: list[dict[str, Any]]
    finished: bool

    @classmethod
    def of(cls, study: Study, dtype: str) -> Manifest:
        cells = [{"id": cell.id, "axes": cell.axes, "replicates": 0} for cell in study.cells]
        methods = [
            {
                "id": method.id(study.recorded),
                "name": method.name,
                "kind": method.kind if isinstance(method.kind, str) else None,
                "axes": method.axes,
            }
            | ({"on_host": True} if isinstance(method.kind, OnHost) else {})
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
        )

    @classmethod
    def read(cls, folder: Path) -> Manifest:
        path = folder / MANIFEST
        try:
            content = json.loads(path.read_bytes())
            if content["format"] <= FORMAT:
                return cls(**{field.name: content[field.name] for field in fields(cls)})
        except (FileNotFoundError, NotADirectoryError):
            raise StoreError(f"{folder} is not a result folder: it has no {MANIFEST}.") from None
        except (OSError, ValueError, KeyError, TypeError) as error:
            raise StoreError(
                f"{path} is damaged ({error!r}). Delete it and run the same study again: "
                "the finished blocks will be kept."
            ) from None
        raise StoreError(
            f"{folder} has format {content['format']}, and this version reads up to {FORMAT}. "
            "Upgrade pcsg-jax."
        )

    def to_bytes(self) -> bytes:
        return json.dumps(asdict(self), indent=1, ensure_ascii=False).encode() + b"\n"

    def record_environment(self, device: str, cores: int) -> bool:
        """Whether it is a new one."""
        entry = {
            "pcsg-jax": pcsg_jax.__version__,
            "jax": _jax_version(),
            "device": device,
            "cores": cores,
        }
        is_new = entry not in self.environments
        self.environments += [entry] * is_new
        return is_new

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
            if not (overlap or (key in self.axis_keys and key in newer.axis_keys)):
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
    def axis_keys(self) -> set[str]:
        names = {name for entry in (*self.cells[:1], *self.methods) for name in entry["axes"]}
        return {key for key in self.parameters if {key, key.rpartition(".")[2]} & names}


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
        options = method.options if isinstance(method.options, dict) else method.options.given()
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
    for place, content in study.inputs.digests.items():
        parameters[f"{place}.file"] = [f"contents with the digest {content}"]
    return dict(sorted(parameters.items()))
