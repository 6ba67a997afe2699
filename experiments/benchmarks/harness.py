"""Time two sides in alternation, and report the ratio with its spread."""

import statistics
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

_SETTLE_SECONDS = 0.3  # idle OpenMP and BLAS threads spin a while, and would slow the other side


class Side(NamedTuple):
    """`run` solves `count` problems, and returns answers to compare."""

    name: str
    run: Callable[[], Any]
    count: int = 1


class Target(NamedTuple):
    """Times as fast as the peer; or with `as_long`, at most so many times as long."""

    must: float | None = None
    aim: float | None = None
    as_long: bool = False

    def is_met(self, ratio: float, level: float) -> bool:
        return ratio <= level if self.as_long else ratio >= level


@dataclass
class Comparison:
    """Seconds per problem in each round. `first_call` includes our compilation."""

    workload: str
    peer: str
    target: Target
    ours: list[float]
    theirs: list[float]
    first_call: float | None
    agreement: str

    @property
    def ratios(self) -> list[float]:
        pairs = zip(self.ours, self.theirs, strict=True)
        return [own / peer if self.target.as_long else peer / own for own, peer in pairs]

    @property
    def missed(self) -> bool:
        must = self.target.must
        return must is not None and not self.target.is_met(statistics.median(self.ratios), must)

    def row(self) -> str:
        must, aim, as_long = self.target
        ratio = statistics.median(self.ratios)
        verdict = "" if must is None else f"{_short(must)}× {'MISSED' if self.missed else 'met'}"
        if aim is not None:
            verdict += (
                f"; aim {_short(aim)}× {'met' if self.target.is_met(ratio, aim) else 'missed'}"
            )
        spread = f"{_short(min(self.ratios))}–{_short(max(self.ratios))}"
        cells = (
            self.workload,
            self.peer,
            duration(statistics.median(self.ours)),
            duration(statistics.median(self.theirs)),
            f"{_short(ratio)}×{' as long' * as_long} ({spread})",
            verdict,
            "" if self.first_call is None else duration(self.first_call),
            self.agreement,
        )
        return f"| {' | '.join(cells)} |"


HEADER = (
    "| Workload | Peer | Ours | Peer's | Ratio (range) | Target | First call | Answers |\n"
    "|---|---|---|---|---|---|---|---|"
)


def _short(number: float) -> str:
    return f"{number:,.0f}" if number >= 100 else f"{number:.3g}"


def duration(seconds: float) -> str:
    scale, unit = (1, "s") if seconds >= 1 else (1e3, "ms") if seconds >= 1e-3 else (1e6, "µs")
    return f"{_short(seconds * scale)} {unit}"


def timed(side: Side) -> tuple[float, Any]:
    time.sleep(_SETTLE_SECONDS)
    began = time.perf_counter()
    answers = side.run()
    return (time.perf_counter() - began) / side.count, answers


def compare(
    workload: str,
    ours: Side,
    peer: Side,
    target: Target,
    agree: Callable[[Any, Any], str],
    rounds: int,
) -> Comparison:
    """`agree` describes how the answers compare, and raises if they differ."""
    first_call, our_answers = timed(ours)
    agreement = agree(our_answers, timed(peer)[1])
    own, theirs = zip(*((timed(ours)[0], timed(peer)[0]) for _ in range(rounds)), strict=True)
    return Comparison(
        workload, peer.name, target, list(own), list(theirs), first_call * ours.count, agreement
    )


def require(condition: Any, description: str) -> str:
    if not condition:
        raise AssertionError(f"The answers differ: {description}")
    return description
