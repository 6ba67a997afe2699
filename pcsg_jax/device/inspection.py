"""What a traced function is made of."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
from jax.extend.core import Jaxpr, JaxprEqn, jaxprs_in_params

_LAPACK = (
    "cholesky",
    "triangular",
    "tridiagonal",
    "eig",
    "lu",
    "qr",
    "geqrf",
    "householder",
    "svd",
    "schur",
)


def equations_of(function: Callable[..., Any], *arguments: Any) -> list[JaxprEqn]:
    """Every operation of the function, those inside its loops and calls included."""

    def within(jaxpr: Jaxpr) -> Iterator[JaxprEqn]:
        for equation in jaxpr.eqns:
            yield equation
            for inner in jaxprs_in_params(equation.params):
                yield from within(inner)

    return list(within(jax.make_jaxpr(function)(*arguments).jaxpr))


def ranks(equation: JaxprEqn) -> list[int]:
    return [getattr(operand.aval, "ndim", 0) for operand in equation.invars]


def is_lapack(equation: JaxprEqn) -> bool:
    return equation.primitive.name.startswith(_LAPACK)
