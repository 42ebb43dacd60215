"""Pairing a labelled matrix with its labels y, and with the matrix that a model was fitted on."""

from typing import Any

from mpiproj.arrays.labels import compare_labels
from mpiproj.errors import InputError
from mpiproj.storage.foreign import as_array, dimensions_of


def in_row_order(y: Any, A: Any) -> Any:
    """y in the order of A's rows, if both have the same labels."""
    dimensions, own = dimensions_of(A), dimensions_of(y)
    if len(dimensions) != 2 or len(own) not in (1, 2) or y.shape[1:] not in ((), (1,)):
        return y
    if own[0].name is not None and dimensions[0].name != own[0].name == dimensions[1].name:
        raise InputError(f"y lies along {own[0].name!r}, which is the second dimension of A; transpose A")
    _, order = compare_labels(own[0].labels(), dimensions[0].labels(), "y")
    return y if order is None else as_array(y, "y").take(order, 0)


def feature_labels(A: Any) -> tuple[Any, Any]:
    """The name and the labels of A's columns; either may be None."""
    dimensions = dimensions_of(A)
    return (dimensions[1].name, dimensions[1].labels()) if len(dimensions) == 2 else (None, None)


def in_column_order(A: Any, features: tuple[Any, Any]) -> Any:
    """A with its columns in the order of a fit's `feature_labels`, if it has the same."""
    (name, labels), dimensions = features, dimensions_of(A)
    if name is not None and dimensions and dimensions[0].name == name:
        raise InputError(
            f"the features of the fit lie along {name!r}, which is the first dimension of A; transpose A"
        )
    _, order = compare_labels(feature_labels(A)[1], labels, "the columns of A")
    return A if order is None else as_array(A, "A").take(order, 1)
