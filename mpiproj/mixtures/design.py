"""A least-squares problem, checked: its matrix against y, and its set against x."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mpiproj.arguments import axes_of, real_array
from mpiproj.arrays.boxes import Axes, Shape
from mpiproj.arrays.columns import FLOAT64, filled
from mpiproj.arrays.labels import CURRENT_RULES, Dimension, Rules, have_same_labels, order_of
from mpiproj.arrays.parameters import Parameters
from mpiproj.errors import InputError
from mpiproj.sets.checks import resolve_parameters
from mpiproj.sets.description import Description
from mpiproj.sets.pairing import pair_parameters
from mpiproj.storage.foreign import dimensions_of
from mpiproj.storage.stored import Stored

MOST_COLUMNS = 2000
"""One vector's fit can take time in the cube of the columns, and memory in their square: 64 MB for so many."""


class Design(NamedTuple):
    """A problem whose matrix has its rows in y's order, and whose parameters fit x."""

    matrix: NDArray
    axes: Axes
    """Of both y and x. There is one inner axis."""
    shape: Shape
    """Of x."""
    column_dimension: Dimension
    """The name and labels of the matrix's columns, and so of x's inner axis."""
    onto: Description
    parameters: Parameters
    is_matrix_paired: bool
    """Whether labels have turned or reordered the matrix."""


class _Matrix(NamedTuple):
    entries: NDArray
    columns: Dimension
    is_paired: bool


def _check_matrix(A: Any, along: Dimension, length: int, rules: Rules) -> _Matrix:
    """A as a matrix for vectors of y that have this length and lie `along` a dimension. Collective."""
    dimensions = dimensions_of(A) or (Dimension(), Dimension())
    array = A if isinstance(A, Stored) else real_array(A, "A")
    if len(array.shape) != 2:
        raise InputError(f"A must be a matrix, not an array of shape {array.shape}")
    rows, columns = dimensions
    height, width = array.shape
    is_transposed = along.name is not None and columns.name == along.name and rows.name != along.name
    # AnnData calls the second axis of any matrix "var", whichever way round that has been stored.
    is_transposed = is_transposed and not (along.name == "var" and have_same_labels(rows, along, "A", rules))
    if is_transposed:
        rows, columns = columns, rows
        height, width = width, height
    if height != length:
        raise InputError(
            f"A has shape {array.shape}, but needs one row for each of the {length} entries of a vector of y"
        )
    if not 1 <= width <= MOST_COLUMNS:
        raise InputError(
            f"A has {width:,} columns, but may have from 1 to {MOST_COLUMNS:,}; for more, see mpiproj.lasso"
        )

    if isinstance(array, Stored):  # only now is it known to fit in memory
        array = real_array(array.column.load(), "A")
    matrix = filled(array, FLOAT64)
    is_finite = np.isfinite(matrix)
    if not is_finite.all():
        first_bad = tuple(np.argwhere(~is_finite)[0].tolist())
        raise InputError(f"A is masked, NaN or infinite at {first_bad}")
    if is_transposed:
        matrix = matrix.T
    order = order_of(rows, along, "the rows of A", rules)
    if order is not None:
        matrix = matrix[order]
    return _Matrix(matrix, columns._replace(owner="the columns of A"), is_transposed or order is not None)


def check_axis(axis: Any, shape: Shape, dimensions: Sequence[Dimension]) -> int:
    """The one axis along which the vectors of y lie."""
    if axis is None and len(shape) != 1:
        raise InputError(f"y has shape {shape}, so axis must say along which axis its vectors lie")
    axes = axes_of(0 if axis is None else axis, len(shape), [dimension.name for dimension in dimensions])
    if len(axes) > 1:
        raise InputError("least squares takes one axis, not several")
    return axes[0]


def check_design(
    A: Any,
    shape: Shape,
    dtype: np.dtype,
    dimensions: Sequence[Dimension],
    onto: Description,
    axis: Any,
    rules: Rules = CURRENT_RULES,
) -> Design:
    """Check all but the entries of y, which has this shape, type and dimensions. Collective."""
    if onto.is_parity:
        raise InputError("least squares takes every set but the parity polytope")
    if onto.own_radius:
        raise InputError("least squares needs a radius, as x has no own sum")
    if dtype.kind == "c":
        raise InputError("y must be real, not complex")
    axis = check_axis(axis, shape, dimensions)
    if 0 in shape:
        raise InputError("y is empty; there is nothing to fit")
    dimensions = tuple(each._replace(owner="y") for each in dimensions or (Dimension(),) * len(shape))
    matrix, columns, is_paired = _check_matrix(A, dimensions[axis], shape[axis], rules)

    # x is laid out as y is, with the matrix's columns in place of its rows.
    axes = Axes.of((axis,), len(shape))
    shape_of_x = axes.with_along(shape, (matrix.shape[1],))
    onto = pair_parameters(onto, axes.with_along(dimensions, (columns,)), shape_of_x, axes.inner, rules)
    parameters = resolve_parameters(onto, shape_of_x, axes.inner, vectors=axes.across(shape))
    return Design(matrix, axes, shape_of_x, columns, onto, parameters, is_paired)
