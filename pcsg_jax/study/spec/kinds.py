"""Which keys each kind of design, truth and noise takes, and their defaults."""

import inspect
from collections.abc import Callable
from typing import Any

from pcsg_jax.common.errors import InputError, listing, suggest
from pcsg_jax.common.user_code import function_name
from pcsg_jax.study.spec.inputs import READING_KEYS
from pcsg_jax.study.spec.sections import OWN_CODE_HINT, keywords_of, kinds_of

FILE_KEYS = ("file", "ignore", "members", *READING_KEYS)
COMMON_KEYS = {
    "design": ("kind", "episodes", "undersampling", "redraw"),
    "truth": ("kind", "sparsity"),
    "noise": ("kind", "sigma", "snr", "value_sigma"),
}

_FROM_FILES = {"log": FILE_KEYS, "matrix": ("file", "ignore", "encoding", "sheet", "decimal")}
_REQUIRED = inspect.Parameter.empty


def kind_names(place: str) -> list[str]:
    return [*kinds_of(place), *(_FROM_FILES if place == "design" else ())]


def own_keys(place: str, function: Callable[..., Any]) -> dict[str, Any]:
    """A user's parameters after the key and the sizes. Their defaults stay in the function."""
    try:
        parameters = list(inspect.signature(function).parameters.values())
    except ValueError:
        return {}
    return {
        each.name: _REQUIRED if each.default is _REQUIRED else None
        for each in parameters[3 if place == "design" else 2 :]
        if each.kind in (each.POSITIONAL_OR_KEYWORD, each.KEYWORD_ONLY)
        and each.name not in (*COMMON_KEYS[place], *FILE_KEYS)
    }


def kind_keys(place: str, kind: Any) -> dict[str, Any]:
    """The keys that this kind takes, with their defaults."""
    if callable(kind):
        return own_keys(place, kind)
    registry, choices = kinds_of(place), kind_names(place)
    if not isinstance(kind, str) or kind not in choices:
        if kind == "normal" and "gaussian" in choices:
            raise InputError(f"Unknown {place}.kind 'normal'. Did you mean 'gaussian'?")
        raise InputError(f"Unknown {place}.kind {kind!r}. {suggest(kind, choices)} {OWN_CODE_HINT}")
    if kind not in registry:
        return dict.fromkeys(_FROM_FILES[kind]) | {"file": _REQUIRED}
    return {each.name: each.default for each in keywords_of(registry[kind])}


def completed(place: str, given: dict[str, Any], kinds: list[Any]) -> dict[str, Any]:
    """A section with its kind's defaults, and without keys meant for the other `kinds`."""
    if place not in COMMON_KEYS:
        return given
    if "p_each" in given and not callable(given["kind"]):
        if "p" in given:
            raise InputError(f"Give {place}.p or {place}.p_each, not both.")
        given = given | {"p": given["p_each"]}
        del given["p_each"]
    own = kind_keys(place, given["kind"])
    known = {*COMMON_KEYS[place], *(key for kind in kinds for key in kind_keys(place, kind))}
    name = function_name(given["kind"]) if callable(given["kind"]) else repr(given["kind"])
    if unknown := sorted(given.keys() - known):
        raise InputError(
            f"{place}.{unknown[0]} does not apply to kind = {name}, which takes "
            f"{listing([*COMMON_KEYS[place][1:], *own], most=20) or 'no key'}."
        )
    if "sparsity" in given and "k" not in known:
        raise InputError(f"truth.sparsity stands for k, which kind = {name} does not take.")
    if "sparsity" in given:  # k follows once the episodes are known
        given = (
            given | {"k": 0} if "k" in own else {k: v for k, v in given.items() if k != "sparsity"}
        )
    section = own | {k: v for k, v in given.items() if k in own or k in COMMON_KEYS[place]}
    if missing := [key for key, value in section.items() if value is _REQUIRED]:
        raise InputError(f"{place}.{missing[0]} is missing: kind = {name} needs it.")
    return _settled({key: value for key, value in section.items() if value is not None})


def _settled(section: dict[str, Any]) -> dict[str, Any]:
    """Defaults that depend on another key. They are absent otherwise, as in the released ids."""
    if "snr" in section:
        del section["sigma"]
    if callable(section["kind"]):
        return section
    if "rho" in section:
        section.setdefault("correlation", "toeplitz")
    elif "correlation" in section:
        raise InputError("design.rho is missing: design.correlation needs it.")
    return section
