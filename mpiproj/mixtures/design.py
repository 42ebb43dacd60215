"""The matrix of a least-squares problem, checked against y."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mpiproj.arguments import axes_of, real_array
from mpiproj.arrays.boxes import Shape
from mpiproj.arrays.columns import FLOAT64, filled
from mpiproj.arrays.labels import Dimension, compare_labels
from mpiproj.errors import InputError
from mpiproj.sets.checks import Parameters, pair_parameters, resolve_parameters
from mpiproj.storage.foreign import dimensions_of
from mpiproj.storage.stored import Stored

if TYPE_CHECKING:
    from mpiproj.sets.description import Description

MOST_COLUMNS = 2000
"""One vector's fit can take time in the cube of the columns, and memory in their square: 64 MB for so many."""


class Design(NamedTuple):
    """A problem whose matrix has its rows in y's order, and whose parameters fit x."""

    matrix: NDArray
    axis: int
    shape: Shape
    """Of x."""
    columns: Dimension
    onto: "Description"
    parameters: Parameters


def _matrix(A: Any, along: Dimension, length: int) -> tuple[NDArray, Dimension]:
    own = dimensions_of(A) or (Dimension(), Dimension())
    array = A if isinstance(A, Stored) else real_array(A, "A")
    if len(array.shape) != 2:
        raise InputError(f"A must be a matrix, not an array of shape {array.shape}")
    turned = along.name is not None and own[0].name != along.name == own[1].name
    (height, width), own = array.shape[:: -1 if turned else 1], own[:: -1 if turned else 1]
    if height != length:
        raise InputError(
            f"A has shape {array.shape}, but needs one row for each of the {length} entries of a vector of y"
        )
    if not 1 <= width <= MOST_COLUMNS:
        raise InputError(
            f"A has {width:,} columns, but may have from 1 to {MOST_COLUMNS:,}; for more, see mpiproj.lasso"
        )
    values = filled(real_array(array.column.load(), "A") if isinstance(array, Stored) else array, FLOAT64)
    if not (good := np.isfinite(values)).all():
        raise InputError(f"A is masked, NaN or infinite at {tuple(np.argwhere(~good)[0].tolist())}")
    _, order = compare_labels(own[0].labels(), along.labels(), "the rows of A")
    values = values.T if turned else values
    return values if order is None else values[order], own[1]


def check_design(
    A: Any, shape: Shape, dtype: np.dtype, dimensions: Sequence[Dimension], onto: "Description", axis: Any
) -> Design:
    """Check all but the entries of y, which has this shape, type and dimensions."""
    if onto.steps:
        raise InputError(
            "least squares takes a simplex, a capped simplex or an l1 ball, not the parity polytope"
        )
    if dtype.kind == "c":
        raise InputError("y must be real, not complex")
    if axis is None and len(shape) != 1:
        raise InputError(f"y has shape {shape}, so axis must say along which axis its vectors lie")
    axis, *more = axes_of(0 if axis is None else axis, len(shape), [each.name for each in dimensions])
    if more or 0 in shape:
        raise InputError(
            "least squares takes one axis, not several" if more else "y is empty; there is nothing to fit"
        )
    dimensions = list(dimensions or [Dimension()] * len(shape))
    matrix, dimensions[axis] = _matrix(A, dimensions[axis], shape[axis])
    result, vectors = (*shape[:axis], matrix.shape[1], *shape[axis + 1 :]), shape[:axis] + shape[axis + 1 :]
    onto = pair_parameters(onto, dimensions, result, (axis,))
    return Design(
        matrix, axis, result, dimensions[axis], onto, resolve_parameters(onto, result, (axis,), vectors)
    )
