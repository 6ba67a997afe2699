"""The methods of a study: named estimators, each with one setting of its options."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from pcsg_jax.errors import InputError, suggest
from pcsg_jax.fitting.call import Call
from pcsg_jax.fitting.on_host import OnHost
from pcsg_jax.fitting.registry import ESTIMATORS
from pcsg_jax.model.storage import Design
from pcsg_jax.study.spec.grid import axes_of, expand
from pcsg_jax.study.spec.identity import digest, function_name
from pcsg_jax.study.spec.metrics import Recorded
from pcsg_jax.study.spec.recipes import Facts, Options, Recipe, options_of
from pcsg_jax.study.spec.sections import validated


@dataclass(frozen=True)
class _OnPlainArrays:
    """Gives a user's estimator a (T, m) array and T payoffs, free of packing and padding."""

    estimator: Callable[..., Any]
    episodes: int

    @property
    def __name__(self) -> str:
        return function_name(self.estimator)

    def __call__(self, X: Design, y: Any, **options: Any) -> Any:
        return self.estimator(X.to_matrix()[: self.episodes], y[: self.episodes], **options)


@dataclass(frozen=True, eq=False)
class Method:
    """`kind` is a key of `ESTIMATORS` or a user's function; `axes` are the options that vary."""

    name: str
    kind: str | Callable[..., Any]
    options: Options | dict[str, Any]
    axes: dict[str, Any] = field(default_factory=dict)

    @cached_property
    def settings(self) -> dict[str, Any]:
        """What departs from the defaults, so that a new option leaves old ids as they are."""
        if isinstance(self.options, dict):
            return {"method": self.kind, **self.options}
        return {"method": self.kind, **self.options.model_dump(exclude_defaults=True)}

    def id(self, recorded: Recorded) -> str:
        metrics = [recorded.described_metrics()] if recorded.metrics else []
        return digest([self.name, self.settings, sorted(recorded.diagnostics), *metrics])

    @property
    def is_own_jax(self) -> bool:
        return not isinstance(self.kind, str | OnHost)

    def own_call(self, episodes: int) -> Call:
        assert callable(self.kind) and isinstance(self.options, dict)
        return Call.of(_OnPlainArrays(self.kind, episodes), **self.options)

    def recipe(self, facts: Facts) -> Recipe:
        if isinstance(self.options, Options):
            try:
                return self.options.recipe(facts)
            except InputError as error:
                raise InputError(f"In [options.{self.name}]: {error}") from None
        return Recipe([self.own_call(facts.episodes)], snug=True)


def method_tables(entries: Any, options: dict[str, Any]) -> dict[str, dict[str, Any]]:
    """Each method's name, with its options and its `method`. A variant need not be listed."""
    for entry in entries if isinstance(entries, list) else ():
        if hasattr(entry, "fit"):
            raise InputError(f"methods: {function_name(entry)} needs pcsg.on_host(it) around it.")
    if not isinstance(entries, list) or not all(isinstance(e, str) or callable(e) for e in entries):
        raise InputError(f"methods must be a list of names, such as {list(ESTIMATORS)}.")
    names = [entry if isinstance(entry, str) else function_name(entry) for entry in entries]
    if len(set(names)) < len(names):
        raise InputError(
            "methods lists a name twice. For a variant, add [options.NAME] with `method`."
        )
    for name, table in options.items():
        if not isinstance(table, dict):
            raise InputError(f"options.{name} must be a table of options for one method.")
        if name not in (*names, *ESTIMATORS) and "method" not in table:
            raise InputError(
                f"[options.{name}] is for no method. {suggest(name, [*names, *ESTIMATORS])} "
                'For a variant, add a key such as method = "bgcp".'
            )
    tables = {n: {"method": e} | options.get(n, {}) for n, e in zip(names, entries, strict=True)}
    tables |= {n: table for n, table in options.items() if "method" in table and n not in tables}
    if not tables:
        raise InputError(f"methods is missing or empty. Choose from: {', '.join(ESTIMATORS)}.")
    return tables


def methods_of(name: str, table: dict[str, Any]) -> list[Method]:
    """One method for each point of the grid over its options."""
    place, kind = f"options.{name}", table["method"]
    if not callable(kind) and (not isinstance(kind, str) or kind not in ESTIMATORS):
        raise InputError(f"Unknown method {kind!r}. {suggest(kind, ESTIMATORS)}")
    given = {key: value for key, value in table.items() if key != "method"}
    methods = []
    for point in expand(given, place):
        options = point if callable(kind) else validated(options_of(kind), point, place)
        if isinstance(kind, OnHost):
            kind.check_options(point, place)
        axes = {key: dict(options)[key] for key in axes_of(given, place)}
        methods.append(Method(name, kind, options, axes))
    return methods
