"""The keys of a spec, one value each, and the wording of what is wrong with them."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal, TypeVar

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from pcsg_jax.errors import InputError, suggest

MAX_REPLICATES = 2_000_000_000
MAX_EPISODES = 10_000_000

Count = Annotated[int, Field(ge=0, le=2**31 - 1)]
Positive = Annotated[int, Field(ge=1, le=2**31 - 1)]
Size = Annotated[float, Field(ge=0, le=1e30)]
PositiveSize = Annotated[float, Field(ge=1e-30, le=1e30)]
Probability = Annotated[float, Field(ge=0, le=1)]
Replicates = Annotated[int, Field(ge=1, le=MAX_REPLICATES)]


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, strict=True, allow_inf_nan=False)

    def given(self, *skipped: str) -> dict[str, Any]:
        """The keys that have a value."""
        return {key: value for key, value in self if value is not None and key not in skipped}


class Top(Section):
    seed: Annotated[int, Field(ge=0)] = 0
    replicates: Replicates | None = None
    precision: Annotated[float, Field(ge=1e-4, lt=1)] | None = None
    max_replicates: Replicates | None = None
    dtype: Literal["float32", "float64"] | None = None
    diagnostics: list[str] = Field(default_factory=list)


class LibrarySection(Section):
    agents: Positive | list[str] | None = None
    max_size: Positive | None = None
    size: Positive | None = None
    file: str | None = None


class DesignSection(Section):
    kind: Any
    episodes: Annotated[int, Field(ge=1, le=MAX_EPISODES)]
    redraw: bool = True
    p: Probability | None = None
    p_each: list[Probability] | None = None
    q: Positive | None = None
    file: str | None = None
    ignore: list[str] | None = None
    members: list[str] | None = None
    encoding: str | None = None
    sheet: str | None = None
    separator: str | None = None
    layout: str | None = None
    missing: str | None = None


class TruthSection(Section):
    kind: str = "uniform"
    k: Count | None = None
    low: Size | None = None
    high: PositiveSize | None = None
    signs: Literal["positive", "mixed"] | None = None
    p: Probability | None = None
    p_each: list[Probability] | None = None
    tau: PositiveSize | None = None
    coalitions: list[list[int | str]] | None = None
    values: list[Annotated[float, Field(ge=-1e30, le=1e30)]] | None = None


class NoiseSection(Section):
    kind: str = "gaussian"
    sigma: Size = 1.0
    value_sigma: Size = 0.0
    df: Annotated[float, Field(gt=2)] | None = None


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


def validated(model: type[S], values: Mapping[str, Any], place: str) -> S:
    """The section, or an error that names each faulty key as `place.key`."""
    try:
        return model.model_validate(dict(values))
    except ValidationError as error:
        problems: dict[str, str] = {}
        for problem in error.errors():
            key = str(problem["loc"][0])
            problems.setdefault(key, _describe(problem, model, place, key))
        # A misspelt key explains the missing one, so it comes first.
        ordered = sorted(problems, key=lambda key: key in model.model_fields)
        raise InputError(" ".join(problems[key] for key in ordered)) from None


def _describe(problem: Mapping[str, Any], model: type[Section], place: str, key: str) -> str:
    name = f"{place}.{key}" if place else key
    if problem["type"] == "missing":
        return f"{name} is missing."
    if problem["type"] == "extra_forbidden":
        homes = [f"[{home}]" for home, other in SECTIONS.items() if key in other.model_fields]
        homes += ["the top, before any section"] * (key in TOP_KEYS)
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
