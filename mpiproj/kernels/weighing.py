"""The objective of a fit, as both of its solvers see it: weights of rows, gaps, ridge and an intercept.

Weights that all vectors share are in the columns, whose rows have been multiplied by their roots. A vector of y is
multiplied likewise, and is then called the *target*. A vector is *plain* if that is all. Otherwise it has *own
weights*, which are 0 at its gaps, and which the solvers apply as they go.

The best intercept leaves the residual a weighted mean of 0. So it is no variable: vectors are centred instead.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mpiproj.kernels import lanes as ln
from mpiproj.kernels import products
from mpiproj.kernels.compiler import inline, jit, part
from mpiproj.kernels.indexing import radius_of
from mpiproj.kernels.lanes import WIDE

# What has become of a vector.
TO_DO = 0
SOLVED = 1
LEFT_OUT = 2
BAD = 3
"""Its input breaks a rule."""
FAILED = 4
"""The solver has given up."""

_EXPONENT_BITS = 0x7FF << 52

_LEAST_SIZE = 2.0**-1000
"""A matrix is scaled as if its size lay between this and its inverse, so that the scale is a normal float."""

_CONSTANT = 2.0**-100
"""A column whose square centring has shrunk to this share was constant. What is left of it is rounding."""


class FitMatrix(NamedTuple):
    """A, with the terms that all vectors share. Every vector in it is `products.padded`."""

    columns: NDArray
    """A row for each column of A, and then rows of zeros: at least one, and up to a multiple of four."""
    variables: int
    """The columns of A."""
    norms: NDArray
    """Of each column, with the root of the ridge as one more entry."""
    roots: NDArray
    """Of the shared weights, of which the largest is 1. It is 0 for a row that all vectors leave out."""
    unknown_rows: NDArray
    """Those in which A is not finite, and which each vector therefore has to leave out by itself."""
    scale: float
    """The power of two by which A and y are multiplied, so that their squares neither overflow nor underflow."""
    ridge_root: float
    """The root of the ridge, on that scale."""
    has_intercept: bool


class FitVectors(NamedTuple):
    """Some vectors of y, as rows."""

    y: NDArray
    weights: NDArray
    """Shaped like y, or with no columns if the vectors have no weights of their own."""
    omits: bool
    """Whether a vector with gaps is fitted on its other entries."""
    may_leave_out: bool
    """Whether a vector that cannot be fitted gives NaN, and is no error."""


class FitSets(NamedTuple):
    """The set of each vector: ``lower <= x <= upper``, with ``sum(w * abs(x - center))`` at the radius.

    Each array has a row for each vector, or one for all. A centre of -inf stands for none: the term is then ``w * x``.
    """

    w: NDArray
    lower: NDArray
    upper: NDArray
    center: NDArray
    radii: NDArray
    at_most: bool


@inline
def _scale_for(size: float) -> float:
    """The power of two that brings a size to between 1 and 2."""
    limited = np.float64(min(max(size or 1.0, _LEAST_SIZE), 1 / _LEAST_SIZE))
    return float(1 / np.int64(limited.view(np.int64) & _EXPONENT_BITS).view(np.float64))


@inline
def _largest_weighed(weights: NDArray, vector: NDArray) -> float:
    """The largest magnitude among the entries that have a weight."""
    largest = ln.spread_wide(0.0)
    for at in range(0, weights.size, WIDE):
        magnitudes = ln.absolute(ln.load_whole_wide(vector, at))
        largest = ln.maximum(ln.where(ln.load_whole_wide(weights, at) > 0.0, magnitudes, 0.0), largest)
    return ln.largest(largest)


@inline
def _rescale(weights: NDArray, factor: float, vector: NDArray) -> None:
    """Multiply the entries that have a weight, and clear the others, which might overflow."""
    for at in range(0, weights.size, WIDE):
        has_weight = ln.load_whole_wide(weights, at) > 0.0
        ln.store(vector, at, ln.where(has_weight, factor * ln.load_whole_wide(vector, at), 0.0))


@jit
def scale_columns(
    columns: NDArray, variables: int, roots: NDArray, ridge_root: float, norms: NDArray
) -> float:
    """Turn the columns of A into those of a `FitMatrix`, and write their norms.

    Returns the scale, or NaN if a row that counts has an entry that is not finite.
    """
    largest = ln.spread_wide(ridge_root)
    zeros = ln.spread_wide(0.0)
    for j in range(variables):
        for at in range(0, roots.size, WIDE):
            root = ln.load_whole_wide(roots, at)
            entries = ln.where(root > 0.0, root * ln.load_whole_wide(columns[j], at), 0.0)
            ln.store(columns[j], at, entries)
            largest = ln.maximum(ln.absolute(entries), largest)
            zeros += entries * 0.0  # NaN for an infinity too
    if ln.total(zeros) != 0:
        return np.nan

    scale = _scale_for(ln.largest(largest))
    for j in range(variables):
        for at in range(0, roots.size, WIDE):
            ln.store(columns[j], at, scale * ln.load_whole_wide(columns[j], at))
        norms[j] = np.sqrt(products.dot(columns[j], columns[j], roots.size) + (scale * ridge_root) ** 2)
    return scale


# Loading a vector


@inline
def _uses_unknown_row(matrix: FitMatrix, vectors: FitVectors, row: int) -> bool:
    has_weights = vectors.weights.shape[1] > 0
    for i in matrix.unknown_rows:
        is_weightless = has_weights and vectors.weights[row, i] == 0
        is_omitted = vectors.omits and np.isnan(vectors.y[row, i])
        if not (is_weightless or is_omitted):
            return True
    return False


@inline
def load_plain(matrix: FitMatrix, vectors: FitVectors, row: int, target: NDArray) -> float:
    """Write a vector's target, and return its square. That is finite only if the vector is plain."""
    if vectors.weights.shape[1] > 0 or _uses_unknown_row(matrix, vectors, row):
        return np.nan
    y = vectors.y[row]
    squares = ln.spread_wide(0.0)
    for at in range(0, target.size, WIDE):
        ln.prefetch_wide(y, at)
        root = ln.load_whole_wide(matrix.roots, at)
        entries = ln.where(root > 0.0, ln.load_wide(y, at, 0.0) * root * matrix.scale, 0.0)
        ln.store(target, at, entries)
        squares = ln.fma(entries, entries, squares)
    return ln.total(squares)


@part
def load_own(
    matrix: FitMatrix, vectors: FitVectors, row: int, target: NDArray, weights: NDArray
) -> tuple[int, float]:
    """Write the target of any vector, and its own weights, scaled so that the largest is 1.

    Returns `TO_DO`, `LEFT_OUT` or `BAD`, and the root of the ridge on the scale of those weights.
    """
    gaps = np.uint64(0)
    flaws = np.uint64(0)
    heaviest = ln.spread_wide(0.0)
    for at in range(0, target.size, WIDE):
        entries = ln.load_wide(vectors.y[row], at, 0.0)
        weight = ln.load_wide(vectors.weights[row], at, 1.0)
        root = ln.load_whole_wide(matrix.roots, at)
        is_present = ln.absolute(entries) <= np.inf  # false for NaN
        counts = (root > 0.0) & ~(weight == 0.0)
        is_used = counts & is_present
        gaps |= counts & ~is_present
        flaws |= is_used & (ln.absolute(entries) == np.inf)
        flaws |= is_present & ~((weight >= 0.0) & (weight < np.inf))

        weight = ln.where(is_used, weight, 0.0)
        heaviest = ln.maximum(weight, heaviest)
        ln.store(weights, at, weight)
        ln.store(target, at, ln.where(is_used, entries * root * matrix.scale, 0.0))

    if flaws or _uses_unknown_row(matrix, vectors, row):
        return BAD, 0.0
    most = ln.largest(heaviest)
    if most == 0 or (gaps and not vectors.omits):
        return (LEFT_OUT if vectors.may_leave_out else BAD), 0.0
    if most != 1:
        for at in range(0, weights.size, WIDE):
            ln.store(weights, at, ln.load_whole_wide(weights, at) / most)
    return TO_DO, matrix.ridge_root / np.sqrt(most)


@part
def load_vector(
    matrix: FitMatrix, vectors: FitVectors, row: int, target: NDArray, weights: NDArray
) -> tuple[int, float, bool]:
    """As `load_own`, but quicker for a plain vector, whose weights are 1. Also returns whether it is plain."""
    if load_plain(matrix, vectors, row, target) < np.inf:
        weights[:] = 1.0
        return TO_DO, matrix.ridge_root, True
    outcome, ridge_root = load_own(matrix, vectors, row, target, weights)
    return outcome, ridge_root, False


@inline
def with_its_set(outcome: int, sets: FitSets, row: int, is_set_empty: bool) -> int:
    """What becomes of a vector whose loading had this outcome. Only one that is left out may have a radius of NaN."""
    if outcome != TO_DO:
        return outcome
    if np.isnan(radius_of(sets.radii, row)):
        return BAD
    return LEFT_OUT if is_set_empty else TO_DO


@jit
def change_basis(
    matrix: FitMatrix, vectors: FitVectors, basis: NDArray, target: NDArray, chosen: NDArray, out: NDArray
) -> None:
    """Write ``basis @ target`` for each `chosen` vector, and unchoose those that are not plain. `target` is scratch."""
    for row in range(len(out)):
        chosen[row] = chosen[row] and load_plain(matrix, vectors, row, target) < np.inf
        if chosen[row]:
            products.multiply(basis, len(basis), target, out[row])


# Applying the weights


@part
def center(vector: NDArray, roots: NDArray, weights: NDArray) -> float:
    """Take off the weighted mean, and return it. The intercept's column is `roots`, as the rows were multiplied."""
    total_weight = products.weighted_dot(weights, roots, roots)
    mean = 0.0
    for _ in range(2):  # the second mean is the rounding of the first
        rest = products.weighted_dot(weights, roots, vector) / total_weight
        products.add_multiple(-rest, roots, vector, roots.size)
        mean += rest
    return mean


@inline
def _apply_weights(matrix: FitMatrix, weights: NDArray, vector: NDArray) -> None:
    """Centre a vector and multiply it by the roots of its own weights. Plain squares then are the objective's."""
    if matrix.has_intercept:
        center(vector, matrix.roots, weights)
    for i in range(weights.size):
        vector[i] *= np.sqrt(weights[i])


@part
def weigh_columns(
    matrix: FitMatrix, weights: NDArray, ridge_root: float, out: NDArray, norms: NDArray
) -> float:
    """Write columns on which the objective is plain least squares, and their norms. Returns their further scale.

    They need one if the largest entries of A are in rows that are left out, as a value for "no data" may be. With
    ridge, `out` has one more entry for each variable, after the padded ones of A.
    """
    largest = ridge_root
    for j in range(matrix.variables):
        largest = max(largest, _largest_weighed(weights, matrix.columns[j]))
    scale = _scale_for(largest)

    length = weights.size
    for j in range(matrix.variables):
        column = out[j]
        products.copy(matrix.columns[j], column)
        _rescale(weights, scale, column)
        square_before = products.weighted_dot(weights, column, column)
        _apply_weights(matrix, weights, column)
        if products.dot(column, column, length) < _CONSTANT * square_before:
            column[:length] = 0.0  # or a huge coefficient would fit y with the rounding
        if column.size > length:
            column[length + j] = scale * ridge_root
        norms[j] = np.sqrt(products.dot(column, column, column.size))
    return scale


@part
def weigh_target(matrix: FitMatrix, weights: NDArray, scale: float, target: NDArray) -> None:
    """Do to a target what `weigh_columns` has done to the columns."""
    _rescale(weights, scale, target)
    _apply_weights(matrix, weights, target)


@jit
def measure_fits(
    matrix: FitMatrix, vectors: FitVectors, x: NDArray, scratch: NDArray, intercepts: NDArray, rmse: NDArray
) -> None:
    """Write each vector's intercept and error, which are NaN where x is. `scratch` has two padded rows."""
    residual = scratch[0]
    weights = scratch[1]
    for row in range(len(x)):
        if np.isnan(x[row, 0]):
            intercepts[row] = np.nan
            rmse[row] = np.nan
            continue
        load_vector(matrix, vectors, row, residual, weights)
        for j in range(matrix.variables):
            if x[row, j] != 0:
                products.add_multiple(-x[row, j], matrix.columns[j], residual, residual.size)
        scale = _scale_for(_largest_weighed(weights, residual))  # or its squares might underflow
        _rescale(weights, scale, residual)
        mean = center(residual, matrix.roots, weights) if matrix.has_intercept else 0.0
        total_weight = products.weighted_dot(weights, matrix.roots, matrix.roots)
        error = np.sqrt(products.weighted_dot(weights, residual, residual) / total_weight)
        intercepts[row] = mean / scale / matrix.scale
        rmse[row] = error / scale / matrix.scale
