"""Let a spec name the functions of a Python file. Only the user's own argument ever runs one."""

import re
import sys
import traceback
from collections.abc import Callable
from os import PathLike
from pathlib import Path
from types import ModuleType
from typing import Any

from pcsg_jax.common.errors import InputError
from pcsg_jax.common.user_code import function_name, is_built_in
from pcsg_jax.study.spec.identity import describable

Functions = dict[str, Callable[..., Any]]

# Built in since 0.4.0. A file that has a function of such a name goes on using its own.
_ADDED_LATER = {"mcp", "scad", "mse", "f1", "support_size", "duality_gap"}
_MODULE = "pcsg_code"
_DESCRIBED = re.compile(r"<function (.+) [0-9a-f]{16}>")  # as a result folder stores one


def run_code_file(path: str | PathLike[str]) -> Functions:
    """The functions, records and other callables that the file names, by those names."""
    path, module = Path(path).resolve(), ModuleType(_MODULE)
    module.__file__ = str(path)
    try:
        source = path.read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    # As for a script, its neighbours can be imported. The module is known only while it runs,
    # so that its functions go to other processes by value, and workers need no copy of the file.
    sys.modules[_MODULE] = module
    sys.path.insert(0, str(path.parent))
    try:
        exec(compile(source, path, "exec", dont_inherit=True), vars(module))
    except (Exception, SystemExit) as error:
        lines = [
            f.lineno for f in traceback.extract_tb(error.__traceback__) if f.filename == str(path)
        ]
        place = f"{path}, line {lines[-1]}" if lines else path
        raise InputError(f"{place}: {type(error).__name__}: {error}") from error
    finally:
        sys.path.remove(str(path.parent))
        del sys.modules[_MODULE]
    named = vars(module).items()
    return {name: each for name, each in named if callable(each) and not isinstance(each, type)}


def with_functions(spec: dict[str, Any], functions: Functions) -> dict[str, Any]:
    """The spec with each name of a method, metric or kind that is not built in looked up."""
    from pcsg_jax.fitting.registry import ALIASES, ESTIMATORS
    from pcsg_jax.study.spec.kinds import COMMON_KEYS, kind_names
    from pcsg_jax.study.spec.metrics import METRICS

    own = {name for name, each in functions.items() if not is_built_in(each)}
    methods = {*ESTIMATORS, *ALIASES} - (ALIASES.keys() & functions.keys()) - (own & _ADDED_LATER)

    def look_up(value: Any, built_in: Any) -> Any:
        if isinstance(value, list):
            return [look_up(item, built_in) for item in value]
        if isinstance(value, dict):
            return {key: look_up(item, built_in) for key, item in value.items()}
        if not isinstance(value, str):
            return value
        if described := _DESCRIBED.fullmatch(value):
            alike = [each for each in functions.values() if function_name(each) == described[1]]
            return next((each for each in alike if describable(each) == value), value)
        if value not in built_in:
            return functions.get(value, value)
        if getattr(functions.get(value), "__module__", None) == _MODULE:
            raise InputError(f"{value!r} is built in, and is also in your code. Rename yours.")
        return value

    spec, options = dict(spec), spec.get("options", {})
    if isinstance(spec.get("methods"), list) and isinstance(options, dict):
        # A method keeps the name that the spec gives it, whatever its function is called.
        entries, options = spec["methods"], dict(options)
        spec["methods"] = [_name_in(entry) for entry in entries]
        for name, entry in zip(spec["methods"], entries, strict=True):
            is_own = isinstance(entry, str) and entry not in methods
            if is_own and isinstance(table := options.get(name, {}), dict):
                options[name] = {"method": entry} | table
        for name in methods & functions.keys() & set(map(str, entries)):
            look_up(name, ESTIMATORS)
        spec["options"] = {
            name: table | {"method": look_up(table["method"], methods)}
            if isinstance(table, dict) and "method" in table
            else table
            for name, table in options.items()
        }
    if "metrics" in spec:
        metrics = spec["metrics"]
        if isinstance(metrics, list) and all(isinstance(each, str) for each in metrics):
            metrics = {_name_in(each): each for each in metrics}
        spec["metrics"] = look_up(metrics, METRICS.keys() - (own & _ADDED_LATER))
    for place in COMMON_KEYS:
        if isinstance(spec.get(place), dict) and "kind" in spec[place]:
            spec[place] = spec[place] | {"kind": look_up(spec[place]["kind"], kind_names(place))}
    return spec


def _name_in(entry: Any) -> Any:
    described = _DESCRIBED.fullmatch(entry) if isinstance(entry, str) else None
    return described[1] if described else entry
