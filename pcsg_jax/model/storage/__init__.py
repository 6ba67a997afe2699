"""Design matrices in three storages, behind the few operations that estimators need."""

from typing import Any

from pcsg_jax.common.errors import InputError
from pcsg_jax.model.storage.base import Design, as_real_array
from pcsg_jax.model.storage.dense import Dense
from pcsg_jax.model.storage.packed import Packed
from pcsg_jax.model.storage.padded import Padded
from pcsg_jax.model.storage.row_sparse import RowSparse

__all__ = ["Dense", "Design", "Packed", "Padded", "RowSparse", "as_design", "as_real_array"]


def as_design(X: Any) -> Design:
    """A design as it is, a boolean matrix packed, and any other matrix dense."""
    if isinstance(X, Design):
        return X
    if hasattr(X, "tocsr"):
        return RowSparse.from_matrix(X)
    matrix = as_real_array("X", X)
    if matrix.ndim != 2 or 0 in matrix.shape:
        raise InputError(
            f"X must be a matrix of episodes by coalitions, but its shape is {matrix.shape}."
            + (" Use fit_many for a batch." if matrix.ndim == 3 else "")
        )
    return Packed.from_matrix(matrix) if matrix.dtype == bool else Dense.from_matrix(matrix)
