"""The parts from which the built-in estimators are made, for writing your own.

A method that takes a plain matrix needs none of them. With `takes="standardized"` and these, it
runs on packed and sparse designs without a copy, and as fast as a built-in one.
"""

from pcsg_jax.common.errors import InputError
from pcsg_jax.common.ranges import Count, Positive, Probability, Size
from pcsg_jax.device.arrays import Index, dot, epsilon, first_largest, put, take
from pcsg_jax.device.loops import bounded_while_loop, repeat, when, while_loop
from pcsg_jax.device.padding import support_capacity
from pcsg_jax.device.sparse import among_largest, keep_largest, nonzeros, spread
from pcsg_jax.estimators.base import (
    Arguments,
    Estimator,
    Margin,
    Setting,
    Stage,
    Told,
    Tuning,
    refuse_with_tuning,
)
from pcsg_jax.estimators.parts.checks import (
    Data,
    Matrix,
    Vector,
    check_at_least_zero,
    checked_count,
    checked_data,
    checked_prior,
    pose,
)
from pcsg_jax.estimators.parts.cholesky import Cholesky
from pcsg_jax.estimators.parts.greedy import greedy_fit
from pcsg_jax.estimators.parts.problem import Problem, Standardized
from pcsg_jax.estimators.parts.proximal import soft_threshold
from pcsg_jax.estimators.parts.validation import HeldOut, checked_validation
from pcsg_jax.estimators.result import Fit, Status, make_fit
from pcsg_jax.model.storage import Design

__all__ = [
    "Arguments",
    "Cholesky",
    "Count",
    "Data",
    "Design",
    "Estimator",
    "Fit",
    "HeldOut",
    "Index",
    "InputError",
    "Margin",
    "Matrix",
    "Positive",
    "Probability",
    "Problem",
    "Setting",
    "Size",
    "Stage",
    "Standardized",
    "Status",
    "Told",
    "Tuning",
    "Vector",
    "among_largest",
    "bounded_while_loop",
    "check_at_least_zero",
    "checked_count",
    "checked_data",
    "checked_prior",
    "checked_validation",
    "dot",
    "epsilon",
    "first_largest",
    "greedy_fit",
    "keep_largest",
    "make_fit",
    "nonzeros",
    "pose",
    "put",
    "refuse_with_tuning",
    "repeat",
    "soft_threshold",
    "spread",
    "support_capacity",
    "take",
    "when",
    "while_loop",
]
