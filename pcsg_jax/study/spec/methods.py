"""The methods of a study: named estimators, each with one setting of its options."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any, Literal

from pcsg_jax.common.errors import InputError, require_choice, suggest
from pcsg_jax.common.ranges import Positive
from pcsg_jax.common.user_code import function_name
from pcsg_jax.estimators.base import TOLD, Estimator, Setting, Told
from pcsg_jax.fitting.call import FitPlan
from pcsg_jax.fitting.criteria import CRITERIA, Criterion
from pcsg_jax.fitting.on_host import OnHost
from pcsg_jax.fitting.registry import ALIASES, ESTIMATORS
from pcsg_jax.study.spec.grid import axes_of, expand
from pcsg_jax.study.spec.identity import describable, digest
from pcsg_jax.study.spec.metrics import Recorded
from pcsg_jax.study.spec.sections import OWN_CODE_HINT, Section, section_of, validated


@dataclass(frozen=True, eq=False)
class Method:
    """`kind` is the spec's entry: a built-in name, or the user's function or record."""

    name: str
    kind: str | Callable[..., Any]
    estimator: Estimator
    options: dict[str, Any]  # defaults included, where the estimator declares them
    axes: dict[str, Any]  # the options that vary
    # What departs from the defaults, so that a new option leaves old ids as they are. It is plain
    # data, since a worker may lack the source from which a function's description is made.
    settings: dict[str, Any]

    def id(self, recorded: Recorded) -> str:
        metrics = [recorded.described_metrics()] if recorded.metrics else []
        return digest([self.name, self.settings, sorted(recorded.diagnostics), *metrics])

    @property
    def is_built_in(self) -> bool:
        return isinstance(self.kind, str)

    @property
    def is_on_host(self) -> bool:
        return isinstance(self.estimator.fit, OnHost)

    @property
    def criterion(self) -> str | None:
        """By which it is tuned, if it is."""
        tune = self.options.get("tune") if self.estimator.tuning else None
        return tune if tune in CRITERIA else None

    @property
    def is_tuned(self) -> bool:
        return self.criterion is not None

    @property
    def holds_out(self) -> bool:
        """Whether it is tuned on further episodes."""
        return self.criterion == "validation"

    @property
    def option_names(self) -> list[str]:
        """The keys that a spec may set."""
        if self.estimator.options:
            return list(_section_for(self.estimator).model_fields)
        return [each.name for each in _parameters(self.estimator) or ()]

    def plan(self, setting: Setting) -> FitPlan:
        estimator, setting = self.estimator, self._tuned(setting)
        given = {
            key: value
            for key, value in self.options.items()
            if key not in _Tunable.model_fields or estimator.tuning is None
        }
        try:
            arguments = dict(estimator.options(setting, **given)) if estimator.options else given
        except InputError as error:
            raise InputError(f"In [options.{self.name}]: {error}") from None
        settled = {
            *arguments,
            *([estimator.tuning.argument] if self.is_tuned and estimator.tuning else []),
        }
        for quantity in {*estimator.told, *_required(estimator)}.intersection(TOLD) - settled:
            is_static = quantity == "k" and not estimator.traces_k
            is_known = is_static and not setting.k_varies
            arguments[quantity] = setting.k if is_known else Told(quantity, as_int=is_static)
        return FitPlan.of(estimator, arguments, setting)

    def _tuned(self, setting: Setting) -> Setting:
        tuning, half = self.estimator.tuning, setting.episodes // 2
        if tuning is None or self.criterion is None:
            return setting._replace(tuned=False)
        setting = setting._replace(tuned=True, criterion=self.criterion)
        up_to = self.options.get("tune_up_to") or (tuning.up_to(setting) if tuning.up_to else half)
        return setting._replace(tune_up_to=min(up_to, half)) if setting.counts_columns else setting


def method_tables(entries: Any, options: dict[str, Any]) -> dict[str, dict[str, Any]]:
    """Each method's name, with its options and its `method`. A variant need not be listed."""
    for entry in entries if isinstance(entries, list) else ():
        if hasattr(entry, "fit") and not isinstance(entry, Estimator):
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
        if name not in (*names, *ESTIMATORS, *ALIASES) and "method" not in table:
            raise InputError(
                f"[options.{name}] is for no method. {suggest(name, [*names, *ESTIMATORS])} "
                'For a variant, add a key such as method = "bgcp".'
            )
    # A method listed by one of its two names also gets the table under the other.
    for pair in ALIASES.items():
        for listed, other in (pair, pair[::-1]):
            if listed in entries and other not in names and "method" not in options.get(other, {}):
                options = options | {listed: options.get(other, {}) | options.get(listed, {})}
    tables = {n: {"method": e} | options.get(n, {}) for n, e in zip(names, entries, strict=True)}
    tables |= {n: table for n, table in options.items() if "method" in table and n not in tables}
    if not tables:
        raise InputError(f"methods is missing or empty. Choose from: {', '.join(ESTIMATORS)}.")
    return tables


def methods_of(name: str, table: dict[str, Any]) -> list[Method]:
    """One method for each point of the grid over its options."""
    place, kind = f"options.{name}", table["method"]
    kind = ALIASES.get(kind, kind) if isinstance(kind, str) else kind
    given = {key: value for key, value in table.items() if key != "method"}
    kind = _name_if_needed(kind, given, place)
    estimator = _estimator_of(kind)
    methods = []
    for point in expand(given, place):
        if isinstance(kind, str) or estimator.options:
            section = validated(_section_for(estimator), point, place)
            options = dict(section)
            settings = {k: options[k] for k in section.model_dump(exclude_defaults=True)}
        else:
            options = settings = _checked(estimator, point, place)
        axes = {key: options[key] for key in axes_of(given, place)}
        settings = describable({"method": kind, **settings})
        methods.append(Method(name, kind, estimator, options, axes, settings))
    counts_columns = any(method.criterion in ("bic", "ebic") for method in methods)
    if estimator.tuning and "tune_up_to" in given and not counts_columns:
        raise InputError(f'{place}.tune_up_to needs tune = "bic" or "ebic".')
    return methods


def _name_if_needed(kind: Any, options: dict[str, Any], place: str) -> Any:
    """A built-in function is called as it is, if the options make a call. Else it is its name."""
    record = next((each for each in ESTIMATORS.values() if each.fit is kind), None)
    if record is None:
        return kind
    try:
        _checked(Estimator(kind), options, place)
    except InputError:
        return record.name
    return kind


def _estimator_of(kind: Any) -> Estimator:
    if isinstance(kind, str) and kind in ESTIMATORS:
        return ESTIMATORS[kind]
    if not callable(kind):
        raise InputError(f"Unknown method {kind!r}. {suggest(kind, ESTIMATORS)} {OWN_CODE_HINT}")
    estimator = kind if isinstance(kind, Estimator) else Estimator(kind)
    has_path_function = estimator.tuning is not None and callable(estimator.tuning.path)
    if isinstance(estimator.fit, OnHost) and (estimator.takes != "matrix" or has_path_function):
        raise InputError(
            f"methods: on the host, {estimator.name} takes a matrix, and is tuned over a list."
        )
    return estimator


class _Tunable(Section):
    tune: Literal[Criterion, "none"] | None = None
    tune_up_to: Positive | None = None


@cache
def _section_for(estimator: Estimator) -> type[Section]:
    """The keys of `[options.NAME]`: those of its `options`, or else the parameters of its `fit`."""
    function, skipped = (estimator.options, 1) if estimator.options else (estimator.fit, 2)
    parameters = list(inspect.signature(function, eval_str=True).parameters.values())[skipped:]
    return section_of(_Tunable if estimator.tuning else Section, parameters, with_defaults=True)


def _parameters(estimator: Estimator) -> list[inspect.Parameter] | None:
    """Those after X and y; None where they cannot be known."""
    function = estimator.fit.estimator if isinstance(estimator.fit, OnHost) else estimator.fit
    if isinstance(estimator.fit, OnHost) and not estimator.fit.is_function:
        names: dict[str, Any] = getattr(function, "get_params", dict)()
        return [inspect.Parameter(n, inspect.Parameter.KEYWORD_ONLY, default=None) for n in names]
    try:
        parameters = list(inspect.signature(function).parameters.values())
    except ValueError:
        return None
    return [each for i, each in enumerate(parameters) if i >= 2 or each.kind is each.VAR_KEYWORD]


def _required(estimator: Estimator) -> list[str]:
    named = (
        p for p in _parameters(estimator) or () if p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL)
    )
    return [each.name for each in named if each.default is each.empty]


def _checked(estimator: Estimator, options: dict[str, Any], place: str) -> dict[str, Any]:
    """The options of a function that declares none: any that its signature takes."""
    keys, supplied = set(options), {*options, *TOLD}
    if estimator.tuning is not None:
        keys -= _Tunable.model_fields.keys()
        validated(_Tunable, {"tune_up_to": options.get("tune_up_to")}, place)
        require_choice(f"{place}.tune", options.get("tune", "none"), (*CRITERIA, "none"))
        if (tune := options.get("tune")) in CRITERIA:
            if (tuned := estimator.tuning.argument) in keys:
                raise InputError(f'In [{place}]: give {tuned} or tune = "{tune}", not both.')
            supplied.add(tuned)
    parameters = _parameters(estimator)
    if parameters is not None and not any(each.kind is each.VAR_KEYWORD for each in parameters):
        known = [each.name for each in parameters]
        if unknown := sorted(keys.difference(known)):
            raise InputError(f"Unknown key '{place}.{unknown[0]}'. {suggest(unknown[0], known)}")
    if missing := [name for name in _required(estimator) if name not in supplied]:
        raise InputError(f"{place}.{missing[0]} is missing.")
    return options
