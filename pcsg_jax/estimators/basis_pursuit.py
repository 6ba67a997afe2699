"""Basis pursuit (Chen, Donoho and Saunders 1998): the end of the Lasso's path."""

from dataclasses import replace
from typing import Literal

from jaxtyping import ArrayLike

from pcsg_jax.common.ranges import Count, Size
from pcsg_jax.estimators import lars
from pcsg_jax.estimators.base import Arguments, Setting
from pcsg_jax.estimators.parts.checks import Matrix, Vector
from pcsg_jax.estimators.result import Fit


def basis_pursuit(
    X: Matrix,
    y: Vector,
    intercept: bool = False,
    standardize: bool = False,
    *,
    positive: bool = False,
    threshold: ArrayLike | None = None,
    keep: ArrayLike | None = None,
    refit: bool = False,
    k_max: int | None = None,
) -> Fit:
    """Minimise ‖θ‖₁ subject to Xθ = y; where no θ fits exactly, among the least-squares fits.

    It is `lars` at λ = 0, with the same arguments and result.

    >>> basis_pursuit([[1, 0, 2], [0, 1, 2]], [2.0, 2.0]).theta.round(2).tolist()
    [0.0, 0.0, 1.0]
    """
    return lars.lars(
        X,
        y,
        0.0,
        intercept,
        standardize,
        positive=positive,
        refit=refit,
        k_max=k_max,
        threshold=threshold,
        keep=keep,
    )


def options(
    setting: Setting,
    *,
    standardize: bool = True,
    positive: bool = False,
    threshold: Size | None = None,
    keep: Count | Literal["k"] | None = None,
    refit: bool = False,
    intercept: bool | None = None,
) -> Arguments:
    arguments = lars.options(
        setting,
        standardize=standardize,
        positive=positive,
        threshold=threshold,
        keep=keep,
        refit=refit,
        intercept=intercept,
    )
    return {name: value for name, value in arguments.items() if name != "lam"}


BASIS_PURSUIT = replace(
    lars.LARS,
    fit=basis_pursuit,
    name="basis_pursuit",
    options=options,
    tuning=None,
    lasso_penalty=None,
    colour="#661100",
)
