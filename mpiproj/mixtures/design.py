"""A least-squares problem, checked: its matrix against y, and its set against x."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mpiproj.arguments import axes_of, number, real_array
from mpiproj.arrays.boxes import Axes, Shape
from mpiproj.arrays.columns import FLOAT64, filled
from mpiproj.arrays.labels import CURRENT_RULES, Dimension, Rules, have_same_labels, order_of
from mpiproj.arrays.parameters import Parameters
from mpiproj.errors import InputError
from mpiproj.mixtures.terms import GivenTerms, Terms, check_terms
from mpiproj.sets.checks import resolve_parameters
from mpiproj.sets.description import Description
from mpiproj.sets.pairing import pair_parameters, with_lent_labels
from mpiproj.storage.foreign import dimensions_of
from mpiproj.storage.stored import Stored

MOST_FREE = 2000
"""Of the variables that can be free at once. A fit takes time in their cube, and memory in their square: 64 MB."""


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
    terms: Terms
    unknown_rows: NDArray
    """Those in which the matrix is not finite, and which each vector has to leave out by its own weight or a gap."""
    is_transposed: bool
    row_order: NDArray | None
    """How labels have turned and reordered the matrix."""

    @property
    def is_matrix_paired(self) -> bool:
        return self.is_transposed or self.row_order is not None


class _Matrix(NamedTuple):
    entries: NDArray
    rows: Dimension
    columns: Dimension
    is_transposed: bool
    row_order: NDArray | None


def not_finite_in(design: Design, row: int) -> str:
    """Words for the first such entry in a row of the matrix, by its place in A as that was given."""
    column = int(np.isfinite(design.matrix[row]).argmin())
    given_row = row if design.row_order is None else int(design.row_order[row])
    place = (column, given_row) if design.is_transposed else (given_row, column)
    return f"A is masked, NaN or infinite at {place}"


def _check_size(height: int, width: int, has_ridge: bool) -> None:
    if not width:
        raise InputError("A has no columns")
    if min(height, width) > MOST_FREE:
        raise InputError(f"A is {height:,} by {width:,}, but its smaller side may be at most {MOST_FREE:,}")
    if has_ridge and width > MOST_FREE:
        raise InputError(f"A has {width:,} columns, but with ridge it may have at most {MOST_FREE:,}")


def _check_matrix(A: Any, along: Dimension, length: int, has_ridge: bool, rules: Rules) -> _Matrix:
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
    _check_size(height, width, has_ridge)

    if isinstance(array, Stored):  # only now is it known to fit in memory
        array = real_array(array.column.load(), "A")
    # Any layout will do, as the solvers make their own copy.
    matrix = array if type(array) is np.ndarray and array.dtype == FLOAT64 else filled(array, FLOAT64)
    if is_transposed:
        matrix = matrix.T
    order = order_of(rows, along, "the rows of A", rules)
    if order is not None:
        matrix = matrix[order]
    columns = columns._replace(owner="the columns of A")
    return _Matrix(matrix, rows, columns, is_transposed, order)


def _with_unknown_rows(design: Design) -> Design:
    """Find the rows in which the matrix is not finite. Raises unless there is a way to leave them out."""
    terms = design.terms
    counts = np.ones(len(design.matrix), bool) if terms.shared_weights is None else terms.shared_weights > 0
    unknown_rows = np.flatnonzero(counts & ~np.isfinite(design.matrix).all(axis=1))
    may_be_left_out = terms.own_weights is not None or design.onto.nan_policy == "omit"
    if unknown_rows.size and not (may_be_left_out and unknown_rows.size < counts.sum()):
        raise InputError(
            f"{not_finite_in(design, unknown_rows[0].item())}; such a row has to be left out, by a sample_weight "
            "of 0 or by a gap in y under the nan_policy 'omit'"
        )
    return design._replace(unknown_rows=unknown_rows)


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
    given_terms: GivenTerms,
    rules: Rules = CURRENT_RULES,
) -> Design:
    """Check all but the entries of y and of its own weights. y has this shape, type and dimensions. Collective."""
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
    has_ridge = number(given_terms.ridge, "ridge") > 0
    matrix = _check_matrix(A, dimensions[axis], shape[axis], has_ridge, rules)
    axes = Axes.of((axis,), len(shape))
    if given_terms.sample_weight is not None:
        along = with_lent_labels(dimensions[axis], matrix.rows, "the rows of A")
        dimensions = axes.with_along(dimensions, (along,))
    terms = check_terms(given_terms, shape, dimensions, axis, rules)

    # x is laid out as y is, with the matrix's columns in place of its rows.
    shape_of_x = axes.with_along(shape, (matrix.entries.shape[1],))
    onto = pair_parameters(
        onto, axes.with_along(dimensions, (matrix.columns,)), shape_of_x, axes.inner, rules
    )
    design = Design(
        matrix=matrix.entries,
        axes=axes,
        shape=shape_of_x,
        column_dimension=matrix.columns,
        onto=onto,
        parameters=resolve_parameters(onto, shape_of_x, axes.inner, vectors=axes.across(shape)),
        terms=terms,
        unknown_rows=np.empty(0, np.int64),
        is_transposed=matrix.is_transposed,
        row_order=matrix.row_order,
    )
    return _with_unknown_rows(design)
