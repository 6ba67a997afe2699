"""The keys of a spec, one value each, and the wording of what is wrong with them."""

import inspect
from collections.abc import Iterable, Mapping
from functools import cache
from typing import Annotated, Any, Literal, TypeVar

from pydantic import BaseModel, ConfigDict, Field, ValidationError, create_model

from pcsg_jax.common.errors import InputError, suggest
from pcsg_jax.common.ranges import Positive, PositiveSize, Probabilities, Probability, Size

MAX_REPLICATES = 2_000_000_000
MAX_EPISODES = 10_000_000
OWN_CODE_HINT = "A function of your own needs its file: --code FILE.py."

ReplicateCount = Annotated[int, Field(ge=1, le=MAX_REPLICATES)]


class Section(BaseModel):
    model_config = ConfigDict(
        extra="forbid", frozen=True, strict=True, allow_inf_nan=False, defer_build=True
    )

    def given(self, *skipped: str) -> dict[str, Any]:
        """The keys that have a value."""
        return {key: value for key, value in self if value is not None and key not in skipped}


class Top(Section):
    seed: Annotated[int, Field(ge=0)] = 0
    replicates: ReplicateCount | None = None
    precision: Annotated[float, Field(ge=1e-4, lt=1)] | None = None
    max_replicates: ReplicateCount | None = None
    dtype: Literal["float32", "float64"] | None = None
    coupled: bool = False
    diagnostics: list[str] = Field(default_factory=list)
    metrics: Any = None
    tolerance: Size | None = None


class LibrarySection(Section):
    agents: Positive | list[str] | None = None
    max_size: Positive | Literal["all"] | None = None
    size: Positive | None = None
    file: str | None = None


class DesignSection(Section):
    """As with the truth and the noise, each kind adds the keys that it takes."""

    kind: Any
    episodes: Annotated[int, Field(ge=1, le=MAX_EPISODES)] | None = None
    undersampling: Annotated[float, Field(gt=0, le=MAX_EPISODES)] | None = None
    redraw: bool = True
    file: str | None = None
    ignore: list[str] | None = None
    members: list[str] | None = None
    encoding: str | None = None
    sheet: str | None = None
    separator: str | None = None
    layout: str | None = None
    missing: str | None = None
    decimal: str | None = None


class TruthSection(Section):
    kind: Any = "uniform"
    sparsity: Annotated[float, Field(ge=0, le=MAX_EPISODES)] | None = None


class NoiseSection(Section):
    kind: Any = "gaussian"
    sigma: Size = 1.0
    snr: PositiveSize | None = None
    value_sigma: Size = 0.0


class StructureSection(Section):
    solve: bool = True
    cover: Literal["packing", "partition"] = "packing"
    rule: Literal["listed", "contained"] = "listed"
    team_size: Positive | None = None
    teams: Positive | None = None


SECTIONS: dict[str, type[Section]] = {
    "library": LibrarySection,
    "design": DesignSection,
    "truth": TruthSection,
    "noise": NoiseSection,
    "structure": StructureSection,
}
TOP_KEYS = (*Top.model_fields, "methods", "options", *SECTIONS)

S = TypeVar("S", bound=Section)


def section_of(
    base: type[S], parameters: Iterable[inspect.Parameter], with_defaults: bool
) -> type[S]:
    """`base` with a key for each parameter: as in its function, or else optional."""
    keys: dict[str, Any] = {}
    for each in parameters:
        if with_defaults:
            annotation = Any if each.annotation is each.empty else each.annotation
            keys[each.name] = annotation, ... if each.default is each.empty else each.default
        elif each.annotation in (Probabilities, Probabilities | None):
            keys[each.name] = Probability | None, None
            keys[f"{each.name}_each"] = list[Probability] | None, None
        else:
            keys[each.name] = each.annotation | None, None
    return create_model(base.__name__, __base__=base, **keys)


def kinds_of(place: str) -> dict[str, Any]:
    """The registered kinds of design, truth or noise. This imports JAX."""
    from pcsg_jax.fitting.chosen import Chosen
    from pcsg_jax.model.designs import DESIGNS
    from pcsg_jax.model.noises import NOISES
    from pcsg_jax.model.truths import TRUTHS

    designs = DESIGNS | {"chosen": Chosen}  # which needs an estimator, and so is not in `model`
    registries: dict[str, dict[str, Any]] = {"design": designs, "truth": TRUTHS, "noise": NOISES}
    return registries.get(place, {})


@cache
def keywords_of(kind: Any) -> list[inspect.Parameter]:
    signature = inspect.signature(getattr(kind, "build", kind), eval_str=True)
    return [each for each in signature.parameters.values() if each.kind is each.KEYWORD_ONLY]


def model_of(place: str) -> type[Section]:
    """A section with the keys of all its kinds."""
    return _with_keys_of(SECTIONS[place], tuple(kinds_of(place).values()))


@cache
def _with_keys_of(base: type[Section], kinds: tuple[Any, ...]) -> type[Section]:
    parameters = [each for kind in kinds for each in keywords_of(kind)]
    return section_of(base, parameters, with_defaults=False) if parameters else base


def validated(model: type[S], values: Mapping[str, Any], place: str) -> S:
    """The section, or an error that names each faulty key as `place.key`."""
    try:
        return model.model_validate(dict(values))
    except ValidationError as error:
        problems: dict[str, str] = {}
        for problem in error.errors():
            key = str(problem["loc"][0])
            if key in problems and problem["type"] == "literal_error":  # a number, or a word
                problems[key] = f"{problems[key].rstrip('.')}, or {problem['ctx']['expected']}."
            problems.setdefault(key, _describe(problem, model, place, key))
        # A misspelt key explains the missing one, so it comes first.
        ordered = sorted(problems, key=lambda key: key in model.model_fields)
        raise InputError(" ".join(problems[key] for key in ordered)) from None


def _describe(problem: Mapping[str, Any], model: type[Section], place: str, key: str) -> str:
    name = f"{place}.{key}" if place else key
    if problem["type"] == "missing":
        return f"{name} is missing."
    if problem["type"] == "extra_forbidden":
        homes = [f"[{home}]" for home in SECTIONS if key in model_of(home).model_fields]
        if key in TOP_KEYS:
            homes.append("the top, before any section")
        hint = suggest(key, model.model_fields if place else TOP_KEYS)
        return f"Unknown key {name!r}. " + (
            f"It belongs in {' or '.join(homes)}." if homes else hint
        )
    reason = problem["msg"].replace("Input should", "it should")
    hint = ""
    if problem["type"] == "literal_error":
        choices = problem["ctx"]["expected"].split("'")[1::2]
        hint = f" {suggest(problem['input'], choices)}"
    return f"{name} = {problem['input']!r} is not possible: {reason}.{hint}"
