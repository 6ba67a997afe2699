"""Annotations for the keyword arguments that a spec may set. A spec is checked against them."""

from typing import Annotated

from annotated_types import Gt, Interval

Count = Annotated[int, Interval(ge=0, le=2**31 - 1)]
Positive = Annotated[int, Interval(ge=1, le=2**31 - 1)]
Number = Annotated[float, Interval(ge=-1e30, le=1e30)]
Size = Annotated[float, Interval(ge=0, le=1e30)]
PositiveSize = Annotated[float, Interval(ge=1e-30, le=1e30)]
Probability = Annotated[float, Interval(ge=0, le=1)]
Correlation = Annotated[float, Interval(gt=-1, lt=1)]
AboveTwo = Annotated[float, Gt(2)]

# A list is a grid axis, so a spec gives one for each agent or coalition as `p_each`.
Probabilities = Probability | list[Probability]
