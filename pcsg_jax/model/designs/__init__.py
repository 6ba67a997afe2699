"""How episodes arise. To add a design, write a file with its class, and list that in `DESIGNS`.

A design's numbers are leaves of a pytree, so a sweep over them compiles once. The keyword
arguments of its `build` are the keys that a spec may give it, and their annotations the ranges.
"""

from typing import Any

from pcsg_jax.model.designs import (
    allocation,
    attendance,
    bernoulli,
    expander,
    gaussian,
    rademacher,
    transforms,
)

DESIGNS: dict[str, Any] = {
    "allocation": allocation.Allocation,
    "attendance": attendance.Attendance,
    "bernoulli": bernoulli.Bernoulli,
    "dct": transforms.Dct,
    "expander": expander.Expander,
    "gaussian": gaussian.Gaussian,
    "hadamard": transforms.Hadamard,
    "rademacher": rademacher.Rademacher,
}
