"""Pairing a labelled matrix with its labels y, and with the matrix that a model was fitted on."""

from typing import Any

from mpiproj.checks.foreign import as_array, dimensions_of
from mpiproj.checks.pairing import paired
from mpiproj.errors import InputError
from mpiproj.vectors.labels import compare_labels


def in_row_order(y: Any, A: Any) -> Any:
    """y in the order of A's rows, if both have the same labels."""
    dimensions, own = dimensions_of(A), dimensions_of(y)
    if len(dimensions) != 2 or len(own) != 1:
        return y
    if own[0].name is not None and dimensions[0].name != own[0].name == dimensions[1].name:
        raise InputError(f"y lies along {own[0].name!r}, which is the second dimension of A; transpose A")
    return paired(y, "y", dimensions[:1], A.shape[:1])


def feature_labels(A: Any) -> Any:
    """The labels of A's columns, or None."""
    dimensions = dimensions_of(A)
    return dimensions[1].labels() if len(dimensions) == 2 else None


def in_column_order(A: Any, features: Any) -> Any:
    """A with its columns in the order of these labels, if it has the same."""
    _, order = compare_labels(feature_labels(A), features, "the columns of A")
    return A if order is None else as_array(A, "A").take(order, 1)
